"""From whatever the user holds to an operator, in the right precision."""

import math
from typing import Any

import numpy as np

from lowrank_cli.engine.kernels import squared_norm, with_precision
from lowrank_cli.engine.memory import default_budget
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.operators.centred import Centred, centre_sparse, centred_squared_norm, column_means
from lowrank_cli.engine.operators.dense import Dense
from lowrank_cli.engine.operators.entries import check_form, in_double, is_safe, largest_entry, scale_for
from lowrank_cli.engine.operators.implicit import Implicit
from lowrank_cli.engine.operators.sparse import Sparse
from lowrank_cli.engine.operators.streamed import Streamed
from lowrank_cli.engine.options import SMALLEST_FLOAT32_TOL, Options
from lowrank_cli.engine.types import Array, Block, RowSource
from lowrank_cli.engine.watcher import Watcher
from lowrank_cli.errors import InputError, UsageError

_INTERPRETER_BYTES = 70_000_000  # Python with NumPy and SciPy loaded
_LEAST_ROOM = 16_000_000


def working_memory(budget: int | None) -> int:
    """What a budget for the whole process leaves for data."""
    return max((budget or default_budget()) - _INTERPRETER_BYTES, _LEAST_ROOM)


def as_operator(matrix: Any, options: Options, watcher: Watcher, *, expendable: bool = False) -> Operator:
    """`expendable` lets a dense matrix be overwritten."""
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
        A = _in_memory(matrix, options, expendable)
        held = A.dtype.itemsize * (math.prod(A.shape) if A.nonzeros is None else 3 * A.nonzeros)
    # The default budget was taken from what is free now, with the matrix already loaded.
    A.room = max(room - held, _LEAST_ROOM) if options.memory else room
    single = matrix.dtype.kind in "fc" and np.finfo(matrix.dtype).bits <= 32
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


def _in_memory(matrix: Block, options: Options, expendable: bool) -> Operator:
    dense = isinstance(matrix, np.ndarray)
    if dense and not (matrix.flags.forc and matrix.flags.aligned):  # else BLAS would copy it for each product
        matrix, expendable = np.array(matrix), True
    if (
        dense
        and _single_will_do(matrix, options)
        and 2.0**-16 < (single := Dense(matrix)).squared_norm < 2.0**50
    ):
        return single
    original, matrix = matrix, in_double(matrix)
    A: Operator
    A, scale = Dense(matrix) if dense else Sparse(matrix), 1.0
    if not is_safe(math.sqrt(A.squared_norm)) and (scale := scale_for(largest_entry(matrix))) != 1:
        matrix = matrix * scale
        A = Dense(matrix) if dense else Sparse(matrix)
    if options.center:
        shift = column_means(matrix)
        writable = dense and (expendable or matrix is not original) and matrix.flags.writeable
        A = _centre_dense(A, matrix, shift, options, writable) if dense else centre_sparse(matrix, shift)
        A.mean = shift / scale
    A.scale = scale
    return A


def _single_will_do(matrix: Array, options: Options) -> bool:
    """Whether float32 input can stay so in the arithmetic. `fp` squares A, and so needs twice the digits."""
    if matrix.dtype not in (np.float32, np.complex64) or options.center or options.dtype == "float64":
        return False
    if options.method == "fp":
        return (options.tol or 0) >= 0.05
    return options.tol is None or options.tol >= 1e-4


def _centre_dense(A: Operator, matrix: Array, mean: Array, options: Options, writable: bool) -> Operator:
    if writable:
        matrix -= mean
        return Dense(matrix)
    norm = centred_squared_norm(matrix, mean)
    if len(matrix) * squared_norm(mean) < 100 * norm and (options.tol or 1) > 1e-9:
        return Centred(A, mean, norm)
    return Dense(matrix - mean)  # products with the raw entries would round the spread away
