"""HDF5 files whole, with the programs' formats that are built on it."""

import posixpath
from dataclasses import replace
from pathlib import Path

import numpy as np

from lowrank_cli.errors import import_extra
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.datasets.foreign import adapted
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.trees.container import Container, Place, place_of
from lowrank_cli.formats.trees.hdf5 import MATLAB, open_hdf5
from lowrank_cli.formats.variable import Format
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher


def read(source: Source, context: ReadContext) -> DataSet:
    container = Container(open_hdf5, place := place_of(source), context)
    with container.reading():
        container.node()  # says how to install h5py
        from lowrank_cli.formats.datasets import hdf5_read, netcdf4

        file = hdf5_read.Hdf5File(container, context)
        data_set = file.data_set()
        if file.user_block_bytes:
            data_set.storage["user_block"] = _start_of(place, file.user_block_bytes)
        if file.is_netcdf:
            return netcdf4.from_hdf5(data_set)
    found = MATLAB if source.head.startswith(b"MATLAB") else _format(data_set)
    variables = {path: replace(each, format=found) for path, each in data_set.variables.items()}
    return replace(data_set, format=found, variables=variables)


def write(path: Path, data_set: DataSet, watcher: Watcher) -> int:
    import_extra("h5py", "hdf5", "Writing HDF5")
    from lowrank_cli.formats.datasets.hdf5_write import write_objects

    own = data_set if data_set.kind == "hdf5" else adapted(data_set, watcher, netcdf=False)
    return write_objects(path, own, watcher)


def _start_of(place: Place, size: int) -> Array:
    if isinstance(place, Path):
        return np.fromfile(place, np.uint8, size)
    position = place.tell()  # which HDF5 relies on
    place.seek(0)
    start = place.read(size)
    place.seek(position)
    return np.frombuffer(start, np.uint8)


def _format(data_set: DataSet) -> Format:
    groups, variables = data_set.groups, data_set.variables

    def has(group: str, *names: str) -> bool:
        return all((path := posixpath.join(group, name)) in groups or path in variables for name in names)

    def is_table(path: str) -> bool:
        return "_index" in groups.get(path, {}) or (path in variables and bool(variables[path].dtype.names))

    if has("", "matrix", "row_attrs", "col_attrs"):
        return Format("Loom HDF5", ".loom")
    if any(has(group, "barcodes", "data", "indices", "indptr", "shape") for group in groups):
        return Format("Cell Ranger HDF5", ".h5")
    marked = [path for path, each in groups.items() if str(each.get("encoding-type")) == "anndata"]
    if (whole := "" in marked or (is_table("obs") and is_table("var"))) or marked:
        return Format("AnnData HDF5", ".h5ad" if whole else ".h5", "AnnData")
    if any("OCTAVE_NEW_FORMAT" in each for each in groups.values()):
        return Format("Octave HDF5", ".h5")
    return Format("HDF5", ".he5" if has("", "HDFEOS INFORMATION") else ".h5")
