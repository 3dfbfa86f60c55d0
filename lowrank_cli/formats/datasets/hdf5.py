"""HDF5 files whole, with the programs' formats that are built on it."""

from pathlib import Path

from lowrank_cli.errors import import_extra
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.trees.hdf5 import hdf5_container
from lowrank_cli.runtime.watcher import Watcher


def read(source: Source, context: ReadContext) -> DataSet:
    container = hdf5_container(source, context)
    with container.reading():
        container.node()  # says how to install h5py
        from lowrank_cli.formats.datasets import hdf5_read, netcdf4

        file = hdf5_read.Hdf5File(container, context)
        data_set = file.data_set()
        if file.is_netcdf:
            return netcdf4.from_hdf5(data_set)
    return data_set


def write(path: Path, data_set: DataSet, watcher: Watcher) -> int:
    import_extra("h5py", "hdf5", "Writing HDF5")
    from lowrank_cli.formats.datasets.hdf5_write import write_objects

    return write_objects(path, data_set, watcher)
