"""The warning for a tolerance that an offset makes coarse, as it does for a field in kelvin."""

import math
from fractions import Fraction

import numpy as np

from lowrank_cli.codec.array.measure import centre, measure, root
from lowrank_cli.engine.options import SMALLEST_TOL
from lowrank_cli.engine.types import Array
from lowrank_cli.formats.dataset import Dataset
from lowrank_cli.formats.io.rows import TiledRows

_SAMPLE = 1 << 16
_TILES, _TILE = 8, (16, 512)
_SHARE = 1 / 3  # of the spread in the norm, and of the error in the spread, where the warning begins


def offset_warnings(dataset: Dataset, tol: float | None, remedy: str = "") -> list[str]:
    """Without a large offset, a coarse tolerance means what it says, and earns no warning."""
    if tol is None or dataset.nonzeros is not None:
        return []
    values = sample(dataset.values)
    values = values[np.isfinite(values)]
    mean = centre(values)
    around = measure(values, np.broadcast_to(mean, values.shape), None)
    if not SMALLEST_TOL < around.relative < min(_SHARE, tol / _SHARE):
        return []
    spread, size = (root(squares / Fraction(len(values))) for squares in (around.squares, around.energy))
    better = 10.0 ** math.floor(math.log10(around.relative / 10))
    better = max(better * math.floor(around.relative / 10 / better), SMALLEST_TOL)
    return [
        f"Much of the detail in {dataset.context.name} may be lost: its entries vary by about {spread:.3g} "
        f"around {mean.item():.4g}, and --tol {tol:g} allows an error of {tol * size:.3g}. "
        f"To keep it, use --tol {better:.1g}{remedy}."
    ]


def sample(values: object) -> Array:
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
