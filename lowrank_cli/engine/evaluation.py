"""The error of given factors, found without the indicator and without assuming anything of them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lowrank_cli.engine import tuning
from lowrank_cli.engine.forms import Form
from lowrank_cli.engine.indicator import squared_errors
from lowrank_cli.engine.kernels import adjoint, as_double, inner
from lowrank_cli.engine.methods.exact import singular_pairs
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.operators.build import as_operator
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import InputError, LowrankError
from lowrank_cli.runtime.chunks import row_chunks
from lowrank_cli.runtime.scratch import tall_array
from lowrank_cli.runtime.threads import limit_threads, sharing_products
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import format_size


@dataclass(frozen=True)
class Evaluation:
    rank: int
    error: float
    orthogonality: float | None  # max |QᴴQ − I|
    errors: Array | None  # of the leading rows alone, at each rank from 0 up
    optimal_errors: Array | None  # the same for the truncated SVD


def evaluate_factors(
    matrix: Any,
    form: Form,
    tol: float | None,
    options: Options,
    watcher: Watcher,
    *,
    optimal: bool = False,
    curve: bool = False,
) -> Evaluation:
    """Overwrites a dense matrix. Factors are judged against the matrix's true means and scales."""
    options = replace(
        options, dtype="float64", center=form.offset is not None, scale="scale" in form.arrays()
    )
    Q, B = form.product()
    with limit_threads(options.threads), sharing_products():
        A = as_operator(matrix, options, watcher, overwrite_a=True)
        norm = A.squared_norm  # a streamed matrix has its final shape and mean only after this
        if A.shape != (len(Q), B.shape[1]):
            raise InputError(
                f"The matrix is {A.shape[0]} × {A.shape[1]}, but the factors make {len(Q)} × {B.shape[1]}. "
                "Give the input that they were made from."
            )
        rank, mean, scale = len(B), A.context.mean, A.context.scale
        weights = A.context.rescaling / (1 if scale is None else scale)
        B = B if np.all(weights == 1) else B * weights
        if mean is not None and (offset := (form.offset - mean) * weights).any():
            Q, B = _with_ones(Q, A), np.vstack([B, offset])
        E = squared_error(A, Q, B, tol, gram := _gram(Q))
        return Evaluation(
            rank,
            math.sqrt(E / norm) if norm else math.inf if E else 0.0,
            float(np.abs(gram[:rank, :rank] - np.eye(rank)).max(initial=0)) if form.orthonormal else None,
            np.sqrt(squared_errors(E, form.energies(B[:rank])) / (norm or 1)) if curve else None,
            np.sqrt(squared_errors(0.0, _spectrum(A)) / (norm or 1)) if optimal else None,
        )


def squared_error(A: Operator, Q: Array, B: Array, tol: float | None, gram: Array | None = None) -> float:
    """‖A − QB‖², sharp enough to be compared with the tolerance."""
    return _by_expansion(A, Q, B, _gram(Q) if gram is None else gram, tol) or A.squared_residual(Q, B)


def _gram(Q: Array) -> Array:
    return sum((inner(*[as_double(Q[rows])] * 2) for rows in row_chunks(Q)), np.zeros((Q.shape[1],) * 2))


def _with_ones(Q: Array, A: Operator) -> Array:
    wider = tall_array((len(Q), Q.shape[1] + 1), Q.dtype, A.context.workspace_bytes)
    for rows in row_chunks(wider, Q):
        wider[rows, :-1], wider[rows, -1] = Q[rows], 1
    return wider


def _by_expansion(A: Operator, Q: Array, B: Array, gram: Array, tol: float | None) -> float | None:
    """‖A‖² − 2 Re⟨QᴴA, B⟩ + ⟨QᴴQ, BBᴴ⟩ for a large sparse A, unless rounding could matter."""
    if A.nonzeros is None or 2 * math.prod(A.shape) * len(B) < tuning.CHEAP_RESIDUAL_FLOPS:
        return None
    if np.iscomplexobj(Q) != (A.dtype.kind == "c"):
        return None
    blocks = [slice(start, start + 128) for start in range(0, len(B), 128)]
    cross = sum(np.vecdot(A.project(as_double(Q[:, block])), B[block]).real.sum() for block in blocks)
    square = np.vdot(gram, B @ adjoint(B)).real
    E = float(A.squared_norm - 2 * cross + square)
    error_bound = 2 * A.rounding * (A.squared_norm + square)
    decisive = tol is None or abs(E - tol**2 * A.squared_norm) > error_bound
    return E if decisive and 1000 * error_bound < E else None


def _spectrum(A: Operator) -> Array:
    needed = 8 * min(A.shape) ** 2 * A.dtype.itemsize
    if A.streamed or needed > A.context.workspace_bytes:
        raise LowrankError(
            f"--optimal takes a full SVD, which needs the matrix in memory and {format_size(needed)} more. "
            "Raise --memory, or drop --optimal."
        )
    return singular_pairs(A)[0]
