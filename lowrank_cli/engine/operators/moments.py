"""The mean and the spread of each column, in double precision, and as a rule from one look at the entries."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_cli.engine import vector
from lowrank_cli.engine.kernels import as_double, with_precision
from lowrank_cli.engine.operators.base import ALL, Operator
from lowrank_cli.engine.operators.entries import largest_entry
from lowrank_cli.runtime.chunks import row_chunks
from lowrank_cli.runtime.threads import in_parallel, shares_of
from lowrank_cli.runtime.types import Array, Block

_RUN = 256  # rows summed one after another, as `bounds.dense_sum` allows
_FIRST_ROWS = 256  # whose means stand in for the true ones


@dataclass(frozen=True)
class Moments:
    """Of each column's deviations from `origin`, which lies near the mean so that little cancels."""

    origin: Array
    rows: int
    sums: Array
    norms: Array

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, block: Block, origin: Array | None = None, first_row: int = 0) -> "Moments":
        if origin is None:
            guess = cls.of(block, column_means(block[:_FIRST_ROWS]), first_row)
            if not np.isfinite(guess.mean).all():  # a sum has overflowed
                return cls.of(block, column_means(block))
            return guess if (guess.kept > 0.5).all() else cls.of(block, guess.mean)
        sums, squares = _sums(block, origin)
        if not np.isfinite(squares).all():
            largest_entry(block, first_row)  # reports the entry at fault
        norms = np.sqrt(squares)
        for lost, factor in ((squares < 1e-280, 2.0**600), (squares == np.inf, 2.0**-600)):
            if lost.any() and block.dtype.itemsize > 4:  # narrower entries are in range, even squared
                norms[lost] = np.sqrt(_sums(block, origin, np.flatnonzero(lost), factor)[1]) / factor
        return cls(origin, block.shape[0], sums, norms)

    @classmethod
    def of_operator(cls, A: Operator) -> "Moments":
        """Of the user's matrix, visited twice: about its first row, and then about the means."""
        (m, n), rescaling = A.shape, A.context.rescaling
        A._count_pass()
        origin = as_double(A.part(slice(1), ALL)[0]) / rescaling
        for _ in range(2):
            A._count_pass()
            sums, norms = np.zeros_like(origin), np.zeros(n)
            for rows, columns in A._pieces():
                piece = cls.of(A.part(rows, columns) / rescaling, origin[columns])
                sums[columns] += piece.sums
                norms[columns] = np.hypot(norms[columns], piece.norms)
            moments, origin = cls(origin, m, sums, norms), origin + sums / m
        return moments

    def __add__(self, other: "Moments") -> "Moments":
        norms = np.hypot(self.norms, other.norms)
        return Moments(self.origin, self.rows + other.rows, self.sums + other.sums, norms)

    @property
    def mean(self) -> Array:
        return self.origin + self.sums / self.rows

    @property
    def kept(self) -> Array:
        """The share of each sum of squares that is left about `mean`, as it is rounded."""
        unit = np.where(self.norms, self.norms, 1)
        rest = (self.mean - self.origin) / unit
        return np.asarray(1 + (rest.conj() * (self.rows * rest - 2 * self.sums / unit)).real)

    @property
    def centred_norms(self) -> Array:
        return np.asarray(self.norms * np.sqrt(self.kept.clip(min=0)))


def column_means(matrix: Block) -> Array:
    """Refined once, so that a constant column's mean is that constant."""
    m = matrix.shape[0]
    weights = np.full(m, 1 / m)  # divided first, since a sum might overflow
    if isinstance(matrix, np.ndarray):
        first = sum(weights[rows] @ matrix[rows] for rows in row_chunks(matrix))
        return np.asarray(first + sum(weights[rows] @ (matrix[rows] - first) for rows in row_chunks(matrix)))
    first = weights @ matrix
    deviations = type(matrix)(
        (matrix.data - first[matrix.indices], matrix.indices, matrix.indptr), matrix.shape
    )
    return np.asarray(first + (weights @ deviations - (m - column_counts(matrix)) / m * first))


def centred_squared_norm(matrix: Block, shift: Array) -> float:
    """Summed from the centred entries: ‖A‖² − m‖μ‖² cancels when the means dwarf the spread."""
    return float(_sums(matrix, shift)[1].sum())


def column_counts(matrix: Block) -> Array:
    """How many entries each column of a CSR matrix stores."""
    if vector.reads_sparse(matrix):
        return _sparse_sums(matrix, np.zeros(matrix.shape[1]))[2]  # type: ignore[no-any-return]
    return np.bincount(matrix.indices, minlength=matrix.shape[1])


def _sums(block: Block, origin: Array, columns: Any = ALL, factor: float = 1.0) -> tuple[Array, Array]:
    """Down each of these columns, of factor × (entry − origin) and of its squares."""
    origin = origin[columns].astype(with_precision(origin.dtype, np.float64))
    sums, squares = np.zeros_like(origin), np.zeros(len(origin))
    by_vectors = vector.reads(block) and columns is ALL
    if isinstance(block, np.ndarray):
        if by_vectors and block.flags.c_contiguous:
            sums, squares = _dense_sums(block, origin)
            return sums, squares
        for rows, some in _tiles(block, len(origin)):
            piece = block[rows, some if columns is ALL else columns[some]] - origin[some]
            piece = piece if factor == 1 else piece * factor
            sums[some] += np.ones(len(piece)) @ piece
            squares[some] += np.einsum("ij,ij->j", piece.conj(), piece).real
        return sums, squares
    if by_vectors and vector.reads_sparse(block):
        sums, squares, counts = _sparse_sums(block, origin)
    else:
        block, counts = block if columns is ALL else block[:, columns], np.zeros(len(origin))
        for span in row_chunks(block.data, max_bytes=max(1 << 20, 4 * origin.nbytes)):
            at = block.indices[span].astype(np.intp)
            piece = (block.data[span] - origin[at]) * factor
            np.add.at(sums, at, piece)
            squares += np.bincount(at, (piece * piece.conj()).real, len(origin))
            counts += np.bincount(at, minlength=len(origin))
    absent = block.shape[0] - counts
    rest = np.where(absent, origin, 0) * factor
    return sums - absent * rest, squares + absent * np.abs(rest) ** 2


def _dense_sums(block: Array, origin: Array) -> Any:
    from lowrank_cli.engine.vector.columns import dense_sums

    shares = shares_of(len(block), 32 * block.size)
    return sum(in_parallel(lambda rows: dense_sums(block[rows], origin, _RUN), shares))


def _sparse_sums(block: Block, origin: Array) -> Any:
    from lowrank_cli.engine.vector.columns import sparse_sums

    shares = shares_of(block.nnz, 100 * (block.nnz - 8 * len(origin)))
    return sum(in_parallel(lambda entries: sparse_sums(block, entries, origin), shares))


def _tiles(block: Array, width: int) -> Iterator[tuple[slice, slice]]:
    """Small enough to stay in cache, in either layout."""
    across = 512 if np.isfortran(block) else 1 << 16
    height = min(_RUN, max(1, (1 << 17) // min(width, across)))
    for start in range(0, len(block), height):
        for first in range(0, width, across):
            yield slice(start, start + height), slice(first, first + across)
