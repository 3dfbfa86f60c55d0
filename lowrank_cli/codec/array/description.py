"""All that a file records besides numbers: its variables' names and metadata, and where they came from."""

import json
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from numbers import Real
from typing import Any, Self

import numpy as np

from lowrank_cli.codec.array.lossless import lzma_compress
from lowrank_cli.codec.array.tiling import Shape
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.formats.budget import Budget
from lowrank_cli.formats.datasets.kinds import KINDS
from lowrank_cli.formats.datasets.model import LONE
from lowrank_cli.formats.inflate import inflate
from lowrank_cli.formats.metadata import Attributes, Metadata
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.plain_json import array_bytes, from_plain, is_texts, to_plain
from lowrank_cli.formats.variable import Format

LARGEST_DESCRIPTION = 1 << 28  # bytes
SUFFIXES = (".npy", ".npz", ".mat", ".nc", ".h5", ".tif", ".mtx", ".csv", ".tsv", ".txt")
MALFORMED = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)
_OBJECT_BYTES = 64  # of a parsed string, list or object
_SHORT, _LONG = 1 << 15, 1 << 20  # bytes: Deflate's window, and where LZMA's best effort takes seconds
_DEFLATED = b"\0"  # begins a description that is deflated, as it begins no LZMA data
# Deflate's preset dictionary, which halves a short description. It is part of the format.
VOCABULARY = (
    b'"kind":"tiff","format":["TIFF",".tif","array"],"pages":[{"of":"data","first":0,"count":1,"tags":[['
    b'"kind":"npz""hdf5""zarr""Conventions":"CF-1.","history":"title":"source":"institution":"comment":"description":'
    b'"coordinates":"cell_methods":"time: mean","bounds":"calendar":"proleptic_gregorian","missing_value":'
    b'"valid_range":"actual_range":"axis":"standard_name":"latitude","long_name":"longitude","temperature'
    b'{"variables":{"data":{"axes":[{"name":null,"labels":null},{"name":null,"labels":["]}],"dtype":"<f8",'
    b'"columns":[0,1,2,3,{"variables":{"time":{"axes":[{"name":"time","labels":null}],"name":"time",'
    b'"attributes":{"units":"days since 1970-01-01 00:00:00"}},"lat":{"axes":[{"name":"lat","labels":null}],'
    b'"name":"lat","attributes":{"units":"degrees_north"}},"lon":{"axes":[{"name":"lon","labels":null}],'
    b'"name":"lon","attributes":{"units":"degrees_east"}},"attributes":{"_FillValue":{"":["<f4",[],['
    b']]},"scale_factor":{"":["<f8",[],[0.0]]},"add_offset":"kind":"netcdf","format":["NetCDF 4",".nc",'
    b'"array"],"groups":[["",{}]],"storage":{"default_fill":true,"marks":{"_NCProperties":"version=2,'
    b'netcdf=4.9.2,hdf5=1.14."},"dimensions":{"/time":,"/lat":,"/lon":}},"main":"'
)


@dataclass(frozen=True)
class Member:
    """A variable, and how it is made of the directory's entries."""

    metadata: Metadata = field(default_factory=Metadata)
    dtype: np.dtype[Any] | None = None  # where it is not its entry's
    shape: Shape | None = None  # of text
    columns: list[int] | None = None  # for each column of a table, which of its entries holds it
    limits: list[float] | None = None  # and the value of its bound, where an entry's columns differ in that

    @property
    def entry_count(self) -> int:
        return max(self.columns or [0]) + 1

    def to_json(self) -> dict[str, Any]:
        dtype = self.dtype and np.lib.format.dtype_to_descr(np.lib.format.drop_metadata(self.dtype))
        own = {"dtype": dtype, "shape": self.shape, "columns": self.columns, "limits": self.limits}
        return self.metadata.to_json(compact=True) | {
            key: each for key, each in own.items() if each is not None
        }

    @classmethod
    def from_json(cls, json: Any) -> Self:
        dtype, shape, columns, limits = (
            json.pop(key, None) for key in ("dtype", "shape", "columns", "limits")
        )
        dtype = dtype if dtype is None else np.lib.format.descr_to_dtype(dtype)
        counts = [*(shape or ()), *(columns or ())]
        if not all(type(count) is int and count >= 0 for count in counts):
            raise TypeError("a side or a place is no count")
        if limits is not None and (
            len(limits) != len(columns) or not all(isinstance(x, Real) for x in limits)
        ):
            raise ValueError("the bounds do not fit the columns")
        return cls(Metadata.from_json(json), dtype, shape if shape is None else tuple(shape), columns, limits)


