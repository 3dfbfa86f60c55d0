"""Every object of an HDF5 file, with what `hdf5_write` needs to make it again.

In `storage`, paths are absolute.
"""

import posixpath
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any

import h5py
import numpy as np
from h5py import h5a, h5g, h5l, h5r, h5t

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.conventions.node import number_type
from lowrank_cli.formats.datasets import hdf5_types as types
from lowrank_cli.formats.datasets.hdf5_attributes import read_attribute
from lowrank_cli.formats.datasets.hdf5_layout import read_layout
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.io.rows import Box
from lowrank_cli.formats.metadata import Attributes, Axis, Metadata
from lowrank_cli.formats.trees.container import Container
from lowrank_cli.formats.trees.hdf5 import Hdf5Node
from lowrank_cli.formats.trees.hdf5_storage import leaves_file
from lowrank_cli.formats.trees.read import require_written
from lowrank_cli.formats.variable import LazyArray, Variable
from lowrank_cli.runtime.types import Array

_MATLAB_CODES = {"MATLAB_empty", "MATLAB_object_decode"}  # the values are a shape, or point to an object
_KEPT_OPEN = 2  # datasets, each with a cache of chunks


class Hdf5File:
    def __init__(self, container: Container, context: ReadContext) -> None:
        root = container.node()
        assert isinstance(root, Hdf5Node)
        self._container, self._context, self._root = container, context, root
        self._top = root.item["/"]
        self._paths = {_address(self._top.id): "/"}  # the first that leads to each object
        self._links: dict[str, list[Any]] = {}
        self._members: dict[str, list[str]] = {}
        self._lock, self._node = threading.Lock(), lru_cache(_KEPT_OPEN)(root.at)
        self._ordered = _is_ordered(self._top.id)
        self._walk(self._top, "/")
        self.is_netcdf, self.user_block_bytes = root.is_netcdf, root.item.userblock_size

    def data_set(self) -> DataSet:
        variables, groups = {}, {}
        storage: dict[str, Any] = {"groups": {}, "types": {}, "links": self._links, "ordered": self._ordered}
        for path in self._paths.values():
            item = self._top[types.raw(path)]
            if isinstance(item, h5py.Group):
                groups[path[1:]], note = self._attributes(item, path)
                storage["groups"] |= {path: note} if note else {}
            elif (description := self._type(_type_of(item), path, named=hasattr(item, "shape"))) is None:
                continue
            elif isinstance(item, h5py.Datatype):
                plain, note = self._attributes(item, path)
                storage["types"][path] = note | {"type": description} | ({"plain": plain} if plain else {})
            else:
                node = self._root.at(path)
                variables[path[1:]] = self._variable(node, path, description)
                storage["default_fill"] = storage.get("default_fill") or node.is_netcdf
        for path, link in self._links.items():
            link += self._end_of(path) if link[0] == "soft" else []
        storage["members"] = self._members
        storage = {key: each for key, each in storage.items() if each}
        return DataSet("hdf5", self._root.format, variables, groups, storage, self._context)

    def read(self, path: str, box: Box) -> Array:
        with self._lock, self._container.reading():
            node = self._node(path)
            return types.to_carried(_stored(node, box), node.dtype, self._path_of)

    def _walk(self, group: Any, parent: str) -> None:
        kinds = {}
        for name in map(types.raw, group):
            path, kind = posixpath.join(parent, types.text(name)), group.id.links.get_info(name).type
            item = None
            if kind == h5l.TYPE_SOFT:
                self._links[path] = ["soft", types.text(group.id.links.get_val(name))]
            elif kind != h5l.TYPE_HARD:
                self._links[path] = ["external", *map(types.text, group.id.links.get_val(name))]
                self._context.warn(f"{path} is a link to {self._links[path][1]}. Only the link is kept.")
            elif (first := self._paths.setdefault(_address((item := group[name]).id), path)) != path:
                self._links[path], item = ["hard", first], None
            elif isinstance(item, h5py.Group):
                self._walk(item, path)
            else:
                self._root.at(path)  # which may show that the file is NetCDF's
            kinds[types.text(name)] = [h5py.Group, h5py.Datatype, h5py.Dataset, type(None)].index(type(item))
        if _is_ordered(group.id) and list(kinds.values()) != sorted(kinds.values()):  # as they are written
            self._members[parent] = list(kinds)

    def _end_of(self, link: str) -> list[str]:
        """The object in this file that a soft link leads to, if any. The link goes when that does."""
        with suppress(KeyError, RuntimeError, OSError):
            if not leaves_file(self._top, link):
                return [self._paths[_address(self._top[types.raw(link)].id)]]
        return []

    def _variable(self, node: Hdf5Node, path: str, description: Any) -> Variable:
        item, dtype = node.item, types.carried_type(node.dtype)
        require_written(node, self._context)
        attributes, storage = self._attributes(item, path)
        storage |= read_layout(item, path, self._context)
        if dtype.names or description != types.usual_type(number_type(dtype)):
            storage["type"] = description
        values: Any = np.empty(0, dtype)
        if item.shape is None:
            storage["null"] = True
        else:
            values = _Values(self, path, node.shape, dtype, node.chunks)
        axes = tuple(map(Axis, _axis_names(path, len(node.shape), storage)))
        exact = item.id.get_type().get_class() in (h5t.ENUM, h5t.BITFIELD)
        exact |= node.text("MATLAB_class") in ("char", "logical") or not _MATLAB_CODES.isdisjoint(attributes)
        if item.is_virtual or item.external:
            node.warn_of_holes(self._context)
        metadata = Metadata(axes, posixpath.basename(path), attributes, exact=exact, storage=storage)
        return Variable(values, self._root.format, metadata, context=self._context)

    def _attributes(self, item: Any, path: str) -> tuple[Attributes, dict[str, Any]]:
        attributes: Attributes = {}
        notes, names = dict[str, Any](), []
        is_scale = isinstance(item, h5py.Dataset) and item.is_scale
        storage: dict[str, Any] = {"scale": None} if is_scale else {}
        for name in map(types.text, item.attrs):
            if is_scale and name in ("CLASS", "REFERENCE_LIST"):
                continue
            attribute = h5a.open(item.id, types.raw(name))
            if (description := self._type(attribute.get_type(), f"The attribute {name} of {path}")) is None:
                continue
            per_axis = attribute.shape == (getattr(item, "ndim", None),)
            if name == "DIMENSION_LIST" and per_axis and description == ["sequence", ["reference"]]:
                storage["scales"] = [
                    list(filter(None, map(self._path_of, each))) for each in item.attrs[name]
                ]
                continue
            try:
                plain, note = read_attribute(attribute, description, self._path_of, self.is_netcdf)
            except TypeError as error:
                self._context.warn(
                    f"The attribute {name} of {path} is left out: h5py cannot read it ({error})."
                )
                continue
            if is_scale and name == "NAME" and isinstance(plain, str):
                storage["scale"] = plain
            elif name == "DIMENSION_LABELS" and per_axis and isinstance(plain, str | list):
                storage["labels"] = [plain] if isinstance(plain, str) else plain
            else:
                names.append(name)
                attributes |= {} if plain is None else {name: plain}
                notes |= {name: note} if note else {}
        if (ordered := _is_ordered(item.id)) != self._ordered:
            storage["ordered"] = ordered
        if (ordered or self.is_netcdf) and names != list(attributes | notes):
            storage["order"] = names
        return attributes, storage | ({"attributes": notes} if notes else {})

    def _type(self, kind: Any, owner: str, named: bool = True) -> Any:
        try:
            description, _ = types.describe(kind), kind.dtype
        except (TypeError, ValueError) as error:
            self._context.warn(f"{owner} is left out: its type cannot be kept ({error}).")
            return None
        return self._paths.get(_address(kind), description) if named and kind.committed() else description

    def _path_of(self, reference: Any) -> str:
        """Empty if it leads nowhere. HDF5 would search the whole file for the name."""
        try:
            return self._paths[_address(h5r.dereference(reference, self._top.id))] if reference else ""
        except (KeyError, ValueError, OSError, RuntimeError):
            self._context.warn("A reference to an object that was deleted is kept as a null reference.")
            return ""


