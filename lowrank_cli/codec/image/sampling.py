"""Choices for the patches layout, made on a sample so that they cost the same for any picture."""

import math

import numpy as np

from lowrank_cli.codec.image.basis import Basis, cosine_basis, cost_in_bits, learn_basis
from lowrank_cli.codec.image.plane import Bases, tiers
from lowrank_cli.codec.image.transform import analyse
from lowrank_cli.codec.search import Guess
from lowrank_cli.engine.driver import factorize
from lowrank_cli.engine.forms import SVD
from lowrank_cli.engine.options import Options
from lowrank_cli.engine.types import Array

_SIDES = (8, 16, 32)
_LARGEST = _SIDES[-1]
_TILES, _TILE = 10, 3 * _LARGEST
# A rough model of the quantiser and the coder, in steps, which only has to start the search well.
_DEAD_ZONE, _ROUNDING_ERROR, _BYTES_EACH = 0.68, 0.09, 0.62
_LOSS = 0.85  # of the energy of a dropped coefficient, since the windows are not of unit norm


class Sample:
    """A grid of tiles from all over a picture, or all of a small one.

    Only the sound patches count, those clear of the seams. Each stands for `weight` of the picture's.
    """

    def __init__(self, pixels: Array) -> None:
        self.shape: tuple[int, int] = pixels.shape[:2]
        (rows, self._sound_rows), (columns, self._sound_columns) = map(_runs, self.shape)
        self.pixels = pixels[rows][:, columns]
        self.weight = self.shape[0] * self.shape[1] / (self._sound_rows.sum() * self._sound_columns.sum())

    def colours(self) -> Array:
        """The principal axes of colour. Those of the differences, since it is detail that costs bits."""
        channels = self.pixels.shape[2]
        thinned = self.pixels[::3, ::2].astype(np.float64)
        differences = [np.diff(thinned, axis=axis).reshape(-1, channels) for axis in (0, 1)]
        return factorize(np.vstack([*differences, np.eye(channels)]), SVD, Options(rank=channels)).Vt

    def magnitudes(self, plane: Array, side: int) -> Array:
        """Those of all the coefficients of a sampled plane, up to the means of the largest patches."""
        lower = analyse(plane, cosine_basis(side), cosine_basis(side))
        upper = analyse(lower[0, 0], *[cosine_basis(_LARGEST // side)] * 2)
        parts = side * self._sound(lower, side, side), _LARGEST * self._sound(upper, _LARGEST, _LARGEST)
        return np.concatenate([np.abs(part).ravel()[part[0, 0].size :] for part in parts])

    def bases(self, plane: Array, step: int) -> Bases:
        """The size of patch that promises the fewest bits, and singular vectors down and across it."""
        # A larger patch has a finer step, which must not fall below the unit of the fixed-point numbers.
        sides = [side for side in _SIDES if 2 * side <= step] or _SIDES[:1]
        side = min(sides, key=lambda side: _cost(self.magnitudes(plane, side), step, side))
        patch = next(tiers(self.shape, (side, side))).patch
        patches = self._sound(analyse(plane, cosine_basis(patch[0]), cosine_basis(patch[1])), *patch)
        patches *= np.sqrt(patch[0] * patch[1]) / step
        return self._basis(patches), self._basis(patches.swapaxes(0, 1))

    def _basis(self, patches: Array) -> Basis:
        return learn_basis(patches.reshape(len(patches), -1).T, self.weight)

    def _sound(self, coefficients: Array, height: int, width: int) -> Array:
        rows = coefficients.compress(self._sound_rows[::height], axis=2)
        return rows.compress(self._sound_columns[::width], axis=3)


def _runs(length: int) -> tuple[Array, Array]:
    """Which lines to take, and which of those are far enough from a seam that no window crosses it."""
    if length <= _TILES * _TILE:
        return np.arange(length), np.ones(length, bool)
    # On the picture's own grid of patches, since an earlier JPEG compression has left its mark there.
    starts = (np.arange(_TILES) + 0.5) * (length - _TILE) / _TILES // _LARGEST * _LARGEST + _LARGEST // 2
    lines = np.add.outer(starts.astype(int), np.arange(_TILE)).ravel()
    return np.roll(lines, _LARGEST // 2), np.arange(len(lines)) % _TILE >= _LARGEST


def _cost(magnitudes: Array, step: int, side: int) -> float:
    """Contexts, which the estimate leaves out, do more for small patches than for large."""
    return cost_in_bits(magnitudes / np.float32(step)) * math.pow(side, 0.04)


def first_guess(sample: Sample, planes: list[Array], squares: float, size: float) -> Guess:
    """The step that should give this squared error or, if that is infinite, this many bytes."""
    thinning = 1 + 2 * (sample.pixels.size >> 18)
    magnitudes = np.sort(np.concatenate([sample.magnitudes(plane, 16)[::thinning] for plane in planes]))
    # At the step whose dead zone ends at each magnitude, the smaller ones are lost and the rest are kept.
    steps, kept = magnitudes.astype(float) / _DEAD_ZONE, np.arange(len(magnitudes), 0, -1)
    if math.isfinite(squares):
        errors = _LOSS * np.cumsum(np.square(magnitudes, dtype=float)) + _ROUNDING_ERROR * kept * steps**2
        totals = sample.weight * thinning * errors
        here = int(np.searchsorted(totals, squares).clip(max=len(steps) - 1))
        further = np.interp(2 * steps[here], steps, totals)
        slope = max(math.log2((further + 1) / (totals[here] + 1)), 0.3)
    else:
        affordable = int(max(size, 0) / (sample.weight * thinning * _BYTES_EACH))
        here, slope = max(0, len(steps) - 1 - affordable), 1.1
    return Guess(max(1, int(steps[here])), slope)
