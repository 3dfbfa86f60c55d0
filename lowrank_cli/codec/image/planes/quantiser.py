"""Rounding that weighs error against bits: a lone coefficient costs more, so it must be larger to stay."""

import numpy as np

from lowrank_cli.runtime.chunks import in_pieces
from lowrank_cli.runtime.types import Array

_ROUND_UP_FROM = 0.56
_LONE_EXCESS = 14  # in 32nds of a step


def quantise(coefficients: Array, peaks: Array, step: int) -> Array:
    """Whole steps, cut down to the leading vectors that are still in use. The means come out as zero.

    `peaks` holds the largest magnitude of each component, so that idle ones are never read.
    """
    tall, wide = _extent(peaks > _ROUND_UP_FROM * step)
    rows, columns = coefficients.shape[2:]
    dtype = np.int16 if peaks.max() < 32000 * step else np.int32
    levels = np.empty((tall, rows, wide, columns), dtype).swapaxes(1, 2)

    def round_band(band: slice) -> None:
        part = coefficients[:tall, :wide, band] * np.float32(1 / step)
        part[0, 0] = 0
        keep = _worth_keeping(np.abs(part))
        part += np.copysign(np.float32(1 - _ROUND_UP_FROM), part)
        np.multiply(part.astype(dtype), keep, out=levels[:, :, band])

    in_pieces(round_band, rows, tall * wide * columns, least=8)
    used_down, used_across = _extent(np.asarray(levels.any(axis=(2, 3))))
    return levels[:used_down, :used_across]


def _extent(used: Array) -> tuple[int, int]:
    down, across = np.nonzero(used)
    return int(down.max(initial=0)) + 1, int(across.max(initial=0)) + 1


def _worth_keeping(magnitudes: Array) -> Array:
    """The threshold is about 1 step, and falls towards _ROUND_UP_FROM with each significant neighbour."""
    excess = (np.minimum(magnitudes, 2) * 32).astype(np.int16) - round(32 * _ROUND_UP_FROM)
    levels = (excess > 1).astype(np.int16) + (excess > 33)
    significant = np.ones_like(levels)
    for axis in range(4):  # the neighbours in frequency and in space
        total, neighbours = significant.swapaxes(0, axis), levels.swapaxes(0, axis)
        total[1:] += neighbours[:-1]
        total[:-1] += neighbours[1:]
    keep: Array = excess * significant >= _LONE_EXCESS
    return keep
