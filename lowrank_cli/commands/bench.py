"""`lowrank bench`: reproducible measurements."""

from collections.abc import Iterator
from importlib import import_module
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from lowrank_cli.bench.suites import SUITES, TAKE_FILES
from lowrank_cli.commands import options as shared
from lowrank_cli.engine.options import Options, check_tolerance
from lowrank_cli.errors import UsageError
from lowrank_cli.report.reporter import Reporter

if TYPE_CHECKING:
    from lowrank_cli.bench.measure import Row


def _complete(incomplete: str) -> list[str]:
    return [name for name in SUITES if name.startswith(incomplete)]


def bench(
    suite: Annotated[
        str | None, Argument(metavar="SUITE", help="Leave it out to list them.", autocompletion=_complete)
    ] = None,
    files: Annotated[
        list[Path] | None, Argument(metavar="FILE...", help="Your own matrices or pictures.", readable=False)
    ] = None,
    source: Annotated[
        Path | None, Option("--input", metavar="FILE", help="Compare every method on this matrix.")
    ] = None,
    tol: Annotated[
        float | None, Option(metavar="T", help="For your matrices. Default: 0.1, or 0.7 if sparse.")
    ] = None,
    key: shared.Key = None,
    quick: Annotated[bool, Option("--quick", help="Small sizes: seconds, not minutes.")] = False,
    output: Annotated[
        Path | None, Option("-o", "--output", metavar="PATH", help="Write the rows as CSV too.")
    ] = None,
    plot: Annotated[Path | None, Option(metavar="IMAGE", help="Draw the suite's figure.")] = None,
    threads: shared.Threads = None,
    force: shared.Force = False,
    as_json: shared.Json = False,
    quiet: shared.Quiet = False,
    verbose: shared.Verbose = False,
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
    reporter, paths = Reporter(as_json, quiet, verbose), (*(files or ()), *([source] if source else ()))
    if output and plot and output.resolve() == plot.resolve():
        raise UsageError(f"-o and --plot both name {output}. Give each a file of its own.")
    if suite is None and not paths:
        if output or plot or tol:
            raise UsageError(
                "Name a suite, or a matrix with --input. `lowrank bench` alone lists the suites."
            )
        return reporter.result({"suites": SUITES}, "lowrank bench SUITE", list(SUITES.items()))
    suite = suite or "fixed-precision"
    _check_usage(suite, paths, tol)
    from lowrank_cli.bench.charts import Chart, plot_rows
    from lowrank_cli.bench.measure import Plan
    from lowrank_cli.bench.tables import write_csv
    from lowrank_cli.engine.threads import limit_threads
    from lowrank_cli.formats.io.atomic import check_output
    from lowrank_cli.report.plots import check_plot

    if output:
        check_output(output, inputs=paths, replaceable=True)
    if plot:
        check_plot(plot, paths)
    module = import_module(f"lowrank_cli.bench.suites.{suite.replace('-', '_')}")
    with limit_threads(Options(threads=threads).threads):
        rows = _measure(suite, module.run(Plan(quick, paths, tol, key)), reporter)
    if output:
        write_csv(output, rows)
    if plot:
        plot_rows(plot, getattr(module, "CHARTS", [Chart("seconds")]), rows)
    return None


def _check_usage(suite: str, paths: tuple[Path, ...], tol: float | None) -> None:
    if suite not in SUITES:
        raise UsageError(f"There is no suite {suite!r}. Choose from {', '.join(SUITES)}.")
    if paths and suite not in TAKE_FILES:
        raise UsageError(f"The suite {suite} makes its own matrices. Files go with {', '.join(TAKE_FILES)}.")
    if tol is not None:
        check_tolerance(tol)
        if not paths or suite == "images":
            raise UsageError("--tol applies to matrices of your own. Name one with --input, or drop --tol.")


def _measure(suite: str, measurements: "Iterator[Row]", reporter: Reporter) -> "list[Row]":
    from lowrank_cli.bench.environment import environment
    from lowrank_cli.bench.tables import print_case

    rows: list[Row] = []
    machine = environment()
    reporter.note(", ".join(f"{name} {value}" for name, value in machine.items()))
    # No live display: it would take time from what is being measured.
    for _, case in groupby(measurements, itemgetter("case")):
        start = len(rows)
        for row in case:
            rows.append({"suite": suite} | row | {"environment": machine})
            if reporter.as_json:
                reporter.record(rows[-1])
        if not (reporter.as_json or reporter.quiet):
            print_case(rows[start:])
    return rows
