"""A PCA in one figure: the scree plot, the first two scores and, on a grid, the leading patterns."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lowrank_cli.plots.figure import drawing
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.wording import printable

MOST_MAPS = 4
_MOST_LABELS, _MOST_GROUPS, _MOST_BARS = 100, 10, 100


class Maps(NamedTuple):
    patterns: Array  # components × height × width, with NaN in the gaps
    axes: Sequence[tuple[str, Array | None]]  # down and across: a name, and coordinates if there are any
    remark: str


def plot_pca(
    path: Path, title: str, shares: Array, scores: Array, labels: Sequence[str] | None, maps: Maps | None
) -> None:
    """`scores` has a column or two, with NaN for a missing observation."""
    rows, columns, height = _arrangement(maps) if maps else (0, 0, 0.0)
    part = ", real part" if np.iscomplexobj(scores) else ""
    names = [f"PC{index + 1} ({share:.1%}{part})" for index, share in enumerate(shares[:MOST_MAPS])]
    with drawing(path, 11, 4.8 + rows * height) as figure:
        figure.suptitle(printable(title), parse_math=False)
        top, bottom = figure.subfigures(2, height_ratios=[4.8, rows * height]) if maps else (figure, None)
        left, right = top.subplots(1, 2, width_ratios=[2, 3])
        _scree(left, shares)
        distinct = list(dict.fromkeys(labels or ()))
        groups = labels if 1 < len(distinct) <= min(_MOST_GROUPS, len(scores) // 2) else None
        points = _scatter(right, scores.real, names, groups)
        if maps and bottom:
            bottom.suptitle(printable(maps.remark), size=10, parse_math=False)
            for index, pattern in enumerate(maps.patterns.real):
                _map(bottom.add_subplot(rows, columns, index + 1), pattern, maps, names[index])
        if len(scores) <= _MOST_LABELS and not groups:
            figure.draw_without_rendering()
            _label(right, points, labels or [str(row + 1) for row in range(len(scores))])


def _scree(axes: Any, shares: Array) -> None:
    numbers, percent = np.arange(1, len(shares) + 1), 100 * shares
    if len(shares) <= _MOST_BARS:
        axes.bar(numbers, percent, alpha=0.6)
    else:
        axes.stairs(percent, np.arange(len(shares) + 1) + 0.5, fill=True, alpha=0.6)
    axes.set(xlabel="component", xlim=(0.3, len(shares) + 0.7), ylim=(0, 100 if shares[0] > 0.3 else None))
    axes.set_ylabel("share of the variance (%)", color="C0")
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    total = axes.twinx()
    total.plot(numbers, percent.cumsum(), "C1", marker="o" if len(shares) <= 30 else "", ms=4, clip_on=False)
    total.set_ylabel("cumulative share (%)", color="C1")
    total.set_ylim(0, 100)
    total.grid(alpha=0.3)
    axes.set_title(f"{len(shares)} component{'s hold' if len(shares) > 1 else ' holds'} {percent.sum():.1f}%")


def _scatter(axes: Any, scores: Array, names: list[str], groups: Sequence[str] | None) -> Array:
    """Labels that repeat, as those of species do, are `groups`, and each gets a colour."""
    if scores.shape[1] == 1:
        scores, names = np.column_stack([np.arange(1, len(scores) + 1), scores]), ["observation", names[0]]
        axes.xaxis.get_major_locator().set_params(integer=True)
    else:
        axes.axvline(0, color="0.85", linewidth=1)
    axes.axhline(0, color="0.85", linewidth=1)
    size, many = float(np.clip(80 / np.sqrt(len(scores)), 2, 5)), len(scores) > 5000
    style = {"ms": size, "markeredgewidth": 0, "alpha": 0.3 if many else 0.8, "rasterized": many}
    members = {name: [each == name for each in groups or ()] for name in dict.fromkeys(groups or ())}
    lines = [axes.plot(*scores[rows].T, "o", **style)[0] for rows in members.values() or [slice(None)]]
    if groups:
        legend = axes.legend(
            lines, map(_short, members), loc="upper left", bbox_to_anchor=(1, 1), markerscale=6 / size
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    axes.set(xlabel=names[0], ylabel=names[1], title="scores")
    axes.margins(0.08)
    return scores


def _label(axes: Any, points: Array, labels: Sequence[str]) -> None:
    """Each label goes where it covers nothing, the outermost first. One that finds no room is left out."""
    from matplotlib.transforms import Bbox

    pixels = axes.transData.transform(points)
    present = np.flatnonzero(np.isfinite(pixels).all(axis=1))
    taken, frame = [Bbox([pixel - 2, pixel + 2]) for pixel in pixels[present]], axes.get_window_extent()
    sides = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)]
    for index in sorted(
        present, key=lambda index: -np.linalg.norm(pixels[index] - pixels[present].mean(axis=0))
    ):
        name = _short(labels[int(index)])
        text = axes.annotate(
            name, points[index], (0, 0), textcoords="offset points", size=8, parse_math=False
        )
        text.set_in_layout(False)
        for x, y in sides:
            text.set(
                ha=("center", "left", "right")[x],
                va=("center", "bottom", "top")[y],
                position=(3.5 * x, 3 * y),
            )
            box = text.get_window_extent()
            if frame.contains(*box.min) and frame.contains(*box.max) and not box.count_overlaps(taken):
                taken.append(box)
                break
        else:
            text.remove()


def _short(label: str) -> str:
    return printable(label if len(label) <= 24 else label[:23] + "…")


def _arrangement(maps: Maps) -> tuple[int, int, float]:
    """Rows and columns of maps, and a row's height in inches."""
    count, down, across = maps.patterns.shape
    columns = 1 if across > 4 * down else min(count, 2 if across > 0.8 * down else 4)
    return -(-count // columns), columns, float(np.clip(8 / max(2, columns) * down / across, 0.9, 3)) + 0.8


def _map(axes: Any, pattern: Array, maps: Maps, name: str) -> None:
    (down, y), (across, x) = maps.axes
    limit = float(np.abs(np.nan_to_num(pattern)).max()) or 1
    places = [
        np.arange(1, side + 1) if each is None else each
        for each, side in zip((y, x), pattern.shape, strict=True)
    ]
    mesh = axes.pcolormesh(*places[::-1], pattern, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True)
    if y is None:
        axes.invert_yaxis()  # as an image is shown
    if max(pattern.shape) <= 4 * min(pattern.shape):
        axes.set_box_aspect(pattern.shape[0] / pattern.shape[1])
    axes.set_facecolor("0.7")
    axes.set_title(name, size=10)
    axes.set_xlabel(printable(across), parse_math=False)
    axes.set_ylabel(printable(down), parse_math=False)
    axes.figure.colorbar(mesh, ax=axes, pad=0.02, aspect=8 if pattern.shape[1] > 4 * len(pattern) else 20)
