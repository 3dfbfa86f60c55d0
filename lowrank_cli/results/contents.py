"""What a file of factors holds, in whichever container."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lowrank_cli.engine.forms import SLOTS
from lowrank_cli.formats.budget import Budget
from lowrank_cli.formats.origin import Origin
from lowrank_cli.runtime.scratch import on_disk
from lowrank_cli.runtime.types import Array

FORMAT_VERSION = 2  # version 1 is still written where it says all: for a plain matrix without gaps
LARGEST_IN_MEMORY = 32 << 20  # bytes of a tall factor; a larger one is read into a mapped temporary file


@dataclass(frozen=True)
class Contents:
    arrays: dict[str, Array]
    meta: dict[str, Any]
    labels: dict[str, list[str]] = field(default_factory=dict)  # row_labels and column_labels, if any


def as_matrix(name: str, array: Array) -> Array:
    """For formats without vectors: one that runs along A's rows is a row, and any other a column."""
    return array if array.ndim == 2 else array[None, :] if SLOTS[name].axes == "n" else array[:, None]


def allocate(name: str, budget: Budget, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    size = math.prod(shape) * dtype.itemsize
    if name in SLOTS and SLOTS[name].axes == "mk" and len(shape) == 2 and size > LARGEST_IN_MEMORY:
        budget.require_disk(size)
        return on_disk((shape[0], shape[1]), dtype)
    budget.require(size, "Use a machine with more memory.")
    return np.empty(shape, dtype)


def check_meta(meta: Any, names: list[str], origin: Origin) -> None:
    """`names` are those of the arrays. One that is not known could change the meaning of the rest."""
    version = meta.get("format_version") if isinstance(meta, dict) else None
    if type(version) is not int or version < 1:
        raise origin.damaged("its meta has no format_version")
    if version > FORMAT_VERSION:
        raise origin.error(
            f"it has format version {version}, and this lowrank reads up to {FORMAT_VERSION}. Upgrade it."
        )
    if unknown := [name for name in names if name not in SLOTS]:
        raise origin.error(f"it holds {unknown[0]}, which is no part of a result. Save a copy without it.")
    for name in ("tol", "error"):
        if not isinstance(meta.get(name), int | float | None):
            raise origin.damaged(f"the {name} in its meta is not a number")
