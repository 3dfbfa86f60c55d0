"""From whatever the user holds to an operator, in the right precision."""

import math
from typing import Any

import numpy as np

from lowrank_cli.engine import cost, footprint, precision, vector
from lowrank_cli.engine.kernels import squared_norm, with_precision
from lowrank_cli.engine.operators import centred, scaled
from lowrank_cli.engine.operators.base import Context, Operator
from lowrank_cli.engine.operators.entries import (
    as_stored,
    check_form,
    in_double,
    is_safe,
    largest_entry,
    rescaling_for,
    values,
)
from lowrank_cli.engine.operators.implicit import Implicit, probed
from lowrank_cli.engine.operators.moments import Moments
from lowrank_cli.engine.operators.streamed import Streamed
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import InputError, UsageError, import_extra
from lowrank_cli.runtime.memory import library_bytes, working_memory
from lowrank_cli.runtime.types import Block, RowSource
from lowrank_cli.runtime.watcher import Watcher

_SHORT_SIDES = 100_000  # which fit the least workspace
_LARGEST_MEAN = 1e15  # a constant column has no weight, but its products must not overflow


def as_operator(
    matrix: Any,
    options: Options,
    watcher: Watcher,
    *,
    overwrite_a: bool = False,
    double: bool = False,
    probe: bool = False,
) -> Operator:
    """`overwrite_a` lets a dense matrix be overwritten. `double` rules out single-precision arithmetic.

    `probe` lets a LinearOperator's norm be estimated. An Operator keeps its own precision and workspace.
    """
    if isinstance(matrix, Operator):
        if options.scale and matrix.context.scale is None:
            return scaled.scale(matrix, options.center)
        return centred.centre(matrix) if options.center and matrix.context.mean is None else matrix
    if isinstance(matrix, RowSource):
        return _streamed(matrix, options, watcher)
    if hasattr(matrix, "rmatmat"):
        check_form(matrix.shape, matrix.dtype)
        A = Implicit(matrix, Context(matrix.dtype, _workspace(options)))
        estimated = probed(A, options.center, options.seed) if probe and not options.scale else None
        return estimated or as_operator(A, options, watcher)
    if hasattr(matrix, "mask") and np.ma.is_masked(matrix):  # numpy.ma is slow to import
        raise InputError("The array has masked entries. Fill them in, or remove their rows or columns.")
    matrix = matrix if hasattr(matrix, "tocsr") else np.asarray(matrix)
    check_form(matrix.shape, matrix.dtype)
    return _in_memory(matrix, options, overwrite_a, double)


def _workspace(options: Options, held: int = 0, coming: int = 0) -> int:
    reserved = vector.reserved_bytes()
    held += library_bytes(besides=["llvmlite"] if reserved else [])
    return working_memory(options.memory, held, coming + reserved)


def _stored_bytes(matrix: Block) -> int:
    if isinstance(matrix, np.ndarray):
        return matrix.nbytes
    return int((matrix.dtype.itemsize + 4) * matrix.nnz + 4 * matrix.shape[0])


def _streamed(source: RowSource, options: Options, watcher: Watcher) -> Streamed:
    shape = source.rows or 0, source.columns  # a pipe's height is unknown
    cost.consider_vectors(shape, source.nonzeros, source.dtype, options.rank or 0)
    if options.scheduler:
        import_extra("distributed", "cluster", "--scheduler")  # now, so that its memory is counted
    context = Context(source.dtype, _workspace(options))
    footprint.check_sides(shape, source.dtype, True, context.workspace_bytes)
    if options.scheduler is None:
        return Streamed(source, context, watcher, options)
    if not source.portable:
        raise UsageError(
            "Workers cannot read this input in parts. Save it as a plain .npy, or drop --scheduler."
        )
    from lowrank_cli.engine.operators.cluster import Cluster

    return Cluster(source, context, watcher, options)


