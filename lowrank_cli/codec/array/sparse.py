"""A band of rows of a sparse matrix: its pattern exactly, and its entries as a dense tile.

Entries that are not worth their place become zero and leave the pattern. No zero ever becomes an entry.
"""

import math
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array, tril

from lowrank_cli.codec.array import lossless
from lowrank_cli.codec.array.dense import Coded, decode_dense, encode_dense
from lowrank_cli.codec.array.measure import measure, squares
from lowrank_cli.codec.array.parts import VERSION, BandParts
from lowrank_cli.codec.array.tile import Tile, union
from lowrank_cli.codec.bounds import (
    EXACT,
    SHARE_MARGIN,
    Bound,
    Distance,
    MaxError,
    Norm,
    RelativeError,
    Size,
    root,
)
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import Fields, numbers, string, unzigzag, zigzag
from lowrank_cli.codec.problem import Effort
from lowrank_cli.runtime.types import Array

_SPARSEST_BLOCK = 4  # places for each entry; in an emptier block, the gaps hide any low rank
# The squared error of an entry that is kept, as a share of the square of the largest that is dropped.
_KEPT_ERROR = 1 / 8
_PATTERN_SHARE = 0.7  # the most of a size that goes to the pattern


def encode_band(band: Any, rules: Tile, bound: Bound, effort: Effort, most_entries: int) -> Coded:
    """`rules` are those of its entries. `most_entries` limits the block for a nearly dense band."""
    mirror = _symmetry(band)
    stored = csr_array(tril(band)) if mirror else band.copy()
    stored.eliminate_zeros()
    own = Norm(bound.value / math.sqrt(2)) if mirror and isinstance(bound, Norm) else bound
    encode = partial(_encode, band, rules, mirror, effort)
    found = [encode(*_thinned(stored, rules.holding(stored.data), own), most_entries)]
    # Dropping entries and rounding the rest can spoil a regularity that lossless coding lives on.
    room = bound.value if isinstance(bound, Size) else len(found[0].data)
    if found[0].squares and (not stored.nnz or lossless.pack_within(stored.data, room)):
        found.append(encode(stored, EXACT, 0))
    met = [coded for coded in found if coded.within([bound])]
    if isinstance(bound, Size):
        return met[-1] if met else found[0]
    return min(met, key=lambda coded: len(coded.data)) if met else encode(stored, EXACT, 0)


def decode_band(
    data: bytes,
    size: tuple[int, ...],
    dtype: np.dtype[Any],
    version: int = VERSION,
    entries: Array | None = None,
) -> Any:
    """`entries` is the decoded dense tile, where that is at hand."""
    parts, width = BandParts.read(Fields.of(data)), size[1]
    if parts.height != size[0]:
        raise Damaged("a band has the wrong height")
    if parts.mirror and (parts.height != width or (parts.mirror == 2 and dtype.kind in "bu")):
        raise Damaged("its symmetry is not possible")
    pointers, columns = _read_pattern(parts, width)
    if entries is None:
        entries = (
            decode_dense(parts.entries, parts.shape, dtype, version) if parts.count else np.zeros(0, dtype)
        )
    if entries.ndim == 2:
        places, shape = _places(pointers, columns)
        if shape != entries.shape:
            raise Damaged("a block does not fit its pattern")
        entries = entries[places]
    index = np.int32 if max(parts.height, width) < 2**31 else np.int64
    band = csr_array((entries, columns.astype(index), pointers.astype(index)), shape=(parts.height, width))
    if parts.mirror:
        with np.errstate(all="ignore"):
            band = csr_array(band + _mirrored(tril(band, -1), parts.mirror))
    band.eliminate_zeros()
    return band


def measure_band(original: Any, copy: Any, rules: Tile, relative: bool) -> list[Distance]:
    """Over the entries that either has. Each is numbered, so that one sum lines them up."""
    first, second = (
        csr_array(
            (np.arange(1, each.nnz + 1, dtype=np.int64) << shift, each.indices, each.indptr), each.shape
        )
        for each, shift in ((original, 32), (copy, 0))
    )
    places = np.divmod((first + second).data, 1 << 32)
    values, copies = (
        np.insert(each.data, 0, 0)[at] for each, at in zip((original, copy), places, strict=True)
    )
    return measure(rules.holding(values), copies, relative)


def _symmetry(band: Any) -> int:
    if band.shape[0] != band.shape[1] or not np.isfinite(band.data).all():
        return 0
    mirrors = {"b": (1,), "u": (1,), "c": (1, 2, 3)}.get(band.dtype.kind, (1, 2))
    if band.dtype.kind == "i" and band.data.min(initial=0) == np.iinfo(band.dtype).min:
        mirrors = (1,)  # it is its own negative
    return next((mirror for mirror in mirrors if not (band != _mirrored(band, mirror)).nnz), 0)


def _mirrored(matrix: Any, mirror: int) -> Any:
    return -matrix.T if mirror == 2 else matrix.T.conj() if mirror == 3 else matrix.T


