"""Columns divided by their standard deviations, for every kind of storage. Dense entries stay as they are."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lowrank_cli.engine.kernels import eps, squared_norm
from lowrank_cli.engine.operators import centred
from lowrank_cli.engine.operators.base import Context, Operator
from lowrank_cli.engine.operators.dense import Dense
from lowrank_cli.engine.operators.entries import rescaling_for
from lowrank_cli.engine.operators.moments import Moments
from lowrank_cli.errors import InputError
from lowrank_cli.runtime.types import Array, Block

# How far the provisional weights may be off, one column against another, before a sketch is taken again.
_WEIGHT_RATIO, _ONE_PASS_WEIGHT_RATIO = 100, 1e8
# By the bits of a float: the spread, in eps of a column's mean, that is only rounding. In double precision
# it is the last of the 15 digits that R and spreadsheets write.
_ROUNDING_SPREAD = {16: 0.5, 32: 4.0, 64: 64.0}


class Scaled(Operator):
    """base diag(weights). Each column rounds at its own size, so the weights cost no accuracy."""

    def __init__(self, base: Operator, weights: Array, context: Context) -> None:
        super().__init__(base.shape, base.dtype, context)
        self.base, self.weights = base, weights
        self.nonzeros, self.matrix_free = base.nonzeros, base.matrix_free

    def _times(self, X: Array) -> Array:
        return self.base._times((X * self.weights[:, None]).astype(X.dtype, copy=False))

    def _project(self, Y: Array) -> Array:
        B = self.base._project(Y)
        B *= self.weights
        return B

    def part(self, rows: slice, columns: slice) -> Array:
        return self.base.part(rows, columns) * self.weights[columns]

    def gram(self, single: bool = False) -> Array:
        if self.shape[0] <= self.shape[1] or self.matrix_free:
            return super().gram()
        return np.asarray(self.weights[:, None] * self.base.gram(single) * self.weights)

    @property
    def narrows(self) -> bool:
        return self.base.narrows and in_range(self.weights, np.dtype(np.float32))

    @property
    def rounding(self) -> float:
        return 2 * self.base.rounding  # the norm comes of the columns' sums of squares, which round as much


@dataclass(frozen=True)
class Scaling:
    """A = (the user's matrix − 1 meanᵀ) diag(weights), for entries in memory, streamed or behind products."""

    mean: Array | None
    scale: Array
    constant: Array  # the positions of such columns
    rescaling: float
    weights: Array
    squared_norm: float
    uncentred_squared_norm: float
    cancellation: float  # in the sums of squares
    noise: Array  # the norm about its mean of each column that is constant but for rounding; else 0
    stored: np.dtype[Any]

    @classmethod
    def of(cls, moments: Moments, center: bool, stored: np.dtype[Any]) -> "Scaling":
        norms, rows = moments.norms, moments.rows
        if not ((norms == 0) | ((norms > 1e-290) & (norms < 1e290))).all():
            raise InputError("A column's entries are too large or too small to scale. Rescale the matrix.")
        mean, deviations = moments.mean, moments.centred_norms / math.sqrt(max(1, rows - 1))
        varies = deviations > _rounding(stored) * np.abs(mean)
        scale, noise = np.where(varies, deviations, 1), np.where(varies, 0, moments.centred_norms)
        # A constant column is left as it is, or has no weight once it is centred.
        rescaling = 1.0 if center else rescaling_for(float(np.maximum(np.abs(mean) / scale, varies).max()))
        weights = (varies if center else rescaling) / scale
        spread = (rows - 1) * int(varies.sum()) * rescaling**2
        raw = spread + rows * squared_norm(mean * weights) + squared_norm(noise * weights)
        cancellation = float(np.mean(1 / moments.kept[varies])) if varies.any() else 1.0
        norm, constant = spread if center else raw, np.flatnonzero(~varies)
        shift = mean if center else None
        return cls(shift, scale, constant, rescaling, weights, norm, raw, cancellation, noise, stored)

    def record(self, context: Context) -> Context:
        context.mean, context.rescaling = self.mean, self.rescaling
        context.scale, context.constant = self.scale, self.constant
        return context

    def provisional(self, origin: Array) -> "Scaling":
        """For the rows after these. A column that has not varied yet may be expected to, a little."""
        if self.mean is None:
            return self
        weights = self.weights.copy()
        weights[self.constant] = np.where(self.noise[self.constant], 0, weights.max() or 1)
        return replace(self, mean=origin, weights=weights)

    def around(self, A: Operator, context: Context, rescaling: float = 1.0) -> Operator:
        """Centre and weight the products of A, which is the user's matrix × `rescaling`."""
        if self.mean is not None:
            cancellation = centred.cancellation_of(self.uncentred_squared_norm, self.squared_norm)
            A = centred.Centred(A, self.mean * rescaling, math.nan, cancellation, context)
        return Scaled(A, self.weights / rescaling, context)

    def applied(
        self, block: Block, context: Context, dtype: np.dtype[Any], overwrite: bool = False
    ) -> tuple[Operator, Block]:
        """Centre the entries of some rows, or all, and weight them. Also returns the centred entries."""
        weights, shift = self.weights, None
        if self.mean is not None:
            block, shift = centred.subtract_means(block, self.mean, dtype, overwrite)
        if not isinstance(block, np.ndarray):
            values = weights.astype(dtype)[block.indices]
            values *= block.data
            weighted = type(block)((values, block.indices, block.indptr), shape=block.shape)
        elif in_range(weights, dtype):
            return Scaled(Dense(block, context, dtype), weights, context), block
        else:
            weighted = block * weights
        shift = None if shift is None else shift * weights
        A = centred.assemble(weighted, shift, replace(context, rescaling=1.0))
        A.context = context  # the weights hold its rescaling
        return A, block

    def correct(self, G: Array, H: Array, omega: Array, moments: Moments, rereadable: bool) -> bool:
        """Turn a sketch under this provisional scaling into one of A, whose moments these are. It changes Ω.

        False if the weights were so far off that Ω would slight some columns, and must be applied again.
        """
        true, used = Scaling.of(moments, self.mean is not None, self.stored), self.weights
        with np.errstate(all="ignore"):
            ratios = np.where(true.weights, used / true.weights, 1.0)
        limit = _WEIGHT_RATIO if rereadable else _ONE_PASS_WEIGHT_RATIO
        if not max(ratios.max(), 1) < limit * min(ratios.min(), 1):
            return False
        if true.mean is not None:
            if squared_norm(true.noise * used) > eps(float) ** 2 * true.squared_norm:
                return False  # the sketch holds rounding noise that was to have no weight
            rest = (true.mean - moments.origin) * used
            centred.centre_sketch(G, H, omega, rest, moments.sums * used, moments.rows)
        omega *= ratios[:, None]
        H /= ratios[:, None]
        return True


def scale(A: Operator, center: bool) -> Operator:
    scaling = Scaling.of(Moments.of_operator(A), center, A.context.stored_dtype)
    scaled = scaling.around(A, scaling.record(replace(A.context)), A.context.rescaling)
    scaled.squared_norm = scaling.squared_norm
    return scaled


def _rounding(stored: np.dtype[Any]) -> float:
    """The relative spread that rounding gives to a constant, such as a sum of shares. Integers have none."""
    return _ROUNDING_SPREAD.get(np.finfo(stored).bits, 0) * eps(stored) if stored.kind in "fc" else 0.0


def in_range(weights: Array, dtype: np.dtype[Any]) -> bool:
    """Whether products with the unscaled entries stay far from overflow and underflow."""
    limit = float(np.finfo(dtype).max) ** 0.25
    return bool(((weights == 0) | ((1 / limit < weights) & (weights < limit))).all())
