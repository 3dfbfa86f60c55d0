"""A reconstructed array, written from blocks in the format that its suffix names."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np

from lowrank_cli.engine.watcher import Watcher
from lowrank_cli.errors import import_extra
from lowrank_cli.formats.io.atomic import atomic_file, check_room
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.suffixes import check_suffix
from lowrank_cli.formats.writers import arrays, matlab
from lowrank_cli.formats.writers.arrays import BlockArray
from lowrank_cli.formats.writers.hdf5 import write_hdf5
from lowrank_cli.formats.writers.netcdf import write_netcdf

Writer: TypeAlias = Callable[[IO[bytes], BlockArray, Metadata], None]


def _npz(file: IO[bytes], array: BlockArray, metadata: Metadata) -> None:
    labels = {name: BlockArray.of(np.array(texts)) for name, texts in metadata.labels.items()}
    arrays.write_npz(file, {"A": array} | labels)


def _table(separator: str, file: IO[bytes], array: BlockArray, metadata: Metadata) -> None:
    arrays.write_table(file, array.unfolded(), separator, **metadata.labels)


def _tiff(file: IO[bytes], array: BlockArray, metadata: Metadata) -> None:
    tifffile = import_extra("tifffile", "tiff", "Writing an array as TIFF")
    data = (np.ascontiguousarray(block, array.dtype).tobytes() for block in array.blocks)
    large = math.prod(array.shape) * array.dtype.itemsize > 2**31
    tifffile.imwrite(
        file, data, shape=array.shape, dtype=array.dtype, photometric="minisblack", bigtiff=large
    )


WRITERS: dict[str, Writer] = {
    ".npy": lambda file, array, _: arrays.write_npy(file, array),
    ".npz": _npz,
    ".mat": lambda file, array, metadata: matlab.write_mat(file, {"A": array, **metadata.labels}),
    ".nc": write_netcdf,
    ".h5": write_hdf5,
    ".hdf5": write_hdf5,
    ".tif": _tiff,
    ".tiff": _tiff,
    ".mtx": lambda file, array, _: arrays.write_market(file, array.unfolded()),
    ".csv": partial(_table, ","),
    ".tsv": partial(_table, "\t"),
    ".txt": partial(_table, " "),
}
_MATRICES_ONLY = (".mtx", ".csv", ".tsv", ".txt")


def write_array(path: Path, array: BlockArray, metadata: Metadata, watcher: Watcher) -> int:
    """Write the array, as A in a format that has names but no metadata. Returns the bytes written."""
    check_suffix(path, "an array", WRITERS)
    if path.suffix.lower() == ".mat":
        matlab.check_size(path, "the matrix", array)
    # Text usually takes twice the room of doubles, so the binary size refuses little that would fit.
    check_room(path, math.prod(array.shape) * array.dtype.itemsize)
    if len(array.shape) > 2 and path.suffix.lower() in _MATRICES_ONLY:
        watcher.note(
            f"{path} holds the first axis against all the others. A .npy, .nc or .h5 keeps the shape."
        )
    with atomic_file(path) as file:
        WRITERS[path.suffix.lower()](file, array, metadata)
        return file.seek(0, 2)
