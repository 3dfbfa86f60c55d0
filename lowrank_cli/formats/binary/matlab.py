"""MATLAB's MAT-files of versions 5 to 7.

scipy.io.loadmat is not used: one wrong type code in a file makes it crash the process, and it cannot
give the shapes inside a struct without loading it.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from lowrank_cli.formats.binary import sparse
from lowrank_cli.formats.binary.flat import Allocate
from lowrank_cli.formats.choose import choose_array
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.source import Source, translate_errors
from lowrank_cli.formats.io.spool import read_exactly
from lowrank_cli.formats.variable import Format, Variable
from lowrank_cli.runtime.chunks import row_chunks
from lowrank_cli.runtime.types import Array

# The codes of "MAT-File Format": how data is stored, and the class that an array has in MATLAB.
STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
CLASSES = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8"}
MATRIX, COMPRESSED, UTF16, UTF32 = 14, 15, 17, 18
CELL, STRUCT, CHAR, SPARSE, OPAQUE = 1, 2, 4, 5, 17
COMPLEX_FLAG, LOGICAL_FLAG = 0x800, 0x200
MAT = Format("MATLAB .mat", ".mat")
_INT32 = 5
DEEPEST_STRUCT = 8
_STEP_BYTES = 1 << 20


def read_mat(source: Source, context: ReadContext) -> Variable:
    source = source.with_random_access()
    name = choose_array(
        {each.name: each.shape if each.numeric else None for each in variables(source)}, context
    )
    # Reading on after the variable reaches the checksum of its compressed element.
    *_, values = (_read_matrix(each, context) for each in variables(source) if each.name == name)
    return Variable(values, MAT)


def _read_matrix(variable: "Element", context: ReadContext) -> Any:
    context.budget.require_shape(variable.shape)
    variable.unmask_sparse_logical()
    if variable.kind == SPARSE:
        sparse.require_room(variable.size, variable.shape, context)
        return variable.read_sparse()
    size = context.budget.dense_bytes(math.prod(variable.shape), variable.dtype)
    context.budget.require(size, "Save it with -v7.3, which can be streamed.")
    return variable.read_dense()


def byte_order(source: Source) -> str:
    return "<" if source.head[126:128] == b"IM" else ">"


def elements(source: Source) -> Iterator[tuple["Stream", int]]:
    """For each variable, a stream that stands after its tag, and its size."""
    order, position = byte_order(source), 128
    while position < (source.size or 0):
        source.seek(position)
        stream = Stream(source, order, source.context)
        code, size = stream.unpack("II")
        position += 8 + size
        if position > (source.size or 0) + 7:  # some writers leave out the last padding
            raise source.context.damaged("a variable reaches past its end")
        if code == COMPRESSED:
            stream = Stream(_Inflated(source, size), order, source.context)
            code, size = stream.unpack("II")
        if code != MATRIX:
            raise source.context.damaged("something other than a variable is in it")
        yield stream, size


def variables(source: Source) -> Iterator["Element"]:
    """Each variable, and each field of a scalar struct. One can be read until the next is asked for."""
    for stream, size in elements(source):
        variable = Element(stream, size)
        if variable.name:  # the nameless one is MATLAB's own store of objects
            yield from variable.leaves()
            if stream.was_read:
                _check_inflation(stream, variable)


def _check_inflation(stream: "Stream", variable: "Element") -> None:
    """Damage can hide the checksum, yet the lack of one proves nothing: MATLAB leaves some out."""
    if (
        isinstance(stream.file, _Inflated)
        and stream.position + stream.file.drain() > variable.end + -variable.size % 8
    ):
        raise stream.context.damaged(f"{variable.name} inflates beyond its declared size")


class Element:
    def __init__(self, stream: "Stream", size: int, name: str = "") -> None:
        self._stream, self.size, self.end = stream, size, stream.position + size
        self.flags, self.name = 0, name
        self.shape: tuple[int, ...] = (0, 0)
        if size:
            self.flags = int(stream.integers()[:1].sum())
            if self.kind != OPAQUE:
                self.shape = tuple(stream.integers().tolist())
            own_name = stream.element()[1].decode("latin-1")
            self.name = name or own_name
        if min(self.shape, default=-1) < 0:
            raise stream.context.damaged(f"a variable has shape {self.shape}")

    @property
    def kind(self) -> int:
        return self.flags & 0xFF

    @property
    def numeric(self) -> bool:
        return self.kind in CLASSES or self.kind == SPARSE

    @property
    def dtype(self) -> np.dtype[Any]:
        real = np.dtype(CLASSES.get(self.kind, "f8"))
        return np.result_type(real, np.complex64) if self.flags & COMPLEX_FLAG else real

    def leaves(self, depth: int = 0) -> Iterator["Element"]:
        if self.kind != STRUCT or self.shape != (1, 1) or depth == DEEPEST_STRUCT:
            yield self
            return
        for name in self.field_names():
            field = self.child(f"{self.name}.{name}")
            yield from field.leaves(depth + 1)
            self._stream.skip_to(field.end)

    def field_names(self) -> list[str]:
        length = max(1, int(self._stream.integers().sum()))
        names = self._stream.element()[1].decode("latin-1")
        return [names[start : start + length].partition("\0")[0] for start in range(0, len(names), length)]

    def unmask_sparse_logical(self) -> None:
        """Octave gives such a matrix the class of a dense one, though its row indices follow."""
        if self.flags & LOGICAL_FLAG and self._stream.next_code() == _INT32:
            self.flags = self.flags & ~0xFF | SPARSE

    def read_dense(self, allocate: Allocate = np.empty) -> Array:
        if math.prod(self.shape) > self.size:
            raise self._stream.context.damaged(f"{self.name} has fewer values than its shape needs")
        values = allocate(self.shape[::-1], self.dtype)
        self._fill(values.reshape(-1))
        return values.T

    def read_sparse(self) -> Any:
        rows, starts = self._stream.integers(self.size), self._stream.integers(self.size)
        if not len(starts) or not 0 <= (count := int(starts[-1])) <= len(rows):
            raise self._stream.context.damaged(f"the indices of {self.name} do not agree")
        values = np.empty(count, self.dtype)
        self._fill(values, spare=len(rows) - count)
        parts = {"data": values, "indices": rows[:count], "indptr": starts}
        return sparse.build_csr("csc", self.shape, parts, self._stream.context)

    def read_text(self) -> str:
        code, text = self._stream.element(self.size)
        bits = 32 if code == UTF32 else 16 if code == UTF16 or STORED.get(code) == "u2" else 0
        order = "le" if self._stream.order == "<" else "be"
        return text.decode(f"utf-{bits}-{order}" if bits else "utf-8", "replace")

    def read_texts(self) -> list[str]:
        """The strings of a cell array."""
        texts = []
        for _ in range(math.prod(self.shape)):
            cell = self.child("")
            texts.append(cell.read_text() if cell.size else "")
            self._stream.skip_to(cell.end)
        return texts

    def child(self, name: str) -> "Element":
        return Element(self._stream, self._stream.unpack("II")[1], name)

    def _fill(self, values: Array, spare: int = 0) -> None:
        logical = self.kind == SPARSE and bool(self.flags & LOGICAL_FLAG)
        for part in (values.real, values.imag) if self.flags & COMPLEX_FLAG else (values,):
            self._stream.numbers_into(part, spare, logical)


class Stream:
    """Tagged elements, read forwards only."""

    def __init__(self, file: Any, order: str, context: ReadContext) -> None:
        self.file, self.order, self.context = file, order, context
        self.position = 0
        self.was_read = False
        self._next_tag: tuple[int, int, int] | None = None

    def next_code(self) -> int:
        self._next_tag = self.tag()
        return self._next_tag[0]

    def unpack(self, layout: str) -> tuple[int, ...]:
        return struct.unpack(self.order + layout, self._take(struct.calcsize(layout), "u1"))

    def element(self, limit: int = _STEP_BYTES) -> tuple[int, bytes]:
        code, size, end = self.tag()
        if size > limit:
            raise self.context.damaged("a part of a variable is larger than it can be")
        data = self._take(size, "u1").tobytes()
        self.skip_to(end)
        return code, data

    def integers(self, limit: int = _STEP_BYTES) -> Array:
        code, data = self.element(limit)
        dtype = self.number_type(code)
        if dtype.kind == "f" or len(data) % dtype.itemsize:
            raise self.context.damaged("a size or an index is not an integer")
        return np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))

    def numbers_into(self, values: Array, spare: int, logical: bool) -> None:
        """MATLAB stores numbers in the smallest type that holds them, so they are converted on the way."""
        self.was_read = True
        code, size, end = self.tag()
        # MATLAB tags the bytes of a logical sparse matrix as doubles.
        dtype = np.dtype("u1") if logical and size <= len(values) + spare else self.number_type(code)
        if not len(values) <= size / dtype.itemsize <= len(values) + spare:
            raise self.context.damaged("a variable does not have the number of values that its shape needs")
        for chunk in row_chunks(values):
            with np.errstate(all="ignore"):
                values[chunk] = self._take(chunk.stop - chunk.start, dtype)
        self.skip_to(end)

    def skip_to(self, position: int) -> None:
        while (left := position - self.position) > 0:
            self.position += len(self.file.read(min(left, _STEP_BYTES))) or left

    def tag(self) -> tuple[int, int, int]:
        """An element's type, its size, and where its padding ends. A small one shares a word with its tag."""
        if tag := self._next_tag:
            self._next_tag = None
            return tag
        (word,) = self.unpack("I")
        if word >> 16:
            return word & 0xFFFF, word >> 16, self.position + 4
        (size,) = self.unpack("I")
        return word, size, self.position + size + -size % 8

    def number_type(self, code: int) -> np.dtype[Any]:
        if code not in STORED:
            raise self.context.damaged(f"{code} is not a type of number")
        return np.dtype(self.order + STORED[code])

    def _take(self, count: int, dtype: Any) -> Any:
        values = np.empty(count, dtype)
        read_exactly(self.file, None, values, self.context)
        self.position += values.nbytes
        return values


class _Inflated(io.RawIOBase):
    """The contents of a compressed element of `size` bytes."""

    def __init__(self, source: Source, size: int) -> None:
        self._source, self._left = source, size
        self._inflater = zlib.decompressobj()

    def readinto(self, buffer: Any) -> int:
        data = b""
        while not data and not self._inflater.eof:
            if not (packed := self._inflater.unconsumed_tail):
                packed = self._source.read(min(self._left, 1 << 16))
                self._left -= len(packed)
            with translate_errors(self._source.context):
                data = self._inflater.decompress(packed, len(buffer))
            if not packed and not data:
                break
        buffer[: len(data)] = data
        return len(data)

    def drain(self) -> int:
        return sum(map(len, iter(lambda: self.read(_STEP_BYTES), b"")))