class _Values(LazyArray):
    def __init__(
        self, file: Hdf5File, path: str, shape: tuple[int, ...], dtype: np.dtype[Any], chunks: Any
    ) -> None:
        self._file, self._path, self.shape, self.dtype, self.chunks = file, path, shape, dtype, chunks

    def read(self, box: Box) -> Array:
        return self._file.read(self._path, box)


def _stored(node: Hdf5Node, box: Box) -> Array:
    """h5py fails on an empty sequence of records, so where there is one, each is read alone."""
    try:
        return node.read(box)
    except TypeError:
        if not getattr(h5py.check_vlen_dtype(node.dtype), "names", None):
            raise
    values = np.empty([span.stop - span.start for span in box], node.dtype)
    for index in np.ndindex(values.shape):
        one = tuple(slice(span.start + at, span.start + at + 1) for span, at in zip(box, index, strict=True))
        try:
            values[index] = node.read(one).item()
        except TypeError as error:
            if "background buffer" not in str(error):
                raise
            values[index] = ()
    return values


def _axis_names(path: str, count: int, storage: dict[str, Any]) -> Iterator[str | None]:
    for axis in range(count):
        scales = [path] if "scale" in storage and not axis else storage.get("scales", [()] * count)[axis]
        yield posixpath.basename(scales[0]) if scales else storage.get("labels", [""] * count)[axis] or None


def _type_of(item: Any) -> Any:
    return item.id if isinstance(item, h5py.Datatype) else item.id.get_type()


def _address(identifier: Any) -> Any:
    return h5g.get_objinfo(identifier).objno


def _is_ordered(identifier: Any) -> bool:
    """Whether it lists its members and attributes as they were made, and not by name."""
    settings = identifier.get_create_plist()
    links = isinstance(identifier, h5g.GroupID) and settings.get_link_creation_order()
    return bool(links or settings.get_attr_creation_order())
