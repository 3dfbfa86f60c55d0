"""From whatever the user holds to an operator, in the right precision."""

import math
from typing import Any

import numpy as np

from lowrank_cli.engine import precision
from lowrank_cli.engine.memory import working_memory
from lowrank_cli.engine.operators import centred, scaled
from lowrank_cli.engine.operators.base import Context, Operator
from lowrank_cli.engine.operators.entries import check_form, in_double, is_safe, largest_entry, rescaling_for
from lowrank_cli.engine.operators.implicit import Implicit
from lowrank_cli.engine.operators.streamed import Streamed
from lowrank_cli.engine.options import Options
from lowrank_cli.engine.types import Array, Block, RowSource
from lowrank_cli.engine.watcher import Watcher
from lowrank_cli.errors import InputError, UsageError


def as_operator(
    matrix: Any, options: Options, watcher: Watcher, *, overwrite_a: bool = False, double: bool = False
) -> Operator:
    """`overwrite_a` lets a dense matrix be overwritten. `double` rules out single-precision arithmetic.

    An Operator keeps its own precision and workspace.
    """
    if isinstance(matrix, Operator):
        if options.scale and matrix.context.scale is None:
            return scaled.scale(matrix, options.center)
        return centred.centre(matrix) if options.center and matrix.context.mean is None else matrix
    if isinstance(matrix, RowSource):
        return _streamed(matrix, options, watcher)
    if hasattr(matrix, "rmatmat"):
        check_form(matrix.shape, matrix.dtype)
        A = Implicit(matrix, Context(matrix.dtype, working_memory(options.memory)))
        return as_operator(A, options, watcher)
    if np.ma.is_masked(matrix):
        raise InputError("The array has masked entries. Fill them in, or remove their rows or columns.")
    matrix = matrix if hasattr(matrix, "tocsr") else np.asarray(matrix)
    check_form(matrix.shape, matrix.dtype)
    return _in_memory(matrix, options, overwrite_a, double)


def _streamed(source: RowSource, options: Options, watcher: Watcher) -> Streamed:
    context = Context(source.dtype, working_memory(options.memory))
    if options.scheduler is None:
        return Streamed(source, context, watcher, options.center, options.scale)
    if not source.portable:
        raise UsageError(
            "Workers cannot read this input in parts. Save it as a plain .npy, or drop --scheduler."
        )
    from lowrank_cli.engine.operators.cluster import Cluster

    return Cluster(source, context, watcher, options.center, options.scheduler, options.scale)


def _in_memory(matrix: Block, options: Options, overwrite_a: bool, double: bool) -> Operator:
    stored_dtype, dense = matrix.dtype, isinstance(matrix, np.ndarray)
    workspace = working_memory(options.memory)  # before any copy is made

    def left_by(matrix: Block) -> int:
        held = matrix.dtype.itemsize * (matrix.size if dense else 3 * matrix.nnz)  # with indices and tiles
        return working_memory(options.memory, held) if options.memory else workspace

    def assemble(matrix: Block, rescaling: float = 1.0) -> Operator:
        return centred.assemble(matrix, shift, Context(stored_dtype, left_by(matrix), mean, rescaling))

    if dense and not (matrix.flags.forc and matrix.flags.aligned):  # else BLAS copies it for each product
        matrix, overwrite_a = np.array(matrix), True
    single = dense and not double and precision.computes_in_single(matrix, options)
    if not single:
        matrix, original = in_double(matrix), matrix
        overwrite_a = overwrite_a or matrix is not original
    elif options.rank:
        overwrite_a = False  # the run may have to be repeated in double precision
    if options.scale:
        context = Context(stored_dtype, left_by(matrix))
        return scaled.in_memory(matrix, options.center, options.tol, overwrite_a, context)
    with np.errstate(all="ignore"):  # NaN, overflow and underflow all show in the norm
        matrix, shift, mean = _split(matrix, options, overwrite_a) if options.center else (matrix, None, None)
        A = assemble(matrix)
        if single and not precision.in_single_range(A.squared_norm):
            A = assemble(matrix := in_double(matrix))
        if not is_safe(math.sqrt(A.squared_norm)):
            A = assemble(matrix, rescaling_for(largest_entry(matrix)))
    return A


def _split(matrix: Block, options: Options, overwrite_a: bool) -> tuple[Block, Array | None, Array]:
    """The matrix with some means subtracted, the means that are left implicit, and all the means."""
    mean, dense = centred.column_means(matrix), isinstance(matrix, np.ndarray)
    if not np.isfinite(mean).all():
        largest_entry(matrix)  # reports the entry at fault
    overwrite = dense and overwrite_a and matrix.flags.writeable
    if dense and not overwrite and precision.may_centre_implicitly(matrix, mean, options):
        return matrix, mean, mean
    return *centred.subtract_means(matrix, mean, overwrite), mean
