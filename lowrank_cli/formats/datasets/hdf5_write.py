"""An HDF5 file from a data set whose `storage` is as `hdf5_read` gives it."""

import json
import posixpath
from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5a, h5d, h5g, h5o, h5p, h5s, h5t

from lowrank_cli.formats.conventions.packing import NO_DEFAULT_FILL, default_fill
from lowrank_cli.formats.datasets import hdf5_types as types
from lowrank_cli.formats.datasets.chunks import whole_chunks
from lowrank_cli.formats.datasets.hdf5_attributes import write_attribute
from lowrank_cli.formats.datasets.hdf5_layout import create_dataset, object_settings
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.io.atomic import atomic_file, check_room
from lowrank_cli.formats.metadata import Attributes
from lowrank_cli.formats.variable import Variable
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher

_SMALL = ("filters", "unwritten")  # these may take hardly any room
_SCALES = ["sequence", ["reference"]]
_USERS = ["compound", 16, [["dataset", 0, ["reference"]], ["dimension", 8, "<i4"]]]
_LABELS = ["text", None, h5t.CSET_ASCII, h5t.STR_NULLTERM]


def write_objects(path: Path, data_set: DataSet, watcher: Watcher, netcdf: bool = False) -> int:
    """Variables that `contents` leaves out stay unwritten. `netcdf` chooses the usual form of attributes."""
    plain = (each for each in data_set.variables.values() if each.metadata.storage.keys().isdisjoint(_SMALL))
    check_room(path, sum(map(_bytes, plain)))
    storage = data_set.storage
    block = np.asarray(storage.get("user_block", ()), np.uint8).tobytes()
    # The format of version 1.8 is the first to hold attributes of any size. MATLAB writes the one before.
    options = {
        "libver": ("earliest" if block.startswith(b"MATLAB") else "v108", "v108"),
        "track_order": storage.get("groups", {}).get("/", {}).get("ordered", storage.get("ordered", False)),
        "userblock_size": len(block),
        "rdcc_nbytes": 0,  # whole chunks need no cache
    }
    with atomic_file(path) as file:
        with h5py.File(file, "w", **options) as root:
            writer = _Writer(root, data_set, watcher, netcdf)
            writer.make_structure()
            done, total = 0, sum(map(_bytes, data_set.variables.values()))
            for name, blocks in data_set.contents():
                for size in writer.fill(name, blocks):
                    watcher.transferred(done := done + size, total)
        file.seek(0)
        file.write(block)
        return file.seek(0, 2)


def _bytes(variable: Variable) -> int:
    return int(np.prod(variable.shape, dtype=object)) * variable.dtype.itemsize


