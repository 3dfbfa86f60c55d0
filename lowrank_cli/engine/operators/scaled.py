"""Columns divided by their standard deviations, for every kind of storage. Dense entries stay as they are."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lowrank_cli.engine.kernels import eps, squared_norm, with_precision
from lowrank_cli.engine.memory import row_chunks
from lowrank_cli.engine.operators import centred
from lowrank_cli.engine.operators.base import ALL, Context, Operator
from lowrank_cli.engine.operators.dense import Dense
from lowrank_cli.engine.operators.entries import in_double, largest_entry, rescaling_for
from lowrank_cli.engine.types import Array, Block
from lowrank_cli.errors import InputError

_RUN = 256  # rows summed one after another, as `Operator.longest_sum` allows


class Scaled(Operator):
    """base diag(weights). Each column rounds at its own size, so the weights cost no accuracy."""

    def __init__(self, base: Operator, weights: Array, context: Context) -> None:
        super().__init__(base.shape, base.dtype, context)
        self.base, self.weights, self.matrix_free = base, weights, base.matrix_free

    def _times(self, X: Array) -> Array:
        return self.base._times((X * self.weights[:, None]).astype(X.dtype, copy=False))

    def _project(self, Y: Array) -> Array:
        B = self.base._project(Y)
        B *= self.weights
        return B

    def part(self, rows: slice, columns: slice) -> Array:
        return self.base.part(rows, columns) * self.weights[columns]

    @property
    def rounding(self) -> float:
        return 2 * self.base.rounding  # the norm comes of the columns' sums of squares, which round as much


@dataclass(frozen=True)
class Moments:
    """Of each column's deviations from `origin`, which lies near the mean so that little cancels."""

    origin: Array
    rows: int
    sums: Array
    norms: Array

    @classmethod
    def of(cls, block: Block, origin: Array | None = None, first_row: int = 0) -> "Moments":
        with np.errstate(all="ignore"):
            origin = centred.column_means(block) if origin is None else origin
            sums, squares = _sums(block, origin)
            if not np.isfinite(squares).all():
                largest_entry(block, first_row)  # reports the entry at fault
            norms = np.sqrt(squares)
            for lost, factor in ((squares < 1e-280, 2.0**600), (squares == np.inf, 2.0**-600)):
                if lost.any():
                    norms[lost] = np.sqrt(_sums(block, origin, np.flatnonzero(lost), factor)[1]) / factor
        return cls(origin, block.shape[0], sums, norms)

    def __add__(self, other: "Moments") -> "Moments":
        norms = np.hypot(self.norms, other.norms)
        return Moments(self.origin, self.rows + other.rows, self.sums + other.sums, norms)

    def scaling(self, center: bool) -> "Scaling":
        if not ((self.norms == 0) | ((self.norms > 1e-290) & (self.norms < 1e290))).all():
            raise InputError("A column's entries are too large or too small to scale. Rescale the matrix.")
        mean, unit = self.origin + self.sums / self.rows, np.where(self.norms, self.norms, 1)
        rest = (mean - self.origin) / unit
        left = 1 + (rest.conj() * (self.rows * rest - 2 * self.sums / unit)).real  # of the sum of squares
        deviations = self.norms * np.sqrt(left.clip(min=0) / max(1, self.rows - 1))
        scale, varies = np.where(deviations, deviations, 1), deviations > 0
        # A constant column is left as it is, and so is exactly zero once centred.
        rescaling = 1.0 if center else rescaling_for(float(np.maximum(np.abs(mean) / scale, varies).max()))
        weights = (varies if center else rescaling) / scale
        spread = (self.rows - 1) * int(varies.sum()) * rescaling**2
        raw = spread + self.rows * squared_norm(mean * weights)
        cancellation = float(np.mean(1 / left[varies])) if varies.any() else 1.0
        norm, constant = spread if center else raw, np.flatnonzero(~varies)
        return Scaling(mean if center else None, scale, constant, rescaling, weights, norm, raw, cancellation)


@dataclass(frozen=True)
class Scaling:
    """A = (the user's matrix − 1 meanᵀ) diag(weights)."""

    mean: Array | None
    scale: Array
    constant: Array  # the positions of such columns
    rescaling: float
    weights: Array
    squared_norm: float
    uncentred_squared_norm: float
    cancellation: float  # in the sums of squares

    def record(self, context: Context) -> Context:
        context.mean, context.rescaling = self.mean, self.rescaling
        context.scale, context.constant = self.scale, self.constant
        return context

    @property
    def provisional_weights(self) -> Array:
        """If these are only the first rows, a column that has not varied yet may be expected to, a little."""
        weights = self.weights.copy()
        if self.mean is not None:
            weights[self.constant] = weights.max() or 1
        return weights

    def less_mean(self, A: Operator, mean: Array, context: Context) -> Operator:
        """With the cancellation that there will be once it is scaled. It has no norm until then."""
        cancellation = 2 * math.sqrt(self.uncentred_squared_norm / (self.squared_norm or math.inf))
        return centred.Centred(A, mean, math.nan, cancellation, context)


def assemble(matrix: Block, shift: Array | None, weights: Array, context: Context) -> Operator:
    """(matrix − 1 shiftᵀ) diag(weights). Only a sparse matrix has a shift."""
    if not isinstance(matrix, np.ndarray):
        values = weights.astype(matrix.dtype)[matrix.indices]
        values *= matrix.data
        matrix = type(matrix)((values, matrix.indices, matrix.indptr), shape=matrix.shape)
    elif _in_range(weights, matrix.dtype):
        return Scaled(Dense(matrix, context), weights, context)
    else:
        matrix = matrix * weights
    A = centred.assemble(matrix, None if shift is None else shift * weights, replace(context, rescaling=1.0))
    A.context = context  # the weights hold its rescaling
    return A


