"""MAT-files of version 5, written a block at a time and with no date in them."""

import math
import struct
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from lowrank_cli.errors import OutputError
from lowrank_cli.formats.binary import matlab
from lowrank_cli.formats.writers.arrays import BlockArray
from lowrank_cli.runtime.chunks import CHUNK_BYTES
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.wording import format_size

LARGEST_VARIABLE = 2**31 - 256  # MATLAB's limit, less the variable's header
HEADER_TEXT = "MATLAB 5.0 MAT-file, written by lowrank"
_HEADER = HEADER_TEXT.encode().ljust(116) + bytes(8) + b"\x00\x01IM"
_STORED = {np.dtype(name): code for code, name in matlab.STORED.items()}
_CLASSES = {np.dtype(name): code for code, name in matlab.CLASSES.items()}


class Style(NamedTuple):
    order: str = "<"  # of the bytes
    odd_flags: int = 0  # those that differ from what the values imply, such as the one for `global`

    def tag(self, code: int, size: int) -> bytes:
        return struct.pack(f"{self.order}II", code, size)

    def element(self, code: int, data: bytes) -> bytes:
        return self.tag(code, len(data)) + data + bytes(-len(data) % 8)

    def numbers(self, kind: str, values: Any) -> bytes:
        return self.element(_STORED[np.dtype(kind)], np.asarray(values, self.order + kind).tobytes())

    def head(self, name: str, flags: int, shape: tuple[int, ...], nonzeros: int = 0) -> bytes:
        return (
            self.numbers("u4", (flags ^ self.odd_flags, nonzeros))
            + self.numbers("i4", shape)
            + self.element(_STORED[np.dtype("i1")], name.encode("latin-1"))
        )


_PLAIN = Style()


def check_size(path: Path, name: str, matrix: BlockArray) -> None:
    if (size := math.prod(matrix.shape) * stored_bytes(matrix.dtype)) > LARGEST_VARIABLE:
        raise OutputError(
            f"Cannot write {path}: {name} takes {format_size(size)}, and the limit for a variable of a "
            f".mat file is {format_size(LARGEST_VARIABLE)}. Write .npz instead."
        )


def write_mat(file: IO[bytes], variables: Mapping[str, BlockArray | str | Sequence[str]]) -> None:
    file.write(_HEADER)
    for name, value in variables.items():
        if isinstance(value, BlockArray):
            write_matrix(file, name, value)
        elif isinstance(value, str):
            file.write(_text(name, value))
        else:
            _write_cells(file, name, value)


def write_sparse(
    file: IO[bytes], name: str, matrix: Any, style: Style = _PLAIN, narrow: str | None = None
) -> None:
    """Append a CSC array. MATLAB's sparse matrices hold only doubles and booleans."""
    logical = matrix.dtype.kind == "b"
    if (
        matrix.dtype.kind in "iu"
        and max(-int(matrix.data.min(initial=0)), int(matrix.data.max(initial=0))) > 2**53
    ):
        raise OutputError(
            "A sparse .mat holds doubles, which would round these integers. Write .npz instead."
        )
    if (
        max(*matrix.shape, 4 * matrix.shape[1] + matrix.nnz * (20 if matrix.dtype.kind == "c" else 12))
        > LARGEST_VARIABLE
    ):
        raise OutputError(
            f"The limit for a variable of a .mat file is {format_size(LARGEST_VARIABLE)}. Write .npz instead."
        )
    values = (matrix.data.real, matrix.data.imag) if matrix.dtype.kind == "c" else (matrix.data,)
    body = style.numbers("i4", matrix.indices) + style.numbers("i4", matrix.indptr)
    if logical:  # MATLAB tags these bytes as doubles
        body += style.element(_STORED[np.dtype("f8" if narrow == "float64" else "u1")], matrix.data.tobytes())
    else:
        kind = narrow if narrow and _holds(narrow, values) else "f8"
        body += b"".join(style.numbers(np.dtype(kind).char, part) for part in values)
    head = style.head(name, array_flags(matrix.dtype, sparse=True), matrix.shape, max(1, matrix.nnz))
    file.write(style.element(matlab.MATRIX, head + body))


def _holds(kind: str, blocks: Iterable[Array]) -> bool:
    with np.errstate(all="ignore"):
        return all(np.array_equal(block.astype(kind), block) for block in blocks)


def stored_bytes(dtype: np.dtype[Any]) -> int:
    return max(dtype.itemsize, _stored_type(dtype).itemsize)


def _stored_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Of the real part. MATLAB has no half precision, and keeps booleans as flagged bytes."""
    return np.dtype({"?": "u1", "e": "f4"}.get(dtype.char, np.empty(0, dtype).real.dtype))


def array_flags(dtype: np.dtype[Any], sparse: bool = False) -> int:
    kind = matlab.SPARSE if sparse else _CLASSES[_stored_type(dtype)]
    return kind | {"c": matlab.COMPLEX_FLAG, "b": matlab.LOGICAL_FLAG}.get(dtype.kind, 0)


def write_matrix(
    file: IO[bytes], name: str, matrix: BlockArray, style: Style = _PLAIN, narrow: str | None = None
) -> None:
    """The values are stored in the `narrow` type if it holds them all."""
    if len(matrix.shape) == 1:
        matrix = matrix.unfolded()  # a column
    columns = matrix.transposed()

    def blocks() -> Iterable[Array]:
        return columns.blocks(CHUNK_BYTES) if columns else ()

    real = np.dtype(narrow) if narrow and _holds(narrow, blocks()) else _stored_type(matrix.dtype)
    parts = (np.real, np.imag) if matrix.dtype.kind == "c" else (np.real,)
    size = math.prod(matrix.shape) * real.itemsize
    padding = bytes(-size % 8)
    head = style.head(name, array_flags(matrix.dtype), matrix.shape)
    file.write(style.tag(matlab.MATRIX, len(head) + len(parts) * (8 + size + len(padding))) + head)
    for part in parts:
        file.write(style.tag(_STORED[real], size))
        for block in blocks():
            file.write(np.ascontiguousarray(part(block), style.order + real.char).data)
        file.write(padding)


def _text(name: str, text: str) -> bytes:
    # SciPy counts code points where MATLAB counts UTF-16 units, and only UTF-32 is the same to both.
    encoding, code = (
        ("utf-16-le", matlab.UTF16) if max(text, default="") <= "\uffff" else ("utf-32-le", matlab.UTF32)
    )
    head = _PLAIN.head(name, matlab.CHAR, (min(1, len(text)), len(text)))
    return _PLAIN.element(matlab.MATRIX, head + _PLAIN.element(code, text.encode(encoding, "replace")))


def _write_cells(file: IO[bytes], name: str, texts: Sequence[str]) -> None:
    """Each cell is made twice, first for its size, since all together may not fit the budget."""
    head = _PLAIN.head(name, matlab.CELL, (len(texts), 1))
    size = len(head) + sum(len(_text("", text)) for text in texts)
    file.write(_PLAIN.tag(matlab.MATRIX, size) + head)
    file.writelines(_text("", text) for text in texts)
