"""A reconstructed array, written from blocks in the format that its suffix names."""

import math
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from lowrank_cli.errors import OutputError, import_extra
from lowrank_cli.formats.binary.raster import GDAL_METADATA, GDAL_NODATA
from lowrank_cli.formats.datasets.model import error_texts
from lowrank_cli.formats.datasets.tiff_tags import with_errors
from lowrank_cli.formats.guard import note_guarded
from lowrank_cli.formats.io.atomic import atomic_file, check_room
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.suffixes import check_suffix
from lowrank_cli.formats.variable import Variable
from lowrank_cli.formats.writers import arrays, matlab
from lowrank_cli.formats.writers.arrays import BlockArray
from lowrank_cli.formats.writers.hdf5 import write_hdf5
from lowrank_cli.formats.writers.netcdf import write_netcdf
from lowrank_cli.formats.writers.sparse import SPARSE_WRITERS, SparseBands
from lowrank_cli.runtime.watcher import Watcher

Writer: TypeAlias = Callable[[IO[bytes], BlockArray, Metadata], None]


def _npz(file: IO[bytes], array: BlockArray, metadata: Metadata) -> None:
    labels = {name: BlockArray.of(np.array(texts)) for name, texts in metadata.labels.items()}
    arrays.write_npz(file, {"A": array} | labels)


def _table(separator: str, file: IO[bytes], array: BlockArray, metadata: Metadata) -> None:
    arrays.write_table(
        file,
        array.unfolded(),
        separator,
        **metadata.labels,
        rounded=False,
        whole=metadata.storage.get("whole", ()),
    )


def _tiff(file: IO[bytes], array: BlockArray, metadata: Metadata) -> None:
    tifffile = import_extra("tifffile", "tiff", "Writing an array as TIFF")
    data = (np.ascontiguousarray(block, array.dtype).tobytes() for block in array.blocks)
    large = math.prod(array.shape) * array.dtype.itemsize > 2**31
    marked = array.dtype.kind in "iu" and metadata.fill_value is not None  # floats hold NaN in their gaps
    tags = [(GDAL_NODATA, "s", 0, f"{metadata.fill_value:.0f}", True)] if marked else []
    if lost := with_errors({}, error_texts(metadata)):
        tags.append((GDAL_METADATA, "s", 0, lost[GDAL_METADATA].value, True))
    tifffile.imwrite(
        file,
        data,
        shape=array.shape,
        dtype=array.dtype,
        photometric="minisblack",
        bigtiff=large,
        extratags=tags,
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
_TABLES = (".csv", ".tsv", ".txt")
_MATRICES_ONLY = (".mtx", *_TABLES)
_LIBRARIES = {".nc": "netCDF4", ".h5": "h5py", ".tif": "tifffile"}


def can_write(suffix: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> bool:
    """Whether this format is at hand, and holds such an array as it is."""
    if suffix not in WRITERS or not _holds(suffix, shape, dtype):
        return False
    if suffix == ".mat":
        return math.prod(shape) * matlab.stored_bytes(dtype) <= matlab.LARGEST_VARIABLE
    return suffix not in _LIBRARIES or find_spec(_LIBRARIES[suffix]) is not None


def left_out(path: Path, metadata: Metadata) -> str:
    """Names what this format loses of the things that give the entries their meaning."""
    if (suffix := path.suffix.lower()) in (".nc", ".h5", ".hdf5"):
        return ""
    tiff = suffix in (".tif", ".tiff")
    lost = {
        "labels": metadata.labels and (tiff or suffix in (".npy", ".mtx")),
        "coordinates": metadata.coordinates,
        f"gaps, which hold {metadata.fill_value}": metadata.integer_type and not tiff,
    }
    return " and the ".join(name for name, is_lost in lost.items() if is_lost)


def _holds(suffix: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> bool:
    if suffix in (".tif", ".tiff"):
        return len(shape) > 1 and all(shape) and dtype.kind != "b"
    return bool(shape) or suffix not in (".mat", *_MATRICES_ONLY)


def write_variable(path: Path, variable: Variable, watcher: Watcher) -> int:
    """Returns the bytes written.

    A format that has names but no metadata calls it A. One without sparse matrices gets all the zeros.
    """
    values, metadata = variable.values, variable.metadata
    if not isinstance(values, BlockArray):
        values = (SparseBands if variable.sparse else BlockArray)(
            variable.shape, variable.dtype, variable.blocks()
        )
    if not isinstance(values, SparseBands):
        return _write_dense(path, values, metadata, watcher)
    if (suffix := path.suffix.lower()) not in SPARSE_WRITERS:
        size = _write_dense(path, values.dense(), metadata, watcher)
        watcher.note(f"The matrix is written with all its zeros. {', '.join(SPARSE_WRITERS)} keep it sparse.")
        return size
    with atomic_file(path) as file:
        SPARSE_WRITERS[suffix](file, values, metadata)
        return file.tell()


def _write_dense(path: Path, array: BlockArray, metadata: Metadata, watcher: Watcher) -> int:
    check_suffix(path, "an array", WRITERS)
    if not _holds(path.suffix.lower(), array.shape, array.dtype):
        raise OutputError(
            f"Cannot write {path}: such a file cannot hold {array.dtype} of shape {array.shape}. "
            "Name a .npy file."
        )
    if path.suffix.lower() == ".mat":
        matlab.check_size(path, "the matrix", array)
    # Text usually takes twice the room of doubles, so the binary size refuses little that would fit.
    check_room(path, math.prod(array.shape) * array.dtype.itemsize)
    if len(array.shape) > 2 and path.suffix.lower() in _MATRICES_ONLY:
        watcher.note(
            f"{path} holds the first axis against all the others. A .npy, .nc or .h5 keeps the shape."
        )
    if path.suffix.lower() in _TABLES:
        note_guarded(metadata.labels.values(), watcher)
    with atomic_file(path) as file:
        WRITERS[path.suffix.lower()](file, array, metadata)
        return file.seek(0, 2)
