"""An attribute of HDF5 as its plain value, and a note of how it differs from the usual one of that value."""

from collections.abc import Callable
from typing import Any

import numpy as np
from h5py import h5a, h5s

from lowrank_cli.formats.conventions.node import plain_attributes
from lowrank_cli.formats.datasets import hdf5_types as types
from lowrank_cli.runtime.types import Array


def read_attribute(
    attribute: Any, description: Any, path_of: Callable[[Any], str], netcdf: bool
) -> tuple[Any, dict[str, Any]]:
    """The plain value is None unless it is text or numbers."""
    kind, shape = attribute.get_type(), attribute.shape
    dtype = kind.dtype
    stored = np.zeros((0,) if shape is None else shape, dtype)
    if stored.size:
        attribute.read(stored, types.memory_type(kind))
    values = types.to_carried(stored, dtype, path_of)
    is_text = isinstance(form := types.describe(kind), list) and form[0] == "text"
    note: dict[str, Any] = {}
    if is_text:
        entries = [types.raw(each) for each in values.reshape(-1).tolist()]
        words = [each.partition(b"\0")[0].decode(errors="replace") for each in entries]
        plain: Any = "" if shape is None and dtype.kind == "S" else words[0] if len(words) == 1 else words
        if list(map(types.raw, words)) != entries:
            note["value"] = list(map(types.text, entries))
        if description == form and form[1] == max([1, *map(len, entries)]):
            description = ["text", 0, *form[2:]]
    elif (plain := plain_attributes({"": values}).get("") if values.dtype.kind in "biufc" else None) is None:
        flat = values.reshape(-1)
        note["value"] = flat.tolist() if dtype.hasobject else np.frombuffer(flat.tobytes(), np.uint8)
    own = {"type": description, "shape": None if shape is None else list(shape)}
    usual = {} if plain is None else _usual(plain, netcdf)
    return plain, note | {key: each for key, each in own.items() if key not in usual or usual[key] != each}


def write_attribute(
    target: Any,
    name: str,
    plain: Any,
    note: dict[str, Any],
    build: Callable[[Any], Any],
    address_of: types.Address,
    netcdf: bool,
) -> None:
    note = note if plain is None else _usual(plain, netcdf) | note
    description, shape, value = note["type"], note["shape"], note.get("value", plain)
    values: Array = np.array(value, object if isinstance(value, str | list) else None)
    if description[0] == "text" and description[1] is not None:
        values = np.array([types.raw(each) for each in values.flat], "S")
        description = ["text", max(description[1], values.itemsize), *description[2:]]
    kind = build(description)
    if plain is None and not kind.dtype.hasobject:
        values = np.frombuffer(values.tobytes(), types.carried_type(kind.dtype))
    space = h5s.create(h5s.NULL) if shape is None else h5s.create_simple(tuple(shape))
    attribute = h5a.create(target, types.raw(name), kind, space)
    if shape is not None and all(shape):
        types.write_values(attribute.write, values.reshape(shape), kind, address_of)


def _usual(plain: Any, netcdf: bool) -> dict[str, Any]:
    """As NetCDF's library or h5py would store it."""
    if netcdf and isinstance(plain, str):
        return {"type": types.FITTED_TEXT, "shape": [] if plain else None}
    values = np.array(plain, object if isinstance(plain, str | list) else None)
    shape = ([values.size] if values.size else None) if netcdf else list(values.shape)
    return {"type": types.usual_type(values.dtype), "shape": shape}
