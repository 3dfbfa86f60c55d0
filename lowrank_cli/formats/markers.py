"""Values such as −9999 and 1e20, which mark gaps although no attribute declares them."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import product
from typing import Any

import numpy as np

from lowrank_cli.runtime.types import Array

_MOST_AT_AN_END = 4  # markers below the data, and as many above
_CHUNK = 1 << 16  # entries, so that they stay in the cache
# As in -99, 999.9, -8888 and 9.999e20, and the ends of integer types, which outlive a conversion to floats.
_REPEATED_DIGIT = re.compile(r"9\.9+e.*|([78])\.\1{3,}e.*")
_INTEGER_ENDS = (2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1)
_FLOAT_FILLS = (9.96921e36, 3.4028235e38, 1.7976931348623157e308)  # NetCDF's default, and the largest floats


def find_markers(blocks: Callable[[], Iterable[Array]]) -> tuple[Any, ...]:
    """The markers among the entries of these blocks, ascending, as scalars of their type. Takes one pass.

    A marker lies beyond all the data, which must have two values or more. Distance alone would also take
    spikes and heavy tails, so the less a value looks chosen by a person, the farther out it must lie.
    """
    counts = _extremes(blocks())
    values = sorted(counts)
    splits = product(range(_MOST_AT_AN_END + 1), repeat=2)
    for below, above in sorted(splits, key=sum, reverse=True):
        if len(data := values[below : max(0, len(values) - above)]) > 1:
            outer = values[:below] + values[len(values) - above :]
            if all(_is_marker(value, data[0], data[-1], counts) for value in outer):
                return tuple(outer)
    return ()


def named_markers(markers: Iterable[Any]) -> str:
    return " and ".join(str(marker).removesuffix(".0") for marker in markers)


def may_be_marker(value: Any) -> bool:
    """A quick test of a least or greatest entry, of its own type. If both fail it, there is no marker."""
    if value.dtype.kind not in "iuf" or (size := abs(float(value))) < 99:
        return False
    at_type_end = value.dtype.kind == "i" and size >= np.iinfo(value.dtype).max
    return at_type_end or size > 1e6 or _looks_chosen(value)


def is_usual_fill(value: Any) -> bool:
    """Whether files often declare this value to mark gaps, so that it may do so however near the data are."""
    if value.dtype.kind in "iu":
        limits = np.iinfo(value.dtype)
        if value and not limits.min + 2 < int(value) < limits.max - 1:
            return True
    return value.dtype.kind in "iuf" and (value == -1 or _looks_chosen(value))


def _looks_chosen(value: Any) -> bool:
    size = abs(float(value))
    return size >= 99 and (size in _INTEGER_ENDS or bool(_REPEATED_DIGIT.fullmatch(_digits(value))))


def _digits(value: Any) -> str:
    return np.format_float_scientific(abs(value if value.dtype.kind == "f" else float(value)), 5, trim="-")


def _extremes(blocks: Iterable[Array]) -> Counter[Any]:
    """How often each of the few smallest and largest finite values occurs."""
    counts, few = Counter[Any](), _MOST_AT_AN_END + 1
    low, high = math.inf, -math.inf  # what lies between these is not among them
    for block in blocks:
        if block.dtype.kind not in "iuf":
            break
        flags: Any = ["external_loop", "buffered", "zerosize_ok"]
        for chunk in map(np.asarray, np.nditer(block, flags, buffersize=_CHUNK)):
            if low < chunk.min() and chunk.max() < high:
                continue
            outer = chunk[(chunk <= low) | (chunk >= high)]
            values, tallies = np.unique(outer[np.isfinite(outer)], return_counts=True)
            ends = np.r_[:few, -few:0] if len(values) > 2 * few else slice(None)
            counts.update(dict(zip(values[ends], tallies[ends].tolist(), strict=True)))
            if len(kept := sorted(counts)) >= 2 * few:
                low, high = kept[few - 1], kept[-few]
                counts = Counter({value: counts[value] for value in kept[:few] + kept[-few:]})
    return counts


def _is_marker(value: Any, low: Any, high: Any, counts: Counter[Any]) -> bool:
    """`low` and `high` are the ends of the data."""
    nearest = low if value < low else high
    size, gap, span = abs(float(value)), abs(float(value) - float(nearest)), float(high) - float(low)
    repeated = counts[value] > 1
    if value.dtype.kind == "i" and size >= np.iinfo(value.dtype).max:
        # Packed data reach up to their marker, but do not pile up there. Bytes that were clipped do.
        piled = value.dtype.itemsize > 1 and counts[value] > 5 * counts[nearest]
        return bool(piled or gap > span / 4)
    if _looks_chosen(value):
        if value < 0 <= low:
            return True
        # Next to a level of 1000, 999 is a reading, however little the others vary.
        return gap > (max(span, size) / 4 if repeated else max(10 * span, size / 2))
    ratio = size / max(abs(float(low)), abs(float(high)))
    is_round = len(_digits(value).partition("e")[0]) <= len("1.23")
    if size >= 1e9 and (is_round or any(math.isclose(size, fill, rel_tol=1e-5) for fill in _FLOAT_FILLS)):
        return ratio > 1e3
    return repeated and min(size, ratio) > 1e6
