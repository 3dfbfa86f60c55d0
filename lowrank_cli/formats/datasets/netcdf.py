"""NetCDF, written in the data model that it was read in, or else as version 4."""

from pathlib import Path

from lowrank_cli.errors import import_extra
from lowrank_cli.formats.datasets.foreign import adapted
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.datasets.netcdf3 import fits_classic, write_classic
from lowrank_cli.runtime.watcher import Watcher


def write(path: Path, data_set: DataSet, watcher: Watcher) -> int:
    if data_set.kind == "netcdf" and "version" in data_set.storage:
        if fits_classic(data_set):
            return write_classic(path, data_set, watcher)
        watcher.note(f"{path} is NetCDF 4, since in NetCDF 3 only a first axis can be empty or unlimited.")
    import_extra("h5py", "hdf5", "Writing NetCDF 4")
    from lowrank_cli.formats.datasets import hdf5_write, netcdf4

    own = data_set if data_set.kind == "netcdf" else adapted(data_set, watcher, netcdf=True)
    return hdf5_write.write_objects(path, netcdf4.to_hdf5(own), watcher, netcdf=True)
