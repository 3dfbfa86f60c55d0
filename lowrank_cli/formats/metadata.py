"""All that is known of an array besides its values, and that goes with it into a result and out again."""

import base64
import math
import operator
import zlib
from dataclasses import asdict, dataclass, field
from numbers import Real
from typing import Any, Self, TypeAlias

import numpy as np

from lowrank_cli.formats.inflate import inflate
from lowrank_cli.runtime.types import Array

LABEL_NAMES = ("row_labels", "column_labels")
# Each value is text, a list of texts, or a NumPy array or scalar of numbers.
Attributes: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Axis:
    name: str | None = None
    labels: list[str] | None = None


@dataclass(frozen=True)
class Coordinate:
    """A variable that places the array: a coordinate, its bounds, or a grid mapping."""

    dimensions: tuple[str, ...]
    values: Array  # numbers as stored, or text
    attributes: Attributes = field(default_factory=dict)


@dataclass(frozen=True)
class Metadata:
    axes: tuple[Axis, ...] = ()  # one for each, or none
    name: str | None = None  # of the variable
    attributes: Attributes = field(default_factory=dict)  # less those on packing and gaps, which are undone
    file_attributes: Attributes = field(default_factory=dict)
    coordinates: dict[str, Coordinate] = field(default_factory=dict)
    fill_value: float | None = None  # stood in the file's gaps, unless the values were packed
    integer_type: str | None = None  # the values' own, where they became floats only to hold NaN

    @property
    def labels(self) -> dict[str, list[str]]:
        """Those of the first axis and of a matrix's second, under the names that they have in files."""
        names = LABEL_NAMES[: 2 if len(self.axes) == 2 else 1]
        return {
            name: axis.labels for name, axis in zip(names, self.axes, strict=False) if axis.labels is not None
        }

    def to_json(self) -> dict[str, Any]:
        """Only what is set, so that a plain array gives an empty object."""
        fields = asdict(self) | ({} if any(axis != Axis() for axis in self.axes) else {"axes": ()})
        return {name: _packed(value) for name, value in fields.items() if value not in (None, (), {})}

    @classmethod
    def from_json(cls, json: Any) -> Self:
        """Raises ValueError, TypeError, KeyError or AttributeError for what `to_json` did not make."""
        fields = _unpacked(json)
        fields["axes"] = tuple(Axis(**axis) for axis in fields.get("axes", ()))
        fields["coordinates"] = {
            name: Coordinate(tuple(each["dimensions"]), np.asarray(each["values"]), each["attributes"])
            for name, each in fields.get("coordinates", {}).items()
        }
        if not (metadata := cls(**fields))._is_well_typed():
            raise TypeError("a field of the metadata has the wrong type")
        return metadata

    def _is_well_typed(self) -> bool:
        coordinates = self.coordinates.values()
        names = [self.name, self.integer_type, *(axis.name for axis in self.axes)]
        tables = [self.attributes, self.file_attributes, *(each.attributes for each in coordinates)]
        return (
            all(isinstance(name, str | None) for name in names)
            and all(_is_texts(axis.labels or []) for axis in self.axes)
            and all(_is_attribute(value) for table in tables for value in table.values())
            and all(_is_texts(list(each.dimensions)) and _is_attribute(each.values) for each in coordinates)
            and all(len(each.dimensions) == each.values.ndim for each in coordinates)
            and isinstance(self.fill_value, Real | None)
            and np.dtype(self.integer_type or int).kind in "iu"
        )


def array_bytes(json: Any) -> int:
    """What the arrays in the result of `to_json` take once they are unpacked."""
    if isinstance(json, dict) and "" in json:
        return abs(int(np.dtype(json[""][0]).itemsize * math.prod(map(operator.index, json[""][1]))))
    inner = json.values() if isinstance(json, dict) else json if isinstance(json, list) else ()
    return sum(array_bytes(each) for each in inner if not isinstance(each, str))


def _is_texts(value: Any) -> bool:
    return isinstance(value, list) and set(map(type, value)) <= {str}


def _is_attribute(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufcSU"
    return isinstance(value, str | Real) or _is_texts(value)


def _packed(value: Any) -> Any:
    """An array becomes an object whose one key is empty, as no attribute's name can be."""
    if isinstance(value, np.ndarray | np.generic) and not isinstance(value, str):
        stored = np.asarray(value, value.dtype.newbyteorder("<"))
        # Bytes of like weight lie together, which makes a regular grid nearly free.
        planes = np.frombuffer(stored.tobytes(), np.uint8).reshape(stored.size, stored.itemsize).T
        return {
            "": [stored.dtype.str, stored.shape, base64.b64encode(zlib.compress(planes.tobytes())).decode()]
        }
    if isinstance(value, dict):
        return {name: _packed(each) for name, each in value.items() if name}
    if isinstance(value, float) and not np.isfinite(value):
        return _packed(np.float64(value))
    return list(map(_packed, value)) if isinstance(value, list | tuple) else value


def _unpacked(value: Any) -> Any:
    if isinstance(value, dict) and "" in value:
        kind, shape, text = value[""]
        if (dtype := np.dtype(kind)).kind not in "biufcSU":
            raise ValueError(f"an attribute holds {dtype}")
        planes = np.frombuffer(inflate(base64.b64decode(text), "zlib", array_bytes(value)), np.uint8)
        return np.frombuffer(planes.reshape(dtype.itemsize, -1).T.tobytes(), dtype).reshape(shape)[()]
    if isinstance(value, dict):
        return {name: _unpacked(each) for name, each in value.items()}
    return list(map(_unpacked, value)) if isinstance(value, list) else value
