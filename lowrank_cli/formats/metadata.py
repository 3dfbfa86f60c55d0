"""All that is known of an array besides its values, and that goes with it into a result and out again."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Self, TypeAlias

import numpy as np

from lowrank_cli.formats.plain_json import from_plain, is_texts, to_plain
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
    # For a variable of a data set:
    exact: bool = False  # the file declares it to be classes, a mask or the like
    masked_by: str | None = None  # a variable whose zeros mark its gaps; axes of length 1 are repeated
    bfloat16: bool = False  # it is float32 here, and must stay within bfloat16's digits
    storage: dict[str, Any] = field(default_factory=dict)  # what else its file's writer needs

    @property
    def labels(self) -> dict[str, list[str]]:
        """Those of the first axis and of a matrix's second, under the names that they have in files."""
        names = LABEL_NAMES[: 2 if len(self.axes) == 2 else 1]
        return {
            name: axis.labels for name, axis in zip(names, self.axes, strict=False) if axis.labels is not None
        }

    def to_json(self, compact: bool = False) -> dict[str, Any]:
        """Only what is set, so that a plain array gives an empty object."""
        fields = vars(self) | {
            "axes": list(map(vars, self.axes)) if any(axis != Axis() for axis in self.axes) else None,
            "coordinates": {name: vars(each) for name, each in self.coordinates.items()},
        }
        return {name: to_plain(value, compact) for name, value in fields.items() if _is_set(value)}

    @classmethod
    def from_json(cls, json: Any) -> Self:
        """Raises ValueError, TypeError, KeyError or AttributeError for what `to_json` did not make."""
        fields = from_plain(json)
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
        names = [self.name, self.integer_type, self.masked_by, *(axis.name for axis in self.axes)]
        tables = [self.attributes, self.file_attributes, *(each.attributes for each in coordinates)]
        return (
            all(isinstance(name, str | None) for name in names)
            and all(is_texts(axis.labels or []) for axis in self.axes)
            and all(_is_attribute(value) for table in tables for value in table.values())
            and all(is_texts(list(each.dimensions)) and _is_attribute(each.values) for each in coordinates)
            and all(len(each.dimensions) == each.values.ndim for each in coordinates)
            and isinstance(self.storage, dict)
            and isinstance(self.fill_value, Real | None)
            and np.dtype(self.integer_type or int).kind in "iu"
        )


def _is_set(value: Any) -> bool:
    return value is not None and value is not False and value != {}


def _is_attribute(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufcSU"
    return isinstance(value, str | Real) or is_texts(value)
