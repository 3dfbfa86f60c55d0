"""An array and its metadata as named variables on named dimensions, for NetCDF and HDF5 alike."""

import posixpath
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lowrank_cli.formats.budget import Budget
from lowrank_cli.formats.conventions.cf import ACCOMPANYING, PLACING, named_in
from lowrank_cli.formats.conventions.packing import without_coding
from lowrank_cli.formats.datasets.chunks import whole_chunks
from lowrank_cli.formats.metadata import Attributes, Axis, Coordinate, Metadata
from lowrank_cli.formats.trees.hdf5 import BOOKKEEPING
from lowrank_cli.formats.writers.arrays import BlockArray
from lowrank_cli.runtime.types import Array

_LONGEST_NAME = 240  # bytes; NetCDF allows 256


@dataclass(frozen=True)
class Layout:
    name: str
    dimensions: tuple[str, ...]
    lengths: dict[str, int]  # of these dimensions, and of those that only coordinates have
    attributes: Attributes
    file_attributes: Attributes
    coordinates: dict[str, Coordinate]


def lay_out(shape: tuple[int, ...], metadata: Metadata) -> Layout:
    axes = metadata.axes if len(metadata.axes) == len(shape) else (Axis(),) * len(shape)
    dimensions = _dimensions(axes, shape)
    lengths = dict(zip(dimensions, shape, strict=True))
    coordinates = {}
    for name, each in metadata.coordinates.items():
        own = dict(zip(map(legal, each.dimensions), each.values.shape, strict=True))
        if all(lengths.get(dimension, length) == length for dimension, length in own.items()):
            lengths |= own
            coordinates[legal(name)] = replace(each, dimensions=tuple(map(legal, each.dimensions)))
    listed = [legal(posixpath.basename(name)) for name in named_in(metadata.attributes, "coordinates")]
    for dimension, axis in zip(dimensions, axes, strict=True):
        along = (each.values.tolist() for each in coordinates.values() if each.dimensions == (dimension,))
        if axis.labels is not None and list(axis.labels) not in along:
            name = unused(f"{dimension}_label", coordinates) if dimension in coordinates else dimension
            coordinates[name] = Coordinate((dimension,), np.array(axis.labels, str))
            listed += [name] if name != dimension else []
    attributes = without_coding(metadata.attributes)
    attributes["coordinates"] = " ".join(name for name in listed if name in coordinates)
    return Layout(
        unused(legal(metadata.name or "A"), {*lengths, *coordinates}),
        dimensions,
        lengths,
        _writable(attributes, coordinates),
        _writable(metadata.file_attributes, coordinates),
        {
            name: replace(each, attributes=_writable(each.attributes, coordinates))
            for name, each in coordinates.items()
        },
    )


def fill_for(dtype: np.dtype[Any], fill_value: Any) -> Any:
    """The mark of a gap as a value of this type, or None if it is not one."""
    if fill_value is None or isinstance(fill_value, str | list) or dtype.kind not in "iuf":
        return None
    with np.errstate(all="ignore"):
        fill = np.ravel(fill_value).astype(dtype)[0]
    return fill if (fill.item() == fill_value if dtype.kind in "iu" else not np.isinf(fill)) else None


def placed_blocks(array: BlockArray, dtype: np.dtype[Any], fill: Any) -> Iterator[tuple[Any, Array]]:
    """Small boxes, since one row may not fit in memory, each with its place in the array."""
    for box, block in whole_chunks(array.blocks, array.shape, None, Budget("the output", None)):
        values = np.asarray(block, dtype)
        if dtype.kind == "f" and fill is not None and not np.isnan(fill):
            # A value that happens to equal the mark moves by one unit in the last place, to stay a value.
            values = np.where(values == fill, np.nextafter(fill, dtype.type(fill == 0)), values)
        yield box or ..., values


def _dimensions(axes: tuple[Axis, ...], shape: tuple[int, ...]) -> tuple[str, ...]:
    defaults = ("row", "column") if len(shape) == 2 else [f"axis_{index}" for index in range(len(shape))]
    names: list[str] = []
    for axis, default in zip(axes, defaults, strict=True):
        names.append(unused(legal(axis.name or default), names))  # xarray cannot have one name twice
    return tuple(names)


def legal(name: str) -> str:
    name = re.sub(r"[/\x00-\x1f\x7f]|^\W|\s$", "_", name)
    return name.encode(errors="replace")[:_LONGEST_NAME].decode(errors="ignore")


def unused(name: str, taken: Collection[str]) -> str:
    return unused(f"{name}_", taken) if name in taken else name


def _writable(attributes: Attributes, variables: Collection[str]) -> Attributes:
    """Less those that the libraries keep for themselves, and those that name a variable that is not there."""

    def dangles(name: str) -> bool:
        named = named_in(attributes, name)
        return name in PLACING + ACCOMPANYING and not (named and all(each in variables for each in named))

    return {
        name: without_nul(value)
        for name, value in attributes.items()
        if name and name == legal(name) and name not in BOOKKEEPING and not dangles(name)
    }


def without_nul(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(without_nul, value))
    return value.replace("\0", "") if isinstance(value, str) else value
