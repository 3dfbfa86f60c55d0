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
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher

_BITSHUFFLE = 32008
# Deflate, shuffle, Fletcher-32, szip, bzip2, LZF, Blosc, LZ4, Zstandard and Blosc 2.
# Another might add to the error.
_LOSSLESS = {1, 2, 3, 4, 307, 32000, 32001, 32004, _BITSHUFFLE, 32015, 32026}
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
        # The filters put these first parameters in by themselves.
        own = parameters[{h5z.FILTER_SHUFFLE: 1, _BITSHUFFLE: 3}.get(number, 0) :]
        _add(layout.setdefault("filters", []), [number, *own] if number in _LOSSLESS else _DEFLATE)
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


def creation(layout: dict[str, Any], shape: tuple[int, ...], kind: Any, watcher: Watcher) -> tuple[Any, Any]:
    """The dataspace and the settings for a dataset, which may have been cut since its layout was read."""
    settings, dtype = h5p.create(h5p.DATASET_CREATE), kind.dtype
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
        _set_filters(settings, layout.get("filters", ()), watcher)
    elif layout.get("compact") and math.prod(shape) * kind.get_size() <= _LARGEST_COMPACT:
        settings.set_layout(h5d.COMPACT)
    if "fill" in layout and kind.get_class() == h5t.STRING:
        settings.set_fill_value(np.array(types.raw(layout["fill"]), h5py.string_dtype()))
    elif "fill" in layout:
        settings.set_fill_value(np.frombuffer(bytes.fromhex(layout["fill"]), dtype).reshape(()))
    if layout.get("no_fill"):
        settings.set_fill_time(h5d.FILL_TIME_NEVER)
    return h5s.create(h5s.NULL) if layout.get("null") else h5s.create_simple(shape, tuple(limits)), settings


def _set_filters(settings: Any, filters: list[list[int]], watcher: Watcher) -> None:
    usable: list[list[int]] = []
    for number, *parameters in filters:
        if number not in _LOSSLESS:
            raise ValueError(f"the filter {number} is not known to be lossless")
        if not h5z.filter_avail(number):
            with suppress(ImportError):
                import_module("hdf5plugin")  # registers its filters
        if not (available := h5z.filter_avail(number)):
            watcher.warn(f"The HDF5 filter {number} is not installed, so deflate takes its place.")
        _add(usable, [number, *parameters] if available else _DEFLATE)
    for number, *parameters in usable:
        if number == h5z.FILTER_SZIP and math.prod(settings.get_chunk()) < parameters[1]:
            continue  # a slice has left less than one of its blocks
        flags = h5z.FLAG_MANDATORY if number == h5z.FILTER_FLETCHER32 else h5z.FLAG_OPTIONAL
        settings.set_filter(number, flags, tuple(parameters))


def _add(filters: list[list[int]], new: list[int]) -> None:
    if all(each[0] != new[0] for each in filters):
        filters.append(new)
