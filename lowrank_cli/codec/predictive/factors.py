"""A few singular vectors, taken out of an array so that only the rest has to be predicted."""

import math
from typing import NamedTuple, Self

import numpy as np

from lowrank_cli.codec.array.sampling import scattered
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import Fields, numbers, string
from lowrank_cli.codec.predictive import integers
from lowrank_cli.codec.predictive.scales import read_real, real, shortened
from lowrank_cli.runtime.compiling import compiled
from lowrank_cli.runtime.lanes import load, store
from lowrank_cli.runtime.types import Array

MOST_RANK = 64
_LEAST_SIDE, _LEAST_SIZE = 32, 1 << 16
_LARGEST = 1e250  # of a weight, so that no sum overflows
_LANES = 32
_PROMISING = 0.4
_COARSENESS = 1.5  # of the rounding of a singular vector times its value, in steps of the grid
_TRIAL = 96  # rows and columns that the residual is judged on


class Factors(NamedTuple):
    """The array, unfolded after so many axes, is near Σ weights[k] left[k] right[k]ᵀ."""

    axes: int
    weights: Array
    left: Array  # integers, as are the next
    right: Array

    def product(self) -> Array:
        """Flat, and summed in a fixed order."""
        rank, width = self.right.shape
        right = np.zeros((rank, width + _LANES))
        right[:, :width] = self.right
        product = np.empty(self.left.shape[1] * width + _LANES)
        _multiply(np.ascontiguousarray(self.left.T * self.weights), right, product)
        return product[:-_LANES]

    def coded(self, shape: tuple[int, ...]) -> bytes:
        sides = (self.left, shape[: self.axes]), (self.right, shape[self.axes :])
        coded = (integers.encode(vectors.reshape(-1, *side), None, False) for vectors, side in sides)
        return numbers(self.axes, len(self.weights)) + b"".join(
            [*map(real, self.weights), *map(string, coded)]
        )

    @classmethod
    def read(cls, fields: Fields, shape: tuple[int, ...]) -> Self:
        axes = fields.number("a count of axes", range(1, len(shape)))
        sides = shape[:axes], shape[axes:]
        rank = fields.number("a rank", range(1, min(MOST_RANK, *map(math.prod, sides)) + 1))
        weights = np.array([read_real(fields) for _ in range(rank)])
        if np.abs(weights).max() > _LARGEST:
            raise Damaged("a weight is too large")
        left, right = (
            integers.decode(fields.string(), (rank, *side), None).reshape(rank, -1) for side in sides
        )
        return cls(axes, weights, left, right)


def find(values: Array, step: float) -> Factors | None:
    """By a randomized SVD, but only if a small submatrix is nearly of low rank."""
    splits = [axes for axes in {1, values.ndim - 1} if values.size >= _LEAST_SIZE and 0 < axes < values.ndim]
    matrices = [(axes, values.reshape(math.prod(values.shape[:axes]), -1)) for axes in splits]
    tails = [(_tail(A, step), axes, A) for axes, A in matrices if min(A.shape) >= _LEAST_SIDE]
    tail, axes, A = min(tails, key=lambda each: each[:2], default=(1, 0, values))
    if not tail < _PROMISING:
        return None
    A = np.divide(A, step, dtype=float)
    if not np.abs(A).max() < 1e12:
        return None
    sketch = _orthonormal(A[scattered(np.arange(len(A)), MOST_RANK * 5 // 8)])
    Q = _orthonormal(sketch @ A.T)
    B = Q @ A
    squares, rotation = np.linalg.eigh(B @ B.T)
    kept = np.flatnonzero(squares > sum(A.shape) / 8)[::-1]
    sigma = np.sqrt(squares[kept])
    U, V = rotation.T[kept] @ Q, rotation.T[kept] @ B / sigma[:, None]
    if not (rank := _best_rank(A, U, sigma, V)):
        return None
    weights = np.array([shortened(_COARSENESS**2 / each * step, 6) for each in sigma[:rank]])
    if not (weights.min() > 0 and weights.max() < _LARGEST):
        return None
    lengths = np.sqrt(sigma[:rank] * step / weights)[:, None]
    return Factors(axes, weights, *(np.rint(side[:rank] * lengths).astype(np.int64) for side in (U, V)))


def _spread(shape: tuple[int, ...], size: int) -> tuple[Array, Array]:
    rows = scattered(np.arange(shape[0] - 1), size)
    return rows[:, None], scattered(np.arange(shape[1] - 1), 2 * size)


def _tail(A: Array, step: float) -> float:
    """What a rank of 14 leaves of a submatrix, relative to what rounding and differences leave."""
    (i, j), width = _spread(A.shape, 40), A.shape[1]
    near = A.take(np.add.outer([0, 1, width, width + 1], i * width + j)) / np.float64(step)
    own, changes = near[0], near[1:] - near[0]
    changes[2] -= changes[0] + changes[1]
    changes *= near.all(axis=0)  # free entries are 0, and the predictor pays nothing for a step to one
    if not np.isfinite(sketch := own @ own[::3].T).all() or np.count_nonzero(changes[0]) < own.size / 2:
        return math.inf
    leading = np.linalg.qr(sketch)[0]
    local = np.abs(changes).sum(axis=(1, 2)).min() + 0.01 * own.size
    return float(np.abs(own - leading @ (leading.T @ own)).sum() / local)


def _orthonormal(rows: Array) -> Array:
    """Rows that span these, but for directions that their Gram matrix is too coarse to show."""
    squares, vectors = np.linalg.eigh(rows @ rows.T)
    kept = squares > 1e-14 * squares.max(initial=0)
    basis: Array = (vectors[:, kept] / np.sqrt(squares[kept])).T @ rows
    return basis


def _best_rank(A: Array, U: Array, sigma: Array, V: Array) -> int:
    """By rough counts of the bits of the factors, and of a submatrix of what they leave."""
    i, j = _spread(A.shape, _TRIAL)
    residual, costs = A[i, j], [math.inf]
    each = sum(side * np.log2(1 + (3 * sigma / _COARSENESS) ** 2 / side) / 2 for side in A.shape)
    for left, right, spent in zip(U[:, i] * sigma[:, None, None], V[:, j], np.cumsum(each), strict=True):
        residual -= left * right
        sizes = np.abs(residual)
        costs.append(spent + A.size / sizes.size * (np.log2(sizes[sizes > 0.5]) + 3.5).sum())
    return int(np.argmin(costs))


@compiled(allocates=False)
def _multiply(left: Array, right: Array, product: Array) -> None:
    """Each row spills into the next, which then overwrites that."""
    width = right.shape[1] - _LANES
    for row in range(len(left)):
        for start in range(0, width, _LANES):
            total = load(right, start, _LANES) * left[row, 0]
            for k in range(1, len(right)):
                total = total + load(right, k * right.shape[1] + start, _LANES) * left[row, k]
            store(product, row * width + start, total)
