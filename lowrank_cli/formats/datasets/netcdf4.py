"""NetCDF 4 is HDF5 in which each dimension is a dimension scale. These translate between the two views.

NetCDF's own library would need a second extra, and its Python interface cannot write every type.
"""

import posixpath
from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_cli.formats.conventions.packing import default_fill
from lowrank_cli.formats.datasets import hdf5_types as types
from lowrank_cli.formats.datasets.hdf5_layout import fill_text
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.datasets.netcdf_dimensions import (
    Dimensions,
    describe_dimensions,
    dimensions_of,
    nearest,
)
from lowrank_cli.formats.metadata import Axis, Metadata
from lowrank_cli.formats.trees.hdf5 import BARE_DIMENSION, RENAMED
from lowrank_cli.formats.variable import Variable

_ID, _IDS = "_Netcdf4Dimid", "_Netcdf4Coordinates"
_FILE_MARKS = ("_NCProperties", "_nc3_strict")
_CHARACTER = ["text", 1, 0, 0]


def from_hdf5(data_set: DataSet) -> DataSet:
    scales = {
        f"/{path}": each for path, each in data_set.variables.items() if "scale" in each.metadata.storage
    }
    scales = {path: each for path, each in scales.items() if each.shape}
    ids = {path: int(each.metadata.attributes.get(_ID, at)) for at, (path, each) in enumerate(scales.items())}
    by_id = {number: path for path, number in ids.items()}
    lengths = {path: scales[path].shape[0] for path in sorted(ids, key=ids.__getitem__)}
    unlimited = {path for path, each in scales.items() if each.metadata.storage.get("limits", [0])[0] is None}
    variables, of = {}, {}
    for path, variable in data_set.variables.items():
        metadata, storage = variable.metadata, dict(variable.metadata.storage)
        if (storage.get("scale") or "").startswith(BARE_DIMENSION):
            continue
        paths = [each[0] if each else "" for each in storage.get("scales", [()] * len(variable.shape))]
        if f"/{path}" in scales:  # a scale can have none of its own
            others = np.ravel(metadata.attributes.get(_IDS, ()))[1:]
            paths[: 1 + len(others)] = [f"/{path}", *(by_id.get(number, "") for number in others)]
        if not all(paths):
            storage["phony"] = storage.get("limits", variable.shape)
        name = posixpath.basename(path).removeprefix(RENAMED)
        path = posixpath.join(posixpath.dirname(path), name)
        of[path], axes = paths, tuple(Axis(posixpath.basename(each) or None) for each in paths)
        if any(each and each != nearest(posixpath.basename(each), path, lengths) for each in paths):
            storage["dimensions"] = paths
        attributes = {key: each for key, each in metadata.attributes.items() if key not in (_ID, _IDS)}
        metadata = replace(metadata, axes=axes, name=name, attributes=attributes, storage=storage)
        variables[path] = replace(variable, metadata=metadata)
        _drop_the_usual(variables[path], data_set.storage)
    root = dict(data_set.groups[""])
    storage = {key: each for key, each in data_set.storage.items() if key not in ("members", "ordered")}
    storage["marks"] = {name: root.pop(name) for name in _FILE_MARKS if name in root}
    storage |= describe_dimensions(Dimensions(lengths, unlimited, of))
    return replace(
        data_set, kind="netcdf", variables=variables, groups=data_set.groups | {"": root}, storage=storage
    )


def to_hdf5(data_set: DataSet) -> DataSet:
    dimensions = dimensions_of(data_set)
    ids = {path: np.int32(at) for at, path in enumerate(dimensions.lengths)}
    variables, names = {}, {}
    for path, length in dimensions.lengths.items():
        if dimensions.of.get(path[1:], [])[:1] != [path]:
            note: dict[str, Any] = {
                "scale": f"{BARE_DIMENSION}.{length:10d}",
                "type": ">f4",
                "unwritten": True,
            }
            note |= {"limits": [None]} if path in dimensions.unlimited else {}
            bare = Metadata(attributes={_ID: ids[path]}, storage=note | {"attributes": {_ID: {"shape": []}}})
            variables[path[1:]] = Variable(np.broadcast_to(np.float32(0), length), metadata=bare)
    for path, variable in data_set.variables.items():
        paths, (group, name) = dimensions.of[path], posixpath.split(path)
        attributes, note = dict(variable.metadata.attributes), dict(variable.metadata.storage)
        note = _usual(variable, data_set.storage) | note | {"ordered": True}
        note["limits"] = note.get("phony", [None if each in dimensions.unlimited else 0 for each in paths])
        if variable.dtype.hasobject:  # the library refuses these
            note.pop("filters", None)
        if note["fill"] is None:
            del note["fill"]
        if paths:
            attributes[_IDS] = np.array([ids[each] for each in paths])
        if paths[:1] == [f"/{path}"]:
            attributes[_ID], note["scale"] = ids[paths[0]], name
            note["attributes"] = note.get("attributes", {}) | {_ID: {"shape": []}}
        else:
            note["scales"] = [[each] for each in paths]
        names[path] = posixpath.join(group, RENAMED + name) if path in variables else path
        metadata = replace(variable.metadata, attributes=attributes, storage=note)
        variables[names[path]] = replace(variable, metadata=metadata)
    root = data_set.storage.get("marks", {"_NCProperties": "version=2"}) | data_set.groups.get("", {})
    return replace(
        data_set,
        variables=variables,
        groups=data_set.groups | {"": root},
        storage=data_set.storage | {"ordered": True},
        stream=lambda _: ((names[path], blocks) for path, blocks in data_set.contents()),
    )


def _usual(variable: Variable, file: dict[str, Any]) -> dict[str, Any]:
    """The type and the fill value that NetCDF's library would give it."""
    dtype, fill = variable.dtype, variable.metadata.attributes.get("_FillValue")
    own = _CHARACTER if dtype == "S1" else types.usual_type(dtype)
    description = variable.metadata.storage.get("type", own)
    if isinstance(description, str) and description.startswith("/"):
        description = file["types"][description]["type"]
    if description[0] == "text":
        return {"type": own, "fill": fill if isinstance(fill, str) else ""}
    fill = fill if isinstance(fill, np.generic) else default_fill(dtype)
    if fill is None or dtype.kind not in "iuf":
        return {"type": own, "fill": None}
    with np.errstate(all="ignore"):
        return {"type": own, "fill": fill_text(np.asarray(fill).astype(types.build(description).dtype))}


def _drop_the_usual(variable: Variable, file: dict[str, Any]) -> None:
    storage = variable.metadata.storage
    storage.setdefault("fill", None)
    storage.setdefault("type", types.usual_type(variable.dtype))
    usual = [key for key, each in _usual(variable, file).items() if storage[key] == each]
    notes = {key: each for key, each in storage.pop("attributes", {}).items() if key not in (_ID, _IDS)}
    for key in (*usual, "scale", "scales", "limits", "ordered"):
        storage.pop(key, None)
    storage |= {"attributes": notes} if notes else {}
