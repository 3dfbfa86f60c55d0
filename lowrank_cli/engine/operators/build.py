"""From whatever the user holds to an operator, in the right precision."""

import math
from typing import Any

import numpy as np

from lowrank_cli.engine.kernels import eps, squared_norm, with_precision
from lowrank_cli.engine.memory import default_budget
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.operators.centred import assemble, centred_squared_norm, column_means, subtract_means
from lowrank_cli.engine.operators.entries import check_form, in_double, is_safe, largest_entry, scale_for
from lowrank_cli.engine.operators.implicit import Implicit
from lowrank_cli.engine.operators.streamed import Streamed
from lowrank_cli.engine.options import SMALLEST_FLOAT32_TOL, Options
from lowrank_cli.engine.types import Array, Block, RowSource
from lowrank_cli.engine.watcher import Watcher
from lowrank_cli.errors import InputError, UsageError

_INTERPRETER_BYTES = 70_000_000  # Python with NumPy and SciPy loaded
_LEAST_ROOM = 16_000_000
LEAST_BUDGET = 110_000_000


def working_memory(budget: int | None) -> int:
    """What a budget for the whole process leaves for data."""
    return max((budget or default_budget()) - _INTERPRETER_BYTES, _LEAST_ROOM)


def as_operator(
    matrix: Any, options: Options, watcher: Watcher, *, overwrite_a: bool = False, double: bool = False
) -> Operator:
    """`overwrite_a` lets a dense matrix be overwritten. `double` rules out single-precision arithmetic."""
    room, held = working_memory(options.memory), 0
    A: Operator
    if isinstance(matrix, RowSource):
        A = _streamed(matrix, options, watcher, room)
    elif hasattr(matrix, "rmatmat"):
        check_form(matrix.shape, matrix.dtype)
        A = Implicit(matrix, options.center)
    else:
        matrix = matrix if hasattr(matrix, "tocsr") else _as_array(matrix)
        check_form(matrix.shape, matrix.dtype)
        A = _in_memory(matrix, options, overwrite_a, double)
        held = A.dtype.itemsize * (math.prod(A.shape) if A.nonzeros is None else 3 * A.nonzeros)
    # The default budget was taken from what is free now, with the matrix already loaded.
    A.room = max(room - held, _LEAST_ROOM) if options.memory else room
    single = matrix.dtype.kind in "fc" and np.finfo(matrix.dtype).bits <= 32
    A.stored_dtype = matrix.dtype
    allowed = options.tol is None or options.tol >= SMALLEST_FLOAT32_TOL
    A.result_dtype = with_precision(
        A.dtype, options.dtype or ("float32" if single and allowed else "float64")
    )
    return A


def _streamed(source: RowSource, options: Options, watcher: Watcher, room: int) -> Streamed:
    if options.scheduler is None:
        return Streamed(source, room, watcher, options.center)
    if not source.portable:
        raise UsageError(
            "Workers cannot read this input in parts. Save it as a plain .npy, or drop --scheduler."
        )
    from lowrank_cli.engine.operators.cluster import Cluster

    return Cluster(source, room, watcher, options.center, address=options.scheduler)


def _as_array(matrix: Any) -> Array:
    if np.ma.is_masked(matrix):
        raise InputError("The array has masked entries. Fill them in, or remove their rows or columns.")
    return np.asarray(matrix)


def _in_memory(matrix: Block, options: Options, overwrite_a: bool, double: bool) -> Operator:
    dense = isinstance(matrix, np.ndarray)
    if dense and not (matrix.flags.forc and matrix.flags.aligned):  # else BLAS copies it for each product
        matrix, overwrite_a = np.array(matrix), True
    single = dense and not double and _single_will_do(matrix, options)
    if not single:
        matrix, original = in_double(matrix), matrix
        overwrite_a = overwrite_a or matrix is not original
    elif options.rank:
        overwrite_a = False  # the run may have to be repeated in double precision
    with np.errstate(all="ignore"):  # NaN, overflow and underflow all show in the norm
        matrix, shift, mean = (
            _centred(matrix, options, overwrite_a) if options.center else (matrix, None, None)
        )
        A = assemble(matrix, shift)
        if single and not 2.0**-16 < A.squared_norm < 2.0**50:
            A = assemble(matrix := in_double(matrix), shift)
        if not is_safe(math.sqrt(A.squared_norm)):
            A = assemble(matrix, shift, scale_for(largest_entry(matrix)))
    A.mean = mean
    return A


def _centred(matrix: Block, options: Options, overwrite_a: bool) -> tuple[Block, Array | None, Array]:
    """The matrix with some means subtracted, the means that are left implicit, and all the means."""
    mean, dense = column_means(matrix), isinstance(matrix, np.ndarray)
    if not np.isfinite(mean).all():
        largest_entry(matrix)  # reports the entry at fault
    overwrite = dense and overwrite_a and matrix.flags.writeable
    if dense and not overwrite and _means_are_mild(matrix, mean, options):
        return matrix, mean, mean
    return *subtract_means(matrix, mean, overwrite), mean


def _single_will_do(matrix: Array, options: Options) -> bool:
    """Whether float32 input can stay so in the arithmetic. `fp` squares A, and so needs twice the digits."""
    if matrix.dtype not in (np.float32, np.complex64) or options.dtype == "float64":
        return False
    loose = (options.tol or 0) >= 0.05 if options.method == "fp" else (options.tol or 1) >= 1e-4
    # Centring might take very large or small entries out of float32's range.
    return loose and (not options.center or 1e-20 < largest_entry(matrix) < 1e30)


def _means_are_mild(matrix: Array, mean: Array, options: Options) -> bool:
    """Whether products with the raw entries would keep the digits that the tolerance needs."""
    spare_digits = (options.tol or 1) > 1e5 * eps(matrix.dtype)
    return (
        spare_digits
        and len(matrix) * squared_norm(mean) < 100 * centred_squared_norm(matrix, mean) < math.inf
    )
