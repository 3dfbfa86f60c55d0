"""HDF5 files (MATLAB's v7.3 among them) and Zarr folders: trees of arrays that are stored in chunks."""

import errno
import io
import math
import re
import warnings
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.engine.types import Array
from lowrank_cli.errors import import_extra
from lowrank_cli.formats.binary import sparse
from lowrank_cli.formats.binary.npy import NUMERIC_KINDS
from lowrank_cli.formats.choose import choose_array, listing
from lowrank_cli.formats.context import Job
from lowrank_cli.formats.io.rows import SHORTEST_RUN, TiledRows
from lowrank_cli.formats.io.source import Source, explained, unreachable

ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")


def is_hdf5(head: bytes) -> bool:
    return any(head.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in (0, 512, 1024, 2048))


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ZARR_MARKS)


def read_hdf5(source: Source, job: Job) -> Any:
    job.found.format = "MATLAB v7.3 .mat" if source.head.startswith(b"MATLAB") else "HDF5"
    named = source.path if not source.offset else None
    return _read_tree(named or source.with_random_access(), job)


def read_zarr(folder: Path, job: Job) -> Any:
    job.found.format = "Zarr"
    job.found.input_bytes = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
    return _read_tree(folder.resolve(), job)


def _read_tree(place: Path | Source, job: Job) -> Any:
    # Neither library lists the errors that damage can cause.
    with explained(job, Exception), warnings.catch_warnings(action="ignore"), ExitStack() as stack:
        root = _open(place, job)
        if hasattr(root, "close"):  # h5py crashes at exit if a file object of Python's is still open in it
            stack.callback(root.close)
        matrix = _read_chosen(root, place, job)
        if isinstance(matrix, _ChunkedRows):
            weakref.finalize(matrix, stack.pop_all().close)
        return matrix


def _read_chosen(root: Any, place: Path | Source, job: Job) -> Any:
    nodes = dict(_leaves(root, ""))
    keyed = job.key is not None
    name = choose_array({name: None if node is None else _shape(node) for name, node in nodes.items()}, job)
    node = nodes[name]
    _check_whole(name, nodes, keyed, job)
    if _is_sparse(node):
        return _read_sparse(node, job)
    job.require_shape(_shape(node) or ())
    if getattr(node, "is_virtual", False):
        _check_sources(node, job)
    if packing := [attribute for attribute in _PACKING if attribute in node.attrs]:
        job.warn(f"The values were taken as stored, without applying {' or '.join(packing)}.")
    matrix = _ChunkedRows(place, name, node, job)
    if job.fits_dense(node.shape, matrix.dtype):
        return matrix.tile(range(matrix.rows), range(matrix.columns))
    return matrix


def _check_whole(name: str, nodes: dict[str, Any], keyed: bool, job: Job) -> None:
    """Point out that the array may be only a part of what was meant, or a bystander."""
    group, _, leaf = name.rpartition("/")
    if re.fullmatch(r"block\d+_values", leaf) and f"{group}/block1_values" in nodes:
        cause = f"{name} holds only the columns of one type of the pandas table {group}."
        if not keyed:
            raise job.error(f"{cause} Save the table after astype(float), or as CSV.")
        job.warn(cause)
    unread = [other for other, node in nodes.items() if node is None or other.endswith("indptr")]
    if unread and not keyed:
        job.warn(
            f"Took {name}, but {listing(unread)} is a broken link or part of a sparse matrix of an unknown "
            f"kind. If {name} is meant, say so with --key."
        )


def _check_sources(virtual: Any, job: Job) -> None:
    """HDF5 puts a fill value wherever a virtual dataset has no source, and says nothing."""
    sources = virtual.virtual_sources()
    for file, name in sorted({(source.file_name, source.dset_name) for source in sources}):
        with _source_file(virtual.file, file, job) as root:
            if name not in root:
                raise job.error(
                    f"{virtual.name} is a virtual dataset, and its source {name} in {file} is missing. "
                    "Put that file beside this one, or save the matrix as an ordinary dataset."
                )
            if root[name].is_virtual:
                _check_sources(root[name], job)
    with suppress(RuntimeError):  # a source that may grow has no size
        if sum(source.vspace.get_select_npoints() for source in sources) < virtual.size:
            job.warn(f"Parts of the virtual {virtual.name} have no source, and read as {virtual.fillvalue}.")


def _source_file(parent: Any, name: str, job: Job) -> Any:
    """The file that HDF5 would open for this name, or an empty stand-in."""
    if name == ".":
        return nullcontext(parent)
    own, path = Path(parent.filename), Path(name)
    beside = own.parent / (path.name if path.is_absolute() else path)
    places = (path, beside) if path.is_absolute() else (beside, path)
    found = next(filter(Path.is_file, places), None) if parent.driver != "fileobj" else None
    return _open(found, job) if found else nullcontext({})


