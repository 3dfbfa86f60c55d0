"""Reading a command's input matrix."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lowrank_cli.engine.memory import LEAST_BUDGET, working_memory
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import InputError, UsageError
from lowrank_cli.formats.load import MatrixFile, is_shareable, load
from lowrank_cli.report.reporter import Reporter
from lowrank_cli.report.wording import dimensions
from lowrank_cli.results.factor_file import Factors, read_factors
from lowrank_cli.sizes import format_size

_MATRIX_SHARE = 0.6  # of the budget; the rest is for the factors


def read_matrix(
    path: Path, key: str | None, labels: str | None, options: Options, reporter: Reporter
) -> MatrixFile:
    if options.scheduler and (path.exists() or path == Path("-")) and not is_shareable(path):
        raise UsageError(
            f"Workers cannot read {path} in parts. With --scheduler, give a .npy, HDF5 or Zarr input."
        )
    if options.memory and options.memory < LEAST_BUDGET:
        reporter.warn(f"--memory cannot be kept to: any run takes up to about {format_size(LEAST_BUDGET)}.")
    memory = 0 if options.scheduler else int(_MATRIX_SHARE * working_memory(options.memory))
    with reporter.working(f"reading {path.name}"):
        file = load(
            path,
            key=key,
            labels=labels or "auto",
            memory=memory,
            one_pass=options.one_pass,
            progress=reporter.transferred,
        )
    tell_choices(file, reporter)
    return file


def read_result(path: Path, budget: int | None, reporter: Reporter) -> Factors:
    factors = read_factors(path)
    # Q may stay on disk; B is held, and once more in double precision.
    size = factors.arrays["B" if "B" in factors.arrays else "Vt"].nbytes
    if budget and 2 * size > working_memory(budget):
        reporter.warn(
            f"--memory cannot be kept to: the right factor of {path} alone takes {format_size(size)}."
        )
    return factors


def tell_choices(file: MatrixFile, reporter: Reporter) -> None:
    """Report what the reader has decided since the last call."""
    while file.notes:
        reporter.note(file.notes.pop(0))
    while file.warnings:
        reporter.warn(file.warnings.pop(0))


@contextmanager
def blamed_on(path: Path) -> Iterator[None]:
    """Put the file's name on the engine's complaints, since the engine knows no files."""
    name = "standard input" if path == Path("-") else str(path)
    try:
        yield
    except InputError as error:
        if str(error).startswith(name):
            raise
        raise InputError(f"{name}: {str(error)[0].lower()}{str(error)[1:]}") from error


def shape_of(matrix: Any) -> tuple[int, int]:
    return tuple(map(int, matrix.shape)) if hasattr(matrix, "shape") else (matrix.rows, matrix.columns)  # type: ignore[return-value]


def nonzeros_of(matrix: Any) -> int | None:
    return getattr(matrix, "nnz", getattr(matrix, "nonzeros", None))


def describe(matrix: Any, shape: tuple[int, int]) -> str:
    nonzeros = nonzeros_of(matrix)
    storage = "dense" if nonzeros is None else f"sparse with {nonzeros:,} entries"
    return f"{dimensions(shape)} {matrix.dtype}, {storage}" + (
        "" if hasattr(matrix, "shape") else ", streamed"
    )
