"""Checks on a matrix's entries: numeric, finite, and of a size whose squares stay in range."""

import math
from typing import Any

import numpy as np

from lowrank_cli.engine import vector
from lowrank_cli.engine.kernels import with_precision
from lowrank_cli.errors import InputError, MissingEntry
from lowrank_cli.runtime.chunks import row_chunks
from lowrank_cli.runtime.types import Array, Block

_SAFE = 2.0**100


def is_safe(size: float) -> bool:
    """Whether the fourth power of a norm, which a Gram matrix of AᴴAΩ holds, is far from both limits."""
    return 1 / _SAFE < size < _SAFE


def rescaling_for(peak: float) -> float:
    """A power of two, so that scaling is exact, that brings entries up to `peak` into the safe range."""
    return 1.0 if not peak or is_safe(peak) else math.ldexp(1.0, -max(math.frexp(peak)[1], -1000))


def check_form(shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if len(shape) != 2:
        raise InputError(f"The input has shape {shape}, but a matrix has two dimensions. Reshape it.")
    if 0 in shape:
        raise InputError(
            f"The matrix is empty: its shape is {shape[0]} × {shape[1]}. There is nothing to factor."
        )
    if dtype.kind not in "biufc":
        raise InputError(f"The entries are of type {dtype}, not numbers. Convert them to floats.")


def in_double(block: Block) -> Block:
    """The block in double precision; if sparse, as CSR with each entry listed once."""
    dtype = with_precision(block.dtype, np.float64)
    with np.errstate(over="ignore", under="ignore"):  # shows as infinity, which is reported
        if block.dtype.kind in "fc" and np.finfo(block.dtype).bits > 64 and 0 < abs(block).max() < 1e-290:
            raise InputError("The entries are too small for double precision. Rescale the matrix.")
        if isinstance(block, np.ndarray):
            return block.astype(dtype, copy=False)
        from scipy.sparse import csr_array

        if block.format == "coo":  # converted before duplicates are summed, or small integers would wrap
            block = type(block)((block.data.astype(dtype, copy=False), block.coords), shape=block.shape)
        matrix = csr_array(block.astype(dtype, copy=False))
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def as_stored(block: Block) -> Block:
    """Like `in_double`, but entries that the vector kernels can read keep their type."""
    if isinstance(block, np.ndarray):
        return block if vector.reads_dense(block) else in_double(block)
    # Integers that are listed twice might wrap in their sum, and float32 would round.
    if block.format in ("csr", "csc") and vector.reads_sparse(block) and block.has_canonical_format:
        from scipy.sparse import csr_array

        matrix = csr_array(block)
        matrix.has_canonical_format = True
        return matrix
    return in_double(block)


def values(block: Block) -> Any:
    return block if isinstance(block, np.ndarray) else block.data


def largest_entry(block: Block, first_row: int = 0) -> float:
    """The largest real or imaginary part in magnitude. NaN and infinity are refused, with their position."""
    entries, peak = values(block), 0.0
    for span in row_chunks(entries):
        piece = entries[span]
        if not (finite := np.isfinite(piece)).all():
            index, *rest = np.argwhere(~finite)[0]
            _refuse(block, (span.start + index, *rest), first_row)
        parts = (piece.real, piece.imag) if np.iscomplexobj(piece) else (piece,)
        peak = max(peak, *(float(np.abs(part).max(initial=0)) for part in parts))
    return peak


def _refuse(block: Block, index: tuple[int, ...], first_row: int) -> None:
    what = "NaN" if np.isnan(values(block)[index]) else "infinite"
    if len(index) == 1:
        index = (int(np.searchsorted(block.indptr, index[0], side="right")) - 1, block.indices[index[0]])
    raise (MissingEntry if what == "NaN" else InputError)(
        f"The entry at row {first_row + index[0] + 1}, column {index[1] + 1} (counting from 1) is {what}. "
        "Replace it with a number, or remove its row or column."
    )


def check_centring(
    stored: np.dtype[Any], means: Array, error: float, rows: int, scale: Array | None = None
) -> None:
    """Refuse where rounding the entries to double precision has cost as much as the error allowed."""
    rounded = np.finfo(stored).bits > 64 if stored.kind in "fc" else np.abs(means) > 2**53
    size = float((np.abs(means) * rounded / (1 if scale is None else scale)).max())
    if size * math.sqrt(rows * len(means)) * 2**-53 > 0.001 * error:
        raise InputError(
            "The entries have more digits than double precision, and their means leave too few for the "
            "spread. Subtract the first row from every row, in their own type."
        )
