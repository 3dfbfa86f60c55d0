"""Every choice between single and double precision: for the arithmetic, for samples and for the result."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lowrank_cli.engine import bounds, tuning, vector
from lowrank_cli.engine.kernels import eps, with_precision
from lowrank_cli.engine.methods.table import METHODS
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.operators.views import Single
from lowrank_cli.engine.options import SMALLEST_FLOAT32_TOL, Options
from lowrank_cli.errors import InputError
from lowrank_cli.runtime.types import Array

# The smallest relative error worked for in float32: with A itself, and with AᴴA, which halves the digits.
_SINGLE_TOL, _SINGLE_SQUARED_TOL = 1e-4, 0.05


def is_single(A: Operator) -> bool:
    return np.finfo(A.dtype).bits == 32


def _tolerates(tol: float, options: Options, A: Operator | None = None) -> bool:
    """Whether so large a relative error is known to be allowed. At a fixed rank, none is."""
    return not (options.rank or options.criterion.finer_than(tol, A))


def computes_in_single(matrix: Array, options: Options) -> bool:
    """Whether dense float32 input can stay so in the arithmetic."""
    if matrix.dtype not in (np.float32, np.complex64) or options.dtype == "float64":
        return False
    if METHODS[options.method].squares:
        return _tolerates(_SINGLE_SQUARED_TOL, options)
    return not options.criterion.finer_than(_SINGLE_TOL)


def in_single_range(squared_norm: float) -> bool:
    """Whether a Gram matrix of AᴴAΩ, which holds the fourth power of the norm, fits in float32."""
    return 2.0**-16 < squared_norm < 2.0**50


def for_power_steps(A: Operator, options: Options) -> Operator:
    """A, or a multiple of it in float32 if that finds Q's directions as well, and sooner."""
    least = _SINGLE_TOL if A.nonzeros is None else _SINGLE_SQUARED_TOL
    return (options.trim and _tolerates(least, options, A) and _single(A)) or A


def for_lanczos(A: Operator, options: Options) -> Single | None:
    """For a dense A ω, until rounding hides a direction. That shows as a deflation."""
    loose = options.trim and _tolerates(SMALLEST_FLOAT32_TOL, options, A)
    return _single(A) if loose and A.nonzeros is None else None


def for_short_side(A: Operator, options: Options) -> Operator:
    """Where only B Bᴴ is kept. A large job at a fixed rank tries float32, until it `outgrows` that."""
    loose = vector.is_on() if options.rank else _tolerates(_SINGLE_SQUARED_TOL, options, A)
    return (loose and _single(A)) or A


def outgrows(A: Operator, options: Options, E: float) -> bool:
    """Whether a fixed rank has reached an error that B Bᴴ cannot resolve in float32."""
    return isinstance(A, Single) and bool(options.rank) and _SINGLE_SQUARED_TOL**2 * A.squared_norm > E


def rounding_of_rows(single: Single, E: float, target: float) -> float | None:
    """Like `A.rounding`, for rows of B computed in float32; None if that might take too much of the target.

    The rows to come hold at most the energy E, so often only the leading ones need double precision.
    """
    A = single.base
    cancellation = A.rounding / bounds.projection(A.dtype, A.longest_sum)
    longest_sum = A.longest_sum if A.context.stored_dtype == np.float32 else bounds.vector_sum(A.shape[0])
    rounding = cancellation * bounds.single_projection(longest_sum)
    affordable = rounding * math.sqrt(A.squared_norm * max(E, target)) <= tuning.SINGLE_SHARE * target
    return rounding if affordable else None


def gram_in_single(A: Operator, options: Options) -> bool:
    """Whether to try float32 for the Gram matrix of a large, tall array. Then ask `resolved_in_single`."""
    if not (vector.is_on() and A.nonzeros is None and A.shape[0] > A.shape[1]):
        return False
    loose = not options.criterion.finer_than(_SINGLE_SQUARED_TOL, A) and options.method != "exact"
    return is_single(A) or (loose and A.narrows and in_single_range(A.squared_norm))


def diagonalises_in_single(A: Operator, options: Options) -> bool:
    """Likewise for the eigenvectors of a large Gram matrix."""
    # Whoever names the method `exact` wants the vectors themselves to be.
    return is_single(A) or (_tolerates(_SINGLE_SQUARED_TOL, options, A) and options.method != "exact")


def checks_in_single(A: Operator, options: Options, energies: Array) -> bool:
    """Whether float32 will do for the Ritz values of the convergence test, given ‖B[j]‖² of each row."""
    return is_single(A) and not options.rank and resolved_in_single(np.sort(energies)[::-1])


def resolved_in_single(spectrum: Array) -> bool:
    """Whether a Gram matrix in float32 has three digits of the last of these eigenvalues."""
    return bool(spectrum[-1] > 1000 * eps(np.float32) * spectrum[0])


def _single(A: Operator) -> Single | None:
    if not (A.narrows and 1e-40 < A.squared_norm < 1e40) or is_single(A):
        return None
    exponent = 0 if in_single_range(A.squared_norm) else math.frexp(math.sqrt(A.squared_norm))[1]
    return Single(A, 2.0**-exponent)


def needs_double(A: Operator, rank: int | None, spectrum: Callable[[], Array]) -> bool:
    """Whether a fixed rank reaches down to a singular value that float32 has lost to rounding."""
    if not (rank and is_single(A)):
        return False
    return bool(spectrum()[rank - 1] < _SINGLE_TOL**2 * A.squared_norm)


def may_centre_implicitly(norm: float, raw_norm: float, dtype: np.dtype[Any], options: Options) -> bool:
    """Whether the tolerance leaves five digits to spare, and products with the raw entries lose only one.

    The norms are squared: that of the centred matrix, and that of the raw.
    """
    return not options.criterion.finer_than(1e5 * eps(dtype)) and raw_norm < 100 * norm < math.inf


def result_precision(stored: np.dtype[Any], options: Options) -> str:
    """The precision asked for, or else the input's if that can meet the tolerance."""
    single = stored.kind in "fc" and np.finfo(stored).bits <= 32
    allowed = not options.criterion.finer_than(SMALLEST_FLOAT32_TOL)
    return options.dtype or ("float32" if single and allowed else "float64")


def result_dtype(A: Operator, options: Options) -> np.dtype[Any]:
    return with_precision(A.dtype, result_precision(A.context.stored_dtype, options))


def storable_dtype(A: Operator, options: Options) -> np.dtype[Any]:
    """`result_dtype`, widened if the user left it open and its range cannot hold B and s."""
    norm, rescaling = math.sqrt(A.squared_norm), A.context.rescaling
    wider = [] if options.dtype else [with_precision(A.dtype, np.float64)]
    for dtype in (result_dtype(A, options), *wider):
        limits = np.finfo(dtype)
        # Entries that underflow are rounded to multiples of the smallest number.
        underflow = float(limits.smallest_subnormal) * rescaling * math.sqrt(math.prod(A.shape))
        if not norm or (norm < float(limits.max) * rescaling and underflow <= 2 * float(limits.eps) * norm):
            return dtype
    remedy = "Use --dtype float64, or rescale the matrix" if limits.bits < 64 else "Rescale the matrix"
    raise InputError(f"The entries are too large or too small for factors in {limits.dtype}. {remedy}.")
