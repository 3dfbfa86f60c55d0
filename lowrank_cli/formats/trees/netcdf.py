"""NetCDF files, through netCDF4."""

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.dataset import Dataset
from lowrank_cli.formats.io.source import Source


def is_classic_netcdf(head: bytes) -> bool:
    """Version 4 is HDF5, and is told apart once it is open."""
    return head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05"))


def read_netcdf(source: Source, context: ReadContext) -> Dataset:
    raise context.error("this is NetCDF 3. Convert it to NetCDF 4.")
