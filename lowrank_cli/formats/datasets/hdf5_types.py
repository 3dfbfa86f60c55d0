"""HDF5's types as JSON, and its values as what a data set can carry.

A type is NumPy's name for a number, the absolute path of a named type, or a list that starts with its class.
Values that hold references or sequences of any length become JSON, one text for each entry.
"""

import io
import json
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeAlias

import h5py
import numpy as np
from h5py import h5s, h5t

from lowrank_cli.errors import OutputError
from lowrank_cli.formats.conventions.node import number_type, numbers
from lowrank_cli.runtime.types import Array

Address: TypeAlias = Callable[[str], int]  # of the object at a path, which is what a reference holds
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
    dtype = h5py.opaque_dtype(dtype) if dtype.kind in "mM" else dtype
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


def write_values(write: Callable[[Array, Any], None], carried: Array, kind: Any, address_of: Address) -> None:
    """Calls `write` with the values in memory, and their type there."""
    stored, held = kind.dtype, list[Array]()
    if stored.hasobject:
        entries = carried.reshape(-1).tolist()
        entries = entries if _is_one_text(stored) else list(map(json.loads, entries))
        if (values := _in_memory(entries, stored, address_of, held)).nbytes != len(entries) * kind.get_size():
            raise ValueError("a type has another size in HDF5 than in NumPy")
    elif _is_complex(stored):
        values = np.zeros(carried.shape, stored)
        values["real"], values["imag"] = carried.real, carried.imag
    else:
        values = np.zeros(carried.shape, stored)  # also between the fields of a record
        values[...] = carried["values"] if stored.shape else carried
    write(values, kind if stored.hasobject else memory_type(kind))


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
        entry = entry.view(base) if not base.isnative and _mislabels_sequences() else entry
        return [_plain(each, base, path_of) for each in entry]
    if dtype.kind == "O":
        return path_of(entry) if h5py.check_ref_dtype(dtype) else text(entry or "")
    return entry.item() if _has_digits(dtype) else np.array(entry, dtype).tobytes().hex()


@cache
def _mislabels_sequences() -> bool:
    """Whether h5py calls a sequence of the other byte order native, without having converted it."""
    foreign = np.dtype("i2").newbyteorder()
    with h5py.File(io.BytesIO(), "w") as file:
        probe = file.create_dataset("probe", (1,), h5py.vlen_dtype(foreign))
        write_values(partial(probe.id.write, h5s.ALL, h5s.ALL), np.array(["[1]"]), probe.id.get_type(), len)
        return bool(probe[0][0] != 1)


def _in_memory(entries: list[Any], dtype: np.dtype[Any], address_of: Address, held: list[Array]) -> Array:
    """As C has them, with pointers into `held`. h5py would cut the last letter off a text in a sequence."""
    values = np.zeros(len(entries), _with_pointers(dtype))
    if dtype.shape:
        flat = [each for entry in entries for each in entry]
        values[...] = _in_memory(flat, dtype.base, address_of, held).reshape(values.shape)
    elif dtype.names:
        for at, name in enumerate(dtype.names):
            values[name] = _in_memory([entry[at] for entry in entries], dtype[name], address_of, held)
    elif isinstance(base := h5py.check_vlen_dtype(dtype), np.dtype):
        held.append(_in_memory([each for entry in entries for each in entry], base, address_of, held))
        values["length"] = list(map(len, entries))
        values["start"] = _starts(held[-1], values["length"])
    elif h5py.check_ref_dtype(dtype):
        values[:] = list(map(address_of, entries))
    elif dtype.kind == "O":
        texts = [raw(each) + b"\0" for each in entries]
        held.append(np.frombuffer(joined := b"".join(texts), np.uint8))
        if joined.count(0) != len(texts):
            raise OutputError(
                "A text holds a NUL, which HDF5 and NetCDF take for its end. Write .npz instead."
            )
        values[:] = _starts(held[-1], np.array(list(map(len, texts)), np.uintp))
    else:
        values[:] = entries if _has_digits(dtype) else np.frombuffer(bytes.fromhex("".join(entries)), dtype)
    return values


def _starts(joined: Array, lengths: Array) -> Array:
    return np.asarray((lengths.cumsum() - lengths) * joined.strides[0] + joined.ctypes.data)


def _with_pointers(dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype.shape:
        return np.dtype((_with_pointers(dtype.base), dtype.shape))
    if dtype.names and dtype.fields:
        formats = [_with_pointers(dtype[name]) for name in dtype.names]
        offsets = [dtype.fields[name][1] for name in dtype.names]
        return np.dtype(
            {"names": dtype.names, "formats": formats, "offsets": offsets, "itemsize": dtype.itemsize}
        )
    if dtype.kind != "O":
        return dtype
    return np.dtype(np.uintp if _is_one_text(dtype) else [("length", np.uintp), ("start", np.uintp)])


def _has_digits(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biuf" and dtype.itemsize <= 8
