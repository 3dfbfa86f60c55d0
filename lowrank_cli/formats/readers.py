"""The formats, in the order in which they are tried. A file's content says what it is; its name does not."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from lowrank_cli.formats.binary import matlab, matlab4, npy, safetensors, tiff
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.dataset import Dataset
from lowrank_cli.formats.frames import arrow, spreadsheet
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.picture.matrix import read_stacked
from lowrank_cli.formats.picture.samples import LRK_MAGIC, is_picture
from lowrank_cli.formats.text.lines import is_text
from lowrank_cli.formats.text.market.read import is_market_file, read_market
from lowrank_cli.formats.text.table.read import read_table
from lowrank_cli.formats.trees import hdf5, netcdf, zarr
from lowrank_cli.formats.trees.cell_ranger_folder import is_cell_ranger_folder, read_cell_ranger_folder


class Reader(NamedTuple):
    recognises: Callable[[bytes], bool]  # given the file's first bytes
    read: Callable[[Source, ReadContext], Dataset]
    shareable: bool = False  # a cluster's workers can each read a part of it


class FolderReader(NamedTuple):
    recognises: Callable[[Path], bool]
    read: Callable[[Path, ReadContext], Dataset]


def _refusal(what: str) -> Callable[[Source, ReadContext], Dataset]:
    """For a format that is not read, but is told by name and with a remedy."""

    def refuse(source: Source, context: ReadContext) -> Dataset:
        raise context.error(f"this is {what}.")

    return refuse


def _refused(magic: bytes | tuple[bytes, ...], what: str) -> Reader:
    return Reader(lambda head: head.startswith(magic), _refusal(what))


def _is_grib(head: bytes) -> bool:
    """The mark and the edition, perhaps after a bulletin's heading."""
    return bool(re.match(rb".{0,100}GRIB...[\x01\x02]", head, re.DOTALL))


READERS = (
    Reader(npy.is_npy, npy.read_npy, shareable=True),
    Reader(hdf5.is_hdf5, hdf5.read_hdf5, shareable=True),
    Reader(netcdf.is_classic_netcdf, netcdf.read_netcdf, shareable=True),
    Reader(arrow.is_arrow, arrow.read_arrow),
    Reader(spreadsheet.is_old_workbook, spreadsheet.read_spreadsheet),
    Reader(matlab.is_mat, matlab.read_mat),
    Reader(matlab4.is_mat4, matlab4.read_mat4),
    Reader(safetensors.is_safetensors, safetensors.read_safetensors),
    Reader(tiff.is_tiff, tiff.read_tiff),
    Reader(is_picture, read_stacked),
    _refused(LRK_MAGIC, "already compressed by lowrank. Expand it with `lowrank reconstruct`"),
    _refused(b"(\xb5/\xfd", "compressed with Zstandard. Pipe it in: zstd -dc FILE | lowrank factor - -o OUT"),
    Reader(_is_grib, _refusal("GRIB. Convert it to NetCDF: cdo -f nc copy FILE out.nc, or grib_to_netcdf")),
    _refused(b"\x0e\x03\x13\x01", "HDF4. Convert it to HDF5 with h4toh5"),
    _refused(
        (b"X\n\0\0\0", b"RDX2\n", b"RDX3\n"), "a file of R's. Save the matrix with write.csv or writeMM"
    ),
    _refused((b"Octave-1-L", b"Octave-1-B"), "Octave's own binary format. Save it with `save -v7` instead"),
    _refused(b"7z\xbc\xaf\x27\x1c", "a 7-Zip archive. Unpack it first"),
    _refused(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "a Python pickle, which is never opened. Save the matrix with numpy.save",
    ),
    Reader(is_market_file, read_market),
    Reader(is_text, read_table),
)
FOLDER_READERS = (
    FolderReader(zarr.is_zarr, zarr.read_zarr),
    FolderReader(is_cell_ranger_folder, read_cell_ranger_folder),
)
