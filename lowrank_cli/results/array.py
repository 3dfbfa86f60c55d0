"""A result that is a compressed array or data set."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

from lowrank_cli.codec.array.decode import Decoder
from lowrank_cli.codec.array.description import MALFORMED
from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.array.tiling import Workspace
from lowrank_cli.codec.bounds import Tolerance, bound_of
from lowrank_cli.codec.fields import FIRST_ARRAY_VERSION
from lowrank_cli.errors import InputError, LowrankError, UsageError
from lowrank_cli.formats.datasets.kinds import kind_for, write_data_set
from lowrank_cli.formats.datasets.model import LONE, DataSet
from lowrank_cli.formats.datasets.roles import Roles, is_numeric
from lowrank_cli.formats.datasets.single import single_variable
from lowrank_cli.formats.datasets.slices import cuts_of, sliced_data_set
from lowrank_cli.formats.origin import with_filename
from lowrank_cli.formats.writers.export import can_write, left_out, write_variable
from lowrank_cli.formats.writers.sparse import SPARSE_WRITERS
from lowrank_cli.results.array_figures import Figures
from lowrank_cli.results.base import Check, Result, announcing_compilation
from lowrank_cli.results.originals import load_like, workspace_within
from lowrank_cli.results.records import ArrayDescribed, ArrayEvaluated, ArrayWritten, Record
from lowrank_cli.runtime.threads import limit_threads
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import dimensions, first_few


class ArrayFile(Result):
    def __init__(self, path: Path, memory: int | None = None) -> None:
        self.path, self._memory = path, memory
        self._keys: Sequence[str] = ()
        self._index: Sequence[Any] | None = None

    @cached_property
    def _reader(self) -> FileReader:
        return FileReader(self.path, str(self.path), self._memory)

    def select(self, keys: Sequence[str], index: Sequence[Any] | None) -> None:
        self._keys, self._index = keys, index

    def default_suffix(self) -> str:
        description = self._reader.directory.description
        if description.kind:
            return description.format.suffix
        suffix, variable = (
            description.suffix,
            self._chosen(Decoder(self._reader).data_set())[0].variables[LONE],
        )
        if variable.sparse:
            return suffix if suffix in SPARSE_WRITERS else ".npz"
        return suffix if can_write(suffix, variable.shape, variable.dtype) else ".npy"

    def describe(self) -> Record:
        reader, figures = self._reader, Figures(self._reader)
        json = {"input": str(self.path), "kind": "array", "format_version": reader.version}
        json |= figures.coding() | figures.recorded() | {"input_bytes": reader.size}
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
            data_set, main = self._chosen(decoder.data_set())
            variable = single_variable(data_set, main) if main else None
            if kind := kind_for(output, data_set, has_main=bool(variable and is_numeric(variable))):
                size = self._write_whole(output, data_set, kind, watcher)
                names = list(data_set.variables)
            else:
                size, names = self._write_one(output, data_set, main, watcher), [main or ""]
        stored = data_set.variables.get(main or "", variable) if kind else variable
        json = {"input": str(self.path), "output": str(output), "shape": variable and variable.shape}
        json |= {"dtype": stored and stored.dtype.name}
        return ArrayWritten(json | {"rank": None, "variables": names, "output_bytes": size})

    def _chosen(self, data_set: DataSet) -> tuple[DataSet, str | None]:
        """What --key and --slice leave of it, and the name of its main array."""
        roles, main = Roles(data_set), self._reader.directory.description.main
        names = [roles.find(key) for key in self._keys] or ([main] if self._index and main else [])
        if self._index and not names:
            raise UsageError(f"{self.path} holds several variables. Say with --key which --slice is for.")
        main = main if not names else names[0] if len(names) == 1 else None
        data_set = roles.selected(names) if names else data_set
        if not self._index:
            return data_set, main if main in roles.candidates or main in data_set.variables else None
        if main and main not in data_set.variables:  # a group that stands for a sparse matrix
            data_set = DataSet(
                "", data_set.format, {LONE: single_variable(data_set, main)}, context=data_set.context
            )
            names, main = [LONE], LONE
        cuts = {}
        for name in names:
            if name not in data_set.variables:
                raise UsageError(
                    f"--slice is for a variable, and {name} is a group. Name a variable with --key."
                )
            order = -1 if name in roles.candidates and roles.candidates[name].transposed else 1
            shape = data_set.variables[name].shape[::order]
            try:
                cuts[name] = cuts_of(self._index, shape)[::order]
            except IndexError as error:
                raise UsageError(
                    f"--slice does not fit {name}, which is {dimensions(shape) or 'a scalar'}: {error}."
                ) from None
        return sliced_data_set(data_set, cuts), main

    def _write_whole(self, output: Path, data_set: DataSet, kind: str, watcher: Watcher) -> int:
        try:
            return write_data_set(output, data_set, kind, watcher)
        except LowrankError:
            raise
        except (*MALFORMED, RuntimeError) as error:
            raise InputError(
                f"{self.path} cannot be written as {output.suffix}: its structure does not fit that format "
                f"({error}). Choose another with -o, or one variable with --key."
            ) from error

    def _write_one(self, output: Path, data_set: DataSet, main: str | None, watcher: Watcher) -> int:
        own = data_set.format.suffix
        if main is None:
            raise UsageError(
                f"{self.path} holds {first_few(list(data_set.variables))}, and {output} can hold one array. "
                f"Choose it with --key, or end the name in {own}."
            )
        if not is_numeric(variable := single_variable(data_set, main)):
            raise UsageError(f"{main} holds no numbers, so it cannot go to {output}. End the name in {own}.")
        size = write_variable(output, variable, watcher)
        if lost := left_out(output, variable.metadata):
            watcher.note(f"The output has no place for the {lost}. -o NAME.h5 or NAME.nc keeps them.")
        taken = {*variable.metadata.coordinates, main.rpartition("/")[2]}
        others = [
            name
            for name in data_set.variables
            if name.rpartition("/")[2] not in taken and not name.startswith(f"{main}/")
        ]
        if others and data_set.kind and not self._keys:
            watcher.warn(
                f"{output} holds only {main}, and not {first_few(others)}. -o NAME{own} writes them all."
            )
        return size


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
