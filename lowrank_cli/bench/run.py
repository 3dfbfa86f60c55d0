"""One suite, from its plan to its table, its CSV file and its figure."""

from collections.abc import Iterator
from importlib import import_module
from itertools import groupby
from operator import itemgetter
from pathlib import Path

from lowrank_cli.bench.charts import Chart, plot_rows
from lowrank_cli.bench.environment import environment
from lowrank_cli.bench.measure import BenchPlan, Row
from lowrank_cli.bench.tables import print_case, write_csv
from lowrank_cli.engine.options import Options
from lowrank_cli.report.reporter import Reporter
from lowrank_cli.runtime.threads import limit_threads
from lowrank_cli.tasks.outputs import check_output, check_plot


def run_suite(
    suite: str,
    plan: BenchPlan,
    threads: int | None,
    output: Path | None,
    plot: Path | None,
    reporter: Reporter,
) -> None:
    if output:
        check_output(output, inputs=plan.files, replaceable=True)
    if plot:
        check_plot(plot, plan.files)
    module = import_module(f"lowrank_cli.bench.suites.{suite.replace('-', '_')}")
    with limit_threads(Options(threads=threads).threads):
        rows = _measure(suite, module.run(plan), reporter)
    if output:
        write_csv(output, rows)
    if plot and hasattr(module, "plot"):
        module.plot(plot, rows)
    elif plot:
        plot_rows(plot, getattr(module, "CHARTS", [Chart("seconds")]), rows)


def _measure(suite: str, measurements: Iterator[Row], reporter: Reporter) -> list[Row]:
    rows: list[Row] = []
    machine = environment()
    reporter.note(", ".join(f"{name} {value}" for name, value in machine.items()))
    # No live display: it would take time from what is being measured.
    for _, case in groupby(measurements, itemgetter("case")):
        start = len(rows)
        for row in case:
            rows.append({"suite": suite} | row | {"environment": machine})
            if reporter.as_json:
                reporter.json(rows[-1])
        if reporter.summarises and not reporter.as_json:
            print_case(rows[start:])
    return rows
