"""HDF5 files, through h5py. NetCDF 4 and MATLAB's v7.3 are among them."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.conventions.node import Node, Unreadable, plain_attributes
from lowrank_cli.formats.conventions.packing import default_fill
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.metadata import Attributes
from lowrank_cli.formats.origin import Origin
from lowrank_cli.formats.trees import hdf5_storage as storage
from lowrank_cli.formats.trees.container import Container, Place, place_of
from lowrank_cli.formats.trees.read import read_tree
from lowrank_cli.formats.variable import Format, Variable
from lowrank_cli.runtime.types import Array

_NETCDF_MARKS = ("_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates")
# What HDF5 and NetCDF write to tie arrays to their axes.
BOOKKEEPING = {"CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST", *_NETCDF_MARKS}
BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
RENAMED = "_nc4_non_coord_"  # a variable that has the name of a dimension, and is not its coordinate
MATLAB = Format("MATLAB v7.3 .mat", ".mat")


def read_hdf5(source: Source, context: ReadContext) -> Variable:
    variable = read_tree(Container(open_hdf5, place_of(source), context), context)
    return replace(variable, format=MATLAB) if source.head.startswith(b"MATLAB") else variable


@contextmanager
def open_hdf5(place: Place, origin: Origin) -> Iterator[Node]:
    with storage.open_file(place, origin) as root:
        yield Hdf5Node(root, (), _File(origin, isinstance(place, Source)))


@dataclass
class _File:
    """What the nodes of a file share."""

    origin: Origin
    piped: bool
    is_netcdf: bool = False  # files from before 2016 show it only on some of their nodes
    lengths: dict[Hashable, int] = field(default_factory=dict)  # of NetCDF's unlimited dimensions


class Hdf5Node(Node):
    def __init__(self, item: Any, path: tuple[str, ...], file: _File) -> None:
        super().__init__(path)
        self.item, self._file = item, file
        self._names = set(item.attrs)
        file.is_netcdf |= not self._names.isdisjoint(_NETCDF_MARKS)
        self.is_array = hasattr(item, "shape")
        if self.is_array:
            with suppress(TypeError, ValueError):  # a type that NumPy does not have
                self.dtype = item.dtype
            if not file.is_netcdf and self._is_scale:  # the oldest show it only in their dimensions
                file.is_netcdf = self._is_bare_dimension or self.is_netcdf

    @property
    def format(self) -> Format:  # type: ignore[override]
        return Format("NetCDF 4", ".nc") if self._file.is_netcdf else Format("HDF5", ".h5")

    @property
    def is_netcdf(self) -> bool:  # type: ignore[override]
        fill = default_fill(self.dtype)
        with suppress(RuntimeError):  # the dataset has no fill value at all
            return self._file.is_netcdf or (fill is not None and bool(self.item.fillvalue == fill))
        return False

    @property
    def name(self) -> str:
        return super().name.removeprefix(RENAMED)

    @property
    def identity(self) -> Hashable:
        identity: Hashable = self.item.id
        return identity

    @cached_property
    def attributes(self) -> Attributes:
        return plain_attributes(self.item.attrs, BOOKKEEPING) if self._names - BOOKKEEPING else {}

    def at(self, path: str) -> "Hdf5Node":
        """The object at an absolute path."""
        item = self.item[path.encode(errors="surrogateescape")]
        return Hdf5Node(item, tuple(path[1:].split("/")), self._file)

    def keys(self) -> Iterable[str]:
        return list(self.item) if hasattr(self.item, "keys") else ()

    def child(self, key: str) -> Node | None:
        path = (*self.path, key)
        if self._file.piped and storage.leaves_file(self.item, key):
            cause = (
                "is a link to another file, which cannot be followed from a pipe or an archive. "
                "Name the unpacked file itself, or choose another array with --key."
            )
            return Unreadable(path, cause, decisive=True)
        try:
            node = Hdf5Node(self.item[key], path, self._file)
        except (KeyError, RuntimeError, OSError):
            return storage.unreachable(self.item, path)
        return None if node._is_bare_dimension else node

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """In NetCDF, an array is as long as the longest on its unlimited dimension, whatever was written."""
        shape = tuple(self.item.shape or ()) if self.is_array else ()
        if not (shape and self._file.is_netcdf and None in self.item.maxshape):
            return shape
        return tuple(
            max(side, self._length(scale)) if limit is None and scale else side
            for side, limit, scale in zip(shape, self.item.maxshape, self._scales, strict=True)
        )

    @property
    def chunks(self) -> tuple[int, ...] | None:
        chunks: tuple[int, ...] | None = self.item.chunks
        return chunks

    @property
    def dimensions(self) -> tuple[str | None, ...]:
        if not self.shape or self._names.isdisjoint(("CLASS", "DIMENSION_LIST", "DIMENSION_LABELS")):
            return super().dimensions
        return tuple(
            (scale.name or "").rpartition("/")[2] or None if scale else axis.label or None
            for scale, axis in zip(self._scales, self.item.dims, strict=True)
        )

    @property
    def is_axis(self) -> bool:
        return len(self.shape) == 1 and self._is_scale

    @property
    def stored_bytes(self) -> int | None:
        return None if self.item.is_virtual or self.item.external else int(self.item.id.get_storage_size())

    def warn_of_holes(self, context: ReadContext) -> None:
        storage.warn_of_holes(self._readable, context)

    def read(self, box: tuple[slice, ...] = ()) -> Array:
        values = storage.read(self._readable, box, self._file.origin)
        wanted = tuple(span.stop - span.start for span in box) or self.shape
        if values.shape == wanted or None not in self.item.maxshape:
            return values
        padded = np.full(wanted, self._fill, values.dtype)  # for the records that were not written
        padded[tuple(map(slice, values.shape))] = values
        return padded

    @cached_property
    def _readable(self) -> Any:
        self.item = storage.prepared(self.item, self._file.origin)
        return self.item

    @property
    def _fill(self) -> Any:
        return self.attributes.get("_FillValue", default_fill(self.dtype) or self.item.fillvalue)

    @property
    def _is_scale(self) -> bool:
        return "CLASS" in self._names and bool(self.item.is_scale)

    @property
    def _is_bare_dimension(self) -> bool:
        title = self.item.attrs["NAME"] if "NAME" in self._names else None
        return isinstance(title, bytes) and title.startswith(BARE_DIMENSION.encode())

    @cached_property
    def _scales(self) -> list[Any]:
        """For each axis, the dataset that stands for it, or None."""
        scales = [self.item if self._is_scale and axis == 0 else None for axis in range(self.item.ndim)]
        if "DIMENSION_LIST" in self._names:
            for axis, references in enumerate(self.item.attrs["DIMENSION_LIST"][: len(scales)]):
                with suppress(IndexError, KeyError, ValueError):  # it has none, or one that was deleted
                    scales[axis] = self.item.file[references[0]]
        return scales

    def _length(self, scale: Any) -> int:
        if scale.id not in self._file.lengths:
            lengths = [scale.shape[0]]
            for reference, axis in scale.attrs.get("REFERENCE_LIST", ()):
                with suppress(IndexError, KeyError, ValueError):
                    lengths.append(scale.file[reference].shape[axis])
            self._file.lengths[scale.id] = max(lengths)
        return self._file.lengths[scale.id]
