"""HDF5's types as JSON, and its values as what a data set can carry.

A type is NumPy's name for a number, the absolute path of a named type, or a list that starts with its class.
Values that hold references or sequences of any length become JSON, one text for each entry.
"""

import json
from collections.abc import Callable
from functools import cache
from typing import Any

import h5py
import numpy as np
from h5py import h5t

from lowrank_cli.formats.conventions.node import number_type, numbers
from lowrank_cli.runtime.types import Array

ANY_TEXT = ["text", None, h5t.CSET_UTF8, h5t.STR_NULLTERM]
FITTED_TEXT = ["text", 0, h5t.CSET_ASCII, h5t.STR_NULLTERM]  # as long as its value, like NetCDF's


def text(stored: str | bytes) -> str:
    return stored.decode(errors="surrogateescape") if isinstance(stored, bytes) else str(stored)


def raw(words: str | bytes) -> bytes:
    return words if isinstance(words, bytes) else words.encode(errors="surrogateescape")


def describe(kind: Any) -> Any:
    """Raises TypeError for one that cannot be kept."""
    match kind.get_class():
        case h5t.STRING:
            size = None if kind.is_variable_str() else kind.get_size()
            return ["text", size, kind.get_cset(), kind.get_strpad()]
        case h5t.ENUM if kind != h5t.py_create(np.dtype(bool), logical=True):
            members = range(kind.get_nmembers())
            values = [[text(kind.get_member_name(at)), kind.get_member_value(at)] for at in members]
            return ["enum", describe(kind.get_super()), values]
        case h5t.COMPOUND if kind.dtype.kind != "c":
            fields = [
                [
                    text(kind.get_member_name(at)),
                    kind.get_member_offset(at),
                    describe(kind.get_member_type(at)),
                ]
                for at in range(kind.get_nmembers())
            ]
            return ["compound", kind.get_size(), fields]
        case h5t.ARRAY:
            return ["array", describe(kind.get_super()), list(kind.get_array_dims())]
        case h5t.VLEN:
            return ["sequence", describe(kind.get_super())]
        case h5t.OPAQUE:
            return ["opaque", kind.get_size(), text(kind.get_tag())]
        case h5t.BITFIELD:
            return ["bits", 8 * kind.get_size(), "BE" if kind.get_order() == h5t.ORDER_BE else "LE"]
        case h5t.REFERENCE if kind == h5t.STD_REF_OBJ:
            return ["reference"]
        case h5t.REFERENCE:
            raise TypeError("references to regions")
    return kind.dtype.str


def build(description: Any) -> Any:
    match description:
        case ["text", size, encoding, padding]:
            kind = h5t.C_S1.copy()
            kind.set_size(h5t.VARIABLE if size is None else size)
            kind.set_cset(encoding)
            kind.set_strpad(padding)
        case ["enum", base, members]:
            kind = h5t.enum_create(build(base))
            for name, value in members:
                kind.enum_insert(raw(name), value)
        case ["compound", size, fields]:
            kind = h5t.create(h5t.COMPOUND, size)
            for name, offset, field in fields:
                kind.insert(raw(name), offset, build(field))
        case ["array", base, shape]:
            kind = h5t.array_create(build(base), tuple(shape))
        case ["sequence", base]:
            kind = h5t.vlen_create(build(base))
        case ["opaque", size, tag]:
            kind = h5t.create(h5t.OPAQUE, size)
            if tag:
                kind.set_tag(raw(tag))
        case ["bits", bits, order]:
            kind = getattr(h5t, f"STD_B{bits:d}{order}").copy()
        case ["reference"]:
            kind = h5t.STD_REF_OBJ.copy()
        case _:
            kind = h5t.py_create(np.dtype(description), logical=True).copy()
    return kind


@cache
def usual_type(dtype: np.dtype[Any]) -> Any:
    """What h5py makes of it."""
    return ANY_TEXT if dtype.kind in "OU" else describe(h5t.py_create(dtype, logical=True))


def memory_type(kind: Any) -> Any:
    """The file's own if possible: a conversion would end a text that fills its room with a NUL."""
    padded = kind.get_class() == h5t.STRING and kind.get_strpad() == h5t.STR_SPACEPAD
    if kind.dtype.hasobject or padded or kind.dtype.itemsize != kind.get_size():
        return h5t.py_create(kind.dtype)
    return kind


