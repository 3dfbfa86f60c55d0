"""How HDF5 lays out a dataset: its chunks, limits, filters and fill value."""

import math
from contextlib import suppress
from importlib import import_module
from typing import Any

import h5py
import numpy as np
from h5py import h5d, h5p, h5s, h5t, h5z

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.datasets import hdf5_types as types
from lowrank_cli.formats.trees.hdf5_storage import register_filters
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher

_LZF, _BITSHUFFLE = 32000, 32008
# Deflate, shuffle, Fletcher-32, szip, bzip2, LZF, Blosc, LZ4, Zstandard and Blosc 2.
# Another might add to the error.
_LOSSLESS = {1, 2, 3, 4, 307, _LZF, 32001, 32004, _BITSHUFFLE, 32015, 32026}
_DEFLATE = [h5z.FILTER_DEFLATE, 4]
_LARGEST_COMPACT = 64_000  # bytes


def read_layout(dataset: Any, path: str, context: ReadContext) -> dict[str, Any]:
    """A filter is its number and its parameters. The fill value is in hexadecimal, unless it is text."""
    settings, dtype = dataset.id.get_create_plist(), dataset.dtype
    layout: dict[str, Any] = {}
    if dataset.is_virtual or dataset.external:
        context.warn(f"{path} takes its values from elsewhere. They will be written into the file itself.")
    elif settings.get_layout() == h5d.COMPACT:
        layout["compact"] = True
    elif dataset.chunks:
        layout["chunks"] = list(dataset.chunks)
        if dataset.maxshape != dataset.shape:
            layout["limits"] = list(dataset.maxshape)
    for number, _, parameters, _ in map(settings.get_filter, range(settings.get_nfilters())):
        if number not in _LOSSLESS:
            context.warn(f"The HDF5 filter {number} may change values, so deflate will take its place.")
        own = parameters[3:] if number == _BITSHUFFLE else parameters  # it puts three before them by itself
        kept = [number, *own] if number in _LOSSLESS else _DEFLATE
        layout["filters"] = [each for each in layout.get("filters", ()) if each[0] != kept[0]] + [kept]
    if settings.fill_value_defined() == h5d.FILL_VALUE_USER_DEFINED:
        if h5py.check_string_dtype(dtype):
            layout["fill"] = types.text(dataset.fillvalue or "")
        elif not (dtype.hasobject or dtype.shape):
            layout["fill"] = fill_text(np.array(dataset.fillvalue, dtype))
    if settings.get_fill_time() == h5d.FILL_TIME_NEVER:
        layout["no_fill"] = True
    return layout


def fill_text(fill: Array) -> str:
    return types.text(fill.item()) if fill.dtype.kind in "SUO" else fill.tobytes().hex()


def object_settings(kind: Any, ordered: bool) -> Any:
    """For a group or a dataset, without the date."""
    settings = h5p.create(kind)
    settings.set_obj_track_times(False)
    settings.set_attr_creation_order(h5p.CRT_ORDER_TRACKED | h5p.CRT_ORDER_INDEXED if ordered else 0)
    return settings


def create_dataset(
    place: tuple[Any, bytes], kind: Any, shape: tuple[int, ...], layout: dict[str, Any], watcher: Watcher
) -> None:
    """In a group and under a name. Deflate takes the place of filters that do not work here."""
    if not _LOSSLESS.issuperset(numbers := [each[0] for each in layout.get("filters", ())]):
        raise ValueError("a filter is not known to be lossless")
    if any(
        number == h5z.FILTER_SZIP and own[1] not in range(2, 33, 2)
        for number, *own in layout.get("filters", ())
    ):
        raise ValueError("szip's blocks have no valid size")  # HDF5 would divide by zero
    register_filters(numbers)
    for again in (False, True):
        with suppress(ValueError, ImportError):
            if again:  # netCDF4 may have brought filters that work only in its own copy of HDF5
                import_module("hdf5plugin").register([each for each in numbers if each > _LZF], force=True)
            if all(map(h5z.filter_avail, numbers)):
                h5d.create(*place, kind, *_creation(layout, shape, kind))
                return
    h5d.create(*place, kind, *_creation(layout | {"filters": [_DEFLATE]}, shape, kind))
    watcher.warn(f"The HDF5 filters {numbers} cannot be used for {types.text(place[1])}, so it is deflated.")


def _creation(layout: dict[str, Any], shape: tuple[int, ...], kind: Any) -> tuple[Any, Any]:
    """The dataspace and the settings for a dataset, which may have been cut since its layout was read."""
    settings, dtype = object_settings(h5p.DATASET_CREATE, layout["ordered"]), kind.dtype
    limits, chunks = layout.get("limits", shape), layout.get("chunks", ())
    limits = [
        h5s.UNLIMITED if limit is None else max(limit, side)
        for limit, side in zip(limits if len(limits) == len(shape) else shape, shape, strict=True)
    ]
    if shape and (chunks or h5s.UNLIMITED in limits):
        if len(chunks) != len(shape):
            chunks = h5py.filters.guess_chunk(shape, None, dtype.itemsize)
        settings.set_chunk(
            tuple(min(side, limit or side) for side, limit in zip(chunks, limits, strict=True))
        )
        for number, *parameters in layout.get("filters", ()):
            flags = h5z.FLAG_MANDATORY if number == h5z.FILTER_FLETCHER32 else h5z.FLAG_OPTIONAL
            settings.set_filter(number, flags, tuple(parameters))
    elif layout.get("compact") and math.prod(shape) * kind.get_size() <= _LARGEST_COMPACT:
        settings.set_layout(h5d.COMPACT)
    if "fill" in layout and kind.get_class() == h5t.STRING:
        settings.set_fill_value(np.array(types.raw(layout["fill"]), h5py.string_dtype()))
    elif "fill" in layout:
        settings.set_fill_value(np.frombuffer(bytes.fromhex(layout["fill"]), dtype).reshape(()))
    if layout.get("no_fill"):
        settings.set_fill_time(h5d.FILL_TIME_NEVER)
    return h5s.create(h5s.NULL) if layout.get("null") else h5s.create_simple(shape, tuple(limits)), settings
