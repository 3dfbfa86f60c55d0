"""Maps of a tile's values under which its bound becomes one that the coders know, and their inverses."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_cli.codec.array import lossless
from lowrank_cli.codec.array.mask import decode_mask, encode_mask
from lowrank_cli.codec.array.measure import relative_errors
from lowrank_cli.codec.array.parts import Parts, Stage, coded_as
from lowrank_cli.codec.array.tile import Tile, union
from lowrank_cli.codec.array.tiling import Shape
from lowrank_cli.codec.bounds import SINGLE_AIM, Bound, MaxError, Norm, RelativeError, Size
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import Fields, string
from lowrank_cli.codec.problem import NO_ENDS, Effort, Ends, Problem
from lowrank_cli.codec.slab.header import integer_range
from lowrank_cli.runtime.compiling import compiled
from lowrank_cli.runtime.types import Array

_DOUBLE = np.dtype(float)
_MANY_HELD, _MANY_SHARE = 8, 1e-3  # fewer entries at an end are patched, and the coder is not told of them
_SCALE_DIGITS = np.uint64(2**64 - 2**46)  # of a double: six bits after the leading one
# ln(2)ⁿ / n!, the last first. The next term is below 2⁻⁵² for powers within ±½.
_SERIES = np.cumprod([1.0, *(0.6931471805599453 / n for n in range(1, 14))])[::-1].copy()


class Plain:
    """The values as they are stored. An instance is made from a tile's parts, and undoes the stage."""

    def __init__(self, parts: Parts, shape: Shape, dtype: np.dtype[Any]) -> None:
        self.shape, self.dtype = shape, dtype
        self.low, self.high = (
            lossless.unpack(end, shape[-1:] if parts.by_column else (), dtype) if end else None
            for end in (parts.low, parts.high)
        )
        ends = zip((self.low, self.high), parts.held, strict=True)
        self.coded_shape, self.coded_dtype = coded_as(parts.stage, shape, dtype)
        self.ends = Ends(*(end.flat[0] if held and end is not None else None for end, held in ends))

    @classmethod
    def apply(
        cls, tile: Tile, bounds: Sequence[Bound], parts: Parts, effort: Effort
    ) -> tuple[Problem, Parts] | None:
        """What the coder is to solve, and what the decoder needs besides. None if there is no such map."""
        bound, ends = bounds[0], _ends(tile) if bounds[0].value else NO_ENDS
        if tile.coding and tile.coding.packed and not isinstance(bound, Size):
            scale, rounding = _packing(tile)
            # Counts that differ at all differ by 1, so rounding adds at most a share of their difference.
            limit = (
                bound.value / (scale + rounding)
                if isinstance(bound, Norm)
                else (bound.value - rounding) / scale
            )
            bound = replace(bound, value=min(max(0, limit), 1e308))
        elif isinstance(bound, MaxError):
            bound = MaxError(_checkable(bound.value, tile.values.dtype))
        low, high = (b"" if end is None else lossless.pack(np.asarray(end)) for end in ends)
        parts = replace(parts, held=(bool(low), bool(high)), low=low, high=high)
        return Problem(tile.values, bound, tile.free, ends, effort=effort), parts

    @staticmethod
    def misses(tile: Tile, bounds: Sequence[Bound], copy: Array) -> Array | None:
        """The entries that rounding has taken over the bound, for a stage that patches them."""
        return None

    def free(self, patched: Array | None) -> Array | None:
        """Where the coder's error did not count."""
        return patched

    def restore(self, body: Array) -> Array:
        return body


class Columns(Plain):
    """Each column less its least entry, in units of its own bound. They can then share singular vectors."""

    def __init__(self, parts: Parts, shape: Shape, dtype: np.dtype[Any]) -> None:
        super().__init__(parts, shape, dtype)
        if self.low is None or not parts.by_column:
            raise Damaged("its columns have no origin")
        self._origins, self._scales = self.low, lossless.unpack(parts.stage_fields, shape[-1:], _DOUBLE)
        self.ends = Ends(0.0) if parts.held[0] else NO_ENDS

    @classmethod
    def apply(
        cls, tile: Tile, bounds: Sequence[Bound], parts: Parts, effort: Effort
    ) -> tuple[Problem, Parts] | None:
        assert tile.extent is not None
        counted = np.ones(tile.values.shape, bool) if tile.free is None else ~tile.free
        with np.errstate(all="ignore"):
            shifted = np.where(counted, tile.values - tile.extent.low.astype(float), 0)
            scales = (_column_scales(tile, bounds, shifted, counted).view("u8") & _SCALE_DIGITS).view(float)
            shifted /= np.where(scales, scales, np.inf)
        if not (np.isfinite(shifted).all() and np.isfinite(scales).all()):
            return None
        bound, is_norm = bounds[0], isinstance(bounds[0], Norm)
        if not isinstance(bound, Size):
            bound = Norm(math.sqrt(counted.sum())) if is_norm else MaxError(1)
        held = _are_many((shifted == 0) & counted & tile.extent.keeps_low & (scales > 0))
        parts = replace(
            parts, held=(held, False), low=lossless.pack(tile.extent.low), stage_fields=lossless.pack(scales)
        )
        return Problem(shifted, bound, tile.free, Ends(0.0) if held else NO_ENDS, is_norm, effort), parts

    def restore(self, body: Array) -> Array:
        with np.errstate(all="ignore"):
            return _rounded(body * self._scales + self._origins, self.dtype)


