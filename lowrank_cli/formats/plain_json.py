"""JSON that can hold NumPy's arrays and scalars with their types.

An array becomes an object whose one key is empty, as no attribute's name can be.
"""

import base64
import math
import operator
import zlib
from typing import Any

import numpy as np

from lowrank_cli.formats.inflate import inflate
from lowrank_cli.runtime.types import Array

_FEW = 16  # numbers, which are shorter in digits


def to_plain(value: Any, compact: bool = False) -> Any:
    """Tuples become lists. `compact` writes a few numbers in digits, as only array format 65 allows."""
    if isinstance(value, np.ndarray | np.generic) and not isinstance(value, str):
        stored = np.asarray(value, value.dtype.newbyteorder("<"))
        return {"": [stored.dtype.str, stored.shape, (compact and _digits(stored)) or _base64(stored)]}
    if isinstance(value, dict):
        return {name: to_plain(each, compact) for name, each in value.items() if name}
    if isinstance(value, float) and not math.isfinite(value):
        return to_plain(np.float64(value))
    if isinstance(value, list | tuple) and not is_texts(value):
        return [to_plain(each, compact) for each in value]
    return value


def from_plain(value: Any) -> Any:
    """Raises ValueError, TypeError or OverflowError for what `to_plain` did not make."""
    if isinstance(value, dict) and "" in value:
        kind, shape, entries = value[""]
        if (dtype := np.dtype(kind)).kind not in "biufcSU":
            raise ValueError(f"an attribute holds {dtype}")
        if isinstance(entries, list):
            return np.array(entries, dtype).reshape(shape)[()]
        planes = np.frombuffer(inflate(base64.b64decode(entries), "zlib", array_bytes(value)), np.uint8)
        return np.frombuffer(planes.reshape(dtype.itemsize, -1).T.tobytes(), dtype).reshape(shape)[()]
    if isinstance(value, dict):
        return {name: from_plain(each) for name, each in value.items()}
    return list(map(from_plain, value)) if isinstance(value, list) and not is_texts(value) else value


def array_bytes(json: Any) -> int:
    """What the arrays in the result of `to_plain` take once they are unpacked."""
    if isinstance(json, dict) and "" in json:
        kind, shape, entries = json[""]
        count = abs(math.prod(map(operator.index, shape)))
        return int(np.dtype(kind).itemsize * max(count, np.size(entries) if isinstance(entries, list) else 0))
    inner = json.values() if isinstance(json, dict) else json if isinstance(json, list) else ()
    return 0 if is_texts(json) else sum(map(array_bytes, inner))


def is_texts(value: Any) -> bool:
    return isinstance(value, list) and set(map(type, value)) <= {str}


def _digits(stored: Array) -> list[Any] | None:
    """The shortest that read back the same."""
    if stored.dtype.kind not in "biuf" or stored.size > _FEW or not np.isfinite(stored).all():
        return None
    digits = [float(str(each)) if stored.dtype.kind == "f" else each.item() for each in stored.flat]
    return digits if np.array(digits, stored.dtype).tobytes() == stored.tobytes() else None


def _base64(stored: Array) -> str:
    # Bytes of like weight lie together, which makes a regular grid nearly free.
    planes = np.frombuffer(stored.tobytes(), np.uint8).reshape(stored.size, stored.itemsize).T
    return base64.b64encode(zlib.compress(planes.tobytes())).decode()
