"""All of an array's file that comes before its slabs."""

import json
import math
from dataclasses import asdict, dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np

from lowrank_cli.codec.array.lossless import squeeze
from lowrank_cli.codec.array.tiling import MOST_ENTRIES, Shape, takes_runs
from lowrank_cli.codec.bounds import BOUNDS, Bound
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import FIRST_ARRAY_VERSION, Fields, numbers, string, unzigzag, zigzag
from lowrank_cli.errors import UsageError
from lowrank_cli.formats.budget import Budget
from lowrank_cli.formats.inflate import inflate
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.plain_json import array_bytes
from lowrank_cli.formats.signatures import LRK_MAGIC

VERSION = FIRST_ARRAY_VERSION
MOST_AXES = 32
LARGEST_ARRAY = 1 << 56  # entries
LARGEST_DESCRIPTION = 1 << 28  # bytes
DTYPES = tuple(
    map(np.dtype, ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8", "c8", "c16"))
)
SUFFIXES = (".npy", ".npz", ".mat", ".nc", ".h5", ".tif", ".mtx", ".csv", ".tsv", ".txt")
_OBJECT_BYTES = 64  # of a parsed string, list or object
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)
_SPARSE, _TILED, _DESCRIBED = 4, 8, 16  # flags, above the target's kind


@dataclass(frozen=True)
class Provenance:
    """What is known of an array besides its values."""

    suffix: str = ".npy"  # of the kind of file that it came from
    metadata: Metadata = field(default_factory=Metadata)
    reading: ReadOptions = field(default_factory=ReadOptions)

    def same_origin(self, other: "Provenance") -> bool:
        """Whether both may be one variable of one file. Without a name, only the key tells."""
        keys, name = {self.reading.key, other.reading.key}, self.metadata.name
        alike = (self.suffix, name) == (other.suffix, other.metadata.name)
        return alike and len(keys - {None} if name else keys) <= 1


@dataclass(frozen=True)
class Header:
    shape: Shape
    dtype: np.dtype[Any]
    target: Bound
    tile: Shape | None  # None if the array is sparse, and its slabs are bands of any height
    provenance: Provenance

    def to_bytes(self) -> bytes:
        description = _description(self.provenance)
        tile = self.tile if self.tile and self.tile != self.shape else ()
        flags = BOUNDS.index(type(self.target)) | _SPARSE * (self.tile is None)
        flags |= _TILED * bool(tile) | _DESCRIBED * bool(description)
        kinds = DTYPES.index(self.dtype), SUFFIXES.index(self.provenance.suffix)
        value = _decimal(self.target.value)
        fields = numbers(VERSION, flags, *kinds, *value, len(self.shape), *self.shape, *tile)
        return LRK_MAGIC + fields + (description and string(squeeze(description)))

    @classmethod
    def read(cls, fields: Fields, budget: Budget) -> "Header":
        fields.take(len(LRK_MAGIC))
        fields.number("the version", (VERSION,))
        flags = fields.number("the flags", range(32))
        dtype = DTYPES[fields.number("the type", range(len(DTYPES)))]
        suffix = SUFFIXES[fields.number("the kind of source", range(len(SUFFIXES)))]
        target = _target(flags & 3, fields)
        axes = fields.number("the number of axes", (2,) if flags & _SPARSE else range(MOST_AXES + 1))
        shape = tuple(fields.number("a side", range(LARGEST_ARRAY + 1)) for _ in range(axes))
        if not flags & _SPARSE and math.prod(filter(None, shape)) > LARGEST_ARRAY:
            raise Damaged(f"it promises more than the limit of {LARGEST_ARRAY:,} entries")
        if flags & _SPARSE and (flags & _TILED or dtype == np.float16):
            raise Damaged("a sparse matrix has neither tiles nor half precision")
        tile = None if flags & _SPARSE else _tile(fields, shape, bool(flags & _TILED))
        described = Provenance(suffix)
        if flags & _DESCRIBED:
            described = _provenance(suffix, fields.string(), shape, budget)
        return cls(shape, dtype, target, tile, described)


def _decimal(value: float) -> tuple[int, int]:
    """Digits, and a power of ten folded to be positive: two bytes for a target as people write it."""
    digits, _, exponent = f"{Decimal(repr(abs(value))):e}".partition("e")
    digits = digits.replace(".", "").rstrip("0") or "0"
    power = int(exponent) - len(digits) + 1
    return int(digits), zigzag(power)


def _target(kind: int, fields: Fields) -> Bound:
    digits, folded = fields.number("the target", range(10**17)), fields.number("the target", range(800))
    try:
        return BOUNDS[kind](float(f"{digits}e{unzigzag(folded)}"))
    except (IndexError, UsageError) as error:
        raise Damaged("its target is not valid") from error


def _tile(fields: Fields, shape: Shape, stated: bool) -> Shape:
    tile = tuple(fields.number("a slab's side", range(1, side + 1)) for side in shape) if stated else shape
    if math.prod(tile) > MOST_ENTRIES:
        raise Damaged(f"it promises a slab of {math.prod(tile):,} entries, and the limit is {MOST_ENTRIES:,}")
    if not takes_runs(shape, tile):
        raise Damaged("its slabs are cut along too many axes")
    return tile


def _description(provenance: Provenance) -> bytes:
    reading = {name: value for name, value in asdict(provenance.reading).items() if value}
    described = provenance.metadata.to_json() | ({"reading": reading} if reading else {})
    return json.dumps(described, separators=(",", ":")).encode() if described else b""


def _provenance(suffix: str, packed: bytes, shape: Shape, budget: Budget) -> Provenance:
    described = _read_description(packed, budget)
    try:
        reading = ReadOptions(**described.pop("reading", {}))
        if not all(isinstance(each, str | None) for each in (reading.key, *reading.drop)):
            raise TypeError("a name is not text")
        metadata = Metadata.from_json(described)
        for axis, side in zip(metadata.axes, shape, strict=bool(metadata.axes)):
            if axis.labels is not None and len(axis.labels) != side:
                raise ValueError("the labels do not fit the array")
    except _MALFORMED as error:
        raise Damaged("its metadata is not valid") from error
    return Provenance(suffix, metadata, reading)


def _read_description(packed: bytes, budget: Budget) -> Any:
    """Each step is checked against the budget before it takes its memory."""
    remedy = "That is for its labels and coordinates alone."
    most = min(LARGEST_DESCRIPTION, (budget.memory or math.inf) / 3)
    try:
        text = inflate(packed, "LZMA", int(most), Damaged)
    except Damaged as error:
        if most == LARGEST_DESCRIPTION:
            raise
        raise budget.error("its metadata is damaged, or too large for --memory. Raise that.") from error
    budget.require(3 * len(text) + _OBJECT_BYTES * sum(map(text.count, b",[{")), remedy)
    try:
        size = array_bytes(described := json.loads(text))
    except _MALFORMED as error:
        raise Damaged("its metadata is not valid") from error
    budget.require(3 * size, remedy)
    return described
