"""A data set of another kind, in the names and types that HDF5 or NetCDF 4 has."""

import posixpath
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_cli.errors import OutputError
from lowrank_cli.formats.conventions.packing import NO_DEFAULT_FILL
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.datasets.netcdf_dimensions import nearest
from lowrank_cli.formats.metadata import Attributes, Axis
from lowrank_cli.formats.trees.hdf5 import BOOKKEEPING
from lowrank_cli.formats.variable import Variable
from lowrank_cli.formats.writers.layout import fill_for, legal, unused, without_nul
from lowrank_cli.formats.writers.netcdf import stored_type
from lowrank_cli.runtime.chunks import chunk_slices
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher

_TIME_UNITS = {"D": "days", "h": "hours", "m": "minutes", "s": "seconds"}
_TIME_UNITS |= {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_ONE_STRING = {"type": ["text", None, 1, 0], "shape": [1]}  # NC_STRING, where other texts are NC_CHAR
_NOT_A_TIME = np.int64(np.iinfo(np.int64).min)


def adapted(data_set: DataSet, watcher: Watcher, netcdf: bool) -> DataSet:
    names = _names(data_set, watcher, netcdf)
    paths = {f"/{names[path]}" for path in data_set.variables}
    variables = {}
    for path, variable in data_set.variables.items():
        metadata, (dtype, marks) = variable.metadata, _stored(path, variable.dtype, netcdf)
        attributes = _attributes(metadata.attributes, path, watcher, netcdf) | marks
        axes = metadata.axes if len(metadata.axes) == len(variable.shape) else (Axis(),) * len(variable.shape)
        labels = [legal(axis.name or "") for axis in axes]
        shared = ("chunks", "filters") if data_set.kind in ("netcdf", "hdf5") else ()
        storage = {key: metadata.storage[key] for key in shared if key in metadata.storage}
        if netcdf:
            given = attributes.pop("_FillValue", None)
            is_text = isinstance(given, str) and dtype.kind in "SO"
            if (fill := given if is_text else fill_for(dtype, given)) is not None:
                attributes["_FillValue"] = fill
                storage |= {"attributes": {"_FillValue": _ONE_STRING}} if dtype.kind == "O" else {}
            elif given is not None:
                watcher.warn(f"The _FillValue of {path} is left out: it is not of the variable's type.")
            elif not data_set.storage.get("default_fill"):
                storage |= {"fill": None, "no_default_fill": NO_DEFAULT_FILL not in attributes}
        elif labels == [posixpath.basename(path)]:
            storage |= {"scale": labels[0], "labels": labels}
        elif any(labels):
            scales = (nearest(label, names[path], paths) for label in labels)
            storage |= {"labels": labels, "scales": [[scale] for scale in scales]}
        metadata = replace(metadata, axes=tuple(map(Axis, labels)), attributes=attributes, storage=storage)
        values = np.broadcast_to(np.zeros((), dtype), variable.shape)
        variables[names[path]] = Variable(values, metadata=replace(metadata, integer_type=None))
    groups = {
        names[path]: _attributes(data_set.groups.get(path, {}), path or "the file", watcher, netcdf)
        for path in names
        if path not in data_set.variables
    }

    def contents() -> Iterator[tuple[str, Iterable[Array]]]:
        for path, blocks in data_set.contents():
            yield names[path], _converted(blocks, variables[names[path]].dtype)

    return replace(data_set, variables=variables, groups=groups, storage={}, stream=lambda _: contents())


def _names(data_set: DataSet, watcher: Watcher, netcdf: bool) -> dict[str, str]:
    """The new path of each group and variable. One whose name has a slash goes into a group if it can."""
    names, taken = {"": ""}, {""}

    def place(path: str) -> str:
        if path not in names:
            parent, _, name = path.rpartition("/")
            parent, name = ("", path.replace("/", "_")) if parent in data_set.variables else (parent, name)
            name = legal(name) if netcdf or name == "." or "\0" in name else name
            names[path] = unused(posixpath.join(place(parent), name or "_"), taken)
            taken.add(names[path])
            if names[path] != path:
                watcher.warn(f"{path} is written as {names[path]}, since the format cannot have that name.")
        return names[path]

    for path in [*data_set.groups, *data_set.variables]:
        place(path)
    return names


def _stored(path: str, dtype: np.dtype[Any], netcdf: bool) -> tuple[np.dtype[Any], Attributes]:
    """With the attributes by which xarray restores the type."""
    if dtype.kind in "mM":
        units = _TIME_UNITS.get(_time_unit(dtype), "") + (" since 1970-01-01" if dtype.kind == "M" else "")
        return np.dtype(np.int64), {"units": units, "_FillValue": _NOT_A_TIME}
    if dtype.kind == "U" or (netcdf and dtype.kind == "S" and dtype.itemsize > 1):
        return np.dtype(object), {}
    if netcdf and (dtype.kind in "cV" or dtype.itemsize > 8):
        raise OutputError(
            f"{path} holds {dtype}, which NetCDF lacks. Write .h5 or .npz, or choose with --key."
        )
    if not _suits_hdf5(dtype):
        raise OutputError(f"{path} holds {dtype}, which HDF5 lacks. Write .npz, or choose with --key.")
    if netcdf and dtype.kind in "bf":
        return stored_type(dtype), {"dtype": "bool"} if dtype.kind == "b" else {}
    return dtype, {}


def _suits_hdf5(dtype: np.dtype[Any]) -> bool:
    return dtype.kind not in "UmM" and all(_suits_hdf5(dtype[name].base) for name in dtype.names or ())


def _time_unit(dtype: np.dtype[Any]) -> str:
    """The nearest that CF has."""
    unit = np.datetime_data(dtype)[0]
    return unit if unit in _TIME_UNITS else "ns" if unit in ("ps", "fs", "as") else "s"


def _converted(blocks: Iterable[Any], dtype: np.dtype[Any]) -> Iterator[Array]:
    for block in blocks:
        sparse = hasattr(block, "toarray")
        if not sparse and (block.dtype == dtype or dtype.kind in "fO" or block.dtype.kind == "b"):
            yield block  # the writer converts these
            continue
        for rows in chunk_slices(block.shape[0], int(np.prod(block.shape[1:]))) if block.ndim else [...]:
            part = block[rows].toarray() if sparse else block[rows]
            if part.dtype.kind in "mM":
                part = part.astype(f"{part.dtype.kind}8[{_time_unit(part.dtype)}]")
            yield part.astype(dtype, copy=False)


def _attributes(attributes: Attributes, owner: str, watcher: Watcher, netcdf: bool) -> Attributes:
    kept = {}
    for name, value in attributes.items():
        values = np.asarray(value)
        if name in BOOKKEEPING or (netcdf and (name != legal(name) or values.dtype.kind == "c")):
            watcher.warn(f"The attribute {name} of {owner} is left out: the format cannot hold it.")
        elif isinstance(value, str | list) or values.dtype.kind in "SU":
            kept[name] = without_nul(value if isinstance(value, str | list) else values.astype(str).tolist())
        else:
            kept[name] = (values.astype(stored_type(values.dtype)) if netcdf else values)[()]
    return kept
