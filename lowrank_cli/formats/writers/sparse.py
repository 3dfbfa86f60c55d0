"""Sparse matrices as SciPy's .npz, Matrix Market and .mat, written from bands of rows."""

import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from lowrank_cli.formats.io.rows import FlatRows, block_height
from lowrank_cli.formats.io.spool import Spool
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.origin import Origin
from lowrank_cli.formats.writers import arrays, matlab
from lowrank_cli.formats.writers.arrays import BlockArray
from lowrank_cli.runtime.chunks import CHUNK_BYTES, spans

_TEXT_ENTRIES = 1 << 18


@dataclass(frozen=True)
class SparseBands:
    """A matrix that comes once, as CSR arrays of its rows."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    bands: Iterable[Any]

    def dense(self) -> BlockArray:
        height = block_height(CHUNK_BYTES, max(1, self.shape[1]), self.dtype)
        parts = (
            band[rows.start : rows.stop]
            for band in self.bands
            for rows in spans(range(band.shape[0]), height)
        )
        return BlockArray(self.shape, self.dtype, (part.toarray() for part in parts))


def _npz(file: IO[bytes], matrix: SparseBands, metadata: Metadata) -> None:
    """The length of each part comes before it, so the parts wait in temporary files."""
    origin, index = Origin("the output"), np.int32 if matrix.shape[1] < 2**31 else np.int64
    data, indices, pointers = (
        Spool(dtype, origin, lambda size: size <= CHUNK_BYTES) for dtype in (matrix.dtype, index, np.int64)
    )
    pointers.append(np.zeros(1))
    for band in matrix.bands:
        pointers.append(band.indptr[1:] + np.int64(len(data)))
        data.append(band.data)
        indices.append(band.indices)

    def spooled(spool: Spool, dtype: Any) -> BlockArray:
        return BlockArray(
            (len(spool),), np.dtype(dtype), FlatRows(spool, (len(spool),), origin).blocks(CHUNK_BYTES)
        )

    index = index if len(data) < 2**31 else np.int64
    parts = {"data": spooled(data, matrix.dtype), "indices": spooled(indices, index)}
    parts["indptr"] = spooled(pointers, index)
    small = {"format": b"csr", "shape": matrix.shape, "_is_array": True, **metadata.labels}
    arrays.write_npz(file, parts | {name: BlockArray.of(np.array(value)) for name, value in small.items()})


def _market(file: IO[bytes], matrix: SparseBands, metadata: Metadata) -> None:
    file.write(f"%%MatrixMarket matrix coordinate {arrays.market_field(matrix.dtype)} general\n".encode())
    file.write(f"{matrix.shape[0]} {matrix.shape[1]} ".encode())
    place, count = file.tell(), 0
    file.write(b" " * 19 + b"\n")  # for the number of entries, which shows only at the end
    for entries in _in_pieces(matrix):
        file.write(arrays.market_lines(entries))
        count += entries.nnz
    file.seek(place)
    file.write(b"%19d" % count)
    file.seek(0, io.SEEK_END)


def _in_pieces(matrix: SparseBands) -> Iterator[Any]:
    from scipy.sparse import coo_array

    start = 0
    for band in matrix.bands:
        entries = band.tocoo()
        for first in range(0, band.nnz, _TEXT_ENTRIES):
            part = slice(first, first + _TEXT_ENTRIES)
            places = entries.row[part] + np.int64(start), entries.col[part]
            yield coo_array((arrays.widened(entries.data[part]), places), matrix.shape)
        start += band.shape[0]


def _mat(file: IO[bytes], matrix: SparseBands, metadata: Metadata) -> None:
    """MATLAB stores columns, so the matrix is held whole."""
    from scipy.sparse import csr_array, vstack

    whole = vstack(list(matrix.bands) or [csr_array(matrix.shape, dtype=matrix.dtype)], format="csc")
    matlab.write_mat(file, metadata.labels)
    matlab.write_sparse(file, "A", whole)


SPARSE_WRITERS: dict[str, Callable[[IO[bytes], SparseBands, Metadata], None]] = {
    ".npz": _npz,
    ".mtx": _market,
    ".mat": _mat,
}