class Logarithm(Plain):
    """log₂ of the magnitudes, on which a relative error is an absolute one. Zeros and signs have masks."""

    def __init__(self, parts: Parts, shape: Shape, dtype: np.dtype[Any]) -> None:
        super().__init__(parts, shape, dtype)
        self.ends = NO_ENDS
        fields = Fields.of(parts.stage_fields)
        self._zeros, self._signs = (
            decode_mask(mask, self.coded_shape) if (mask := fields.string()) else None for _ in range(2)
        )
        self._origin = float(lossless.unpack(rest, (), _DOUBLE)) if (rest := fields.rest()) else 0.0

    @classmethod
    def apply(
        cls, tile: Tile, bounds: Sequence[Bound], parts: Parts, effort: Effort
    ) -> tuple[Problem, Parts] | None:
        dtype, origin, share = tile.values.dtype, _origin(tile), bounds[0].value
        share = share * SINGLE_AIM - 2 * float(np.finfo(dtype if dtype.kind in "fc" else float).eps) - 1e-12
        if share <= 0:
            return None
        shape, _ = coded_as(Stage.LOGARITHM, tile.values.shape, dtype)
        with np.errstate(all="ignore"):
            real = np.array(tile.values, complex if dtype.kind == "c" else float, order="C").view(float)
            real = real.reshape(shape) - origin if origin else real.reshape(shape)
            free = _for_each_part(tile.free, shape)
            zeros, signs = (mask if free is None else mask & ~free for mask in (real == 0, np.signbit(real)))
            free = union(free, zeros)
            if (signs if free is None else signs | free).all() and not (zeros & ~signs).any():
                signs = np.ones(shape, bool)  # which is stored as one bit
            # The bound is not symmetric in the logarithm, so the aim lies midway between its two sides.
            below, above = math.log1p(-share) / math.log(2), math.log1p(share) / math.log(2)
            logarithms = np.log2(np.abs(real, out=real), out=real) + (above + below) / 2
        fields = b"".join(
            string(encode_mask(mask, effort.adaptive) if mask.any() else b"") for mask in (zeros, signs)
        )
        fields += lossless.pack(np.array(origin)) if origin else b""
        problem = Problem(logarithms, MaxError((above - below) / 2), free, effort=effort)
        return problem, replace(parts, stage_fields=fields)

    @staticmethod
    def misses(tile: Tile, bounds: Sequence[Bound], copy: Array) -> Array | None:
        share = bounds[0].value * SINGLE_AIM
        if not (tile.coding and tile.coding.packed):
            return ~(relative_errors(tile.values, copy) <= share)
        scale, rounding = _packing(tile)
        with np.errstate(all="ignore"):
            sizes, errors = (
                np.abs(tile.values - np.float64(_origin(tile))),
                np.abs(copy - tile.values.astype(float)),
            )
            return np.asarray((errors > 0) & (errors * scale + rounding > share * (sizes * scale - rounding)))

    def free(self, patched: Array | None) -> Array | None:
        return union(_for_each_part(patched, self.coded_shape), self._zeros)

    def restore(self, body: Array) -> Array:
        real = np.empty(body.shape)
        _exp2(np.ascontiguousarray(body).reshape(-1), real.reshape(-1))
        if self._zeros is not None:
            np.putmask(real, self._zeros, 0)
        if self._signs is not None:
            np.negative(real, out=real, where=self._signs)
        with np.errstate(all="ignore"):
            real = real + self._origin if self._origin else real
        if self.dtype.kind == "c":
            return _rounded(real, np.finfo(self.dtype).dtype).reshape(-1).view(self.dtype).reshape(self.shape)
        return _rounded(real, self.dtype)


STAGES: tuple[type[Plain], ...] = (Plain, Columns, Logarithm)  # in the order of Stage


