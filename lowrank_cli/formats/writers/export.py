"""A reconstructed matrix, written from blocks of rows in the format that its suffix names."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from lowrank_cli.engine.types import Array
from lowrank_cli.formats.io.atomic import atomic_file, check_room
from lowrank_cli.formats.suffixes import check_suffix
from lowrank_cli.formats.writers import arrays as writers
from lowrank_cli.formats.writers import matlab as matlab_writer
from lowrank_cli.formats.writers.arrays import BlockArray

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": " "}
MATRIX_SUFFIXES = (".npy", ".npz", ".mtx", *_SEPARATORS, ".mat")


def write_matrix(
    path: Path,
    shape: tuple[int, int],
    dtype: DTypeLike,
    blocks: Iterable[Array],
    row_labels: Sequence[str] | None = None,
    column_labels: Sequence[str] | None = None,
) -> int:
    """Write the matrix, under the name A where the format has names. Returns the bytes written."""
    check_suffix(path, "a matrix", MATRIX_SUFFIXES)
    suffix = path.suffix.lower()
    matrix = BlockArray(shape, np.dtype(dtype), blocks)
    if suffix == ".mat":
        matlab_writer.check_size(path, "the matrix", matrix)
    # Text usually takes twice the room of doubles, so the binary size refuses little that would fit.
    check_room(path, math.prod(shape) * matrix.dtype.itemsize)
    with atomic_file(path) as file:
        _write(file, suffix, matrix, {"row_labels": row_labels, "column_labels": column_labels})
        return file.tell()


def _write(file: IO[bytes], suffix: str, matrix: BlockArray, labels: dict[str, Sequence[str] | None]) -> None:
    given = {name: texts for name, texts in labels.items() if texts is not None}
    if suffix == ".npy":
        writers.write_npy(file, matrix)
    elif suffix == ".npz":
        writers.write_npz(
            file, {"A": matrix} | {name: BlockArray.of(np.array(texts)) for name, texts in given.items()}
        )
    elif suffix == ".mat":
        matlab_writer.write_mat(file, {"A": matrix, **given})
    elif suffix == ".mtx":
        writers.write_market(file, matrix)
    else:
        writers.write_table(file, matrix, _SEPARATORS[suffix], **labels)
