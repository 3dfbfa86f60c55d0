"""Every choice between single and double precision: for the arithmetic, for samples and for the result."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lowrank_cli.engine.kernels import eps, squared_norm, with_precision
from lowrank_cli.engine.methods.table import METHODS
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.operators.centred import centred_squared_norm
from lowrank_cli.engine.operators.entries import largest_entry
from lowrank_cli.engine.options import SMALLEST_FLOAT32_TOL, Options
from lowrank_cli.engine.types import Array
from lowrank_cli.errors import InputError

# The smallest relative error worked for in float32: with A itself, and with AᴴA, which halves the digits.
_SINGLE_TOL, _SINGLE_SQUARED_TOL = 1e-4, 0.05


def computes_in_single(matrix: Array, options: Options) -> bool:
    """Whether dense float32 input can stay so in the arithmetic."""
    if matrix.dtype not in (np.float32, np.complex64) or options.dtype == "float64":
        return False
    squares, tol = METHODS[options.method].squares, options.tol
    loose = (tol or 0) >= _SINGLE_SQUARED_TOL if squares else (tol or 1) >= _SINGLE_TOL
    # Centring might take very large or small entries out of float32's range.
    return loose and (not options.center or 1e-20 < largest_entry(matrix) < 1e30)


def in_single_range(squared_norm: float) -> bool:
    """Whether a Gram matrix of AᴴAΩ, which holds the fourth power of the norm, fits in float32."""
    return 2.0**-16 < squared_norm < 2.0**50


def samples_in_single(options: Options) -> bool:
    """Whether the search for Q's directions may use float32. B = QᴴA is computed in full precision."""
    return options.trim and (options.tol or 0) >= _SINGLE_SQUARED_TOL


def needs_double(A: Operator, rank: int | None, spectrum: Callable[[], Array]) -> bool:
    """Whether a fixed rank reaches down to a singular value that float32 has lost to rounding."""
    if not rank or np.finfo(A.dtype).bits > 32:
        return False
    return bool(spectrum()[rank - 1] < _SINGLE_TOL**2 * A.squared_norm)


def may_centre_implicitly(matrix: Array, mean: Array, options: Options) -> bool:
    """Whether the tolerance leaves five digits to spare, and products with the raw entries lose only one."""
    if (options.tol or 1) <= 1e5 * eps(matrix.dtype):
        return False
    return len(matrix) * squared_norm(mean) < 100 * centred_squared_norm(matrix, mean) < math.inf


def result_dtype(A: Operator, options: Options) -> np.dtype[Any]:
    """The precision asked for, or else the input's if that can meet the tolerance."""
    stored = A.context.stored_dtype
    single = stored.kind in "fc" and np.finfo(stored).bits <= 32
    allowed = options.tol is None or options.tol >= SMALLEST_FLOAT32_TOL
    return with_precision(A.dtype, options.dtype or ("float32" if single and allowed else "float64"))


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