def _thinned(stored: Any, entries: Tile, bound: Bound) -> tuple[Any, Bound]:
    """Without its smallest entries, and the bound that is left for the others."""
    extent = entries.extent
    if isinstance(bound, RelativeError) or (extent and not extent.low <= 0 <= extent.high):
        return stored, bound
    exact = union(entries.gaps, *(held for _, held in (extent.held(stored.data) if extent else ())))
    with np.errstate(all="ignore"):
        sizes = np.abs(stored.data.astype(complex if stored.dtype.kind == "c" else float))
        sizes[~np.isfinite(sizes) if exact is None else exact] = np.inf
        if isinstance(bound, MaxError):
            return _only(stored, sizes >= bound.value), bound
        if isinstance(bound, Size):
            return _fitted(stored, sizes, bound.value), bound
        ordered = np.sort(sizes)
        shares = np.square(ordered / bound.value)
        loads = np.cumsum(shares) + _KEPT_ERROR * shares * np.arange(len(shares))[::-1]
    dropped = np.count_nonzero(loads < 0.999)
    keep = sizes >= ordered[dropped] if dropped < len(ordered) else np.zeros(len(sizes), bool)
    left = Fraction(bound.value) ** 2 * SHARE_MARGIN - squares(stored.data[~keep])
    return _only(stored, keep), Norm(root(max(left, Fraction(0))))


def _fitted(stored: Any, sizes: Array, room: float) -> Any:
    """As many of the largest entries as leave room for their values. What must be exact stays."""
    order, count, gaps = np.argsort(-sizes, kind="stable"), len(sizes), int(np.isinf(sizes).sum())
    share = 1 if count and lossless.is_constant(stored.data) else _PATTERN_SHARE
    room = share * (room - 16 - stored.dtype.itemsize)
    thinned = stored
    while count > gaps and (size := len(_pattern(thinned))) > room:
        count, keep = max(gaps, int(0.97 * count * room / size)), np.zeros(len(sizes), bool)
        keep[order[:count]] = True
        thinned = _only(stored, keep)
    return thinned


def _only(matrix: Any, keep: Array) -> Any:
    pointers = np.concatenate([[0], np.cumsum(keep)])[matrix.indptr]
    return csr_array((matrix.data[keep], matrix.indices[keep], pointers), matrix.shape)


def _encode(
    band: Any, rules: Tile, mirror: int, effort: Effort, stored: Any, bound: Bound, most_entries: int
) -> Coded:
    parts = BandParts(band.shape[0], mirror, stored.nnz, (0, 0), _pattern(stored), b"")
    entries = None
    if stored.nnz:
        if isinstance(bound, Size):
            bound = Size(max(0, bound.value - len(parts.to_bytes()) - 6))  # and a block's sides
        found = [
            encode_dense(tile, [bound], effort)
            for tile in _arrangements(stored, rules, most_entries * effort.searches)
        ]
        best = min(found, key=lambda coded: coded.squares if isinstance(bound, Size) else len(coded.data))
        entries = best.decoded
        parts = replace(parts, block=entries.shape if entries.ndim == 2 else (0, 0), entries=best.data)
    decoded = decode_band(data := parts.to_bytes(), band.shape, band.dtype, VERSION, entries)
    return Coded(data, decoded, measure_band(band, decoded, rules, isinstance(bound, RelativeError)))


def _arrangements(stored: Any, rules: Tile, most_entries: int) -> list[Tile]:
    """The entries in a row, and also in their places if they fill enough of the rows and columns in use."""
    tiles = [rules.holding(stored.data)]
    places, shape = _places(stored.indptr, stored.indices)
    if math.prod(shape) <= min(_SPARSEST_BLOCK * stored.nnz, most_entries):
        block, unused = np.zeros(shape, stored.dtype), np.ones(shape, bool)
        block[places], unused[places] = stored.data, False
        tiles.append(replace(rules.holding(block), unused=union(unused)))
    return tiles


def _places(pointers: Array, columns: Array) -> tuple[tuple[Array, Array], tuple[int, int]]:
    """Of the entries in the block of the rows and columns in use, and that block's shape."""
    lengths = np.diff(pointers)
    lengths = lengths[lengths > 0]
    used, across = np.unique(columns, return_inverse=True)
    return (np.repeat(np.arange(len(lengths)), lengths), across), (len(lengths), len(used))


def _pattern(stored: Any) -> bytes:
    """The length of each row, its first column against that of the row before, and the gaps to the others."""
    if not stored.nnz:
        return b""
    lengths, columns = np.diff(stored.indptr), stored.indices.astype(np.int64)
    starts = stored.indptr[:-1][lengths > 0]
    firsts = np.diff(columns[starts], prepend=0)
    lists = lengths, zigzag(firsts), np.delete(np.diff(columns, prepend=0), starts) - 1
    narrow = [each.astype(np.min_scalar_type(each.max(initial=0))) for each in lists]
    return b"".join(numbers(each.itemsize) + string(lossless.pack(each)) for each in narrow)


def _read_pattern(parts: BandParts, width: int) -> tuple[Array, Array]:
    if not parts.count:
        return np.zeros(parts.height + 1, np.int64), np.zeros(0, np.int64)
    fields = Fields.of(parts.pattern)

    def integers(count: int, limit: int) -> Array:
        dtype = np.dtype(f"u{fields.number('a width', (1, 2, 4, 8))}")
        if int((values := lossless.unpack(fields.string(), (count,), dtype)).max(initial=0)) > limit:
            raise Damaged("its pattern leaves the matrix")
        return values.astype(np.int64)

    lengths = integers(parts.height, parts.count)
    if (pointers := np.concatenate([[0], np.cumsum(lengths)]))[-1] != parts.count:
        raise Damaged("its pattern has the wrong number of entries")
    starts = pointers[:-1][lengths > 0]
    folded = integers(len(starts), 2 * width)
    steps = np.insert(integers(parts.count - len(starts), width) + 1, starts - np.arange(len(starts)), 0)
    columns = np.cumsum(steps)
    columns += np.repeat(np.cumsum(unzigzag(folded)) - columns[starts], lengths[lengths > 0])
    if columns.min() < 0 or columns.max() >= width:
        raise Damaged("its pattern leaves the matrix")
    return pointers, columns
