"""What a result holds, and the checks that it must pass when it is read."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_cli.engine.memory import on_disk, row_chunks
from lowrank_cli.engine.types import Array
from lowrank_cli.formats.context import Job

FORMAT_VERSION = 1
LARGEST_IN_MEMORY = 32 << 20  # bytes of Q or U; a larger one is read into a mapped temporary file
VECTORS = ("s", "mean", "columns")


@dataclass
class Factors:
    arrays: dict[str, Array]  # Q, B and perhaps columns; or U, s, Vt and perhaps mean
    meta: dict[str, Any]
    row_labels: list[str] | None = None
    column_labels: list[str] | None = None

    @property
    def labels(self) -> dict[str, list[str]]:
        both = {"row_labels": self.row_labels, "column_labels": self.column_labels}
        return {name: texts for name, texts in both.items() if texts is not None}


def as_matrix(name: str, array: Array) -> Array:
    """For formats without vectors: the mean is a row, as it is added to rows, and the others columns."""
    return array if name not in VECTORS else array[None, :] if name == "mean" else array[:, None]


def allocate(name: str, job: Job, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    size = math.prod(shape) * dtype.itemsize
    if name in ("Q", "U") and len(shape) == 2 and size > LARGEST_IN_MEMORY:
        job.require_disk(size)
        return on_disk((shape[0], shape[1]), dtype)
    job.require(size, "Use a machine with more memory.")
    return np.empty(shape, dtype)


def parse_meta(text: str, job: Job) -> dict[str, Any]:
    try:
        meta = json.loads(text)
    except ValueError as error:
        raise job.damaged("its meta is not JSON") from error
    check_version(meta, job)
    return dict(meta)


def check_version(meta: Any, job: Job) -> None:
    version = meta.get("format_version") if isinstance(meta, dict) else None
    if type(version) is not int or version < 1:
        raise job.damaged("its meta has no format_version")
    if version > FORMAT_VERSION:
        raise job.error(
            f"it has format version {version}, and this lowrank reads up to {FORMAT_VERSION}. Upgrade it."
        )


def validate(factors: Factors, job: Job) -> None:
    arrays = factors.arrays
    needed = ("Q", "B") if "Q" in arrays else ("U", "s", "Vt")
    if missing := [name for name in needed if name not in arrays]:
        raise job.damaged(f"{missing[0]} is not in it")
    left, right = arrays[needed[0]], arrays[needed[-1]]
    if left.ndim != 2 or right.ndim != 2:
        raise job.damaged("its factors are not matrices")
    (rows, rank), columns = left.shape, right.shape[1]
    shapes = {needed[0]: left.shape, needed[-1]: (rank, columns), "s": (rank,), "mean": (columns,)}
    for name, array in arrays.items():
        if array.dtype.kind not in ("iu" if name == "columns" else "fc"):
            raise job.damaged(f"{name} holds {array.dtype}")
        if array.shape != (shape := shapes.get(name, (rank,))):
            raise job.damaged(f"{name} has shape {array.shape} where {shape} belongs")
        if not all(np.isfinite(array[chunk]).all() for chunk in row_chunks(array)):
            raise job.damaged(f"{name} holds NaN or infinity")
    for name, texts in factors.labels.items():
        if len(texts) != (count := rows if name == "row_labels" else columns):
            raise job.damaged(f"it has {len(texts)} {name} where {count} belong")
    for name in ("tol", "error"):
        if not isinstance(factors.meta.get(name), int | float | None):
            raise job.damaged(f"the {name} in its meta is not a number")
