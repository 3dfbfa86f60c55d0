"""HDF5 files, MATLAB's v7.3 among them."""

import io
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from lowrank_cli.errors import import_extra
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.dataset import Dataset
from lowrank_cli.formats.io.source import Source, require_in_place
from lowrank_cli.formats.origin import Origin
from lowrank_cli.formats.trees.chunked import Place
from lowrank_cli.formats.trees.read import read_tree


def is_hdf5(head: bytes) -> bool:
    return any(head.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in (0, 512, 1024, 2048))


def read_hdf5(source: Source, context: ReadContext) -> Dataset:
    place = source.path if source.path and not source.offset else source.with_random_access()
    values = read_tree(_open, place, context, _check_sources)
    return Dataset(values, "MATLAB v7.3 .mat" if source.head.startswith(b"MATLAB") else "HDF5")


def _open(place: Place, origin: Origin) -> Any:
    h5py = import_extra("h5py", "hdf5", f"{origin.name}: reading this format")
    if isinstance(place, Source):
        return h5py.File(io.BufferedReader(place), "r")
    return h5py.File(require_in_place(place), "r", locking="best-effort")


def _check_sources(node: Any, context: ReadContext) -> None:
    """HDF5 puts a fill value wherever a virtual dataset has no source, and says nothing."""
    if not node.is_virtual:
        return
    sources = node.virtual_sources()
    for file, name in sorted({(source.file_name, source.dset_name) for source in sources}):
        with _source_file(node.file, file, context) as root:
            if name not in root:
                raise context.error(
                    f"{node.name} is a virtual dataset, and its source {name} in {file} is missing. "
                    "Put that file beside this one, or save the matrix as an ordinary dataset."
                )
            _check_sources(root[name], context)
    with suppress(RuntimeError):  # a source that may grow has no size
        if sum(source.vspace.get_select_npoints() for source in sources) < node.size:
            context.warn(f"Parts of the virtual {node.name} have no source, and read as {node.fillvalue}.")


def _source_file(parent: Any, name: str, origin: Origin) -> Any:
    """The file that HDF5 would open for this name, or an empty stand-in."""
    if name == ".":
        return nullcontext(parent)
    own, path = Path(parent.filename), Path(name)
    beside = own.parent / (path.name if path.is_absolute() else path)
    places = (path, beside) if path.is_absolute() else (beside, path)
    found = next(filter(Path.is_file, places), None) if parent.driver != "fileobj" else None
    return _open(found, origin) if found else nullcontext({})
