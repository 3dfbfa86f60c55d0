"""MAT-files of version 5, written a block at a time and with no date in them."""

import math
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from lowrank_cli.errors import OutputError
from lowrank_cli.formats.binary import matlab
from lowrank_cli.formats.writers.arrays import BlockArray
from lowrank_cli.runtime.chunks import CHUNK_BYTES
from lowrank_cli.runtime.wording import format_size

LARGEST_VARIABLE = 2**31 - 256  # MATLAB's limit, less the variable's header
_HEADER = b"MATLAB 5.0 MAT-file, written by lowrank".ljust(116) + bytes(8) + b"\x00\x01IM"
_STORED = {np.dtype(name): code for code, name in matlab.STORED.items()}
_CLASSES = {np.dtype(name): code for code, name in matlab.CLASSES.items()}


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
            _write_matrix(file, name, value)
        elif isinstance(value, str):
            file.write(_text(name, value))
        else:
            _write_cells(file, name, value)


def write_sparse(file: IO[bytes], name: str, matrix: Any) -> None:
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
    parts = [
        ("i4", matrix.indices),
        ("i4", matrix.indptr),
        *(("u1" if logical else "f8", part) for part in values),
    ]
    body = b"".join(
        _element(_STORED[np.dtype(kind)], part.astype(f"<{kind}").tobytes()) for kind, part in parts
    )
    head = _head(name, matlab.SPARSE | _flags(matrix.dtype), matrix.shape, max(1, matrix.nnz))
    file.write(_element(matlab.MATRIX, head + body))


def stored_bytes(dtype: np.dtype[Any]) -> int:
    return max(dtype.itemsize, _stored_type(dtype).itemsize)


def _stored_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Of the real part. MATLAB has no half precision, and keeps booleans as flagged bytes."""
    return np.dtype({"?": "u1", "e": "f4"}.get(dtype.char, np.empty(0, dtype).real.dtype))


def _flags(dtype: np.dtype[Any]) -> int:
    return {"c": matlab.COMPLEX_FLAG, "b": matlab.LOGICAL_FLAG}.get(dtype.kind, 0)


def _write_matrix(file: IO[bytes], name: str, matrix: BlockArray) -> None:
    real = _stored_type(matrix.dtype)
    if len(matrix.shape) == 1:
        matrix = matrix.unfolded()  # a column
    parts = (np.real, np.imag) if matrix.dtype.kind == "c" else (np.real,)
    size = math.prod(matrix.shape) * real.itemsize
    padding = bytes(-size % 8)
    head = _head(name, _CLASSES[real] | _flags(matrix.dtype), matrix.shape)
    file.write(struct.pack("<II", matlab.MATRIX, len(head) + len(parts) * (8 + size + len(padding))) + head)
    columns = matrix.transposed()
    for part in parts:
        file.write(struct.pack("<II", _STORED[real], size))
        for block in columns.blocks(CHUNK_BYTES) if columns else ():
            file.write(np.ascontiguousarray(part(block), real.newbyteorder("<")).data)
        file.write(padding)


def _text(name: str, text: str) -> bytes:
    # SciPy counts code points where MATLAB counts UTF-16 units, and only UTF-32 is the same to both.
    encoding, code = (
        ("utf-16-le", matlab.UTF16) if max(text, default="") <= "\uffff" else ("utf-32-le", matlab.UTF32)
    )
    head = _head(name, matlab.CHAR, (min(1, len(text)), len(text)))
    return _element(matlab.MATRIX, head + _element(code, text.encode(encoding, "replace")))


def _write_cells(file: IO[bytes], name: str, texts: Sequence[str]) -> None:
    """Each cell is made twice, first for its size, since all together may not fit the budget."""
    head = _head(name, matlab.CELL, (len(texts), 1))
    size = len(head) + sum(len(_text("", text)) for text in texts)
    file.write(struct.pack("<II", matlab.MATRIX, size) + head)
    file.writelines(_text("", text) for text in texts)


def _head(name: str, flags: int, shape: tuple[int, ...], nonzeros: int = 0) -> bytes:
    fields = (
        ("u4", struct.pack("<II", flags, nonzeros)),
        ("i4", struct.pack(f"<{len(shape)}i", *shape)),
        ("i1", name.encode()),
    )
    return b"".join(_element(_STORED[np.dtype(kind)], data) for kind, data in fields)


def _element(code: int, data: bytes) -> bytes:
    return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)
