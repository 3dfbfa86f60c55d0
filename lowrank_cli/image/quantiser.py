"""Rounding that weighs error against bits: a lone coefficient is dear, so it must be larger to stay."""

import numpy as np

from lowrank_cli.engine.types import Array

_ROUND_UP_FROM = 0.58
T1=.4*32*16
T2=16
PM=8
WX=3

def quantise(coefficients: Array, peaks: Array, step: int) -> Array:
    """Whole steps, cut down to the leading vectors that are still in use. The means come out as zero.

    `peaks` holds the largest magnitude of each component, so that idle ones are never read.
    """
    tall, wide = _extent(peaks > _ROUND_UP_FROM * step)
    rows, columns = coefficients.shape[2:]
    dtype = np.int16 if peaks.max() < 32000 * step else np.int32
    levels = np.empty((tall, rows, wide, columns), dtype).swapaxes(1, 2)
    band = max(8, (1 << 19) // (tall * wide * columns))
    for start in range(0, rows, band):
        part = coefficients[:tall, :wide, start : start + band] * np.float32(1 / step)
        part[0, 0] = 0
        keep = _worth_keeping(np.abs(part), peaks.size)
        part += np.copysign(np.float32(1 - _ROUND_UP_FROM), part)
        np.multiply(part.astype(dtype), keep, out=levels[:, :, start : start + band])
    tall, wide = _extent(levels.any(axis=(2, 3)))
    return levels[:tall, :wide]


def _extent(used: Array) -> tuple[int, int]:
    down, across = np.nonzero(used)
    return int(down.max(initial=0)) + 1, int(across.max(initial=0)) + 1


def _worth_keeping(magnitudes: Array, area: int) -> Array:
    excess = (np.minimum(magnitudes, 2) * 32).astype(np.int16) - int(32 * _ROUND_UP_FROM)
    alive = (excess > 1).astype(np.int16) + (excess > 33)
    company = np.zeros_like(alive)
    company += (16 * PM * alive.sum(axis=(0, 1), dtype=np.int32) // area).astype(np.int16) + T2
    for axis, weight in enumerate((16, 16, WX*4, WX*4)):
        total, neighbours = company.swapaxes(0, axis), (weight * alive).swapaxes(0, axis)
        total[1:] += neighbours[:-1]
        total[:-1] += neighbours[1:]
    keep: Array = excess * company >= T1
    return keep
