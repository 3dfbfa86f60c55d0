"""Benchmark rows as figures: a panel for each case, and a line or a bar for each method."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any, TypeAlias

from lowrank_cli.plots.figure import drawing
from lowrank_cli.wording import printable

Rows: TypeAlias = Sequence[Mapping[str, Any]]


@dataclass(frozen=True)
class Chart:
    y: str
    x: str | None = None  # without it: bars, or lines over the index where `y` holds lists
    only: str = ""  # the cases whose name holds this
    also: tuple[str, ...] = ()  # further quantities on the same axes
    floor: float | None = None


def plot_rows(path: Path, charts: Sequence[Chart], rows: Rows) -> None:
    panels = [
        (chart, case, own)
        for chart in charts
        for case, own in _grouped([row for row in rows if row.get(chart.y) is not None], "case").items()
        if chart.only in case
    ]
    across = next((count for count in (3, 4, 2) if len(panels) % count == 0), min(3, len(panels)))
    down = math.ceil(len(panels) / across)
    with drawing(path, max(7, 4.4 * across), max(4, 3.2 * down)) as figure:
        for index, (chart, case, own) in enumerate(panels, 1):
            axes = figure.add_subplot(down, across, index)
            axes.set_title(printable(case), fontsize=10, parse_math=False)
            (_lines if chart.x or isinstance(own[0][chart.y], list) else _bars)(axes, chart, own)


def _grouped(rows: Rows, key: str) -> dict[str, Rows]:
    return {
        name: [row for row in rows if row[key] == name] for name in dict.fromkeys(row[key] for row in rows)
    }


def _bars(axes: Any, chart: Chart, rows: Rows) -> None:
    names = [row["method"] + (" (missed)" if row.get("converged") is False else "") for row in rows]
    values = [row[chart.y] for row in rows]
    bars = axes.barh(range(len(rows)), values, tick_label=names)
    axes.bar_label(bars, [f"{value:.0f}" if value >= 100 else f"{value:.3g}" for value in values], padding=2)
    axes.set(xlabel=chart.y.replace("_", " "), xlim=(0, 1.2 * max(values) or 1))
    axes.invert_yaxis()


def _lines(axes: Any, chart: Chart, rows: Rows) -> None:
    markers = cycle("os^x+v")
    for method, own in _grouped(rows, "method").items():
        for quantity in (chart.y, *chart.also):
            ys = [row[quantity] for row in own] if chart.x else own[0][quantity]
            xs = [row[chart.x] for row in own] if chart.x else range(1, len(ys) + 1)
            style = "k--" if method == "optimal" else f"-{next(markers)}"
            label = quantity.replace("_", " ") if chart.also else method
            axes.plot(xs, ys, style, label=label, linewidth=1, markersize=4, fillstyle="none")
    if chart.floor:
        axes.axhline(chart.floor, color="grey", linestyle=":", label="Theorem 3's floor")
    axes.set_yscale("log", nonpositive="mask")
    axes.set(xlabel=chart.x or "index", ylabel="" if chart.also else chart.y.replace("_", " "))
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
