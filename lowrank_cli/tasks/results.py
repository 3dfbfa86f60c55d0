"""The tasks that take a result of any kind."""

from pathlib import Path

from lowrank_cli.engine.options import Options
from lowrank_cli.engine.watcher import Watcher
from lowrank_cli.formats.load import load_for_engine
from lowrank_cli.formats.matrix import as_matrix
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.results.base import Check as Check
from lowrank_cli.results.open import is_lrk, open_result, written_by_lowrank
from lowrank_cli.results.records import DatasetDescribed, Record
from lowrank_cli.tasks.outputs import check_output, check_plot


def evaluate(file: Path, check: Check, watcher: Watcher) -> Record:
    if check.plot:
        check_plot(check.plot, inputs=[check.source, file])
    return open_result(file, any_picture=True).evaluate(check, watcher)


def reconstruct(file: Path, output: Path, memory: int | None, watcher: Watcher) -> Record:
    check_output(output, inputs=[file], replaceable=True)
    return open_result(file).reconstruct(output, memory, watcher)


def describe(file: Path, reading: ReadOptions, options: Options, watcher: Watcher) -> Record:
    """A result, or else the input that `file` is. With --key, one factor of a result is such an input."""
    if is_lrk(file) if reading.key else written_by_lowrank(file):
        return open_result(file).describe()
    dataset = load_for_engine(file, reading, options, watcher)
    dataset = as_matrix(dataset) if reading.transpose else dataset
    json = {"input": str(file), "kind": "matrix", "format": dataset.format, "shape": dataset.shape}
    json |= {"dtype": dataset.values.dtype.name}
    return DatasetDescribed(
        {**json, "nonzeros": dataset.nonzeros, "input_bytes": dataset.log.input_bytes}, dataset
    )
