"""How far a copy is from its original, at any scale."""

import math
import sys
from collections.abc import Iterator
from fractions import Fraction
from functools import reduce

import numpy as np

from lowrank_cli.codec.array.tile import Tile
from lowrank_cli.codec.bounds import Distance
from lowrank_cli.runtime.types import Array

_PIECE = 1 << 16  # entries, which stay in the cache


def squares(values: Array) -> Fraction:
    """Of a vector of finite entries."""
    return sum((_squares(_doubles(values[piece])) for piece in pieces(values)), Fraction(0))


def centre(values: Array) -> Array:
    """About the mean of a vector of finite entries, in their own dtype."""
    if not len(values):
        return np.zeros((), values.dtype)
    with np.errstate(all="ignore"):
        mean = values.mean(dtype=complex if values.dtype.kind == "c" else float)
        typed = np.asarray(mean if values.dtype.kind in "fc" else np.rint(mean)).astype(values.dtype)
    return typed if np.isfinite(typed) else np.zeros((), values.dtype)


def measure(tile: Tile, copy: Array, relative: bool = False) -> list[Distance]:
    """For the tile, or for each column. `relative` adds the largest error relative to its own entry."""
    copies = copy.T.copy() if tile.by_column else [copy]
    return [_measure(part, own, relative) for part, own in zip(tile.bounded(), copies, strict=True)]


def _measure(tile: Tile, copy: Array, relative: bool) -> Distance:
    gaps, coding = tile.gaps, tile.coding
    changed = (
        False if gaps is None else gaps & (tile.values != copy) & ~(np.isnan(tile.values) & np.isnan(copy))
    )
    error = Distance(same_gaps=not np.any(changed))
    originals, copies = tile.present(tile.values), tile.present(copy)
    error = error.joined(_kept(tile, originals, copies)) if len(originals) else error
    found = []
    for piece in pieces(originals):
        first, second = originals[piece], copies[piece]
        if coding and coding.packed:
            with np.errstate(all="ignore"):
                first, second = coding.unpack(first), coding.unpack(second)
        found.append(_distance(first, second))
        if relative:
            found.append(Distance(largest_relative=float(relative_errors(first, second).max())))
    return reduce(Distance.joined, found, error)


def _kept(tile: Tile, original: Array, copy: Array) -> Distance:
    same_gaps, extent = tile.marked(copy) is None, tile.extent
    if extent is None:
        return Distance(same_gaps=same_gaps)
    in_range = not (copy.min() < extent.low or copy.max() > extent.high)
    meant = tile.coding.unpack if tile.coding and tile.coding.packed else np.asarray
    with np.errstate(all="ignore"):
        moved = any(
            held is not None and (held & (meant(copy) != meant(end))).any()
            for end, held in extent.held(original)
        )
    return Distance(same_gaps=same_gaps, in_range=in_range, same_ends=not moved)


def _distance(original: Array, copy: Array) -> Distance:
    if np.array_equal(original[:8], copy[:8]) and np.array_equal(original, copy):
        return Distance()
    apart = differences(original, copy)
    if apart.dtype.kind == "u":
        return Distance(_squares(_doubles(apart)), int(apart.max()))
    with np.errstate(all="ignore"):
        largest = float(
            np.abs(apart).max() if apart.dtype.kind == "c" else abs(max(apart.max(), -apart.min()))
        )
        if math.isfinite(largest):
            if apart.dtype.kind == "c" and 0 < largest < sys.float_info.min:
                largest = math.nextafter(largest, 1)  # so small a modulus is rounded coarsely
            return Distance(_squares(apart), largest)
        # Either the difference has overflowed, or the copy has a gap of its own.
        finite = np.isfinite(copy)
        quarters = _doubles(original[finite]) / 4 - copy[finite] / 4
    return Distance(16 * _squares(quarters), math.inf, same_gaps=bool(finite.all()))


def differences(original: Array, copy: Array) -> Array:
    """As doubles, or without sign between integers, the widest of which doubles would round."""
    if np.result_type(original, copy).kind in "iu":
        apart = np.maximum(original, copy) - np.minimum(original, copy)  # which may wrap around
        return np.asarray(apart).view(f"u{apart.itemsize}")
    with np.errstate(all="ignore"):
        return np.asarray(np.subtract(original, copy, dtype=complex if original.dtype.kind == "c" else float))


def relative_errors(original: Array, copy: Array) -> Array:
    """Of each entry, and of a complex one in its worse part. A zero that has changed is off infinitely."""
    if original.dtype.kind == "c":
        return np.maximum(
            relative_errors(original.real, copy.real), relative_errors(original.imag, copy.imag)
        )
    with np.errstate(all="ignore"):
        return np.where(original == copy, 0, np.abs(differences(original, copy) / _doubles(original)))


def pieces(values: Array) -> Iterator[slice]:
    return (slice(start, start + _PIECE) for start in range(0, len(values), _PIECE))


def _doubles(values: Array) -> Array:
    return np.ascontiguousarray(values, complex if values.dtype.kind == "c" else float)


def _squares(doubles: Array) -> Fraction:
    reals = doubles.view(float)
    with np.errstate(all="ignore"):
        if 1e-200 < (total := float(reals @ reals)) < 1e200:
            return Fraction(total)
        exponent = math.frexp(np.abs(reals).max(initial=0))[1]
        scaled = np.ldexp(reals, -exponent)
        return Fraction(float(scaled @ scaled)) * Fraction(4) ** exponent
