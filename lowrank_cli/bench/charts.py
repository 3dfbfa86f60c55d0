"""Benchmark rows as figures: a panel for each case, and a line or a bar for each method."""

import math
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any, TypeAlias

from lowrank_cli.formats.io.atomic import atomic_file
from lowrank_cli.plots.figure import drawing
from lowrank_cli.runtime.wording import format_size, printable

Rows: TypeAlias = Sequence[Mapping[str, Any]]
Sizes: TypeAlias = dict[str, dict[str, dict[float, int]]]  # bytes by array, compressor and tolerance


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


def plot_sizes(path: Path, sizes: Sizes) -> None:
    """A panel for each array, with the compressors in the same styles throughout, and one legend."""
    names = dict.fromkeys(name for curves in sizes.values() for name in curves)
    styles = {
        name: f"C{index % 10}-{marker}" for (index, name), marker in zip(enumerate(names), cycle("os^vDx"))
    }
    across = min(4, len(sizes))
    down = math.ceil(len(sizes) / across)
    with _drawing_in_few_colours(path, max(5.5, 2 * across), 1 + 2 * down) as figure:
        lines = {}
        for index, (array, curves) in enumerate(sizes.items(), 1):
            axes = figure.add_subplot(down, across, index, xscale="log", yscale="log")
            for name, curve in curves.items():
                (lines[name],) = axes.plot(
                    *zip(*sorted(curve.items()), strict=True), styles[name], ms=4, lw=1
                )
            tolerances = sorted({tol for curve in curves.values() for tol in curve})
            axes.set_xticks(tolerances, [f"{tol:g}" for tol in tolerances])
            axes.margins(0.15, 0.1)
            axes.locator_params("y", subs=(1, 2, 5))
            axes.yaxis.set_major_formatter(lambda size, _: format_size(round(size)))
            axes.minorticks_off()
            axes.tick_params(labelsize=8)
            axes.grid(axis="y", alpha=0.3)
            axes.set_title(printable(Path(array).stem), fontsize=9, parse_math=False)
        figure.supxlabel("relative error allowed", fontsize=9)
        figure.supylabel("compressed size", fontsize=9)
        labels = [printable(name).replace("$", r"\$") for name in lines]
        figure.legend(lines.values(), labels, loc="outside upper center", ncols=5, fontsize=9, frameon=False)


@contextmanager
def _drawing_in_few_colours(path: Path, width: float, height: float) -> Iterator[Any]:
    """Like `drawing`, but a PNG gets a palette, which takes a quarter of the bytes."""
    if path.suffix.lower() != ".png":
        with drawing(path, width, height) as figure:
            yield figure
        return
    from PIL import Image

    with tempfile.TemporaryDirectory() as folder:
        with drawing(draft := Path(folder, "draft.png"), width, height) as figure:
            yield figure
        with Image.open(draft) as picture, atomic_file(path) as file:
            picture.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(file, "png", optimize=True)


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
