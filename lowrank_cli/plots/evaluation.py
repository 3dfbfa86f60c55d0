"""The figures of `evaluate`: the error of factors against their rank, and a picture beside its copy."""

from pathlib import Path

import numpy as np

from lowrank_cli.formats.picture.samples import Picture
from lowrank_cli.plots.figure import drawing
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.wording import printable

_MOST_PIXELS_A_SIDE = 1600


def plot_errors(
    path: Path, name: str, errors: Array | None, optimal_errors: Array | None, tol: float | None
) -> None:
    assert errors is not None
    with drawing(path, 6.4, 4) as figure:
        axes = figure.add_subplot(xlabel="rank", ylabel="relative Frobenius error")
        axes.set_title(printable(name), parse_math=False)
        axes.plot(errors, marker="o", markevery=[-1], label=f"this file, rank {len(errors) - 1}")
        if optimal_errors is not None:
            axes.plot(
                optimal_errors[: int(1.15 * len(errors)) + 2], "k--", linewidth=1, label="truncated SVD"
            )
        if tol:
            axes.axhline(tol, color="tab:red", linestyle=":", label=f"tolerance {tol:g}")
        if 0 < errors[-1] < 0.1:
            axes.set_yscale("log")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.grid(alpha=0.3)
        axes.legend()


def plot_pictures(path: Path, original: Picture, copy: Picture, titles: tuple[str, str]) -> None:
    before, after = _shown(original), _shown(copy)
    difference = after - before
    # Three standard deviations reach black and white.
    gain = max(1, round(1 / (6 * (float(np.sqrt(np.mean(difference**2))) or 1))))
    panels = before, after, np.clip(0.5 + gain * difference, 0, 1)
    aspect = min(max(before.shape[0] / before.shape[1], 0.2), 2)
    with drawing(path, 15, 5 * aspect + 0.4) as figure:
        for axes, panel, title in zip(
            figure.subplots(1, 3), panels, (*titles, f"difference × {gain}"), strict=True
        ):
            axes.imshow(panel)
            axes.set_title(printable(title), parse_math=False)
            axes.set_axis_off()


def _shown(picture: Picture) -> Array:
    stride = -(-max(picture.pixels.shape[:2]) // _MOST_PIXELS_A_SIDE)
    thinned = picture.pixels[::stride, ::stride].astype(np.float32) / picture.peak
    return np.broadcast_to(thinned, (*thinned.shape[:2], 3))
