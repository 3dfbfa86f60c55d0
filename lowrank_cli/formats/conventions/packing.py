"""CF's packing and gaps: from the numbers that are stored to those that are meant, as netCDF4 reads them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.conventions.node import Node, number_type, numbers
from lowrank_cli.formats.metadata import Attributes
from lowrank_cli.runtime.types import Array

# Marks a variable in which the default fill value is a value. NetCDF has no way of its own to say so.
NO_DEFAULT_FILL = "default_fill_is_data"
_CODING = {
    *("scale_factor", "add_offset", "_Unsigned", "_Encoding", "dtype", "_FillValue", "missing_value"),
    *("valid_range", "valid_min", "valid_max", NO_DEFAULT_FILL),
}
_FAR_SPANS = 10
# What NetCDF puts where nothing was written. Bytes have too few values to spare one.
_DEFAULT_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 15 * 2.0**119,
    "f8": 15 * 2.0**119,
}


@dataclass(frozen=True)
class Coding:
    stored: np.dtype[Any]  # with the sign that the file declares
    declared: tuple[Any, ...] = ()  # the values that mark gaps,
    default: Any = None  # and one that does so undeclared
    low: Any = None  # the valid range of the stored values
    high: Any = None
    scale: Any = None
    offset: Any = None
    marks_integers: bool = False  # decoded integers hold `mark` in their gaps, and do not become floats

    @property
    def packed(self) -> bool:
        return self.scale is not None or self.offset is not None

    @property
    def may_have_gaps(self) -> bool:
        return bool(self.declared) or any(each is not None for each in (self.default, self.low, self.high))

    @property
    def dtype(self) -> np.dtype[Any]:
        """A type that holds whatever is decoded."""
        dtype = np.result_type(self.stored, *(each for each in (self.scale, self.offset) if each is not None))
        needs_floats = self.packed or (self.may_have_gaps and not self.marks_integers)
        return np.dtype(float) if dtype.kind in "iu" and needs_floats else dtype

    def decode(self, stored: Array, *, keep_integers: bool = False) -> Array:
        """Uses up `stored`. With `keep_integers`, they become floats only if they are packed or have gaps."""
        values = numbers(stored)
        values = values.astype(bool, copy=False) if self.stored.kind == "b" else values.view(self.stored)
        gaps = self.gaps(values)
        if gaps is not None and self.dtype.kind in "iu":
            values[gaps] = self.mark
        elif gaps is not None or self.packed or not keep_integers:
            values = self.unpack(values, copy=False)
            if gaps is not None:
                np.copyto(values, np.nan, where=gaps)
        return values

    def unpack(self, values: Array, copy: bool = True) -> Array:
        values = values.astype(self.dtype, copy=copy)
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        return values

    @property
    def mark(self) -> Any:
        """What can stand in the gaps of integers."""
        limits = np.iinfo(self.stored)
        marks = (*self.declared, self.default, limits.min if self.high in (None, limits.max) else limits.max)
        return next(self.stored.type(mark) for mark in marks if mark is not None)

    def fill_value(self, decoded: np.dtype[Any]) -> float | None:
        """What can stand in the gaps again. Integers that may have gaps always get one."""
        marks = [self.mark] if self.integer_type(decoded) else self.declared
        mark = next((np.asarray(mark).item() for mark in marks), None)
        return None if self.packed or isinstance(mark, complex) else mark

    def integer_type(self, decoded: np.dtype[Any]) -> str | None:
        has_gaps = decoded.kind == "f" or (self.marks_integers and self.may_have_gaps)
        return self.stored.name if self.stored.kind in "iu" and has_gaps and not self.packed else None

    def gaps(self, values: Array) -> Array | None:
        gaps = None
        tests = [(np.equal, mark) for mark in (*self.declared, self.default)]
        for test, mark in (*tests, (np.less, self.low), (np.greater, self.high)):
            if mark is not None and (found := test(values, mark)).any():
                gaps = found if gaps is None else np.logical_or(gaps, found, out=gaps)
        return gaps


def without_coding(attributes: Attributes) -> Attributes:
    return {name: value for name, value in attributes.items() if name not in _CODING}


def default_fill(dtype: np.dtype[Any]) -> Any:
    fill = _DEFAULT_FILLS.get(dtype.str[1:])
    return None if fill is None else dtype.type(fill)


def coding_of(node: Node, context: ReadContext) -> Coding:
    own = number_type(node.dtype)
    if own.kind == "b" or (own == np.int8 and node.text("dtype") == "bool"):  # the second is xarray's
        return Coding(np.dtype(bool))
    limits = _valid_range(node, context)
    kind = {"true": "u", "false": "i"}.get(str(node.attributes.get("_Unsigned")).lower())
    kind = kind or ("u" if _declares_unsigned(limits, own, node) else None)
    stored = np.dtype(f"{kind}{own.itemsize}") if kind and own.kind in "iu" else own
    scale, offset = _factor(node, "scale_factor", 1, context), _factor(node, "add_offset", 0, context)

    def cast(values: Any, exactly: bool) -> list[Any]:
        return [_as_stored(value, own, stored, exactly) for value in values]

    # A marker that is given as a double means the nearest single.
    fills = cast(_numbers(node, "_FillValue", context), exactly=own.kind in "iu")
    missing = cast(_numbers(node, "missing_value", context), exactly=own.kind in "iu")
    declared = tuple(dict.fromkeys(mark for mark in fills + missing if mark is not None and mark == mark))
    # Other containers keep the floats' default where a NetCDF file was converted.
    has_default = node.is_netcdf or (own.kind == "f" and any(node.dimensions))
    has_default &= node.text(NO_DEFAULT_FILL) != "true"
    (default,) = cast([default_fill(own) if has_default and fills in ([], [None]) else None], exactly=True)
    low, high = _packed_range(limits, stored, scale, offset) or cast(limits, exactly=True)
    low, high = (None, None) if own.kind == "c" else (low, high)
    return Coding(stored, declared, default, low, high, scale, offset)


def _numbers(node: Node, name: str, context: ReadContext) -> Array:
    values = np.ravel(node.attributes.get(name, ()))
    try:
        return values.astype(float) if values.dtype.kind == "U" else values
    except ValueError:
        context.warn(f"The {name} of {node.name} was not applied: it is not a number.")
        return np.empty(0)


def _factor(node: Node, name: str, neutral: int, context: ReadContext) -> Any:
    if name not in node.attributes:
        return None
    if len(values := _numbers(node, name, context)) != 1 or not np.isfinite(values[0]):
        raise context.error(
            f"{node.name} cannot be unpacked: its {name} is not one finite number. Correct that attribute."
        )
    return None if values[0] == neutral else values[0]


def _valid_range(node: Node, context: ReadContext) -> list[Any]:
    if len(limits := _numbers(node, "valid_range", context)) == 2:
        return list(limits)
    return [next(iter(_numbers(node, name, context)), None) for name in ("valid_min", "valid_max")]


def _declares_unsigned(limits: list[Any], own: np.dtype[Any], node: Node) -> bool:
    """NetCDF 3 has signed integers only. A valid range such as 0 to 255, or 0 to −1, makes them unsigned."""
    (low, high), packed = limits, not {"scale_factor", "add_offset"}.isdisjoint(node.attributes)
    if own.kind != "i" or high is None or (low or 0) < 0 or (packed and high.dtype.kind == "f"):
        return False
    most = np.iinfo(own).max
    return bool(most < high.item() <= 2 * most + 1 or (low is not None and high < 0 and high.dtype == own))


def _packed_range(limits: list[Any], stored: np.dtype[Any], scale: Any, offset: Any) -> list[Any] | None:
    """The counts for a range in unpacked units, as NCEP's reanalyses give it. None if it is in counts.

    It is then given as floats. Whole numbers far beyond all that the counts can stand for are counts.
    """
    given = [limit for limit in limits if limit is not None]
    if stored.kind not in "iu" or (scale, offset) == (None, None) or any(x.dtype.kind != "f" for x in given):
        return None
    least, most = int(np.iinfo(stored).min), int(np.iinfo(stored).max)
    counts = [x if x is None else (float(x) - float(offset or 0)) / float(scale or 1) for x in limits]
    far = any(x is not None and abs(x) > _FAR_SPANS * (most - least) for x in counts)
    if far and all(float(x).is_integer() and least <= x <= most for x in given):
        return None
    # The nearest count is valid, since a value at the limit was rounded to it.
    inside = [stored.type(round(x)) if x is not None and least < x < most else None for x in counts]
    return inside[::-1] if (scale or 1) < 0 else inside


def _as_stored(value: Any, own: np.dtype[Any], stored: np.dtype[Any], exactly: bool) -> Any:
    """The stored value that an attribute means, with either sign. None if there is none."""
    if value is not None:
        for dtype in (own, stored):
            with np.errstate(all="ignore"):
                cast = np.asarray(value).astype(dtype)
            if not exactly or cast.item() == value.item():
                return cast.view(stored)[()]
    return None
