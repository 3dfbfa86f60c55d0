"""The formats, in the order in which they are tried. A file's content says what it is; its name does not."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from lowrank_cli.formats import signatures
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.io.archives import Zip
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.picture.samples import is_picture
from lowrank_cli.formats.text.lines import is_text, preview
from lowrank_cli.formats.text.market.header import is_market
from lowrank_cli.formats.variable import Variable

Read: TypeAlias = Callable[[Source, ReadContext], Variable | DataSet]  # the second if `context.whole`


class Reader(NamedTuple):
    recognises: Callable[[bytes], object]  # given the file's first bytes
    read: Read
    shareable: bool = False  # a cluster's workers can each read a part of it


class FolderReader(NamedTuple):
    recognises: Callable[[Path], bool]
    read: Callable[[Path, ReadContext], Variable | DataSet]


def _deferred(name: str) -> Callable[..., Any]:
    """The function of this dotted name under `formats`, imported when it is called."""
    module, _, function = name.rpartition(".")
    return lambda *arguments: getattr(import_module(f"lowrank_cli.formats.{module}"), function)(*arguments)


def _either(one: str, whole: str) -> Callable[..., Any]:
    """For a format that has a reader of one variable, and another of a whole data set."""
    return lambda place, context: _deferred(whole if context.whole else one)(place, context)


def _refusal(what: str) -> Read:
    """For a format that is not read, but is told by name and with a remedy."""

    def refuse(source: Source, context: ReadContext) -> Variable:
        raise context.error(f"this is {what}.")

    return refuse


def _refused(magic: bytes | tuple[bytes, ...], what: str) -> Reader:
    return Reader(lambda head: head.startswith(magic), _refusal(what))


read_npz: Callable[[Zip, ReadContext], Variable | DataSet] = _either(
    "binary.npz.read_npz", "datasets.npz.read"
)
read_hdf5: Read = _either("trees.hdf5.read_hdf5", "datasets.hdf5.read")
read_spreadsheet: Read = _deferred("frames.spreadsheet.read_spreadsheet")
READERS = (
    Reader(signatures.is_npy, _deferred("binary.npy.read_npy"), shareable=True),
    Reader(signatures.is_hdf5, read_hdf5, shareable=True),
    Reader(
        signatures.is_classic_netcdf,
        _either("trees.netcdf.read_netcdf", "datasets.netcdf3.read"),
        shareable=True,
    ),
    Reader(signatures.arrow_format, _deferred("frames.arrow.read_arrow")),
    Reader(signatures.is_old_workbook, read_spreadsheet),
    Reader(signatures.is_mat, _either("binary.matlab.read_mat", "datasets.mat.read")),
    Reader(signatures.is_mat4, _either("binary.matlab4.read_mat4", "datasets.mat4.read")),
    Reader(
        signatures.is_safetensors, _either("binary.safetensors.read_safetensors", "datasets.safetensors.read")
    ),
    Reader(signatures.is_tiff, _either("binary.tiff.read_tiff", "datasets.tiff.read")),
    Reader(is_picture, _deferred("picture.reader.read_stacked")),
    _refused(signatures.LRK_MAGIC, "already compressed by lowrank. Expand it with `lowrank reconstruct`"),
    _refused(b"(\xb5/\xfd", "compressed with Zstandard. Pipe it in: zstd -dc FILE | lowrank factor - -o OUT"),
    Reader(
        signatures.is_grib,
        _refusal("GRIB. Convert it to NetCDF: cdo -f nc copy FILE out.nc, or grib_to_netcdf"),
    ),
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
    Reader(
        lambda head: is_text(head) and is_market(preview(head)), _deferred("text.market.read.read_market")
    ),
    Reader(is_text, _deferred("text.table.read.read_table")),
)
FOLDER_READERS = (
    FolderReader(_deferred("trees.zarr.is_zarr"), _either("trees.zarr.read_zarr", "datasets.zarr.read")),
    FolderReader(
        _deferred("trees.cell_ranger_folder.is_cell_ranger_folder"),
        _deferred("trees.cell_ranger_folder.read_cell_ranger_folder"),
    ),
)
