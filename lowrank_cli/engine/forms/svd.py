"""The truncated singular value decomposition, which of a centred matrix is a PCA."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from lowrank_cli.engine.forms.base import Form, array
from lowrank_cli.engine.kernels import adjoint, as_double, squared_norm
from lowrank_cli.engine.operators.entries import check_form, in_double, largest_entry
from lowrank_cli.engine.operators.moments import column_counts
from lowrank_cli.errors import InputError
from lowrank_cli.runtime.chunks import chunk_slices, row_chunks
from lowrank_cli.runtime.types import Array, Block

# A residual below this share of the squared norm is formed, since a difference of norms would lose it.
_CANCELLATION = 1e-3


@dataclass(frozen=True, kw_only=True, eq=False)
class SVD(Form):
    """A ≈ U diag(s) Vt, with its columns times `scale` and plus `mean` if A was scaled and centred."""

    kind = "svd"
    diagonal = True

    U: Array = array("mk")
    s: Array = array("k")
    Vt: Array = array("kn")
    mean: Array | None = array("n", required=False)
    scale: Array | None = array("n", required=False)
    constant_columns: Array | None = array("z", required=False, indices="n")  # whose scale is taken as 1

    @classmethod
    def from_factors(cls, left: Array, s: Any, right: Array, **rest: Any) -> Self:
        return cls(U=left, s=s, Vt=right, **rest)

    def product(self) -> tuple[Array, Array]:
        right = as_double(self.s)[:, None] * self.Vt
        return self.U, right if self.scale is None else right * self.scale

    def transform(self, new_rows: Any) -> Array:
        """The scores of rows, dense or sparse, once they are centred and scaled as those of A were."""
        if np.ma.is_masked(new_rows):
            raise InputError("The rows have masked entries. Fill them in.")
        rows = new_rows if hasattr(new_rows, "tocsr") else np.asarray(new_rows)
        if rows.ndim == 1:
            return np.asarray(self.transform(rows.reshape(1, -1))[0])
        check_form(rows.shape, rows.dtype)
        if rows.shape[1] != self.shape[1]:
            raise InputError(f"The rows have {rows.shape[1]} columns, where {self.shape[1]} belong.")
        scores = []
        for span in row_chunks(rows) if isinstance(rows, np.ndarray) else [slice(0, None)]:
            block = in_double(rows[span] if isinstance(rows, np.ndarray) else rows)
            largest_entry(block, span.start)  # refuses NaN and infinity
            scores.append(self._scores(*self._standardised(block)))
        return np.vstack(scores)

    def project(self, block: Block) -> tuple[Array, float, float]:
        """The scores of finite rows, and the squared norms of their residual and of themselves, over σ₁²."""
        block, shift = self._standardised(block)
        scores, unit = self._scores(block, shift), float(self.s.max(initial=0)) or 1.0
        if shift is None:
            whole = squared_norm(block / unit)
        else:
            absent = block.shape[0] - column_counts(block)
            parts = block.data - shift[block.indices], np.sqrt(absent) * shift
            whole = sum(squared_norm(part / unit) for part in parts)
        if (residual := whole - squared_norm(scores / unit)) < _CANCELLATION * whole:
            residual = 0.0
            for span in chunk_slices(*block.shape):
                rows = block[span] if shift is None else block[span].toarray() - shift
                residual += squared_norm((rows - scores[span] @ adjoint(self._V)) / unit)
        return scores, residual, whole

    def _standardised(self, block: Block) -> tuple[Block, Array | None]:
        """A sparse block stays sparse, and comes with what is still to be taken off each row."""
        mean = np.zeros(self.shape[1]) if self.mean is None else self.mean
        if isinstance(block, np.ndarray):
            return (block - mean) * self._weights, None
        values = block.data * self._weights[block.indices]
        return type(block)((values, block.indices, block.indptr), shape=block.shape), mean * self._weights

    def _scores(self, block: Block, shift: Array | None) -> Array:
        return np.asarray(block @ self._V - (0 if shift is None else shift @ self._V))

    @cached_property
    def _weights(self) -> Array:
        used = np.ones(self.shape[1], bool)
        used[self.gaps.columns if self.gaps else []] = False
        return np.divide(1.0, 1.0 if self.scale is None else self.scale, out=np.zeros(len(used)), where=used)

    @cached_property
    def _V(self) -> Array:
        return np.ascontiguousarray(adjoint(as_double(self.Vt)))

    def components(self) -> dict[str, list[Any]]:
        values = {"singular_values": self.s}
        if self.mean is not None:
            values["explained_variance"] = self.explained_variance
            values["explained_variance_ratio"] = self.explained_variance_ratio
        if self.constant_columns is not None:
            values["constant_columns"] = self.constant_columns
        return {
            name: [x if math.isfinite(x) else None for x in each.tolist()] for name, each in values.items()
        }

    @property
    def offset(self) -> Array | None:
        return self.mean

    @property
    def explained_variance(self) -> Array:
        """The sample variance along each component."""
        observations = len(self.U) - (len(self.gaps.rows) if self.gaps else 0)
        with np.errstate(over="ignore"):
            variances: Array = self.s.astype(float) ** 2 / max(1, observations - 1)
        return variances

    @property
    def explained_variance_ratio(self) -> Array:
        """Each component's share of the whole variance."""
        shares: Array = (self.s.astype(float) / (self.s.max(initial=0) or 1)) ** 2
        return shares * (1 - self.error**2) / float(shares.sum() or 1)
