"""The error of factors against their rank."""

from pathlib import Path

from lowrank_cli.engine.types import Array
from lowrank_cli.plots.figure import drawing
from lowrank_cli.wording import printable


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
