"""One dense tile: a coded body, its stage undone, clamped to the range, and patched."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, cast

import numpy as np

from lowrank_cli.codec.array import lossless
from lowrank_cli.codec.array.coders import Candidate, candidates, decode_body, exact_bytes
from lowrank_cli.codec.array.mask import decode_mask, encode_mask
from lowrank_cli.codec.array.measure import centre, measure
from lowrank_cli.codec.array.parts import VERSION, Coder, Parts, Stage, folded
from lowrank_cli.codec.array.sampling import scattered
from lowrank_cli.codec.array.stages import STAGES, Plain, stage_for, to_bfloat16
from lowrank_cli.codec.array.tile import Tile, union
from lowrank_cli.codec.array.tiling import Shape
from lowrank_cli.codec.bounds import EXACT, Bound, Distance, RelativeError, Size, root
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import Fields
from lowrank_cli.codec.problem import Effort
from lowrank_cli.runtime.threads import serial_blas
from lowrank_cli.runtime.types import Array

_THREADED_ENTRIES = 1 << 22  # below this, BLAS's threads gain nothing, and lose much on a busy machine
_TRIES = 5  # to fit a size, where patches take an unforeseen part of it
# Shares of a bound to aim at, where a rounding that the coder cannot see makes it miss. The last is safe,
# since rounding at most doubles an error.
_AIMS = (1, 0.9, 0.5)
_SAMPLE = 4096  # entries
_FEW_REPAIRS = 0.05  # of a tile's bytes


@dataclass(frozen=True)
class Coded:
    data: bytes
    decoded: Any  # an array or a CSR array
    errors: list[Distance]  # one for each bound

    def within(self, bounds: Sequence[Bound], size: int | None = None) -> bool:
        size = len(self.data) if size is None else size
        return all(bound.met(error, size) for bound, error in zip(bounds, self.errors, strict=True))

    @property
    def squares(self) -> Fraction:
        return sum((error.squares for error in self.errors), Fraction(0))


def encode_dense(tile: Tile, bounds: Sequence[Bound], effort: Effort) -> Coded:
    """The best coding found, measured as it decodes. Only a size can be missed.

    There is a bound for the tile, or one of the same kind for each column.
    """
    encoder = _DenseEncoder(tile, effort, isinstance(bounds[0], RelativeError))
    with serial_blas() if tile.values.size < _THREADED_ENTRIES else nullcontext():
        coded = encoder.within_size(bounds) if isinstance(bounds[0], Size) else encoder.within_error(bounds)
    return replace(coded, decoded=coded.decoded.reshape(tile.values.shape))


def least_bytes(tile: Tile, effort: Effort) -> int:
    return len(_DenseEncoder(tile, effort, False).smallest().data)


def decode_dense(data: bytes, shape: Shape, dtype: np.dtype[Any], version: int = VERSION) -> Array:
    return _decoded(Parts.read(Fields.of(data), version), folded(shape), dtype).reshape(shape)


def _decoded(parts: Parts, shape: Shape, dtype: np.dtype[Any], restored: Array | None = None) -> Array:
    """`restored` is what the body has been decoded to already, and is used up."""
    if dtype.kind == "c" and (parts.low or parts.high):
        raise Damaged("complex numbers have no range")
    stage, masks = (
        STAGES[parts.stage](parts, shape, dtype),
        (decode_mask(mask, shape) for mask, _ in parts.patches),
    )
    first = [next(masks)] if parts.first_is_free else []
    values = _restored(parts, stage, first[0] if first else None) if restored is None else restored
    if stage.low is not None or stage.high is not None:
        np.clip(values, stage.low, stage.high, out=values)
    for mask, (_, entries) in zip((*first, *masks), parts.patches, strict=True):
        values[mask] = lossless.unpack(entries, (int(np.count_nonzero(mask)),), dtype)
    return values


def _restored(parts: Parts, stage: Plain, patched: Array | None, body: Array | None = None) -> Array:
    if body is None:
        free = stage.free(patched) if parts.coder == Coder.PREDICTOR else None
        body = decode_body(parts.coder, parts.body, stage.coded_shape, stage.coded_dtype, free, stage.ends)
    values = stage.restore(body)
    return to_bfloat16(values) if parts.bfloat16 and values.dtype == np.float32 else values


class _DenseEncoder:
    def __init__(self, tile: Tile, effort: Effort, relative: bool) -> None:
        tile = tile.reshaped(folded(tile.values.shape))
        self.tile, self.values, self._effort, self._relative = tile, tile.values, effort, relative
        counted = tile.present(tile.values)
        self._varies = len(counted) > 0 and not lossless.is_constant(counted)
        self._first = (counted[:1] if len(counted) else tile.values.flat[:1]).copy()
        # A logarithm has no end that a coder could aim at, so there the ends are patched like gaps.
        held = [mask & (end != 0) for end, mask in self._held() if mask is not None] if relative else []
        self._coded_tile = replace(tile, gaps=union(tile.gaps, *held)) if held else tile
        gaps = self._coded_tile.gaps
        self._blank = Parts(
            bfloat16=tile.bfloat16,
            by_column=tile.by_column,
            patches=() if gaps is None else (self._patch(gaps),),
            first_is_free=gaps is not None,
        )

    def within_error(self, bounds: Sequence[Bound]) -> Coded:
        if not self._varies:
            found: Coded | None = self.flat()
        elif any(bound.value for bound in bounds):
            found = self._lossy(bounds)
        else:
            found = None
        found = found if found and found.within(bounds) else self._exact()
        searches = self._effort.searches
        if found and self._varies and not searches and (self.values.itemsize > 1 or found.squares):
            return found  # but bytes that are kept exactly may be text
        if found and searches and self._may_be_cheaper_exact(found):
            found = min(filter(None, (self._exact(), found)), key=lambda each: len(each.data))
        return self._lossless(len(found.data) if found else math.inf) or cast(Coded, found)

    def _may_be_cheaper_exact(self, coded: Coded) -> bool:
        """Whether the values lie further apart than the error, on a lattice that the coder did not see."""
        kind = self.values.dtype.kind
        if not (kind in "fiu" if self._relative else kind == "f" and coded.squares):
            return False
        counted = self.tile.present(self.values)
        halves = np.unique(scattered(counted, _SAMPLE)).astype(float) / 2  # whose differences cannot overflow
        error = root(coded.squares / max(1, len(counted))) / (2 if self._relative else 1)
        is_coarser = len(halves) > 1 and np.diff(halves).min() > error
        return is_coarser and exact_bytes(self.values, self.tile.free) < 1.1 * len(coded.data) + 300

    def _exact(self) -> Coded | None:
        coded = self._first_within([EXACT] * (self.values.shape[-1] if self.tile.by_column else 1))
        same_bits = (
            coded and self.tile.present(coded.decoded).tobytes() == self.tile.present(self.values).tobytes()
        )
        return coded if same_bits else None

    def within_size(self, bounds: Sequence[Bound]) -> Coded:
        size = bounds[0].value
        if exact := self._lossless(size) if self._varies else self.within_error([EXACT] * len(bounds)):
            return exact
        room = size - len(self._blank.to_bytes()) - 2
        for _ in range(_TRIES):
            if room < 1 or not (coded := self._first_within([Size(room)] * len(bounds))):
                break
            if len(coded.data) <= size:
                return coded
            room = max(room - 1.2 * (len(coded.data) - size) - 1, room / 4)
        return self.smallest()

    def smallest(self) -> Coded:
        flat = self.flat()
        return self._lossless(len(flat.data)) or flat

    def flat(self) -> Coded:
        """One value for all that is not patched: the end that most entries hold, or else the mean."""
        held = [self.values[mask] for _, mask in self._held() if mask is not None and mask.any()]
        value = self._first
        if self._varies:
            mean = centre(self.tile.present(self.values)).reshape(1)
            value = max(held, key=len)[:1] if held else mean if self.tile.marked(mean) is None else value
        return self._completed(self._blank, Candidate(Coder.EXACT, lossless.constant(value)))

    def _lossless(self, limit: float) -> Coded | None:
        packed = lossless.pack_within(self.values, limit - 1, not self._effort.searches)
        coded = packed and self._checked(Parts(body=packed))
        return coded if coded and len(coded.data) <= limit else None

    def _lossy(self, bounds: Sequence[Bound]) -> Coded | None:
        hidden_rounding = self.tile.bfloat16 or stage_for(bounds) is not Plain
        for aim in _AIMS if hidden_rounding else (1,):
            if coded := self._first_within(bounds, aim):
                break
        if coded and self._relative and aim == 1:
            patches = Parts.read(Fields.of(coded.data), VERSION).patches[len(self._blank.patches) :]
            if sum(len(part) for patch in patches for part in patch) > _FEW_REPAIRS * len(coded.data):
                both = filter(None, (coded, self._first_within(bounds, _AIMS[-1])))
                return min(both, key=lambda each: len(each.data))
        return coded

    def _first_within(self, bounds: Sequence[Bound], aim: float = 1) -> Coded | None:
        """The first candidate that meets a bound on the error, or whose body fits a size."""
        stage = stage_for(bounds)
        aimed = bounds if aim == 1 else [replace(bound, value=aim * bound.value) for bound in bounds]
        if mapped := stage.apply(
            self._coded_tile, aimed, replace(self._blank, stage=Stage(STAGES.index(stage))), self._effort
        ):
            for candidate in candidates(mapped[0], self.tile.unused is None):
                if (coded := self._completed(mapped[1], candidate, bounds)).within(
                    bounds, len(candidate.data)
                ):
                    return coded
        return None

    def _completed(self, parts: Parts, candidate: Candidate, bounds: Sequence[Bound] = ()) -> Coded:
        """With the clamps and the patches that this body turns out to need."""
        tile, parts = self._coded_tile, replace(parts, coder=candidate.coder, body=candidate.data)
        stage = STAGES[parts.stage](parts, self.values.shape, self.values.dtype)
        copy = _restored(parts, stage, tile.gaps, None if self._effort.decodes else candidate.decoded)
        if extent := tile.extent:
            low = parts.low or (lossless.pack(extent.low) if tile.any_present(copy < extent.low) else b"")
            high = parts.high or (lossless.pack(extent.high) if tile.any_present(copy > extent.high) else b"")
            parts = replace(parts, low=low, high=high)
            if low or high:
                np.clip(copy, extent.low if low else None, extent.high if high else None, out=copy)
        # What falls short of its end, what would be taken for a gap, and what the stage says has missed.
        repairs = [mask & (copy != end) for end, mask in self._held() if mask is not None]
        repairs += [union(tile.marked(copy), stage.misses(tile, bounds, copy))]
        patched = tile.free
        for mask in repairs:
            if (new := union(mask if mask is None or patched is None else mask & ~patched)) is not None:
                parts, patched = (
                    replace(parts, patches=(*parts.patches, self._patch(new))),
                    union(patched, new),
                )
        return self._checked(parts, copy)

    def _held(self) -> list[tuple[Array, Array | None]]:
        return list(self.tile.extent.held(self.values)) if self.tile.extent else []

    def _patch(self, mask: Array) -> tuple[bytes, bytes]:
        return encode_mask(mask, self._effort.adaptive), lossless.pack(self.values[mask])

    def _checked(self, parts: Parts, restored: Array | None = None) -> Coded:
        data, values = parts.to_bytes(), self.values
        decoded = _decoded(Parts.read(Fields.of(data), VERSION), values.shape, values.dtype, restored)
        return Coded(data, decoded, measure(self.tile, decoded, self._relative))
