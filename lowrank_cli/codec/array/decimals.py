"""Floats that were once short decimals, as digits and a power of ten. As doubles they look like noise."""

import numpy as np

from lowrank_cli.codec.array.sampling import scattered
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.runtime.types import Array

OTHER = 127  # in place of a power, for an entry that is kept as it is
_MOST_POWER = 22  # higher powers of ten are not doubles
_TENS = np.array([float(10**power) for power in range(_MOST_POWER + 1)])
_SAMPLE = 128


def are_short(values: Array) -> bool:
    return values.dtype.kind == "f" and _notation(values) is not None


def split(values: Array) -> tuple[Array, Array, Array]:
    """Digits with the sign in their lowest bit, powers, and the entries that these do not give."""
    digits, powers, exact = _rounded(values, *(_notation(values) or (0, False)))
    folded = np.where(exact, 2 * digits + np.signbit(values), 0).astype(np.uint64)
    narrow = folded.astype(np.min_scalar_type(folded.max(initial=0)))
    return narrow, np.where(exact, powers, OTHER).astype(np.int8), values[~exact]


def join(digits: Array, powers: Array, others: Array) -> Array:
    other = powers == OTHER
    powers = np.where(other, 0, powers)
    if np.abs(powers, dtype=np.int16).max(initial=0) > _MOST_POWER:
        raise Damaged("a power of ten is out of range")
    with np.errstate(over="ignore"):
        values = _scaled((digits >> 1).astype(float), powers).astype(others.dtype)
    np.negative(values, out=values, where=digits & 1 == 1)
    values[other] = others
    return values


def _notation(values: Array) -> tuple[int, bool] | None:
    """The fewest places that give nearly all of a sample, and whether they follow its leading digit."""
    sample = scattered(values, 4096)
    sample = scattered(sample[np.isfinite(sample) & (sample != 0)], _SAMPLE)
    places = np.arange(np.finfo(values.dtype).precision)[:, None]
    found = []
    for floating in (False, True):
        digits, _, exact = _rounded(sample, places, floating)
        exact &= digits < 10.0 ** len(places)
        if len(enough := np.flatnonzero(exact.sum(axis=1) > 0.97 * len(sample))):
            found.append((np.log1p(digits[enough[0]]).mean() + floating, int(enough[0]), floating))
    return min(found)[1:] if found else None


def _rounded(values: Array, places: int | Array, floating: bool) -> tuple[Array, Array, Array]:
    """Digits, powers, and where they give the magnitude exactly."""
    with np.errstate(all="ignore"):
        sizes = np.abs(values).astype(float)
        leading = np.nan_to_num(np.floor(np.log10(sizes)), posinf=0, neginf=0) if floating else 0
        powers = np.clip(leading - places, -_MOST_POWER, _MOST_POWER).astype(np.int8)
        digits = np.rint(_scaled(sizes, -powers))
        return digits, powers, (digits < 2**52) & (_scaled(digits, powers).astype(values.dtype) == sizes)


def _scaled(digits: Array, powers: Array) -> Array:
    """One correctly rounded operation, so the same double as a parser makes of the text."""
    scaled: Array = digits * _TENS[np.maximum(powers, 0)] / _TENS[np.maximum(-powers, 0)]
    return scaled