@dataclass(frozen=True)
class Description:
    format: Format = field(default=Format(""))
    members: dict[str, Member] = field(default_factory=lambda: {LONE: Member()})
    reading: ReadOptions = field(default_factory=ReadOptions)
    # Of a data set:
    kind: str = ""
    groups: dict[str, Attributes] = field(default_factory=dict)
    storage: dict[str, Any] = field(default_factory=dict)
    keys: tuple[str, ...] = ()  # by which its variables were chosen
    main: str | None = LONE  # the one that is meant where only one can be

    @property
    def suffix(self) -> str:
        """The nearest in SUFFIXES."""
        return (
            self.format.suffix if self.format.suffix in SUFFIXES else ".h5" if self.kind == "hdf5" else ".npy"
        )

    def may_give_way_to(self, new: "Description") -> bool:
        """Whether the new one may come from the same file, and leaves none of these variables out."""
        return self.suffix == new.suffix and (self._keys == new._keys or set() < self._names <= new._names)

    @property
    def _keys(self) -> set[str]:
        return {key.strip("/") for key in (*self.keys, self.reading.key) if key}

    @property
    def _names(self) -> set[str]:
        if self.kind:
            return {*self.members, *(member.metadata.name or "" for member in self.members.values())}
        return {name} if (name := self.members[LONE].metadata.name) else self._keys

    def to_bytes(self) -> bytes:
        """Only what is set, so that a plain array takes none."""
        members = {name: member.to_json() for name, member in self.members.items()}
        described = {
            "variables": members if self.kind or any(members.values()) else None,
            "reading": {name: value for name, value in asdict(self.reading).items() if value},
        }
        if self.kind:
            own = {
                name: getattr(self, name) for name in ("kind", "format", "groups", "storage", "keys", "main")
            }
            own["groups"] = list(self.groups.items())  # the root's name is empty, as no key's can be
            described |= to_plain(own, compact=True)
        text = json.dumps(
            {key: each for key, each in described.items() if each}, separators=(",", ":")
        ).encode()
        if text == b"{}" or len(text) > _SHORT:
            return b"" if text == b"{}" else lzma_compress(text, quick=len(text) > _LONG)
        packer = zlib.compressobj(9, wbits=-15, zdict=VOCABULARY)
        return min(_DEFLATED + packer.compress(text) + packer.flush(), lzma_compress(text), key=len)

    @classmethod
    def read(cls, suffix: str, packed: bytes, budget: Budget) -> Self:
        described = read_json(packed, budget) if packed else {}
        with refusing_malformed():
            kind, reading = described.get("kind", ""), read_options(described)
            members = described.get("variables", {} if kind else {LONE: {}})
            members = {name: Member.from_json(member) for name, member in members.items()}
            if not kind:
                return cls(Format("", suffix), {LONE: members[LONE]} | members, reading)
            groups, storage = (
                dict(from_plain(described.get("groups", []))),
                from_plain(described.get("storage", {})),
            )
            format, keys, main = (
                Format(*described["format"]),
                described.get("keys", []),
                described.get("main"),
            )
            for attributes in groups.values():
                Metadata.from_json({"attributes": to_plain(attributes)})
            known = format.suffix in (*KINDS[kind].suffixes, *SUFFIXES)  # it becomes part of a file's name
            if not (
                known
                and is_texts([*groups, *format, *keys, "" if main is None else main])
                and isinstance(storage, dict)
            ):
                raise TypeError("a name is not text")
        return cls(format, members, reading, kind, groups, storage, tuple(keys), main)


@contextmanager
def refusing_malformed() -> Iterator[None]:
    try:
        yield
    except MALFORMED as error:
        raise Damaged("its metadata is not valid") from error


def read_options(described: Any) -> ReadOptions:
    reading = ReadOptions(**described.pop("reading", {}))
    if not all(isinstance(each, str | None) for each in (reading.key, *reading.drop)):
        raise TypeError("a name is not text")
    return reading


def read_json(packed: bytes, budget: Budget) -> Any:
    """Each step is checked against the budget before it takes its memory."""
    remedy = "That is for its labels and attributes alone."
    most = min(LARGEST_DESCRIPTION, (budget.memory or math.inf) / 3)
    try:
        if packed.startswith(_DEFLATED):
            text = inflate(packed[1:], "zlib", int(most), Damaged, VOCABULARY)
        else:
            text = inflate(packed, "LZMA", int(most), Damaged)
    except Damaged as error:
        if most == LARGEST_DESCRIPTION:
            raise
        raise budget.error("its metadata is damaged, or too large for --memory. Raise that.") from error
    budget.require(3 * len(text) + _OBJECT_BYTES * sum(map(text.count, b",[{")), remedy)
    with refusing_malformed():
        size = array_bytes(described := json.loads(text))
    budget.require(3 * size, remedy)
    return described
