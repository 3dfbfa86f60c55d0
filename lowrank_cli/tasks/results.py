"""The tasks that take a result of any kind."""

import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lowrank_cli.codec.fields import holds_array
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import OutputError, UsageError
from lowrank_cli.formats.choose import NoMainArray
from lowrank_cli.formats.context import ReadContext, ReadLog
from lowrank_cli.formats.io.atomic import translate_write_errors
from lowrank_cli.formats.io.source import open_source, peek
from lowrank_cli.formats.io.temporary import temporary_folder
from lowrank_cli.formats.load import load_for_engine
from lowrank_cli.formats.matrix import as_matrix
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.results.base import Check as Check
from lowrank_cli.results.base import Result, is_lrk
from lowrank_cli.results.open import open_result, written_by_lowrank
from lowrank_cli.results.records import ContainerDescribed, DatasetDescribed, Record
from lowrank_cli.runtime.threads import limit_threads
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import first_few
from lowrank_cli.tasks.destination import Destination, default_output
from lowrank_cli.tasks.inputs import Inputs
from lowrank_cli.tasks.outputs import Outputs, check_not_original, check_plot


def is_one_result(folder: Path) -> bool:
    """Whether a folder is to be opened as factors, and not searched for .lrk files."""
    return written_by_lowrank(folder) or not any(path.suffix.lower() == ".lrk" for path in folder.rglob("*"))


def are_pictures(files: Sequence[Path]) -> bool:
    return all(file.is_file() and is_lrk(file) and not holds_array(peek(file)) for file in files)


def evaluate(file: Path, check: Check, watcher: Watcher) -> Record:
    if check.plot:
        check_plot(check.plot, inputs=[check.source, file])
    if check.keys and not holds_array(peek(file)):
        raise UsageError(f"--key is given for {first_few(check.keys)}, and {file} holds one array. Give one.")
    return open_result(file, check.options.memory, any_picture=True).evaluate(check, watcher)


@dataclass
class Reconstructor:
    """Expands the results of one command line, which must not replace each other's files."""

    inputs: Inputs
    destination: Destination
    options: Options
    watcher: Watcher
    keys: Sequence[str] = ()
    index: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        self.destination.check_count(len(self.inputs.files))
        self._outputs = Outputs(self.inputs.files)

    def __call__(self, file: Path) -> Record:
        with _on_disk(file) as stored, limit_threads(self.options.threads):
            record = (
                self._printed(stored) if self.destination.is_standard_output else self._saved(file, stored)
            )
            parts = stored.iterdir() if stored.is_dir() else [stored]
            size = sum(part.stat().st_size for part in parts if part.is_file())
        record.json |= {"input": str(file), "input_bytes": size}
        return record

    def _open(self, file: Path) -> Result:
        (result := open_result(file, self.options.memory)).select(self.keys, self.index)
        return result

    def _saved(self, file: Path, stored: Path) -> Record:
        named = self.destination.path
        if output := named if named and named.suffix.lower() == ".zarr" else self.destination.file:
            self._check(output, file)
        result = self._open(stored)
        if not output:
            folder = self.inputs.folder_for(file, self.destination.path)
            output = default_output(file, result.default_suffix(), folder)
            if not self.destination.force:
                check_not_original(output, "another name with -o")
            self._check(output, file)
        record = result.reconstruct(output, self.options.memory, self.watcher)
        self._outputs.claim(output, file)
        return record

    def _check(self, output: Path, file: Path) -> None:
        if not (output.suffix.lower() == ".zarr" and output.is_dir()):  # its writer replaces only a store
            self._outputs.check(output, file, replaceable=True)
        elif file.resolve().is_relative_to(output.resolve()):
            raise OutputError(f"{output} holds {file}, which is never replaced. Choose another name with -o.")

    def _printed(self, file: Path) -> Record:
        """By way of a file, so that a failure sends nothing down the pipe."""
        result = self._open(file)
        with temporary_folder() as folder:
            output = Path(folder, f"output{result.piped_suffix()}")
            record = result.reconstruct(output, self.options.memory, self.watcher)
            with output.open("rb") as written, translate_write_errors(Path("standard output")):
                shutil.copyfileobj(written, sys.stdout.buffer)
                sys.stdout.buffer.flush()
        record.json["output"] = "-"
        return record


@contextmanager
def _on_disk(file: Path) -> Iterator[Path]:
    """A result is read more than once, so one from standard input is copied first."""
    if file != Path("-"):
        yield file
        return
    with temporary_folder() as folder:
        with open_source(file, ReadContext.of(file)) as piped, Path(folder, "stdin").open("wb") as copy:
            copy.writelines(piped.pieces())
        yield Path(copy.name)


def describe(file: Path, reading: ReadOptions, options: Options, watcher: Watcher) -> Record:
    """A result, or else the input that `file` is. With --key, one factor of a result is such an input."""
    if is_lrk(file) if reading.key else written_by_lowrank(file):
        return open_result(file, options.memory).describe()
    try:
        variable = load_for_engine(file, reading, options, watcher)
    except NoMainArray as error:
        return ContainerDescribed(
            {"input": str(file), "kind": "container", "input_bytes": error.log.input_bytes}
            | _contents(error.log)
        )
    variable = as_matrix(variable) if reading.transpose else variable
    json = {"input": str(file), "kind": "matrix", "format": variable.format.name, "shape": variable.shape}
    json |= {"dtype": variable.values.dtype.name} | (
        _contents(variable.log) if len(variable.log.arrays) > 1 else {}
    )
    return DatasetDescribed(
        {**json, "nonzeros": variable.nonzeros, "input_bytes": variable.log.input_bytes}, variable
    )


def _contents(log: ReadLog) -> dict[str, Any]:
    if log.members:
        return {"members": log.members}
    return {"variables": {name: {"shape": shape} for name, shape in log.arrays.items()}}
