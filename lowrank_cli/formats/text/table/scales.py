"""Scales among a table's numbers: wavelengths along its top or down its side, and times."""

import itertools
import math
import operator
import re

from lowrank_cli.formats.text import numbers
from lowrank_cli.formats.text.table.cells import Row

TELLING = 5  # fewer numbers than this are often in order by chance
_LONG = 20
_LEAST_WAVELENGTH = 100  # in nm or per cm; counts and distances start lower
_ROUNDING = 0.02  # relative, between two scales that are printed to three digits
_SPECTRAL = re.compile(
    r"[\W_]*(x\W+)?(wave[-_. ]?(length|number)s?|wellen(länge|zahl)|(raman|chemical)[-_. ]?shift|m/?z"
    r"|lambda|λ|wl|wn|nm|ppm|1/cm|cm[\W_]*[1¹]|(2|two)[-_. ]?(theta|θ)"
    r"|(freq|frequency|(\w+ )?energy)[\W_]+([kmgt]?hz|[km]?ev))"
    r"([\W_]+(in )?(nm|[uµμ]m|å|a|microns?|ppm|deg|1/cm|cm[\W_]*1?¹?)|\s*[(\[].*)?[\W_]*",
    re.IGNORECASE,
)
_IN_SPECTRAL_UNITS = re.compile(r"[(\[/] ?(nm|[uµμ]m|å|1/cm|cm?\W*[1¹]|[km]?ev|[kmgt]?hz)[)\]]?$", re.I)
_TIME = re.compile(r"time(stamp)?([\W_]+(in )?([mµun]?s|sec|min|h|hr|d|day|hour)s?|\s*[(\[].*)?\W*", re.I)
_WITH_UNIT = re.compile(r"(?:X|nm_?)?(\d{3,}(?:\.\d+)?) ?(?:nm|cm-1)?")  # R puts an X before a number


def is_spectral_axis(name: str, cells: list[str]) -> bool:
    """Rounding repeats some of a scale's values. A dose or a setting has few, which are data."""
    varied = len(set(cells)) >= min(len(cells) / 2, 2 * TELLING)
    return bool(_SPECTRAL.fullmatch(name)) and len(cells) > 2 and varied and is_ordered(reals(cells))


def may_be_axis(name: str, cells: list[str]) -> bool:
    """Whether a column is times or wavelengths in order, though with repeats or gaps."""
    if not (_TIME.fullmatch(name) or _SPECTRAL.fullmatch(name) or _IN_SPECTRAL_UNITS.search(name)):
        return False
    steps = [value for value, _ in itertools.groupby(reals(list(filter(numbers.is_number, cells))))]
    return len(steps) > 2 and is_monotonic(steps)


def is_named_scale(rows: list[Row]) -> bool:
    """Whether the first cell calls the first row, or the numbers below it, a spectral axis."""
    corner, *cells = rows[0].cells[: rows[0].length]
    side = [row.cells[0] for row in rows[1:]]
    return bool(side) and (is_spectral_axis(corner, cells) or is_spectral_axis(corner, side))


def is_same_scale(scale: Row, rows: list[Row]) -> bool:
    """Whether the first row is `scale` in other units, such as wavenumbers under wavelengths, and no data."""
    places = [index for index, cell in enumerate(scale.cells) if numbers.is_number(cell)]
    first, second = reals(scale.pick(places)), reals(rows[0].pick(places))
    if len(rows) < 2 or not TELLING <= len(first) == len(second) or not (all(first) and all(second)):
        return False
    if not is_ordered(first) or not is_ordered(second) or is_ordered(reals(rows[1].pick(places))):
        return False
    ratios, products = (list(map(combine, second, first)) for combine in (operator.truediv, operator.mul))
    converted = any(math.isclose(min(each), max(each), rel_tol=_ROUNDING) for each in (ratios, products))
    return converted or bool(_IN_SPECTRAL_UNITS.search(rows[0].cells[0]))


def is_unlike_scale(cells: list[str], beside: list[str]) -> bool:
    """Whether a column without a name runs as wavelengths do, and the one beside it does not."""
    axis = reals(cells)
    return (
        len(axis) >= _LONG and min(axis) >= _LEAST_WAVELENGTH and is_even(axis) and not is_even(reals(beside))
    )


def is_wavelengths(rows: list[Row]) -> bool:
    """Whether the first row is a scale such as an instrument's, and the next rows are nothing like it."""
    first, below = rows[0], rows[1:4]
    places = [index for index, cell in enumerate(first.cells) if numbers.is_number(cell)]
    axis = reals(first.pick(places))
    if len(axis) < TELLING or 2 * len(axis) < first.length or not is_ordered(axis):
        return False
    spectra = [reals(list(filter(numbers.is_number, row.pick(places)))) for row in below]
    if not any(spectra):
        return False
    long_and_even = len(axis) >= _LONG and is_even(axis) and not any(map(is_even, spectra))
    has_names = places[0] > 0 or len(places) < first.length
    if min(axis) < _LEAST_WAVELENGTH:
        return has_names and long_and_even and not all(map(float.is_integer, axis))
    towers = min(axis) > 2 * max(map(abs, itertools.chain(*spectra)))
    unlike = not any(map(is_ordered, spectra)) and (is_even(axis) or len(axis) >= _LONG)
    return towers or long_and_even or (has_names and unlike)


def names_among_scale(names: list[str]) -> list[str]:
    """The few names in a header that is otherwise a scale."""
    cells = [match[1] if (match := _WITH_UNIT.fullmatch(name)) else name for name in names]
    axis = reals(list(filter(numbers.is_number, cells)))
    if len(axis) < max(TELLING, 2 * (len(cells) - len(axis))) or not is_ordered(axis):
        return []
    return list(filter(numbers.is_name, cells))


def reals(cells: list[str]) -> list[float]:
    try:
        return [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return []


def _steps(values: list[float]) -> list[float]:
    return [right - left for left, right in itertools.pairwise(values)]


def is_monotonic(values: list[float]) -> bool:
    steps = _steps(values)
    return bool(steps) and (all(step > 0 for step in steps) or all(step < 0 for step in steps))


def is_ordered(values: list[float]) -> bool:
    """Whether the values rise or fall, though rounding may have made neighbours equal."""
    runs = [(value, len(list(equal))) for value, equal in itertools.groupby(values)]
    if not is_monotonic([value for value, _ in runs]):
        return False
    # One long run is a tail that has died away.
    rounded = len(runs) > 2 and len(values) >= max(TELLING, 2 * max(length for _, length in runs))
    return rounded or len(runs) == len(values)


def is_even(values: list[float]) -> bool:
    """Whether the values are spaced as an instrument's scale is: evenly, but for rounding and drift."""
    if not is_ordered(values):
        return False
    # Over several steps, rounding matters less.
    strides = (1, len(values) // TELLING) if len(values) >= _LONG else (1,)
    sizes = (list(map(abs, _steps(values[::stride]))) for stride in strides)
    return any(0 < max(each) <= 1.5 * min(each) for each in sizes)
