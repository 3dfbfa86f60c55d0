"""From the bytes of man/predictive.md to the array."""

import math

import numpy as np

from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import Fields
from lowrank_cli.codec.predictive import integers
from lowrank_cli.codec.predictive.factors import Factors
from lowrank_cli.codec.predictive.floats import Floats
from lowrank_cli.codec.predictive.scales import SCALES, DType, Grid, bits, blocks
from lowrank_cli.runtime.types import Array

# The first byte is a scale's place in SCALES, or one of the first five here; plus CORRECTED.
LOW_RANK, FLOATS, STORED, LABELLED, REPEATED, CORRECTED = 3, 4, 5, 6, 7, 8
MOST_LABELS = 4


def decode(data: bytes, shape: tuple[int, ...], dtype: DType, free: Array | None) -> Array:
    """Free entries come back as 0."""
    if not math.prod(shape):
        return np.zeros(shape, dtype)
    if dtype.kind == "c":
        halves = None if free is None else np.stack([free, free])
        return joined(decode(data, (2, *shape), np.dtype(f"f{dtype.itemsize // 2}"), halves))
    fields = Fields.of(data)
    with np.errstate(all="ignore"):
        if data.startswith(bytes([REPEATED])):
            fields.take(1)
            period = _real(fields, (fields.number("a period", range(1, math.prod(shape))),), dtype, None)
            return cleared(np.resize(period, shape), free)
        return cleared(_real(fields, shape, dtype, free).reshape(shape), free)


def joined(halves: Array) -> Array:
    values = np.empty(halves.shape[1:], f"c{2 * halves.itemsize}")
    values.real, values.imag = halves
    return values


def cleared(values: Array, free: Array | None) -> Array:
    if free is not None:
        np.copyto(values, values.dtype.type(0), where=free)
    return values


def _real(
    fields: Fields, shape: tuple[int, ...], dtype: DType, free: Array | None, outer: bool = True
) -> Array:
    scaled = (0, 1, 2, LOW_RANK) if dtype.kind == "f" else (0, 1, LOW_RANK)
    others = (STORED, FLOATS, LABELLED)[: 2 + outer if dtype.kind == "f" else 1]
    first = fields.number("a kind of scale", (*scaled, *others, *(kind + CORRECTED for kind in scaled)))
    kind, size = first % CORRECTED, math.prod(shape)
    if kind == STORED:
        return _stored(fields.rest(), np.ones(size, bool) if free is None else ~free.ravel(), dtype)
    if kind == LABELLED:
        count = fields.number("a count of labels", range(1, MOST_LABELS + 1))
        common = _stored(fields.take(count * dtype.itemsize), np.arange(count + 1) > 0, dtype)
        labels = np.minimum(integers.decode(fields.string(), shape, free).astype(np.uint8), count)
        labelled = labels != 0
        values = _real(fields, shape, dtype, labelled if free is None else labelled | free, False)
        values = values.reshape(shape)
        for label in range(1, count + 1):
            np.copyto(bits(values), bits(common)[label], where=labels == label)
        return values
    if kind == FLOATS:
        floats, plain = Floats.read(fields, dtype), fields.string()
        return floats.join(cleared(integers.decode(fields.rest(), shape, free), free), plain, dtype)
    base = Factors.read(fields, shape).product() if kind == LOW_RANK else None
    scale = (Grid if kind == LOW_RANK else SCALES[kind]).read(fields, dtype)
    corrections = fields.string() if first & CORRECTED else None
    indices = integers.decode(fields.rest(), shape, free).ravel()
    if isinstance(scale, Grid):
        values = scale.values(indices, dtype, base)
    else:
        values = np.empty(size, dtype)
        for block in blocks(size):
            values[block] = scale.values(indices[block], dtype)
    if corrections is not None:
        del indices
        bits(values)[:] += integers.decode(corrections, shape, free).ravel().astype(bits(values).dtype)
    return bits(values) != 0 if dtype.kind == "b" else values


def _stored(data: bytes, known: Array, dtype: DType) -> Array:
    if len(data) != np.count_nonzero(known) * dtype.itemsize:
        raise Damaged("a part of it has the wrong length")
    values = np.zeros(len(known), dtype)
    values[known] = np.frombuffer(data, np.uint8 if dtype.kind == "b" else dtype.newbyteorder("<"))
    return values