def _in_memory(matrix: Block, options: Options, overwrite_a: bool, double: bool) -> Operator:
    stored_dtype, dense, original = matrix.dtype, isinstance(matrix, np.ndarray), matrix
    held = _stored_bytes(matrix)
    if sum(matrix.shape) > _SHORT_SIDES:
        footprint.check_sides(matrix.shape, matrix.dtype, False, _workspace(options, held))
    cost.consider_vectors(matrix.shape, None if dense else matrix.nnz, matrix.dtype, options.rank or 0)
    if dense and not (matrix.flags.forc and matrix.flags.aligned):  # else BLAS copies it for each product
        matrix = np.array(matrix)
    single = dense and not double and precision.computes_in_single(matrix, options)
    dtype = matrix.dtype if single else with_precision(matrix.dtype, np.float64)
    matrix = matrix if single else as_stored(matrix)
    # At a fixed rank a run in single precision may have to be repeated in double.
    overwrite = matrix is not original or (overwrite_a and not (single and options.rank))
    overwrite = overwrite and dense and matrix.flags.writeable and matrix.dtype == dtype
    with np.errstate(all="ignore"):  # NaN, overflow and underflow all show in the norm
        build = _scaled if options.scale else _unscaled
        A, matrix = build(matrix, dtype, options, overwrite, Context(stored_dtype))
    if not np.may_share_memory(values(matrix), original if dense else getattr(original, "data", ())):
        held += _stored_bytes(matrix)  # the caller still has the original
    # A sparse matrix may get a transposed or narrower copy, and its columns are counted.
    coming = 0 if dense else (A.dtype.itemsize + 4) * matrix.nnz + 12 * A.shape[1]
    A.context.workspace_bytes = _workspace(options, held, coming + _column_statistics(A))
    return A


def _column_statistics(A: Operator) -> int:
    """Bytes of the means and the scales, each in two forms."""
    return sum(2 * each.nbytes for each in (A.context.mean, A.context.scale) if each is not None)


def _unscaled(
    matrix: Block, dtype: np.dtype[Any], options: Options, overwrite: bool, context: Context
) -> tuple[Operator, Block]:
    shift = norm = None
    if options.center:
        moments = Moments.of(matrix)
        context.mean = shift = moments.mean
        norm = squared_norm(moments.centred_norms)
        raw = norm + moments.rows * squared_norm(shift)
        if not precision.in_single_range(norm) and np.finfo(dtype).bits == 32:
            matrix, dtype, overwrite = in_double(matrix), with_precision(dtype, np.float64), True
        if overwrite or not precision.may_centre_implicitly(norm, raw, dtype, options):
            (matrix, shift), norm = centred.subtract_means(matrix, shift, dtype, overwrite), None
    A = centred.assemble(matrix, shift, context, dtype, norm)
    if np.finfo(dtype).bits == 32 and not precision.in_single_range(A.squared_norm):
        A = centred.assemble(matrix := in_double(matrix), shift, context, norm=norm)
    if not is_safe(math.sqrt(A.squared_norm)):
        context.rescaling = rescaling_for(largest_entry(matrix := in_double(matrix)))
        A = centred.assemble(matrix, shift, context)
    return A, matrix


def _scaled(
    matrix: Block, dtype: np.dtype[Any], options: Options, overwrite: bool, context: Context
) -> tuple[Operator, Block]:
    scaling = scaled.Scaling.of(Moments.of(matrix), options.center, context.stored_dtype)
    context, mean = scaling.record(context), scaling.mean
    norm, raw = scaling.squared_norm, scaling.uncentred_squared_norm
    if not (scaled.in_range(scaling.weights, dtype) and precision.in_single_range(norm)):
        matrix, dtype = in_double(matrix), with_precision(dtype, np.float64)
    safe = mean is not None and np.abs(mean).max() < _LARGEST_MEAN and scaled.in_range(scaling.weights, dtype)
    if safe and not overwrite and precision.may_centre_implicitly(norm, raw, dtype, options):
        A = scaling.around(centred.held(matrix, context, dtype), context)
    else:
        A, matrix = scaling.applied(matrix, context, dtype, overwrite)
    if isinstance(A, scaled.Scaled):
        A.squared_norm = norm
    return A, matrix