def _open(place: Path | Source, job: Job) -> Any:
    purpose = f"{job.name}: reading this format"
    if isinstance(place, Source):
        return import_extra("h5py", "hdf5", purpose).File(io.BufferedReader(place), "r")
    if not place.exists():
        raise unreachable(place, FileNotFoundError(errno.ENOENT, ""))
    if place.is_dir():
        return import_extra("zarr", "zarr", purpose).open(place, mode="r")
    return import_extra("h5py", "hdf5", purpose).File(place, "r", locking="best-effort")


def _leaves(node: Any, name: str, ancestors: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Every array below `node` with its name, and None for a link that leads nowhere."""
    if node is None or hasattr(node, "shape") or _is_sparse(node):
        yield name or "/", node
    elif hasattr(node, "keys") and not any(node == ancestor for ancestor in ancestors):
        for key in sorted(node.keys()):
            # MATLAB keeps the contents of cells and objects under #refs# and #subsystem#.
            if not key.startswith("#"):
                yield from _leaves(node.get(key), f"{name}/{key}".lstrip("/"), (*ancestors, node))


def _attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode() if isinstance(value, bytes) else str(value)


def _is_sparse(node: Any) -> bool:
    """Whether this group holds a sparse matrix as MATLAB or AnnData write one."""
    return "MATLAB_sparse" in node.attrs or _anndata_layout(node) in ("csr", "csc")


def _anndata_layout(node: Any) -> str:
    return _attribute(node, "encoding-type").removesuffix("_matrix") or _attribute(node, "h5sparse_format")


def _shape(node: Any) -> tuple[int, ...] | None:
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), node["jc"].shape[0] - 1
    if _is_sparse(node):
        return tuple(map(int, node.attrs["shape" if "shape" in node.attrs else "h5sparse_shape"]))
    is_text = node.dtype == np.uint16 and _attribute(node, "MATLAB_class") == "char"
    if _dtype(node).kind not in NUMERIC_KINDS or is_text or "MATLAB_object_decode" in node.attrs:
        return None
    shape = (0, 0) if "MATLAB_empty" in node.attrs else tuple(node.shape or ())
    return shape[::-1] if "MATLAB_class" in node.attrs else shape


def _dtype(node: Any) -> np.dtype[Any]:
    dtype: np.dtype[Any] = node.dtype
    return np.result_type(dtype["real"], np.complex64) if dtype.names == ("real", "imag") else dtype


def _numbers(stored: Array) -> Array:
    if stored.dtype.names != ("real", "imag"):
        return stored.astype(stored.dtype.newbyteorder("="), copy=False)
    values = np.empty(stored.shape, _dtype(stored))
    values.real, values.imag = stored["real"], stored["imag"]
    return values


def _read_sparse(group: Any, job: Job) -> Any:
    shape = _shape(group) or ()
    matlab = "MATLAB_sparse" in group.attrs
    names = {"data": "data", "indices": "ir" if matlab else "indices", "indptr": "jc" if matlab else "indptr"}
    stored = {part: group[name] for part, name in names.items() if name in group}
    sparse.require_room(
        sum(math.prod(node.shape) * node.dtype.itemsize for node in stored.values()), shape, job
    )
    parts = {"data": np.empty(0), "indices": np.empty(0, int)}  # MATLAB leaves these out of a zero matrix
    parts |= {part: _numbers(node[...]) for part, node in stored.items()}
    return sparse.build_csr("csc" if matlab else _anndata_layout(group), shape, parts, job)


class _ChunkedRows(TiledRows):
    def __init__(self, place: Path | Source, name: str, node: Any, job: Job) -> None:
        super().__init__(_shape(node) or (), _dtype(node), job)
        self.portable = isinstance(place, Path)
        self._place, self._name, self._node = place, name, node
        self._transposed = "MATLAB_class" in node.attrs  # MATLAB's columns are HDF5's rows
        height, width = node.chunks or (1, SHORTEST_RUN)
        self.grain = (width, height) if self._transposed else (height, width)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_node": None}

    def tile(self, rows: range, columns: range) -> Array:
        spans = slice(rows.start, rows.stop), slice(columns.start, columns.stop)
        with explained(self.job, OSError, ValueError, RuntimeError, KeyError, EOFError):
            if self._node is None:
                root = _open(self._place, self.job)
                self._node = root if self._name == "/" else root[self._name]
            return _numbers(self._node[spans[::-1]]).T if self._transposed else _numbers(self._node[spans])