def carried_type(stored: np.dtype[Any]) -> np.dtype[Any]:
    """An entry that is itself an array becomes a record with one field."""
    if stored.hasobject:
        return np.dtype(object)
    if _is_complex(stored):
        return number_type(stored)
    return np.dtype([("values", _packed(stored))]) if stored.shape else _packed(stored)


def to_carried(values: Array, stored: np.dtype[Any], path_of: Callable[[Any], str]) -> Array:
    """From what h5py reads."""
    shape = values.shape[: values.ndim - stored.ndim]
    carried = np.empty(shape, carried_type(stored))
    if stored.hasobject:
        entries = (_plain(each, stored, path_of) for each in values.reshape(-1, *stored.shape))
        carried.reshape(-1)[:] = list(entries if _is_one_text(stored) else map(json.dumps, entries))
    else:
        (carried["values"] if stored.shape else carried)[...] = (
            numbers(values) if _is_complex(stored) else values
        )
    return carried


def to_stored(carried: Array, stored: np.dtype[Any], reference_to: Callable[[str], Any]) -> Array:
    """What h5py writes."""
    if _is_complex(stored):
        values = np.empty(carried.shape, stored)
        values["real"], values["imag"] = carried.real, carried.imag
    elif stored.hasobject:
        entries = carried.reshape(-1).tolist()
        entries = entries if _is_one_text(stored) else list(map(json.loads, entries))
        values = _restored(entries, stored, reference_to).reshape(carried.shape + stored.shape)
    else:
        values = np.zeros(carried.shape, stored)  # also between the fields of a record
        values[...] = carried["values"] if stored.shape else carried
    return values


def _is_complex(stored: np.dtype[Any]) -> bool:
    """As MATLAB and Octave store it."""
    return stored.names == ("real", "imag") and stored[0] == stored[1] and stored[0].char in "fd"


def _is_one_text(stored: np.dtype[Any]) -> bool:
    return stored.kind == "O" and not isinstance(h5py.check_vlen_dtype(stored), np.dtype)


def _packed(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Without room between fields, and without h5py's notes."""
    if dtype.names:
        return np.dtype([(name, _packed(dtype[name])) for name in dtype.names])
    return np.dtype((_packed(dtype.base), dtype.shape)) if dtype.shape else np.dtype(dtype.str)


def _plain(entry: Any, dtype: np.dtype[Any], path_of: Callable[[Any], str]) -> Any:
    if dtype.shape:
        return [_plain(each, dtype.base, path_of) for each in entry.flat]
    if dtype.names:
        return [_plain(entry[name], dtype[name], path_of) for name in dtype.names]
    if isinstance(base := h5py.check_vlen_dtype(dtype), np.dtype):
        return [_plain(each, base, path_of) for each in entry]
    if dtype.kind == "O":
        return path_of(entry) if h5py.check_ref_dtype(dtype) else text(entry or "")
    return entry.item() if _has_digits(dtype) else np.array(entry, dtype).tobytes().hex()


def _restored(entries: list[Any], dtype: np.dtype[Any], reference_to: Callable[[str], Any]) -> Array:
    values = np.zeros(len(entries), dtype)
    if dtype.shape:
        flat = [each for entry in entries for each in entry]
        values[...] = _restored(flat, dtype.base, reference_to).reshape(values.shape)
    elif dtype.names:
        for at, name in enumerate(dtype.names):
            values[name] = _restored([entry[at] for entry in entries], dtype[name], reference_to)
    elif isinstance(base := h5py.check_vlen_dtype(dtype), np.dtype):
        for at, entry in enumerate(entries):
            values[at] = _restored(entry, base, reference_to)
    elif dtype.kind == "O":
        values[:] = list(map(reference_to if h5py.check_ref_dtype(dtype) else raw, entries))
    else:
        values[:] = entries if _has_digits(dtype) else np.frombuffer(bytes.fromhex("".join(entries)), dtype)
    return values


def _has_digits(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biuf" and dtype.itemsize <= 8
