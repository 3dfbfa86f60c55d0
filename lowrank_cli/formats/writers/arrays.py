"""Dense arrays as .npy, Matrix Market and delimited text, written from blocks of rows."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

import numpy as np

from lowrank_cli.formats.budget import unfolded
from lowrank_cli.formats.guard import guarded
from lowrank_cli.formats.io.rows import FlatRows
from lowrank_cli.formats.io.spool import Spool
from lowrank_cli.formats.origin import Origin
from lowrank_cli.formats.text.plain import scipy_io
from lowrank_cli.formats.writers.decimals import decimal_rows
from lowrank_cli.runtime.chunks import CHUNK_BYTES, row_chunks
from lowrank_cli.runtime.types import Array

_TEXT_BYTES = 1 << 17  # of numbers at a time, since their text takes many times as much


@dataclass(frozen=True)
class BlockArray:
    """An array that comes once, in blocks along its first axis."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    blocks: Iterable[Array]

    @classmethod
    def of(cls, array: Array) -> "BlockArray":
        blocks = (array[rows] for rows in row_chunks(array)) if array.ndim else [array]
        return cls(array.shape, array.dtype, blocks)

    def unfolded(self) -> "BlockArray":
        shape = unfolded(self.shape)
        return BlockArray(shape, self.dtype, (block.reshape(len(block), shape[1]) for block in self.blocks))

    def transposed(self) -> FlatRows | None:
        """Rows that run along the first axis, by way of a temporary copy. None if there are no values."""
        origin = Origin("the output")
        spool = Spool(self.dtype, origin, lambda size: size <= 4 * CHUNK_BYTES)
        for block in self.blocks:
            spool.append(block.transpose(0, *range(block.ndim - 1, 0, -1)))
        return FlatRows(spool, unfolded(self.shape)[::-1], origin, by_columns=True) if len(spool) else None


def write_npy(file: IO[bytes], array: BlockArray) -> None:
    shape = tuple(map(int, array.shape))
    header = {"descr": np.lib.format.dtype_to_descr(array.dtype), "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    for block in array.blocks:
        flat = np.ascontiguousarray(block, array.dtype).reshape(-1)
        for part in row_chunks(flat):  # one row of a mapped block may be larger than memory
            file.write(flat[part].view(np.uint8).data)


def write_npz(file: IO[bytes], arrays: dict[str, BlockArray]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            entry = zipfile.ZipInfo(f"{name}.npy")  # dated 1980, so that equal arrays give equal bytes
            with archive.open(entry, "w", force_zip64=True) as member:
                write_npy(member, array)


def write_market(file: IO[bytes], matrix: BlockArray) -> None:
    field = market_field(matrix.dtype)
    file.write(f"%%MatrixMarket matrix array {field} general\n{matrix.shape[0]} {matrix.shape[1]}\n".encode())
    columns = matrix.transposed()
    for block in columns.blocks(CHUNK_BYTES) if columns else ():
        file.write(market_lines(widened(block).reshape(-1, 1)))


def market_field(dtype: np.dtype[Any]) -> str:
    if dtype == np.uint64:
        return "unsigned-integer"  # SciPy's word; under "integer", readers overflow
    return {"c": "complex", "f": "real"}.get(dtype.kind, "integer")


def market_lines(matrix: Any) -> bytes:
    """The entries of a dense or sparse matrix, without the header."""
    scipy_io().mmwrite(text := io.BytesIO(), matrix, symmetry="general")
    return re.sub(rb"\A(%.*\n)+.*\n", b"", text.getvalue(), count=1)


def write_table(
    file: IO[bytes],
    matrix: BlockArray,
    separator: str,
    row_labels: Sequence[str] | None = None,
    column_labels: Sequence[str] | None = None,
    *,
    rounded: bool = False,
    whole: Sequence[int] = (),
) -> None:
    """Every value reads back exactly, unless it is `rounded`, which is far quicker.

    The columns `whole` are written as integers.
    """
    if column_labels is not None:
        corner = [] if row_labels is None else [""]
        file.write((separator.join(map(label_cell, [*corner, *column_labels])) + "\n").encode())
    labels = iter(row_labels or ())
    for rows in _rows_as_text(matrix, separator, rounded, list(whole)):
        if row_labels is not None:
            rows = list(map(bytes.__add__, _label_cells(list(islice(labels, len(rows))), separator), rows))
        file.write(b"\n".join([*rows, b""]))


def label_cell(label: str) -> str:
    """A quoted cell that a spreadsheet shows as text, and never runs as a formula."""
    return '"' + guarded(label).replace('"', '""') + '"'


def _label_cells(labels: list[str], separator: str) -> list[bytes]:
    """All at once where none needs more than its quotes, which spares a tall table most of its time."""
    if (text := "\0".join(["", *labels])).count("\0") > len(labels) or re.search(r'"|\0\W', text):
        return [(label_cell(label) + separator).encode() for label in labels]
    return ('"' + f'"{separator}\0"'.join(labels) + f'"{separator}').encode().split(b"\0")


def _rows_as_text(
    matrix: BlockArray, separator: str, rounded: bool, whole: list[int]
) -> Iterator[list[bytes]]:
    spell = _spell_complex if matrix.dtype.kind == "c" else repr
    for block in matrix.blocks:
        for rows in row_chunks(block, max_bytes=_TEXT_BYTES):
            quick = decimal_rows(block[rows], separator) if rounded else None
            yield quick or [separator.join(map(spell, row)).encode() for row in _cells(block[rows], whole)]


def _cells(block: Array, whole: list[int]) -> Any:
    cells = widened(block).astype(object) if whole else widened(block)
    if whole:
        finite = np.isfinite(columns := block[:, whole])
        cells[:, whole] = np.where(
            finite, np.where(finite, columns, 0).astype(np.int64).astype(object), cells[:, whole]
        )
    return cells.tolist()


def _spell_complex(value: Any) -> str:
    return f"{value.real!r}{value.imag:+}j"


def widened(block: Array) -> Array:
    """Singles are written as the doubles they equal, so that any reader gets the very same value."""
    wide = {"f": float, "c": complex, "u": np.uint64}.get(block.dtype.kind, np.int64)
    return block.astype(wide, copy=False)
