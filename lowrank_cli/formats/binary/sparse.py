"""Sparse matrices from their stored arrays, checked before SciPy's kernels trust any index."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from lowrank_cli.formats.binary.npy import require_numbers
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.source import translate_errors
from lowrank_cli.runtime.types import Array


def require_room(stored_bytes: int, shape: tuple[int, ...], context: ReadContext) -> None:
    """Refuse a sparse matrix that cannot be held as stored and once more as CSR with doubles."""
    if len(shape) != 2:
        raise context.error(
            f"the sparse array has shape {shape}, not two dimensions. Reshape it and save it again."
        )
    context.budget.require_shape(shape)
    context.budget.require(
        5 * stored_bytes // 2 + 8 * shape[0], "Save it as Matrix Market, which can be streamed."
    )


def build_csr(layout: str, shape: tuple[int, ...], parts: Mapping[str, Array], context: ReadContext) -> Any:
    """A canonical CSR array. `layout` and the names of `parts` are those of scipy.sparse.save_npz."""
    require_numbers(parts["data"].dtype, context)
    with translate_errors(
        context, ValueError, KeyError, TypeError, IndexError, OverflowError, ZeroDivisionError
    ):
        matrix = _checked(layout, shape, parts)
    if layout != "dia" and not matrix.has_canonical_format and matrix.dtype.kind in "biu":
        matrix = _checked(layout, shape, {**parts, "data": parts["data"].astype(float)})  # sums must not wrap
    stored = matrix.nnz
    matrix = matrix.tocsr()
    matrix.sum_duplicates()
    if layout != "dia" and matrix.nnz < stored:
        warn_of_repeats(stored - matrix.nnz, context)
    return matrix


def warn_of_repeats(count: int, context: ReadContext) -> None:
    context.warn(f"Entries listed more than once were summed ({count} repeated).")


def _checked(layout: str, shape: tuple[int, ...], parts: Mapping[str, Array]) -> Any:
    from scipy import sparse

    data = parts["data"].astype(np.float32) if parts["data"].dtype == np.float16 else parts["data"]
    for name in {"indices", "indptr", "row", "col", "coords", "offsets"} & set(parts):
        if parts[name].dtype.kind not in "iu":
            raise ValueError(f"{name} is not made of integers")
    if layout == "dia":
        return sparse.dia_array((data, parts["offsets"]), shape=shape)
    if layout == "coo":
        coordinates = tuple(parts["coords"]) if "coords" in parts else (parts["row"], parts["col"])
        return sparse.coo_array((data, coordinates), shape=shape)
    if layout not in ("csr", "csc", "bsr"):
        raise ValueError(f"{layout!r} is not a sparse format")
    if (parts["indptr"][1:] < parts["indptr"][:-1]).any():
        raise ValueError("its index pointers decrease")
    matrix = getattr(sparse, f"{layout}_array")((data, parts["indices"], parts["indptr"]), shape=shape)
    with warnings.catch_warnings(action="ignore"):
        matrix.check_format(full_check=True)
    if layout == "bsr" and any(side % block for side, block in zip(shape, matrix.blocksize, strict=True)):
        raise ValueError("its blocks do not divide its shape")
    return matrix
