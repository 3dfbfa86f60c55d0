"""An array as HDF5, with its coordinates as dimension scales and its attributes as CF has them."""

import os
from typing import IO, Any

from lowrank_cli.errors import import_extra
from lowrank_cli.formats.metadata import Attributes, Metadata
from lowrank_cli.formats.writers.arrays import BlockArray
from lowrank_cli.formats.writers.layout import fill_for, lay_out, placed_blocks

# These would make readers take the array for another program's, and perhaps turn it.
_FOREIGN = ("MATLAB_", "OCTAVE_", "encoding-", "h5sparse_")


def write_hdf5(file: IO[bytes], array: BlockArray, metadata: Metadata) -> None:
    """Write into an empty file that can also be read and sought, and leave it at its end.

    Gaps hold NaN, or in integers the fill value.
    """
    h5py = import_extra("h5py", "hdf5", "Writing HDF5")
    layout, dtype = lay_out(array.shape, metadata), array.dtype.newbyteorder("=")
    fill = fill_for(dtype, metadata.fill_value)
    # The format of version 1.8 is the first to hold attributes of any size.
    with h5py.File(file, "w", libver=("v108", "v108")) as root:
        _set_attributes(root, layout.file_attributes)
        for name, each in layout.coordinates.items():
            text = each.values.dtype.kind in "SU"
            root[name] = each.values.astype(h5py.string_dtype()) if text else each.values
            _set_attributes(root[name], each.attributes)
        scales = {name for name, each in layout.coordinates.items() if each.dimensions == (name,)}
        for name in sorted(scales):
            root[name].make_scale(name)
        for name, each in layout.coordinates.items():
            if name not in scales:
                _name_axes(root[name], each.dimensions, scales)
        dataset = root.create_dataset(layout.name, array.shape, dtype)
        _set_attributes(dataset, layout.attributes | ({} if fill is None else {"_FillValue": fill}))
        _name_axes(dataset, layout.dimensions, scales)
        for place, values in placed_blocks(array, dtype, fill):
            dataset[place] = values  # floats keep their NaN, since few readers of HDF5 look at _FillValue
    file.seek(0, os.SEEK_END)


def _name_axes(variable: Any, dimensions: tuple[str, ...], scales: set[str]) -> None:
    for axis, name in zip(variable.dims, dimensions, strict=True):
        axis.label = name
        if name in scales:
            axis.attach_scale(variable.file[name])


def _set_attributes(target: Any, attributes: Attributes) -> None:
    target.attrs.update({name: value for name, value in attributes.items() if not name.startswith(_FOREIGN)})