def in_memory(matrix: Block, center: bool, tol: float | None, overwrite: bool, context: Context) -> Operator:
    scaling = Moments.of(matrix).scaling(center)
    context, mean, weights, shift = scaling.record(context), scaling.mean, scaling.weights, None
    if not (_in_range(weights, matrix.dtype) and 2.0**-16 < scaling.squared_norm < 2.0**50):
        matrix = in_double(matrix)
    dense = isinstance(matrix, np.ndarray)
    overwrite = overwrite and dense and matrix.flags.writeable
    # As in `precision.may_centre_implicitly`: five digits to spare, and only one lost.
    spare = (tol or 1) > 1e5 * eps(
        matrix.dtype
    ) and scaling.uncentred_squared_norm < 100 * scaling.squared_norm
    if mean is not None and dense and not overwrite and spare and _in_range(weights, matrix.dtype):
        A: Operator = Scaled(scaling.less_mean(Dense(matrix, context), mean, context), weights, context)
    else:
        if mean is not None:
            matrix, shift = centred.subtract_means(matrix, mean, overwrite)
        A = assemble(matrix, shift, weights, context)
    if isinstance(A, Scaled):
        A.squared_norm = scaling.squared_norm
    return A


def scale(A: Operator, center: bool) -> Operator:
    """Any operator, scaled. Its entries are visited twice: for the means, and then about them."""
    (m, n), rescaling = A.shape, A.context.rescaling
    A._count_pass()
    origin = A.part(slice(1), ALL)[0].astype(with_precision(A.dtype, np.float64)) / rescaling
    for _ in range(2):
        A._count_pass()
        sums, norms = np.zeros_like(origin), np.zeros(n)
        for rows, columns in A._pieces():
            piece = Moments.of(A.part(rows, columns) / rescaling, origin[columns])
            sums[columns] += piece.sums
            norms[columns] = np.hypot(norms[columns], piece.norms)
        moments, origin = Moments(origin, m, sums, norms), origin + sums / m
    scaling = moments.scaling(center)
    context = scaling.record(replace(A.context))
    base = A if scaling.mean is None else scaling.less_mean(A, scaling.mean * rescaling, context)
    scaled = Scaled(base, scaling.weights / rescaling, context)
    scaled.squared_norm = scaling.squared_norm
    return scaled


def correct_sketch(
    G: Array, H: Array, omega: Array, used: Array, moments: Moments, center: bool, rereadable: bool
) -> bool:
    """Turn a sketch under the first block's means and weights, `used`, into one of A. It changes Ω.

    False if they were so far off that Ω would slight some columns, and the sketch must be taken again.
    """
    scaling = moments.scaling(center)
    with np.errstate(all="ignore"):
        ratios = np.where(scaling.weights, used / scaling.weights, 1.0)
    if not max(ratios.max(), 1) < (100 if rereadable else 1e8) * min(ratios.min(), 1):
        return False
    if scaling.mean is not None:
        rest = (scaling.mean - moments.origin) * used
        centred.centre_sketch(G, H, omega, rest, moments.sums * used, moments.rows)
    omega *= ratios[:, None]
    H /= ratios[:, None]
    return True


def _in_range(weights: Array, dtype: np.dtype[Any]) -> bool:
    """Whether products with the unscaled entries stay far from overflow and underflow."""
    limit = float(np.finfo(dtype).max) ** 0.25
    return bool(((weights == 0) | ((1 / limit < weights) & (weights < limit))).all())


def _sums(block: Block, origin: Array, columns: Any = ALL, factor: float = 1.0) -> tuple[Array, Array]:
    """Down each of these columns, of factor × (entry − origin) and of its squares, in double precision."""
    origin = origin[columns]
    sums, squares = np.zeros_like(origin), np.zeros(len(origin))
    if isinstance(block, np.ndarray):
        for rows, some in _tiles(block, len(origin)):
            piece = block[rows, some if columns is ALL else columns[some]] - origin[some]
            piece = piece if factor == 1 else piece * factor
            sums[some] += np.ones(len(piece)) @ piece
            squares[some] += np.einsum("ij,ij->j", piece.conj(), piece).real
        return sums, squares
    block, absent = block if columns is ALL else block[:, columns], np.full(len(origin), block.shape[0])
    for span in row_chunks(block.data, max_bytes=max(1 << 20, 4 * origin.nbytes)):
        at = block.indices[span].astype(np.intp)
        piece = (block.data[span] - origin[at]) * factor
        np.add.at(sums, at, piece)
        squares += np.bincount(at, (piece * piece.conj()).real, len(origin))
        absent -= np.bincount(at, minlength=len(origin))
    rest = np.where(absent, origin, 0) * factor
    return sums - absent * rest, squares + absent * np.abs(rest) ** 2


def _tiles(block: Array, width: int) -> Iterator[tuple[slice, slice]]:
    """Small enough to stay in cache, in either layout."""
    across = 512 if np.isfortran(block) else 1 << 16
    height = min(_RUN, max(1, (1 << 17) // min(width, across)))
    for start in range(0, len(block), height):
        for first in range(0, width, across):
            yield slice(start, start + height), slice(first, first + across)
