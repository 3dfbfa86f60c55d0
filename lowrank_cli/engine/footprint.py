"""How the workspace is shared out, and the refusals, made before the memory is taken, where it is too small.

Arrays as high as A can go to disk. Those as wide as A, and the square ones of the rank's size, cannot.
"""

from typing import Any

import numpy as np

from lowrank_cli.engine import bounds, tuning
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import LowrankError
from lowrank_cli.runtime.wording import dimensions, format_size

_WIDE_BLOCKS, _TALL_BLOCKS = 8, 3  # that a method has in hand at once
_EIGENPROBLEM, _SVD = 6, 10  # copies of a square matrix, with LAPACK's own
# These sums, and the allowance for the interpreter, count some things that are never held at once.
_SLACK_BYTES = 25_000_000
_SAMPLE_COPIES = 5  # of the rows on which `qrcp` pivots


def most_B_bytes(A: Operator) -> int:
    return A.context.workspace_bytes // 3  # trimming needs as much again


def most_Q_bytes(A: Operator) -> int:
    """In memory: a quarter of the workspace, and less where B is of a size with it."""
    m, n = A.shape
    return A.context.workspace_bytes * m // (4 * m + 3 * n)


def widest_block(A: Operator, rank: int) -> int:
    """The most columns for which a method's few working blocks, and B twice, fit the workspace."""
    entries = 2 * A.context.workspace_bytes // (3 * A.dtype.itemsize)
    return max(1, (entries - 2 * rank * A.shape[1]) // _column_entries(A.shape, A.streamed))


def pivoting_block(A: Operator, options: Options) -> int:
    """The block of `qrcp`, whose sample is held beside the largest B."""
    entries = 2 * A.context.workspace_bytes // (3 * A.dtype.itemsize) - _pivoting_entries(A, options)
    return options.block_size or max(1, min(tuning.QRCP_BLOCK, entries // _column_entries(A.shape, False)))


def _pivoting_entries(A: Operator, options: Options) -> int:
    return options.extra_samples * (A.shape[0] + _SAMPLE_COPIES * A.shape[1])


def _column_entries(shape: tuple[int, int], streamed: bool) -> int:
    return _WIDE_BLOCKS * shape[1] + (0 if streamed else _TALL_BLOCKS * shape[0])


def check_sides(shape: tuple[int, int], dtype: np.dtype[Any], streamed: bool, workspace_bytes: int) -> None:
    """Before even the means are taken: whether a block of one column fits."""
    size = _column_entries(shape, streamed) * (16 if dtype.kind == "c" else 8)
    if size > workspace_bytes:
        raise _refusal(f"Any work with {dimensions(shape)} entries", size - workspace_bytes, "", shape)


def check_method(A: Operator, method: str, options: Options) -> None:
    """What can be foreseen at the outset."""
    short, block = min(A.shape), options.block_size
    if method == options.method == "exact":  # `auto` chooses it only where it fits
        require(A, exact_entries(short, options), "--method exact", "choose another method")
    elif method == "qrcp":
        entries = _pivoting_entries(A, options) + pivoting_block(A, options) * _column_entries(A.shape, False)
        remedy = "drop --block-size" if block else "choose another method"
        require(A, 3 * entries // 2, "--method qrcp", remedy)
    elif method == "ei" and block:
        entries = min(block, short, options.rank_cap or short) * _column_entries(A.shape, A.streamed)
        require(A, entries, f"--block-size {block}", "drop --block-size")


def exact_entries(short: int, options: Options) -> int:
    """What a direct factorization holds. At a small tolerance it takes an SVD, and no Gram matrix."""
    return (_SVD if options.criterion.finer_than(bounds.gram_resolution(short)) else _EIGENPROBLEM) * short**2


def check_rank(A: Operator, rank: int, options: Options, diagonal: bool) -> None:
    """Whether B can have this many rows, and then be trimmed, and made an SVD if it is to be `diagonal`."""
    size, squares = (rank * side * A.dtype.itemsize for side in (A.shape[1], rank))
    work = 3 * size + (2 if diagonal else 1) * _EIGENPROBLEM * squares
    if (excess := max(3 * (size - most_B_bytes(A)), _excess(A, work))) > 0:
        subject = f"With {rank} rows, B takes {format_size(size)}, and the work on it"
        raise _refusal(subject, excess, lower_rank(options), A.shape)


def check_basis(A: Operator, rank: int, options: Options) -> None:
    """Likewise for a basis without B: its eigenproblem, and the vectors that come of it."""
    entries = rank * (_EIGENPROBLEM * rank + A.shape[0]) + min(rank * A.shape[0], most_Q_bytes(A) // 8)
    require(A, entries, f"A basis of {rank} columns", lower_rank(options))


def lower_rank(options: Options) -> str:
    return "lower --rank" if options.rank else "raise --tol"


def require(A: Operator, entries: int, subject: str, remedy: str) -> None:
    if (excess := _excess(A, entries * A.dtype.itemsize)) > 0:
        raise _refusal(subject, excess, remedy)


def _excess(A: Operator, size: int) -> int:
    return size - A.context.workspace_bytes - _SLACK_BYTES


def _refusal(subject: str, excess: int, remedy: str, shape: tuple[int, int] | None = None) -> LowrankError:
    """`shape` is given where it is the matrix's width that costs."""
    wide = shape and 0 < 4 * shape[0] < shape[1]
    return LowrankError(
        f"{subject} needs {format_size(excess)} more than the memory budget leaves. "
        f"Raise --memory{remedy and ', or '}{remedy}.{' The transposed matrix needs less.' if wide else ''}"
    )