class _Writer:
    def __init__(self, root: Any, data_set: DataSet, watcher: Watcher, netcdf: bool) -> None:
        self._data_set, self._storage, self._watcher = data_set, data_set.storage, watcher
        self._netcdf, self._top = netcdf, root["/"].id
        # Objects are made and found only by way of these, so that no path leads through a link.
        self._groups, self._types = {"/": self._top}, dict[str, Any]()
        self._variables = {f"/{path}": each for path, each in data_set.variables.items()}
        self._addresses: dict[str, int] = {}

    def make_structure(self) -> None:
        for path in [*self._data_set.groups, *map(posixpath.dirname, self._data_set.variables)]:
            self._group(f"/{path}")
        for path, note in self._storage.get("types", {}).items():
            self._types[path] = types.build(note["type"])
            self._types[path].commit(*self._place(path))
        for path, variable in self._variables.items():
            note = variable.metadata.storage
            kind = self._type(note.get("type") or types.usual_type(variable.dtype))
            layout = note | {"ordered": self._is_ordered(note)}
            create_dataset(self._place(path), kind, variable.shape, layout, self._watcher)
        # Attributes come last, since they may refer to any object.
        for path, group in self._groups.items():
            note = self._storage.get("groups", {}).get(path, {})
            self._set_attributes(group, self._data_set.groups.get(path[1:], {}), note)
        for path, note in self._storage.get("types", {}).items():
            self._set_attributes(self._types[path], note.get("plain", {}), note)
        self._describe_variables()
        self._link()

    def fill(self, name: str, blocks: Iterable[Array]) -> Iterable[int]:
        """Gives the bytes of each part that it has written."""
        dataset, variable = h5d.open(*self._place(f"/{name}")), self._variables[f"/{name}"]
        implied = default_fill(variable.dtype) if variable.metadata.storage.get("no_default_fill") else None
        kind, settings = dataset.get_type(), dataset.get_create_plist()
        chunks = settings.get_chunk() if settings.get_layout() == h5d.CHUNKED else None
        for box, values in whole_chunks(blocks, variable.shape, chunks, self._data_set.context.budget):
            space = dataset.get_space()
            if box:
                space.select_hyperslab(tuple(span.start for span in box), values.shape)
            write = partial(dataset.write, h5s.create_simple(values.shape), space)
            types.write_values(write, values, kind, self._address)
            if implied is not None and (values == implied).any():  # it is a value here, and no gap
                self._set_attributes(dataset, {NO_DEFAULT_FILL: "true"}, {})
                implied = None
            yield values.nbytes

    def _group(self, path: str) -> Any:
        if path not in self._groups:
            note = self._storage.get("groups", {}).get(path, {})
            settings = object_settings(h5p.GROUP_CREATE, self._is_ordered(note))
            settings.set_link_creation_order(settings.get_attr_creation_order())
            self._groups[path] = h5g.create(*self._place(path), gcpl=settings)
        return self._groups[path]

    def _place(self, path: str) -> tuple[Any, bytes]:
        parent, _, name = path.rpartition("/")
        return self._group(parent or "/"), types.raw(name or ".")

    def _is_ordered(self, note: dict[str, Any]) -> bool:
        return bool(note.get("ordered", self._storage.get("ordered")))

    def _type(self, description: Any) -> Any:
        named = isinstance(description, str) and description.startswith("/")
        return self._types[description] if named else types.build(description)

    def _has(self, path: str) -> bool:
        return path in self._variables or path in self._groups or path in self._types

    def _address(self, path: str) -> int:
        if path not in self._addresses:
            self._addresses[path] = h5o.get_info(*self._place(path)).addr if self._has(path) else 0
        return self._addresses[path]

    def _set_attributes(self, target: Any, attributes: Attributes, storage: dict[str, Any]) -> None:
        notes = storage.get("attributes", {})
        present = attributes | {
            name: None for name in notes if name not in attributes and "value" in notes[name]
        }
        for name in dict.fromkeys([*filter(present.__contains__, storage.get("order", ())), *present]):
            note = notes.get(name, {})
            write_attribute(target, name, present[name], note, self._type, self._address, self._netcdf)

    def _describe_variables(self) -> None:
        """HDF5's own way to attach a scale writes the list of all its users again for each."""
        scales, users = {}, defaultdict(list)
        known = {path for path, each in self._variables.items() if "scale" in each.metadata.storage}
        for path, variable in self._variables.items():
            if len(listed := variable.metadata.storage.get("scales", ())) == len(variable.shape):
                scales[path] = [list(filter(known.__contains__, each)) for each in listed]
                for axis, each in enumerate(scales[path]):
                    for scale in each:
                        users[scale].append((path, axis))
        for path, variable in self._variables.items():
            dataset, note = h5o.open(*self._place(path)), variable.metadata.storage
            if "scale" in note:
                h5py.h5ds.set_scale(dataset, *([] if note["scale"] is None else [types.raw(note["scale"])]))
                if note["scale"] is None and h5a.exists(dataset, b"NAME"):
                    h5a.delete(dataset, b"NAME")
            self._set_attributes(dataset, variable.metadata.attributes, note)
            labels, axes = note.get("labels", []), len(variable.shape)
            if any(scales.get(path, ())):
                self._set_list(dataset, "DIMENSION_LIST", _SCALES, list(map(json.dumps, scales[path])))
            if path in users:
                self._set_list(dataset, "REFERENCE_LIST", _USERS, list(map(json.dumps, users[path])))
            if labels and len(labels) == axes:
                self._set_list(dataset, "DIMENSION_LABELS", _LABELS, labels)

    def _set_list(self, dataset: Any, name: str, description: Any, entries: list[str]) -> None:
        note = {"type": description, "shape": [len(entries)], "value": entries}
        self._set_attributes(dataset, {}, {"attributes": {name: note}})

    def _link(self) -> None:
        for path, (kind, *target) in self._storage.get("links", {}).items():
            if posixpath.dirname(path) not in self._groups:
                continue
            group, name = self._place(path)
            if kind == "hard" and self._has(target[0]):
                group.links.create_hard(name, *self._place(target[0]))
            elif kind == "soft" and (len(target) == 1 or self._has(target[1])):
                group.links.create_soft(name, types.raw(target[0]))
            elif kind == "external":
                group.links.create_external(name, *map(types.raw, target))
        for path, names in self._storage.get("members", {}).items():
            for name in map(types.raw, names if path in self._groups else ()):
                if b"/" not in name and (links := self._groups[path].links).exists(name):
                    links.move(name, self._groups[path], b"\x01moved")  # a link that is moved goes last
                    links.move(b"\x01moved", self._groups[path], name)
