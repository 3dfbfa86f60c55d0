"""A result that is a compressed array."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from lowrank_cli.codec.array.contents import Composition, composition
from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.array.header import VERSION, Header
from lowrank_cli.codec.array.inputs import check_codable
from lowrank_cli.codec.array.tiling import LEAST_BUDGET, Workspace
from lowrank_cli.codec.bounds import Tolerance
from lowrank_cli.errors import InputError, UsageError
from lowrank_cli.formats.load import load_watched
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.origin import with_filename
from lowrank_cli.formats.variable import Variable
from lowrank_cli.formats.writers.export import can_write, left_out, write_variable
from lowrank_cli.formats.writers.sparse import SPARSE_WRITERS
from lowrank_cli.results.base import Check, Result, announcing_compilation
from lowrank_cli.results.records import ArrayDescribed, ArrayEvaluated, ArrayWritten, Record
from lowrank_cli.runtime.threads import limit_threads
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import dimensions, format_size

_HELD_SHARE = 0.5  # of the workspace, for an input as stored and as doubles; a larger one is streamed


class ArrayFile(Result):
    def __init__(self, path: Path, memory: int | None = None) -> None:
        self.path, self._memory = path, memory

    def default_suffix(self) -> str:
        with self._reader() as reader:
            header = reader.header
        suffix = header.provenance.suffix
        if header.tile is None:
            return suffix if suffix in SPARSE_WRITERS else ".npz"
        return suffix if can_write(suffix, header.shape, header.dtype) else ".npy"

    def describe(self) -> Record:
        with self._reader() as reader:
            json = {"input": str(self.path), "kind": "array", "format_version": VERSION}
            json |= figures(reader.header, composition(reader)) | {"input_bytes": reader.size}
            return ArrayDescribed(json, reader.header)

    def evaluate(self, check: Check, watcher: Watcher) -> Record:
        from lowrank_cli.codec.array.decode import Decoder  # Numba is loaded only when it is needed

        if check.optimal or check.plot:
            raise UsageError(
                f"--optimal and --plot go by rank, and {self.path} is a compressed array. Leave them out."
            )
        with self._reader() as reader, limit_threads(check.options.threads), announcing_compilation(watcher):
            header, memory = reader.header, check.options.memory
            reading = check.reading.defaulting_to(asdict(header.provenance.reading), watcher)
            source = load_original(check.source, reading, memory, watcher)
            with watcher.working("measuring"), with_filename(check.source):
                self._check_alike(header, source)
                error = Decoder(reader, Workspace.within(memory, source.held_bytes), watcher).error_against(
                    source
                )
        target = Tolerance(check.tol) if check.tol else header.target
        met = target.met(error, reader.size)
        json: dict[str, Any] = {"input": str(check.source), "file": str(self.path), "rank": None}
        json |= {
            "error": error.relative,
            "max_error": error.largest,
            "tol": target.json.get("tol"),
            "target": target.json,
        }
        json |= {"same_gaps": error.same_gaps, "converged": met}
        fault = f"misses {target} against" if error.same_gaps else "does not have the gaps of"
        missed = f"{self.path} {fault} {check.source}. Check the input, or compress it again."
        return ArrayEvaluated(json, target, missed=None if met else missed)

    def reconstruct(self, output: Path, memory: int | None, watcher: Watcher) -> Record:
        from lowrank_cli.codec.array.decode import Decoder

        with (
            self._reader() as reader,
            announcing_compilation(watcher),
            watcher.working(f"writing {output.name}"),
        ):
            variable = Decoder(reader, _workspace(memory, watcher), watcher).variable()
            size = write_variable(output, variable, watcher)
        if lost := left_out(output, variable.metadata):
            watcher.note(f"The output has no place for the {lost}. -o NAME.h5 or NAME.nc keeps them.")
        json = {"input": str(self.path), "output": str(output), "shape": variable.shape}
        return ArrayWritten(json | {"dtype": reader.header.dtype.name, "rank": None, "output_bytes": size})

    @contextmanager
    def _reader(self) -> Iterator[FileReader]:
        with self.path.open("rb") as file:
            yield FileReader(file, str(self.path), self._memory)

    def _check_alike(self, header: Header, source: Variable) -> None:
        check_codable(source)
        mine, theirs = (
            f"{'sparse' if sparse else 'dense'} {dimensions(shape)}"
            for shape, sparse in ((header.shape, header.tile is None), (source.shape, source.sparse))
        )
        if mine != theirs:
            raise InputError(
                f"It is {theirs}, and {self.path} is {mine}. Give the array that was compressed."
            )


def load_original(path: Path, reading: ReadOptions, memory: int | None, watcher: Watcher) -> Variable:
    """An array with its gaps, streamed if it leaves too little workspace for its slabs."""
    held = max(int(_HELD_SHARE * _workspace(memory, watcher).size), 1 << 22)
    return load_watched(path, reading, watcher, memory=held, keep_gaps=True)


def figures(header: Header, coded: Composition) -> dict[str, Any]:
    json = {"shape": header.shape, "dtype": header.dtype.name, "sparse": header.tile is None}
    json |= {
        "bases": coded.bases,
        "ranks": coded.ranks,
        "slabs": coded.slabs,
        "lossy_slabs": coded.lossy_slabs,
    }
    return json | {"tol": header.target.json.get("tol"), "target": header.target.json}


def _workspace(memory: int | None, watcher: Watcher) -> Workspace:
    if memory and memory < LEAST_BUDGET:
        watcher.warn(f"--memory cannot be kept to: the codec takes up to about {format_size(LEAST_BUDGET)}.")
    return Workspace.within(memory)
