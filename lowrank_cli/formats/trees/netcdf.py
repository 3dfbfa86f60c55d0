"""NetCDF 3, through netCDF4. Version 4 is HDF5, and is read as that."""

import os
import shutil
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.errors import LowrankError, import_extra
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.conventions.node import Node, plain_attributes
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.io.temporary import temporary_folder
from lowrank_cli.formats.metadata import Attributes
from lowrank_cli.formats.origin import Origin
from lowrank_cli.formats.trees.container import Container, Place, place_of
from lowrank_cli.formats.trees.netcdf_header import Header, checked_header
from lowrank_cli.formats.trees.read import read_tree
from lowrank_cli.formats.variable import Format, Variable
from lowrank_cli.runtime.types import Array

# The library must not be entered by two threads at once, and a cluster's worker has several.
LIBRARY_LOCK = threading.RLock()
_ONLY_ASCII = os.name == "nt"  # there the library and its HDF5 disagree on the encoding of a name


def read_netcdf(source: Source, context: ReadContext) -> Variable:
    return read_tree(netcdf_container(source, context), context)


def netcdf_container(source: Source, origin: Origin) -> Container:
    return Container(_open, place_of(source), origin)


def can_open(path: Path) -> bool:
    """A file that the library cannot open by its name goes by way of a temporary copy."""
    return not _ONLY_ASCII or str(path.absolute()).isascii()


def open_local(library: Any, path: Path, mode: str) -> Any:
    """The library would take a relative name such as http://host/x for an address."""
    if not can_open(path):
        raise LowrankError(
            f"The NetCDF library cannot open {path.parent} on Windows. "
            "Set TMPDIR to a folder whose path has only ASCII characters."
        )
    with LIBRARY_LOCK:  # Latin-1 passes the bytes of any name through unchanged
        return library.Dataset(os.fsencode(path.absolute()).decode("latin-1"), mode, encoding="latin-1")


@contextmanager
def _open(place: Place, origin: Origin) -> Iterator[Node]:
    library = import_extra("netCDF4", "netcdf", f"{origin.name}: reading NetCDF 3")
    with _reachable(place if isinstance(place, Path) else place.file_name) as path:
        header = checked_header(path, origin)
        try:
            root = open_local(library, path, "r")
        except OSError as error:  # the library's own codes are no errors of the system
            raise origin.damaged(error.strerror) from error
        try:
            root.set_auto_maskandscale(False)
            root.set_auto_chartostring(False)
            yield NetcdfNode(root, (), path, header, header.end_of_values)
        finally:
            with LIBRARY_LOCK:
                root.close()


@contextmanager
def _reachable(path: Path) -> Iterator[Path]:
    if can_open(path):
        yield path
        return
    with temporary_folder() as folder:
        yield shutil.copyfile(path, folder / "input.nc")


class NetcdfNode(Node):
    format = Format("NetCDF 3", ".nc")
    is_netcdf = True

    def __init__(self, item: Any, path: tuple[str, ...], file: Path, header: Header, length: int) -> None:
        super().__init__(path)
        self._item, self._file, self.header, self._length = item, file, header, length
        self.is_array = bool(path)
        if self.is_array:
            self.dtype = item.dtype

    @cached_property
    def attributes(self) -> Attributes:
        with LIBRARY_LOCK:
            return plain_attributes({name: self._item.getncattr(name) for name in self._item.ncattrs()})

    def keys(self) -> Iterable[str]:
        return list(self._item.variables)

    def child(self, key: str) -> Node:
        return NetcdfNode(self._item.variables[key], (key,), self._file, self.header, self._length)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        with LIBRARY_LOCK:
            return tuple(self._item.shape) if self.is_array else ()

    @property
    def dimensions(self) -> tuple[str | None, ...]:
        return tuple(self._item.dimensions)

    def read(self, box: tuple[slice, ...] = ()) -> Array:
        with LIBRARY_LOCK:
            values = np.asarray(self._item[box or ...])
        if self._file.stat().st_size < self._length:
            raise EOFError("it became shorter while it was read")
        return values
