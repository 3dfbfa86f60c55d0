"""Plots of matrices' errors and of benchmark results. matplotlib is an optional extra."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lowrank_cli.engine.types import Array
from lowrank_cli.errors import UsageError, import_extra
from lowrank_cli.formats.io.atomic import atomic_file, check_output
from lowrank_cli.report.reporter import printable

_SUFFIXES = (".png", ".svg", ".pdf", ".jpg")


def check_plot(path: Path, inputs: Sequence[Path]) -> None:
    """Refuse, before any work is done, a plot that could not be made."""
    if path.suffix.lower() not in _SUFFIXES:
        raise UsageError(f"--plot {path}: the name must end in one of {', '.join(_SUFFIXES)}.")
    import_extra("matplotlib", "plot", "--plot")
    check_output(path, inputs=inputs, replaceable=True)


@contextmanager
def drawing(path: Path, width: float, height: float) -> Iterator[Any]:
    """A figure, in inches, that is saved when the block ends."""
    figure = import_extra("matplotlib.figure", "plot", "--plot").Figure((width, height), layout="constrained")
    yield figure
    with atomic_file(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)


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
