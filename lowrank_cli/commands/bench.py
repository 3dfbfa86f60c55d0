"""`lowrank bench`: reproducible measurements."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lowrank_cli.bench.suites import SUITES, TAKE_FILES
from lowrank_cli.commands import options as shared
from lowrank_cli.engine.criteria import check_tolerance
from lowrank_cli.errors import UsageError
from lowrank_cli.formats.io.temporary import temporary_folder


def _complete(incomplete: str) -> list[str]:
    return [name for name in SUITES if name.startswith(incomplete)]


def bench(
    suite: Annotated[
        str | None, Argument(metavar="SUITE", help="Leave it out to list them.", autocompletion=_complete)
    ] = None,
    files: Annotated[
        list[Path] | None, Argument(metavar="FILE...", help="Your own arrays or pictures.", readable=False)
    ] = None,
    source: Annotated[
        Path | None, Option("--input", metavar="FILE", help="Compare every method on this matrix.")
    ] = None,
    tol: Annotated[
        float | None,
        Option(metavar="T", help="For your matrices. Default: 0.1, 0.7 if sparse, or 0.01 in arrays."),
    ] = None,
    keys: shared.Keys = None,
    quick: Annotated[bool, Option("--quick", help="Small sizes: seconds, not minutes.")] = False,
    output: Annotated[
        Path | None, Option("-o", "--output", metavar="PATH", help="Write the rows as CSV too.")
    ] = None,
    plot: Annotated[Path | None, Option(metavar="IMAGE", help="Draw the suite's figure.")] = None,
    threads: shared.Threads = None,
    force: shared.Force = False,
    *,
    reporter: shared.Reporting,
) -> None:
    """Rerun the paper's comparisons and lowrank's own.

    \b
    Examples:
      lowrank bench
      lowrank bench accuracy --quick --plot accuracy.png -o accuracy.csv
      lowrank bench --input samples/kernel.npy --tol 1e-4 --quick

    Seeds are fixed. Methods take turns after a warm-up, and the median time is shown with its
    spread. Errors are recomputed independently; a miss is marked, but the exit status is 0.
    """
    paths = (*(files or ()), *([source] if source else ()))
    if output and plot and output.resolve() == plot.resolve():
        raise UsageError(f"-o and --plot both name {output}. Give each a file of its own.")
    shared.keep_apart(reporter, output, plot)
    if suite is None and not paths:
        if output or plot or tol:
            raise UsageError(
                "Name a suite, or a matrix with --input. `lowrank bench` alone lists the suites."
            )
        return (
            reporter.json({"suites": SUITES})
            if reporter.as_json
            else reporter.summary("lowrank bench SUITE", SUITES)
        )
    suite = suite or "fixed-precision"
    _check_usage(suite, paths, tol)
    from lowrank_cli.bench.measure import BenchPlan
    from lowrank_cli.bench.run import run_suite

    with _one_temporary_folder():
        return run_suite(
            suite, BenchPlan(quick, paths, tol, shared.one_key(keys)), threads, output, plot, reporter
        )


@contextmanager
def _one_temporary_folder() -> Iterator[None]:
    """For all that the suites and their peers keep on disk, so that an interruption removes it."""
    with temporary_folder() as folder:
        usual, tempfile.tempdir = tempfile.tempdir, str(folder)
        try:
            yield
        finally:
            tempfile.tempdir = usual


def _check_usage(suite: str, paths: tuple[Path, ...], tol: float | None) -> None:
    if suite not in SUITES:
        raise UsageError(f"There is no suite {suite!r}. Choose from {', '.join(SUITES)}.")
    if paths and suite not in TAKE_FILES:
        raise UsageError(f"The suite {suite} makes its own matrices. Files go with {', '.join(TAKE_FILES)}.")
    if tol is not None:
        check_tolerance(tol)
        if not paths or suite == "images":
            raise UsageError("--tol applies to matrices of your own. Name one with --input, or drop --tol.")
