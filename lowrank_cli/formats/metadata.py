"""All that is known of an array besides its values, and that goes with it into a result and out again."""

import base64
import zlib
from dataclasses import asdict, dataclass, field
from typing import Any, Self, TypeAlias

import numpy as np

from lowrank_cli.engine.types import Array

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
        return cls(**fields)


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
        try:
            planes = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8)
        except zlib.error as error:
            raise ValueError(error) from error
        return np.frombuffer(planes.reshape(dtype.itemsize, -1).T.tobytes(), dtype).reshape(shape)[()]
    if isinstance(value, dict):
        return {name: _unpacked(each) for name, each in value.items()}
    return list(map(_unpacked, value)) if isinstance(value, list) else value
