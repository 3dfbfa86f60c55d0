"""The rounding bounds on which the tolerance rests. None may be lowered for the sake of speed.

They are first order in eps, and take a rounding to be eps/4 on average: half its worst case.
"""

import math
from typing import Any

import numpy as np

from lowrank_cli.engine import vector
from lowrank_cli.engine.kernels import eps
from lowrank_cli.runtime.types import Array

# Cholesky QR that stretches a column by g leaves it orthonormal to g² eps. Beyond this g, it is repeated.
CHOLESKY_GROWTH = 4.0
# The share of the target that a measured ‖A − QB‖² must leave spare. Its entries have cancelled to tol of
# their size, so it is off by 2 (eps/4) / tol of itself: this much at the smallest tolerance, 1e-12.
CLEARANCE = 1e-4
BLAS_RUN = 384


def dense_sum(terms: int) -> float:
    """The most additions in a row. BLAS is taken to sum runs of 256 to 384 terms, and then the runs.

    The vector kernels make fewer.
    """
    return min(terms, BLAS_RUN) + terms / 256


def vector_sum(terms: int) -> float:
    return vector.RUN + vector.CHUNK / vector.RUN + terms / vector.CHUNK


def projection(dtype: Any, longest_sum: float) -> float:
    """The relative error of ‖QᴴA‖², where Theorem 3 counts only the final sum of squares.

    Q is orthonormal to g² eps. L equal terms all round one way, by eps/4 of partial sums that
    average half the total: L eps/8. Squaring doubles both.
    """
    return eps(dtype) * (2 * CHOLESKY_GROWTH**2 + longest_sum / 4)


def single_projection(longest_sum: float) -> float:
    """The same where Q is orthonormal in double precision, and it and A are rounded to single for the sum."""
    return eps(np.float32) * (2 + longest_sum / 4)


def output_rounding(dtype: Any, result_dtype: Any, squared_norm: float, E: float) -> float:
    """What finishing may add to a squared error E: (√E + δ)² − E, if it moves the product by δ.

    Rotations are orthonormal to g² eps, and rounding U, s and Vᴴ for output adds under 2 eps of its type.
    """
    delta = (CHOLESKY_GROWTH**2 * eps(dtype) + 2 * eps(result_dtype)) * math.sqrt(squared_norm)
    return delta * (2 * math.sqrt(E) + delta)


def gram(size: int) -> float:
    """The error of a sum of a Gram matrix's eigenvalues, as a share of the trace.

    By Weyl's inequality each moves by the solver's backward error, eps of the trace. Forming the
    matrix is one more `projection`, within 256 eps for sums of up to 896 terms.
    """
    return (256 + size) * eps(float)


def gram_resolution(size: int) -> float:
    """The least relative error that the eigenvalues of a Gram matrix can tell from rounding."""
    return math.sqrt(30 * gram(size))


def product(dtype: Any, squared_norm: float) -> Any:
    """The error of A x for a unit vector x: eps of |A| |x|, which is at most ‖A‖."""
    return eps(dtype) * np.sqrt(squared_norm)


def sketch(unit: float, G_norms: Array) -> Array:
    """The errors of H's columns, where `unit` is that of one `product`.

    Four lie between Ω and a row of B: AΩ, AᴴG, and those with the old B in steps 12 and 16.
    """
    return 4 * unit * np.maximum(G_norms, unit)


def perturbed_rows(norms: Array, errors: Array) -> float:
    """The error of Σ‖b‖², where ‖b + e‖² − ‖b‖² = 2 Re⟨b, e⟩ + ‖e‖².

    The first terms have random signs, and add in squares. ‖e‖² counts twice, as it joins the residual too.
    """
    return 2 * float(np.linalg.norm(norms * errors)) + 2 * float(np.square(errors).sum())
