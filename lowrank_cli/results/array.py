"""A result that is a compressed array or data set."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

from lowrank_cli.codec.array.decode import Decoder
from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.array.tiling import Workspace
from lowrank_cli.codec.bounds import Tolerance, bound_of
from lowrank_cli.codec.fields import FIRST_ARRAY_VERSION
from lowrank_cli.errors import UsageError
from lowrank_cli.formats.datasets.model import LONE
from lowrank_cli.formats.origin import with_filename
from lowrank_cli.formats.writers.export import can_write
from lowrank_cli.formats.writers.sparse import SPARSE_WRITERS
from lowrank_cli.results.array_figures import Figures
from lowrank_cli.results.array_output import Selection
from lowrank_cli.results.base import Check, Result, announcing_compilation
from lowrank_cli.results.originals import load_like, workspace_within
from lowrank_cli.results.records import ArrayDescribed, ArrayEvaluated, ArrayWritten, Record
from lowrank_cli.runtime.threads import limit_threads
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import first_few

_TILES_LOOKED_AT = 1024  # by `info`, since each takes a seek


class ArrayFile(Result):
    def __init__(self, path: Path, memory: int | None = None, file: BinaryIO | None = None) -> None:
        self.path, self._memory, self._file = path, memory, file
        self._keys: Sequence[str] = ()
        self._index: Sequence[Any] | None = None

    @cached_property
    def _reader(self) -> FileReader:
        return FileReader(self._file or self.path, str(self.path), self._memory)

    def select(self, keys: Sequence[str], index: Sequence[Any] | None) -> None:
        self._keys, self._index = keys, index

    def default_suffix(self) -> str:
        description = self._reader.directory.description
        if description.kind:
            return description.format.suffix
        suffix, variable = description.suffix, self._selection(Decoder(self._reader)).data_set.variables[LONE]
        if variable.sparse:
            return suffix if suffix in SPARSE_WRITERS else ".npz"
        return suffix if can_write(suffix, variable.shape, variable.dtype) else ".npy"

    def piped_suffix(self) -> str:
        description = self._reader.directory.description
        is_one = len(self._keys) == 1 or (description.main and not self._keys)
        return ".npy" if is_one else ".npz" if description.kind == "zarr" else description.format.suffix

    def describe(self) -> Record:
        reader, figures = self._reader, Figures(self._reader)
        json = {"input": str(self.path), "kind": "array", "format_version": reader.version}
        json |= figures.coding(_TILES_LOOKED_AT) | figures.recorded() | {"input_bytes": reader.size}
        return ArrayDescribed(json, reader.directory.target, figures.data_set, figures.main)

    def evaluate(self, check: Check, watcher: Watcher) -> Record:
        from lowrank_cli.codec.array.compare import compare  # Numba is loaded only when it is needed

        if check.optimal or check.plot:
            raise UsageError(
                f"--optimal and --plot go by rank, and {self.path} is a compressed array. Leave them out."
            )
        reader, memory, figures = self._reader, check.options.memory, Figures(self._reader)
        instead = Tolerance(check.tol) if check.tol else None
        with limit_threads(check.options.threads), announcing_compilation(watcher):
            reading = check.reading.defaulting_to(asdict(reader.directory.description.reading), watcher)
            original, absent = load_like(reader, check.source, reading, check.keys, memory, watcher)
            with watcher.working("measuring"), with_filename(check.source):
                parts = compare(Decoder(reader, Workspace.within(memory), watcher), original, instead, memory)
        target = instead or reader.directory.target
        json: dict[str, Any] = {"input": str(check.source), "file": str(self.path), "rank": None}
        json |= figures.measured(parts, verdict=True, keeps=reader.version > FIRST_ARRAY_VERSION)
        variables = json.pop("variables")
        json |= {"tol": target.json.get("tol"), "target": target.json}
        json |= {
            key: all(each[key] for each in variables.values())
            for key in ("same_gaps", "in_range", "same_ends", "converged")
        }
        json |= {"converged": json["converged"] and not absent, "variables": variables}
        record = ArrayEvaluated(json, target, figures.data_set, figures.main)
        if not json["converged"]:
            record.missed = (
                f"{self.path} {_fault(record, absent)} {check.source}. Check the input, or compress it again."
            )
        return record

    def reconstruct(self, output: Path, memory: int | None, watcher: Watcher) -> Record:
        decoder = Decoder(self._reader, workspace_within(memory, watcher), watcher)
        with announcing_compilation(watcher), watcher.working(f"writing {output.name}"):
            written = self._selection(decoder).write(output, watcher)
        return ArrayWritten({"input": str(self.path), "output": str(output)} | written)

    def _selection(self, decoder: Decoder) -> Selection:
        return Selection(decoder.data_set(), self._reader.directory.description.main, self._keys, self._index)


def _fault(record: ArrayEvaluated, absent: Sequence[str]) -> str:
    if absent:
        return f"does not hold {first_few(absent)} of"
    name, figures = next(pair for pair in record.json["variables"].items() if not pair[1]["converged"])
    figures = next((each for each in figures.get("columns", ()) if not each["converged"]), figures)
    where = f" in {figures.get('name', name)}" if record.data_set.kind or "name" in figures else ""
    if not figures["same_gaps"]:
        return f"does not have the gaps{where} of"
    broken = (
        "" if figures["in_range"] and figures["same_ends"] else ", or the range and the entries at its ends,"
    )
    return f"misses {bound_of(figures['target'])}{broken}{where} against"
