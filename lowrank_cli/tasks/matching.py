"""Which column of new data is which variable of a model, and whether the two are comparable."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from lowrank_cli.formats.choose import listing
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.results.frame import Frame
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.wording import dimensions

# The usual spellings in CF files. A prefix stays part of the symbol, so that hPa is not Pa.
_SPELLINGS = {
    "K": r"(deg(ree)?s?_?|°)?k(elvins?)?",
    "degC": r"(deg(ree)?s?_?|°)c(elsius)?|celsius|℃",
    "degF": r"(deg(ree)?s?_?|°)f(ahrenheit)?|fahrenheit",
    "m": r"met(er|re)s?",
    "mm": r"millimet(er|re)s?",
    "km": r"kilomet(er|re)s?",
    "kg": r"kilograms?",
    "s": r"sec(ond)?s?",
    "h": r"hr|hours?",
    "d": r"days?",
    "W": r"watts?",
    "Pa": r"pascals?",
    "hPa": r"hectopascals?|mb|mbar|millibars?",
    "%": r"percent",
}
_FACTOR = re.compile(r"(/?)\s*([-+]?[\d.]+(?:e[-+]?\d+)?|[^\s\d/*.^+·-]+)(?:\*\*|\^)?([-+]?\d+)?")


def match_labels(wanted: Sequence[str], found: Sequence[str], context: ReadContext) -> Array:
    """For each wanted label its place among those found, or −1. Repeats pair off in their order."""
    if list(wanted) == list(found):
        return np.arange(len(wanted))
    places, counts = defaultdict[str, list[int]](list), Counter(wanted)
    for place, label in enumerate(found):
        places[label].append(place)
    if unclear := [label for label, count in counts.items() if len(places[label]) not in (0, count)]:
        raise context.error(
            f"its columns cannot be told apart: it has {listing(unclear)} more or less often than the model. "
            "Give every column its own label, in both."
        )
    if repeated := [label for label, count in counts.items() if count > 1 and places[label]]:
        context.warn(f"Columns that share a label were matched in their order: {listing(repeated)}.")
    return np.array([places[label].pop(0) if places[label] else -1 for label in wanted])


def check_grid(model: Frame, new: Frame, context: ReadContext) -> None:
    """Columns without labels are matched by position, which holds only on one grid."""
    ours, theirs = (range(len(frame.shape))[frame.axes(1)] for frame in (model, new))
    shapes = [frame.shape[frame.axes(1)] for frame in (model, new)]
    remedy = "Put it on the model's grid."
    if min(len(ours), len(theirs)) > 1 and shapes[0] != shapes[1]:
        raise context.error(
            f"its grid is {dimensions(shapes[1])}, and the model's {dimensions(shapes[0])}. {remedy}"
        )
    if shapes[0] != shapes[1]:
        return
    names = [list(map(frame.axis_name, axes)) for frame, axes in ((model, ours), (new, theirs))]
    if names[0] != names[1] and set(names[0]) == set(names[1]):
        raise context.error(
            f"its axes are {listing(names[1])}, and the model's {listing(names[0])}. {remedy}"
        )
    for one, other in zip(ours, theirs, strict=True):
        old, given = model.coordinate(one), new.coordinate(other)
        if old is not None and given is not None:
            step = np.abs(np.diff(old.astype(float))).min(initial=np.inf if len(old) > 1 else 0)
            if not np.allclose(old, given, rtol=0 if step else 1e-6, atol=step / 10, equal_nan=True):
                raise context.error(
                    f"its {new.axis_name(other)} has other coordinates than the model's. {remedy}"
                )


def check_units(model: Frame, new: Frame, context: ReadContext) -> None:
    ours, theirs = (str(frame.metadata.attributes.get("units", "")).strip() for frame in (model, new))
    if ours and theirs and _exponents(ours) != _exponents(theirs):
        raise context.error(
            f"its units are {theirs}, and the model's are {ours}. Convert it to {ours}, "
            "or if these are the same, spell its units attribute so."
        )


def _exponents(units: str) -> dict[str, int]:
    """Of each symbol, so that m/s, m s-1 and metres second**-1 are equal."""
    exponents = Counter[str]()
    plain = re.sub(r"(?i)\b(deg(?:ree)?s?) +", r"\1_", units.translate(str.maketrans("⁻¹²³", "-123")))
    for slash, word, power in _FACTOR.findall(re.sub(r"\bper\b", "/", re.sub(r"\.(?=[^\W\d])", " ", plain))):
        names = (name for name, spelling in _SPELLINGS.items() if re.fullmatch(spelling, word, re.IGNORECASE))
        exponents[next(names, word)] += int(power or 1) * (-1 if slash else 1)
    return {symbol: power for symbol, power in exponents.items() if power and symbol != "1"}
