"""One dense slab, lossy or lossless, and over it the patches of entries that must be exact."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from lowrank_cli.codec.array import lossless
from lowrank_cli.codec.array.inputs import Slab
from lowrank_cli.codec.array.mask import decode_mask, encode_mask
from lowrank_cli.codec.array.measure import centre, measure, present
from lowrank_cli.codec.array.parts import Parts, folded
from lowrank_cli.codec.array.tiling import Shape
from lowrank_cli.codec.bounds import EXACT, Bound, Distance, Size
from lowrank_cli.codec.slab.decode import decode
from lowrank_cli.codec.slab.encode import candidates
from lowrank_cli.runtime.threads import serial_blas
from lowrank_cli.runtime.types import Array

_THREADED_ENTRIES = 1 << 22  # below this, BLAS's threads gain nothing, and lose much on a busy machine
_TRIES = 4  # to fit a size, where patches take an unforeseen part of it


@dataclass(frozen=True)
class Coded:
    data: bytes
    decoded: Any  # an array or a CSR array
    error: Distance

    def within(self, bound: Bound) -> bool:
        return bound.met(self.error, len(self.data))


def encode_dense(slab: Slab, bound: Bound) -> Coded:
    """The best coding found, measured as it decodes. Only a bound on the size can be missed."""
    encoder = _Encoder(slab.reshaped(folded(slab.values.shape)))
    with serial_blas() if slab.values.size < _THREADED_ENTRIES else nullcontext():
        coded = encoder.within_size(bound) if isinstance(bound, Size) else encoder.within_error(bound)
    return replace(coded, decoded=coded.decoded.reshape(slab.values.shape))


def least_bytes(slab: Slab) -> int:
    return len(_Encoder(slab.reshaped(folded(slab.values.shape))).flat().data)


def decode_dense(data: bytes, shape: Shape, dtype: np.dtype[Any]) -> Array:
    parts = Parts.read(data)
    body = (decode if parts.lossy else lossless.unpack)(parts.body, folded(shape), dtype)
    return _patched(body, parts).reshape(shape)


def _patched(values: Array, parts: Parts) -> Array:
    for coded_mask, entries in parts.patches:
        mask = decode_mask(coded_mask, values.shape)
        values[mask] = lossless.unpack(entries, (int(np.count_nonzero(mask)),), values.dtype)
    return values


class _Encoder:
    def __init__(self, slab: Slab) -> None:
        self.slab, self.values = slab, slab.values
        self._gaps: tuple[tuple[bytes, bytes], ...] = () if slab.gaps is None else (self._patch(slab.gaps),)
        masks = [mask for mask in (slab.gaps, slab.unused) if mask is not None]
        self._free = reduce(np.logical_or, masks) if masks else None
        counted = present(slab.values, self._free)
        self._varies = len(counted) > 0 and not lossless.is_constant(counted)
        self._first = counted[:1].copy()

    def within_error(self, bound: Bound) -> Coded:
        lossy = self._lossy(bound) if self._varies and bound.value else None
        found = [coded for coded in [lossy if self._varies else self.flat()] if coded and coded.within(bound)]
        if exact := self._lossless(len(found[0].data) if found else math.inf):
            found.insert(0, exact)
            # The slab codec can keep integers exactly too, and it predicts them where LZMA cannot.
            if self._varies and self.values.dtype.kind in "biu" and (predicted := self._lossy(EXACT)):
                found.append(predicted)
        return min(found, key=lambda coded: len(coded.data))

    def within_size(self, bound: Bound) -> Coded:
        if exact := self._lossless(bound.value) if self._varies else self.within_error(EXACT):
            return exact
        room = bound.value - len(Parts(True, self._gaps, b"").to_bytes())
        for _ in range(_TRIES):
            if room < 1 or not (coded := self._lossy(Size(room))):
                break
            if coded.within(bound):
                return coded
            room -= 1.5 * (len(coded.data) - bound.value)
        return self.flat()

    def flat(self) -> Coded:
        """The smallest coding: one value for all that is not a gap."""
        value = self._first if len(self._first) else self.values.flat[:1]
        if self._varies and (mean := centre(present(self.values, self._free))) != self.slab.fill:
            value = mean
        return self._checked(Parts(False, self._gaps, lossless.constant(value)))

    def _lossless(self, limit: float) -> Coded | None:
        packed = lossless.pack_within(self.values, limit - 1)
        return self._checked(Parts(False, (), packed)) if packed else None

    def _lossy(self, bound: Bound) -> Coded | None:
        """The first candidate that meets an error bound, or whose body fits a size."""
        gaps, fill = self._free, self.slab.fill
        for data in candidates(self.values, bound, gaps):
            body, patches = decode(data, self.values.shape, self.values.dtype), self._gaps
            if fill is not None:
                # A value that came out as the fill value would be taken for a gap.
                clashes = (body == fill) & (True if gaps is None else ~gaps)
                patches += (self._patch(clashes),) if clashes.any() else ()
            if bound.met((coded := self._checked(Parts(True, patches, data), body)).error, len(data)):
                return coded
        return None

    def _patch(self, mask: Array) -> tuple[bytes, bytes]:
        return encode_mask(mask), lossless.pack(self.values[mask])

    def _checked(self, parts: Parts, body: Array | None = None) -> Coded:
        """`body` is what the slab codec has decoded from its own bytes, which need not be done twice."""
        data, values = parts.to_bytes(), self.values
        decoded = (
            decode_dense(data, values.shape, values.dtype)
            if body is None
            else _patched(body, Parts.read(data))
        )
        return Coded(data, decoded, measure(values, decoded, self.slab.gaps, self.slab.unused))
