"""Sparse factors as their CSR parts, for containers that hold only dense arrays."""

from collections.abc import Mapping

import numpy as np

from lowrank_cli.engine.forms import SLOTS, Malformed
from lowrank_cli.engine.forms.base import CSR_PARTS
from lowrank_cli.formats.binary.sparse import build_csr
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.runtime.types import Array, Block


def split(arrays: Mapping[str, Block]) -> dict[str, Array]:
    """C becomes C_data, C_indices, C_indptr and C_shape."""
    parts = {}
    for name, values in arrays.items():
        if isinstance(values, np.ndarray):
            parts[name] = values
        else:
            index = np.int32 if max(values.nnz, *values.shape) < 2**31 else np.int64
            for part in CSR_PARTS:
                parts[f"{name}_{part}"] = np.asarray(getattr(values, part), None if part == "data" else index)
    return parts


def join(stored: Mapping[str, Array], context: ReadContext) -> dict[str, Block]:
    arrays = dict(stored)
    for name in (name for name, slot in SLOTS.items() if slot.sparse and name not in stored):
        if parts := {part: arrays.pop(key) for part in CSR_PARTS if (key := f"{name}_{part}") in arrays}:
            if (
                len(parts) < len(CSR_PARTS)
                or parts["shape"].shape != (2,)
                or parts["shape"].dtype.kind != "i"
            ):
                raise Malformed(f"the parts of {name} do not make a sparse matrix")
            arrays[name] = build_csr("csr", tuple(parts["shape"].tolist()), parts, context)
    return arrays
