"""All the variables of a MAT-file of version 5 to 7, and each field of its scalar structs.

What is neither numbers nor text, such as a cell array or an object, is carried as the bytes of its element.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_cli.formats.binary import matlab, sparse
from lowrank_cli.formats.binary.flat import Header
from lowrank_cli.formats.binary.matlab import Element, Stream
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.datasets import packed
from lowrank_cli.formats.datasets.mat_writer import ENCODINGS, WORKSPACE, usual_flags, write
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.io.rows import Box, Flat
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.variable import LazyArray, Variable
from lowrank_cli.runtime.types import Array

__all__ = ["read", "write"]
_LONGEST_TEXT = 1 << 16  # bytes
_LARGEST_ELEMENT = 2**32 - 2**16
Leaves = Iterator[tuple[list[str], Any, Metadata]]  # each with the names that lead to it, and its values


class _Placed(Stream):
    """Elements that are skipped without being read."""

    def __init__(self, data: Flat, start: int, end: int, order: str, context: ReadContext) -> None:
        super().__init__(data, order, context)
        self.position, self.end = start, end

    def tag(self) -> tuple[int, int, int]:
        self.last_code, size, end = super().tag()
        return self.last_code, size, end

    def skip_to(self, position: int) -> None:
        self.position = max(self.position, position)

    def array(self, start: int, header: Header) -> LazyArray:
        self._require(start + header.size)
        return packed.PackedArray(self.file, start, header, self.context)

    def _take(self, count: int, dtype: Any) -> Any:
        self._require(end := self.position + count * np.dtype(dtype).itemsize)
        values = np.empty(count, dtype)
        self.file.read_into(self.position, values.view(packed.BYTE))
        self.position = end
        return values

    def _require(self, end: int) -> None:
        if end > self.end:
            raise self.context.damaged("a part of a variable reaches past its end")


class _Numbers(LazyArray):
    """MATLAB stores the real and the imaginary part apart, each in the smallest type that holds it."""

    def __init__(self, parts: list[LazyArray], dtype: np.dtype[Any]) -> None:
        self._parts, self.shape, self.dtype = parts, parts[0].shape, dtype

    def read(self, box: Box) -> Array:
        with np.errstate(all="ignore"):
            values = self._parts[0].read(box).astype(self.dtype, copy=False)
            if len(self._parts) == 2:
                values.imag = self._parts[1].read(box)
        return values


def read(source: Source, context: ReadContext) -> DataSet:
    source = source.with_random_access()
    file, spool = packed.FileBytes(source), packed.new_spool(context)
    found: dict[str, list[Any]] = {}
    for stream, size in matlab.elements(source):
        if compressed := stream.file is not source:
            context.budget.require_disk(size)
            tag = np.array([matlab.MATRIX, size], f"{stream.order}u4")
            start = packed.spooled(spool, [tag])
            packed.spooled(spool, _inflated(stream, size))
            placed = _Placed(spool, start, len(spool), stream.order, context)
        else:
            start = source.tell() - 8
            placed = _Placed(file, start, min(start + 8 + size, source.size or 0), stream.order, context)
        element = Element(placed, placed.unpack("II")[1])
        if (name := element.name or WORKSPACE) in found:
            context.warn(f"The file has several variables called {name}, and only the last is taken.")
        found[name] = [(*leaf, compressed) for leaf in _leaves(element, placed, start, [name])]
    leaves = [leaf for group in found.values() for leaf in group]
    usual = any(leaf[-1] for leaf in leaves)
    variables: dict[str, Variable] = {}
    for path, values, metadata, compressed in leaves:
        name = ".".join(path)
        while name in variables:
            name += "_"
        metadata.storage.update({} if name.split(".") == path else {"path": path})
        metadata.storage.update({} if compressed == usual else {"compressed": compressed})
        variables[name] = Variable(values, matlab.MAT, replace(metadata, name=path[-1]), context=context)
    text = source.head[:116].decode("latin-1")
    storage = {"text": text.rstrip(text[-1]), "padding": text[-1], "compressed": usual}
    storage |= {"objects": True} if WORKSPACE in found else {}
    return DataSet("mat", matlab.MAT, variables, storage=storage | {"order": matlab.byte_order(source)})


def _inflated(stream: Stream, size: int) -> Iterator[bytes]:
    """To the end, where the checksum is."""
    left = size + -size % 8
    while piece := stream.file.read(stream.context.budget.work_bytes if left > 1 << 16 else 1 << 16):
        if (left := left - len(piece)) < 0:
            raise stream.context.damaged("a variable inflates beyond its declared size")
        yield piece


def _leaves(element: Element, stream: _Placed, start: int, path: list[str]) -> Leaves:
    """`start` is where the element's tag is."""
    if element.kind == matlab.STRUCT and element.shape == (1, 1) and len(path) <= matlab.DEEPEST_STRUCT:
        names = element.field_names()
        if names and all(names) and len(set(names)) == len(names) and element.flags == matlab.STRUCT:
            for name in names:
                start = stream.position
                yield from _leaves(field := element.child(name), stream, start, [*path, name])
                stream.skip_to(field.end)
            return
    elif path != [WORKSPACE] and (found := _values(element, stream)):
        values, metadata = found
        if flags := element.flags ^ usual_flags(values):
            metadata.storage["flags"] = flags
        yield path, values, metadata
        return
    size = element.end - start
    size = stream.end - start if 0 < element.end - stream.end < 8 else size  # the last padding may be missing
    metadata = Metadata(exact=True, storage={"element": True})
    yield path, stream.array(start, Header((size,), False, packed.BYTE)), metadata


def _values(element: Element, stream: _Placed) -> tuple[Any, Metadata] | None:
    count, logical = math.prod(element.shape), element.flags & matlab.LOGICAL_FLAG
    if element.kind == matlab.CHAR and count and element.size <= _LONGEST_TEXT:
        code, data = stream.element()
        with suppress(KeyError, ValueError):  # MATLAB and Python may count the characters differently
            text = data.decode(ENCODINGS[code].format("le" if stream.order == "<" else "be"))
            characters = np.array(list(text), "U1").reshape(element.shape, order="F")
            return characters, Metadata(storage={"encoding": code})
    if not element.numeric:
        return None
    element.unmask_sparse_logical()
    if element.kind == matlab.SPARSE:
        if not count:
            return None
        sparse.require_room(element.size, element.shape, stream.context)
        matrix = element.read_sparse().astype(bool if logical else element.dtype, copy=False)
        return matrix, Metadata(storage={"type": stream.number_type(stream.last_code).name})
    is_complex = bool(element.flags & matlab.COMPLEX_FLAG)
    if is_complex and matlab.CLASSES[element.kind][0] != "f":  # NumPy has no complex integers
        return None
    parts = []
    for _ in range(1 + is_complex):
        code, size, end = stream.tag()
        header = Header(element.shape, True, stream.number_type(code))
        if header.size != size:
            raise stream.context.damaged("a variable does not have the number of values that its shape needs")
        parts.append(stream.array(stream.position, header))
        stream.skip_to(end)
    values = _Numbers(parts, np.dtype(bool) if logical and element.dtype == np.uint8 else element.dtype)
    stored = np.dtype(matlab.STORED[code])
    storage = {} if is_complex or stored == element.dtype else {"type": stored.name}
    # Once it is changed, it may not fit its narrow type, nor an element in its wide one.
    return values, Metadata(exact=count * values.dtype.itemsize > _LARGEST_ELEMENT, storage=storage)
