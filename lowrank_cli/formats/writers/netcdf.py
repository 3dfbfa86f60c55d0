"""An array as NetCDF 4, with its coordinates and attributes."""

import os
import shutil
import warnings
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from lowrank_cli.errors import OutputError, import_extra
from lowrank_cli.formats.conventions.packing import NO_DEFAULT_FILL, default_fill
from lowrank_cli.formats.io.temporary import temporary_folder
from lowrank_cli.formats.metadata import Attributes, Coordinate, Metadata
from lowrank_cli.formats.trees.netcdf import can_open, open_local
from lowrank_cli.formats.writers.arrays import BlockArray
from lowrank_cli.formats.writers.layout import Layout, fill_for, lay_out, placed_blocks


class NetcdfArray(NamedTuple):
    array: BlockArray
    dimensions: tuple[str, ...]
    attributes: Attributes
    fill_value: float | None = None


def write_netcdf(file: IO[bytes], array: BlockArray, metadata: Metadata) -> None:
    """Write into an empty file, and leave it at its end. Gaps hold NaN, or in integers the fill value."""
    if array.dtype.kind == "c":
        raise OutputError("NetCDF has no complex numbers. Write .h5 or .npy instead.")
    layout = lay_out(array.shape, metadata)
    write_variables(
        file,
        layout,
        {layout.name: NetcdfArray(array, layout.dimensions, layout.attributes, metadata.fill_value)},
    )


def write_variables(file: IO[bytes], layout: Layout, variables: dict[str, NetcdfArray]) -> None:
    """On the layout's dimensions, and beside its coordinates."""
    name = getattr(file, "name", None)
    if isinstance(name, str) and Path(name).is_file() and can_open(Path(name)):  # it writes only by name
        _write(Path(name), layout, variables)
        file.seek(0, os.SEEK_END)
        return
    with temporary_folder() as folder:
        _write(path := Path(folder, "array.nc"), layout, variables)
        with path.open("rb") as written:
            shutil.copyfileobj(written, file)


def _write(path: Path, layout: Layout, variables: dict[str, NetcdfArray]) -> None:
    with warnings.catch_warnings(action="ignore"):  # of the NumPy that it was built with
        library = import_extra("netCDF4", "netcdf", "Writing NetCDF")
    try:
        with open_local(library, path, "w") as root:
            root.set_fill_off()  # every value is written, so filling would write the file twice
            _set_attributes(root, layout.file_attributes)
            for name, length in layout.lengths.items():
                root.createDimension(name, length)
            for name, coordinate in layout.coordinates.items():
                _write_coordinate(root, name, coordinate)
            for name, variable in variables.items():
                _write_variable(root, name, *variable)
    except RuntimeError as error:  # all that the library tells of a full disk
        raise OSError(f"the NetCDF library failed, as it does on a full disk ({error})") from error


def _write_variable(
    root: Any,
    name: str,
    array: BlockArray,
    dimensions: tuple[str, ...],
    attributes: Attributes,
    fill_value: float | None,
) -> None:
    dtype = stored_type(array.dtype)
    fill: Any = None if array.dtype == bool else fill_for(dtype, fill_value)
    fill = dtype.type(np.nan) if fill is None and dtype.kind == "f" else fill
    variable = _create(root, name, array.dtype, dimensions, fill, attributes)
    implied = default_fill(dtype) if fill is None else None
    for place, values in placed_blocks(array, dtype, fill):
        if implied is not None and (values == implied).any():
            variable.setncattr(NO_DEFAULT_FILL, "true")
            implied = None
        variable[place] = np.where(np.isnan(values), fill, values) if dtype.kind == "f" else values


def _write_coordinate(root: Any, name: str, coordinate: Coordinate) -> None:
    values, attributes = coordinate.values, dict(coordinate.attributes)
    fill = fill_for(stored_type(values.dtype), attributes.pop("_FillValue", None))
    variable = _create(root, name, values.dtype, coordinate.dimensions, fill, attributes)
    variable[...] = values.astype(stored_type(values.dtype))


def _create(
    root: Any, name: str, dtype: np.dtype[Any], dimensions: tuple[str, ...], fill: Any, attributes: Attributes
) -> Any:
    stored = str if dtype.kind in "SU" else stored_type(dtype)
    variable = root.createVariable(name, stored, dimensions, fill_value=fill)
    variable.set_auto_maskandscale(False)
    _set_attributes(variable, attributes | ({"dtype": "bool"} if dtype.kind == "b" else {}))  # as xarray does
    return variable


def stored_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return np.dtype({"b": np.int8, "S": object, "U": object}.get(dtype.kind, dtype.newbyteorder("=")))


def _set_attributes(target: Any, attributes: Attributes) -> None:
    """NetCDF holds text and lists of real numbers, under any name that it does not keep for itself."""
    for name, value in attributes.items():
        values = np.asarray(value)
        with suppress(AttributeError):  # how the library refuses a name
            if values.dtype.kind == "U":
                target.setncattr(name, value)
            elif values.dtype.kind in "biuf" and values.ndim <= 1:
                target.setncattr(name, values.astype(stored_type(values.dtype)))
