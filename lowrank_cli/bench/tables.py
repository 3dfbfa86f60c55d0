"""Benchmark rows as a table for people, and as CSV."""

import sys
from pathlib import Path
from typing import Any

from rich.table import Table

from lowrank_cli.bench.charts import Rows
from lowrank_cli.formats.io.atomic import write_bytes
from lowrank_cli.formats.writers.arrays import label_cell
from lowrank_cli.report.reporter import console, encodable, write
from lowrank_cli.runtime.wording import format_size, printable

_NOT_COLUMNS = ("suite", "case", "tol", "converged", "skipped", "environment")


def print_case(rows: Rows) -> None:
    """The rows of one case, under its name."""
    measured = [row for row in rows if "skipped" not in row]
    scalars = {key for row in measured for key in row if isinstance(row[key], str | int | float)}
    shown = scalars.difference(_NOT_COLUMNS)
    keys = [key for key in dict.fromkeys(key for row in measured for key in row) if key in shown]
    table = Table(box=None, header_style="dim", padding=(0, 0, 0, 2), pad_edge=True)
    for key in keys:
        heading = key.removesuffix("_bytes").replace("_", "\n")
        table.add_column(heading, justify="left" if key == "method" else "right", overflow="fold")
    for row in measured:
        table.add_row(*(encodable(printable(_cell(key, row)), sys.stdout) for key in keys))
    write(sys.stdout, (rows[0]["case"], "bold"))
    if measured:
        screen = console(sys.stdout)
        screen.width = screen.width if sys.stdout.isatty() else 200
        screen.print(table)
    for row in rows:
        if "skipped" in row:
            write(sys.stdout, (f"  {row['method']}: {row['skipped']}", "yellow"))
    print(flush=True)


def _cell(key: str, row: Any) -> str:
    value = row.get(key)
    if value is None:
        return ""
    if key == "error":
        return f"{value:.4g}" + (" missed" if row.get("converged") is False else "")
    if key == "spread":
        return f"{value:.0%}"
    if key.endswith("_bytes"):
        return format_size(value)
    if isinstance(value, float):
        return f"{value:.0f}" if 1000 <= value < 1e6 else f"{value:.3g}"
    return str(value)


def write_csv(path: Path, rows: Rows) -> None:
    flat = [{**row, **row["environment"]} for row in rows]
    keys = dict.fromkeys(key for row in flat for key in row if not isinstance(row[key], list | dict))
    lines = [",".join(keys), *(",".join(_csv_cell(row.get(key)) for key in keys) for row in flat)]
    write_bytes(path, "".join(f"{line}\n" for line in lines).encode())


def _csv_cell(value: Any) -> str:
    return label_cell(printable(value)) if isinstance(value, str) else "" if value is None else str(value)
