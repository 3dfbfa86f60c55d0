"""MAT-files of version 5, written a block at a time and with no date in them."""

import math
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from lowrank_cli.engine.memory import CHUNK_BYTES
from lowrank_cli.errors import OutputError
from lowrank_cli.formats.binary import matlab
from lowrank_cli.formats.writers.arrays import BlockArray
from lowrank_cli.sizes import format_size

LARGEST_VARIABLE = 2**31 - 256  # MATLAB's limit, less the variable's header
_HEADER = b"MATLAB 5.0 MAT-file, written by lowrank".ljust(116) + bytes(8) + b"\x00\x01IM"
_STORED = {np.dtype(name): code for code, name in matlab.STORED.items()}
_CLASSES = {np.dtype(name): code for code, name in matlab.CLASSES.items()}


def check_size(path: Path, name: str, matrix: BlockArray) -> None:
    if (size := math.prod(matrix.shape) * matrix.dtype.itemsize) > LARGEST_VARIABLE:
        raise OutputError(
            f"Cannot write {path}: {name} takes {format_size(size)}, and the limit for a variable of a "
            f".mat file is {format_size(LARGEST_VARIABLE)}. Write .npz instead."
        )


def write_mat(file: IO[bytes], variables: Mapping[str, BlockArray | str | Sequence[str]]) -> None:
    file.write(_HEADER)
    for name, value in variables.items():
        if isinstance(value, BlockArray):
            _write_matrix(file, name, value)
        else:
            file.write(_text(name, value) if isinstance(value, str) else _cells(name, value))


def _write_matrix(file: IO[bytes], name: str, matrix: BlockArray) -> None:
    real = np.empty(0, matrix.dtype).real.dtype
    parts = (np.real, np.imag) if matrix.dtype.kind == "c" else (np.real,)
    size = math.prod(matrix.shape) * real.itemsize
    padding = bytes(-size % 8)
    head = _head(name, _CLASSES[real] | matlab.COMPLEX_FLAG * (len(parts) - 1), matrix.shape)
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


def _cells(name: str, texts: Sequence[str]) -> bytes:
    cells = b"".join(_text("", text) for text in texts)
    return _element(matlab.MATRIX, _head(name, matlab.CELL, (len(texts), 1)) + cells)


def _head(name: str, flags: int, shape: tuple[int, ...]) -> bytes:
    fields = (
        ("u4", struct.pack("<II", flags, 0)),
        ("i4", struct.pack(f"<{len(shape)}i", *shape)),
        ("i1", name.encode()),
    )
    return b"".join(_element(_STORED[np.dtype(kind)], data) for kind, data in fields)


def _element(code: int, data: bytes) -> bytes:
    return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)
