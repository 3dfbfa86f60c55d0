"""All that a file records besides numbers: its variables' names and metadata, and where they came from."""

import json
import math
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
_LONG = 1 << 20  # bytes, beyond which LZMA's best effort takes seconds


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
        return b"" if text == b"{}" else lzma_compress(text, quick=len(text) > _LONG)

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
            if not (known and is_texts([*groups, *format, *keys, main or ""]) and isinstance(storage, dict)):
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
