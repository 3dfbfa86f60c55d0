"""Where HDF5 keeps an array's bytes: behind locks, links and filters, or in other files.

The library reads zeros for some of what it cannot find, and gives one vague error for the rest.
"""

import io
import os
from collections.abc import Iterable
from contextlib import nullcontext, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.errors import how_to_install, import_extra
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.conventions.node import Unreadable
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.origin import Origin
from lowrank_cli.formats.trees.container import Place
from lowrank_cli.runtime.types import Array

_OWN_FILTERS = {*range(7), 32000}  # HDF5's, and h5py's LZF
_MOST_LINKS = 16  # in a row, as in HDF5


def open_file(place: Place, origin: Origin) -> Any:
    h5py = import_extra("h5py", "hdf5", f"{origin.name}: reading this format")
    try:
        if isinstance(place, Source):
            return h5py.File(io.BufferedReader(place), "r")
        return h5py.File(place, "r", locking="best-effort")
    except OSError as error:
        if "unable to lock" in str(error).lower():
            raise origin.error(
                "the file is locked by a program that has it open for writing. Close it there first."
            ) from error
        if "already open for write" in str(error):
            raise origin.error(
                "the file is marked as open for writing. Close it in the program that writes it, or, if "
                "that has ended, clear the mark with `h5clear -s`."
            ) from error
        raise


def leaves_file(group: Any, path: str, depth: int = 0) -> bool:
    """Whether the path passes an external link, which in a file object would lead into the same file."""
    group = group.file if path.startswith("/") else group
    for key in filter(None, path.split("/")):
        link = group.get(key, getlink=True) if hasattr(group, "keys") and key != "." else None
        if hasattr(link, "filename"):
            return True
        if link is None or depth > _MOST_LINKS:
            return False
        if hasattr(link, "path") and leaves_file(group, link.path, depth + 1):
            return True
        with suppress(KeyError, RuntimeError):
            group = group[key]
    return False


def unreachable(group: Any, path: tuple[str, ...]) -> Unreadable:
    link = group.get(path[-1], getlink=True)
    if hasattr(link, "filename"):
        cause = f"is a link to {link.path} in {link.filename}, which cannot be opened."
        return Unreadable(path, f"{cause} Put that file beside this one.")
    if hasattr(link, "path"):
        return Unreadable(path, f"is a link to {link.path}, which is not there. Save the file again.")
    cause = "cannot be opened: the file is damaged. Copy it again, or choose another array with --key."
    return Unreadable(path, cause, decisive=True)


def register_filters(numbers: Iterable[int]) -> None:
    """Before HDF5 looks for them itself, and finds those that netCDF4 has for its own copy of HDF5."""
    if not _OWN_FILTERS.issuperset(numbers):
        with suppress(ImportError):
            import_module("hdf5plugin")


def prepared(dataset: Any, origin: Origin) -> Any:
    """The dataset, once all that it is made from is known to be there."""
    register_filters(_filters(dataset))
    if dataset.is_virtual:
        _check_sources(dataset, origin)
    return _with_external_files(dataset, origin) if dataset.external else dataset


def read(dataset: Any, box: tuple[slice, ...], origin: Origin) -> Array:
    try:
        return np.asarray(dataset[box])
    except OSError as error:
        available = import_module("h5py").h5z.filter_avail
        for number, name in _filters(dataset).items():
            if not available(number):
                raise origin.error(
                    f"{dataset.name} is compressed with the HDF5 filter {number}{name and f' ({name})'}, "
                    "which is not installed. hdf5plugin has the usual ones; for another, set "
                    f"HDF5_PLUGIN_PATH to its folder. {how_to_install('hdf5')}"
                ) from error
        raise


def warn_of_holes(dataset: Any, context: ReadContext) -> None:
    with suppress(RuntimeError):  # a source that may grow has no size
        sources = dataset.virtual_sources() if dataset.is_virtual else None
        if sources is not None and sum(each.vspace.get_select_npoints() for each in sources) < dataset.size:
            context.warn(
                f"Parts of the virtual {dataset.name} have no source, and read as {dataset.fillvalue}."
            )


def _filters(dataset: Any) -> dict[int, str]:
    settings = dataset.id.get_create_plist()
    filters = map(settings.get_filter, range(settings.get_nfilters()))
    return {number: name.decode(errors="replace").partition(";")[0] for number, _, _, name in filters}


def _with_external_files(dataset: Any, origin: Origin) -> Any:
    """Opened anew, so that its raw files are looked for beside its own, and not in the current folder."""
    file, name, left = dataset.file, dataset.name, dataset.nbytes
    folder = None if file.driver == "fileobj" else Path(file.filename).parent
    for raw, offset, size in dataset.external:
        needed, path = min(size, left), (folder or Path()) / raw
        left -= needed
        if needed and not ((folder or path.is_absolute()) and path.is_file()):
            raise origin.error(
                f"{name} keeps its values in {raw}, which is not beside this file. Put it there, and name "
                "the file itself, not a pipe or an archive."
            )
        if needed and (length := path.stat().st_size) < offset + needed:
            raise origin.error(
                f"{name} keeps its values in {raw}, which is cut off: it has {length} bytes of "
                f"{offset + needed}. Copy it again."
            )
    h5py = import_module("h5py")
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_efile_prefix(os.fsencode(folder or ""))
    dataset.id.close()  # while it is open, it keeps the folder that it was opened with
    return h5py.Dataset(h5py.h5d.open(file.id, name.encode(), access))


def _check_sources(dataset: Any, origin: Origin) -> None:
    """HDF5 puts a fill value wherever a virtual dataset has no source, and says nothing."""
    for file, name in sorted({(each.file_name, each.dset_name) for each in dataset.virtual_sources()}):
        with _source_file(dataset.file, file, origin) as root:
            if name not in root:
                raise origin.error(
                    f"{dataset.name} is a virtual dataset, and its source {name} in {file} is missing. "
                    "Put that file beside this one, or save the matrix as an ordinary dataset."
                )
            prepared(root[name], origin)


def _source_file(parent: Any, name: str, origin: Origin) -> Any:
    """The file that HDF5 would open for this name, or an empty stand-in."""
    if name == ".":
        return nullcontext(parent)
    own, path = Path(parent.filename), Path(name)
    beside = own.parent / (path.name if path.is_absolute() else path)
    places = (path, beside) if path.is_absolute() else (beside, path)
    found = next(filter(Path.is_file, places), None) if parent.driver != "fileobj" else None
    return open_file(found, origin) if found else nullcontext({})
