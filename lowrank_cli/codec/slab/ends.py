"""Numbers near an end of the range move to it, so that most of the entries which hold it need no repair."""

from typing import Any

import numpy as np

from lowrank_cli.codec.problem import Ends
from lowrank_cli.codec.slab.header import SlabHeader
from lowrank_cli.codec.slab.units import to_units
from lowrank_cli.runtime.types import Array

REACH_UNIT = 64  # a slab with ends begins with a byte: how near is near, in such parts of its step
_BEYOND = 2.0**-40  # in units, more than the rounding on the way back to the slab's type


def in_units(ends: Ends, header: SlabHeader, dtype: np.dtype[Any]) -> Ends:
    return Ends(*(None if end is None else float(to_units(np.array(end, dtype), header)[0]) for end in ends))


def snapped(real: Array, step: float, ends: Ends, reach: int) -> Array:
    """`real` counts steps, and is changed in place. The ends are in units."""
    if ends.high is not None:
        np.putmask(real, real >= ends.high / step - reach / REACH_UNIT, (ends.high + _BEYOND) / step)
    if ends.low is not None:
        np.putmask(real, real <= ends.low / step + reach / REACH_UNIT, (ends.low - _BEYOND) / step)
    return real
