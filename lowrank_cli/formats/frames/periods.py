"""pandas' periods, which are stored as their number since 1970, spelt as pandas spells them."""

import re

import numpy as np

from lowrank_cli.runtime.types import Array

# NumPy's unit for each frequency, under its names in new and old versions of pandas.
_UNITS = {
    "Y": "Y",
    "A": "Y",
    "M": "M",
    "D": "D",
    "h": "h",
    "H": "h",
    "min": "m",
    "T": "m",
    "s": "s",
    "S": "s",
}
_UNITS |= {"ms": "ms", "L": "ms", "us": "us", "U": "us", "ns": "ns", "N": "ns"}
_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")
_FIRST_SUNDAY = np.datetime64("1969-12-28")  # ends week 0


def spell_periods(ordinals: Array, frequency: str) -> list[str]:
    name, _, anchor = re.sub(r"^\d+", "", frequency).partition("-")
    if name == "Q":
        return [f"{1970 + quarter // 4}Q{quarter % 4 + 1}" for quarter in ordinals.tolist()]
    if name == "W" and anchor in _WEEKDAYS:
        ends = _FIRST_SUNDAY + (7 * ordinals + _WEEKDAYS.index(anchor)).astype("timedelta64[D]")
        return [f"{start}/{end}" for start, end in zip(ends - np.timedelta64(6, "D"), ends, strict=True)]
    if name == "B":
        return list(map(str, np.busday_offset(np.zeros(1, "datetime64[D]"), ordinals)))
    if (unit := _UNITS.get(name)) is None:
        return list(map(str, ordinals.tolist()))
    times = ordinals.astype(f"datetime64[{unit}]").astype(str).tolist()
    return [time.replace("T", " ") + ":00" * (unit == "h") for time in times]
