"""Warnings that a result, though it meets its target, is not what the user meant to get from this input."""

import math

import numpy as np

from lowrank_cli.codec.array.tallies import statistics, tally
from lowrank_cli.codec.array.tile import Tile
from lowrank_cli.codec.bounds import Statistics, root
from lowrank_cli.engine.criteria import SMALLEST_TOL
from lowrank_cli.formats.conventions.packing import Coding
from lowrank_cli.formats.io.rows import TiledRows
from lowrank_cli.formats.markers import find_markers, named_markers
from lowrank_cli.formats.variable import EXACT_INTEGERS, Variable
from lowrank_cli.runtime.types import Array

_SAMPLE = 1 << 16
_TILES, _TILE = 8, (16, 512)
_SHARE = 1 / 3  # of the spread in the norm, and of the error in the spread, where the warning begins
_WIDEST = 2**64  # a larger number was hardly an integer


def offset_warnings(variable: Variable, tol: float | None, remedy: str = "") -> list[str]:
    """For a tolerance that an offset makes coarse, as it does for a field in kelvin."""
    if tol is None or variable.nonzeros is not None:
        return []
    values = _sample(variable.values)
    (tallies,) = tally(Tile(values).holding(values))
    warning = coarse_tolerance(variable.context.name, statistics(tallies, Coding(values.dtype)), tol, remedy)
    return [warning] if warning else []


def coarse_tolerance(subject: str, entries: Statistics, tol: float, remedy: str = "") -> str | None:
    share = root(entries.spread / entries.energy) if entries.energy else 0
    if not SMALLEST_TOL < share < min(_SHARE, tol / _SHARE):
        return None
    spread, size, mean = (
        root(squares / entries.entries)
        for squares in (entries.spread, entries.energy, entries.energy - entries.spread)
    )
    better = 10.0 ** math.floor(math.log10(share / 10))
    better = max(better * math.floor(share / 10 / better), SMALLEST_TOL)
    return (
        f"Much of the detail in {subject} may be lost: its entries vary by about {spread:.3g} "
        f"at a level of {mean:.4g}, and --tol {tol:g} allows an error of {tol * size:.3g}. "
        f"To keep it, use --tol {better:.1g}{remedy}."
    )


def marker_warnings(variable: Variable) -> list[str]:
    """For values that seem to mark gaps. Of a streamed input only a sample is searched."""
    if variable.format.family == "image":
        return []
    values = _sample(variable.values) if variable.streamed else variable.values
    entries = values if isinstance(values, np.ndarray) else values.data
    if not (markers := find_markers(lambda: [entries])):
        return []
    return [
        f"{variable.context.name} holds {named_markers(markers)}, "
        "which looks like a marker of missing entries. The file does not declare it, so it is taken as data, "
        "and may dominate the result. If it marks gaps, replace it with NaN, or declare it as _FillValue."
    ]


def rounding_warnings(variable: Variable, largest_error: float) -> list[str]:
    """For integers that lost more in being read as doubles than in being compressed, as ids and times do."""
    if variable.values.dtype != float or variable.format.family != "table":
        return []
    held_sparse = variable.nonzeros is not None and not variable.streamed
    sizes = np.abs(_sample(variable.values.data if held_sparse else variable.values))
    wide = sizes[(sizes >= EXACT_INTEGERS) & (sizes <= _WIDEST)]
    if not len(wide) or largest_error >= (step := np.spacing(wide.max())):
        return []
    return [
        f"The numbers in {variable.context.name} are read as doubles, which round integers as large as its "
        f"{wide.max():.3g} by up to {step / 2:.0f}. To keep them exactly, save them as integers in a .npy."
    ]


def _sample(values: object) -> Array:
    """Empty where it would cost a pass over a streamed input."""
    if isinstance(values, np.ndarray):
        if values.size <= _SAMPLE:
            return values.ravel()
        places = np.sort(np.random.default_rng(0).integers(values.size, size=_SAMPLE))
        return np.asarray(values[np.unravel_index(places, values.shape)])
    if not isinstance(values, TiledRows):
        return np.zeros(0)
    rows, columns = (
        [range(side)[side * index // _TILES :][:length] for index in range(_TILES)]
        for side, length in zip((values.rows, values.columns), _TILE, strict=True)
    )
    return np.concatenate([values.tile(*spans).ravel() for spans in zip(rows, columns, strict=True)])
