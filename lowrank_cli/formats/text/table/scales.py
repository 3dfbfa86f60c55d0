"""Scales among a table's numbers: wavelengths along its top or down its side, and times."""

import itertools
import re

from lowrank_cli.formats.text import numbers
from lowrank_cli.formats.text.table.cells import Row

TELLING = 5  # fewer numbers than this are often in order by chance
_LONG = 20
_LEAST_WAVELENGTH = 100  # in nm or per cm; counts and distances start lower
_SPECTRAL = re.compile(
    r"[\W_]*(x\W+)?(wave[-_. ]?(length|number)s?|wellen(länge|zahl)|(raman|chemical)[-_. ]?shift|m/?z"
    r"|lambda|λ|wl|wn|nm|ppm|1/cm|cm[\W_]*[1¹]|(2|two)[-_. ]?(theta|θ)"
    r"|(freq|frequency|(\w+ )?energy)[\W_]+([kmgt]?hz|[km]?ev))"
    r"([\W_]+(in )?(nm|[uµμ]m|å|a|microns?|ppm|deg|1/cm|cm[\W_]*1?¹?)|\s*[(\[].*)?[\W_]*",
    re.IGNORECASE,
)
_TIME = re.compile(r"time(stamp)?([\W_]+(in )?([mµun]?s|sec|min|h|hr|d|day|hour)s?|\s*[(\[].*)?\W*", re.I)
_WITH_UNIT = re.compile(r"(?:X|nm_?)?(\d{3,}(?:\.\d+)?) ?(?:nm|cm-1)?")  # R puts an X before a number


def is_spectral_axis(name: str, cells: list[str]) -> bool:
    return bool(_SPECTRAL.fullmatch(name)) and len(cells) > 2 and is_monotonic(reals(cells))


def may_be_axis(name: str, cells: list[str]) -> bool:
    """Whether a column is times or wavelengths in order, though with repeats or gaps."""
    if not _TIME.fullmatch(name) and not _SPECTRAL.fullmatch(name):
        return False
    steps = [value for value, _ in itertools.groupby(reals(list(filter(numbers.is_number, cells))))]
    return len(steps) > 2 and is_monotonic(steps)


def is_named_scale(rows: list[Row]) -> bool:
    """Whether the first cell calls the first row, or the numbers below it, a spectral axis."""
    corner, *cells = rows[0].cells[: rows[0].length]
    side = [row.cells[0] for row in rows[1:]]
    return bool(side) and (is_spectral_axis(corner, cells) or is_spectral_axis(corner, side))


def is_wavelengths(rows: list[Row]) -> bool:
    """Whether the first row is a scale such as an instrument's, and the next rows are nothing like it."""
    first, below = rows[0], rows[1:4]
    places = [index for index, cell in enumerate(first.cells) if numbers.is_number(cell)]
    axis = reals(first.pick(places))
    if len(axis) < TELLING or 2 * len(axis) < first.length or not is_monotonic(axis):
        return False
    spectra = [reals(list(filter(numbers.is_number, row.pick(places)))) for row in below]
    if not any(spectra):
        return False
    long_and_even = len(axis) >= _LONG and is_even(axis) and not any(map(is_even, spectra))
    has_names = places[0] > 0 or len(places) < first.length
    if min(axis) < _LEAST_WAVELENGTH:
        return has_names and long_and_even and not all(map(float.is_integer, axis))
    towers = min(axis) > 2 * max(map(abs, itertools.chain(*spectra)))
    unlike = not any(map(is_monotonic, spectra)) and (is_even(axis) or len(axis) >= _LONG)
    return towers or long_and_even or (has_names and unlike)


def names_among_scale(names: list[str]) -> list[str]:
    """The few names in a header that is otherwise a scale."""
    cells = [match[1] if (match := _WITH_UNIT.fullmatch(name)) else name for name in names]
    axis = reals(list(filter(numbers.is_number, cells)))
    if len(axis) < max(TELLING, 2 * (len(cells) - len(axis))) or not is_monotonic(axis):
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


def is_even(values: list[float]) -> bool:
    """Whether the values are spaced as an instrument's scale is: evenly, but for rounding and drift."""
    sizes = list(map(abs, _steps(values)))
    return is_monotonic(values) and max(sizes) <= 1.5 * min(sizes)