def stage_for(bounds: Sequence[Bound]) -> type[Plain]:
    if not any(bound.value for bound in bounds):
        return Plain
    if isinstance(bounds[0], RelativeError):
        return Logarithm
    return Columns if len(bounds) > 1 else Plain


def to_bfloat16(values: Array) -> Array:
    """The nearest, and of two the even one, but never an infinity."""
    bits = np.clip(values, -3.3895313892515355e38, 3.3895313892515355e38).view(np.uint32)
    return np.asarray((bits + 0x7FFF + (bits >> 16 & 1)) & np.uint32(0xFFFF0000)).view(np.float32)


def _ends(tile: Tile) -> Ends:
    if tile.extent is None:
        return NO_ENDS
    found = tile.extent.held(tile.present(tile.values))
    return Ends(*(end.flat[0] if held is not None and _are_many(held) else None for end, held in found))


def _are_many(held: Array) -> bool:
    return bool(np.count_nonzero(held) >= max(_MANY_HELD, _MANY_SHARE * held.size))


def _checkable(limit: float, dtype: np.dtype[Any]) -> float:
    """A limit on an error that is still below this one after it is computed in this type."""
    if dtype.kind == "f":
        nearest = dtype.type(min(limit, float(np.finfo(dtype).max)))
        return float(np.nextafter(nearest, -nearest) if float(nearest) > limit else nearest)
    return limit * SINGLE_AIM if dtype.kind == "c" else limit


def _packing(tile: Tile) -> tuple[float, float]:
    """The size of a count, and the most that unpacking, in the attributes' own type, adds to an error."""
    assert tile.coding is not None
    scale, offset = abs(complex(tile.coding.scale or 1)), abs(complex(tile.coding.offset or 0))
    ends = (tile.extent.low, tile.extent.high) if tile.extent else (np.abs(tile.present(tile.values)).max(),)
    given = [np.asarray(each).dtype for each in (tile.coding.scale, tile.coding.offset) if each is not None]
    eps = max(float(np.finfo(each).eps) for each in (*given, tile.coding.dtype) if each.kind in "fc")
    return scale, 2 * eps * (scale * max(abs(float(end)) for end in ends) + offset)


def _origin(tile: Tile) -> float:
    """The stored number that stands for zero."""
    coding = tile.coding
    return -float(coding.offset.real) / float((coding.scale or 1).real) if coding and coding.offset else 0.0


def _column_scales(tile: Tile, bounds: Sequence[Bound], shifted: Array, counted: Array) -> Array:
    assert tile.extent is not None
    counts, limits = np.maximum(counted.sum(0), 1), np.array([bound.value for bound in bounds])
    low, high = tile.extent.low.astype(float), tile.extent.high.astype(float)
    if isinstance(bounds[0], Size):  # then each column's deviation is its measure
        spans = np.where(high > low, high - low, 1)
        units = shifted / spans
        return np.asarray(
            spans * np.sqrt(np.square((units - units.sum(0) / counts) * counted).sum(0) / counts)
        )
    integers, dtype = tile.values.dtype.kind != "f", tile.values.dtype
    rounding = 4 * float(np.finfo(float if integers else dtype).eps) * np.maximum(abs(low), abs(high))
    if isinstance(bounds[0], Norm):
        limits = limits / np.sqrt(counts)
        rounding += limits - np.sqrt(np.maximum(limits**2 - 1 / 12, 0)) if integers else 0
    elif integers:
        limits = np.floor(limits) + 0.499
    # Rounding at most doubles an error, since the true value is one of those that it can round to.
    return np.where(high > low, np.maximum(limits - rounding, limits / 2), 0)


def _for_each_part(mask: Array | None, shape: Shape) -> Array | None:
    return mask if mask is None or mask.shape == shape else np.repeat(mask, 2).reshape(shape)


def _rounded(real: Array, dtype: np.dtype[Any]) -> Array:
    """The nearest finite values of this type. Uses up `real`."""
    if dtype.kind == "f":
        least, most = float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    else:
        least, whole = integer_range(dtype)
        most = float(whole) if float(whole) <= whole else math.nextafter(whole, 0)
        np.rint(real, out=real)
    return np.fmin(np.fmax(real, least, out=real), most, out=real).astype(dtype, copy=False)


@compiled(allocates=False)
def _exp2(powers: Array, values: Array) -> None:
    """Libraries differ in the last bit of exp2, so this sums the series itself."""
    for i in range(len(powers)):
        power = powers[i] if abs(powers[i]) < 1100 else 1100.0
        whole, total = np.rint(power), 0.0
        for term in _SERIES:
            total = total * (power - whole) + term
        values[i] = math.ldexp(total, int(whole))
