"""Integers that take few values, far apart: these values in order, and each entry's rank among them."""

import numpy as np

from lowrank_cli.runtime.compiling import compiled
from lowrank_cli.runtime.types import Array

_MOST, _SLOT_BITS = 1 << 16, 18
_MIX = np.uint64(0x9E3779B97F4A7C15)
_LEAST_GAIN = 0.3  # in bits for each entry that is not the commonest


def may_pay(distinct: Array, counts: Array) -> bool:
    """From the distinct values of a sample, and their counts."""
    repeated = counts > 1
    repeated[counts.argmax()] = False
    if repeated.sum() < min(0.004 * counts.sum(), len(counts) / 2) or not repeated.any():
        return False
    return bool(np.average(_spare_bits(distinct)[repeated], weights=counts[repeated]) > _LEAST_GAIN)


def split(flat: Array, free: Array | None) -> tuple[Array, Array] | None:
    """None if there are too many values, or if listing them costs more than it saves."""
    distinct, counts, ranks = _numbered(flat, free)
    if (found := len(distinct)) < 2:
        return None
    order = np.argsort(distinct)
    distinct, counts = distinct[order], counts[order]
    counts[counts.argmax()] = 1
    if (counts - 1) @ _spare_bits(distinct) - 4 * found < _LEAST_GAIN * counts.sum() + 100:
        return None
    return distinct, np.argsort(order).take(ranks)


def by_frequency(flat: Array, free: Array | None) -> tuple[Array, Array] | None:
    """With the commonest first, for entries that their neighbours say nothing of."""
    distinct, counts, ranks = _numbered(flat, free)
    order = np.argsort(-counts, kind="stable")
    return (distinct[order], np.argsort(order).take(ranks)) if 1 < len(distinct) < len(flat) / 8 else None


def _numbered(flat: Array, free: Array | None) -> tuple[Array, Array, Array]:
    distinct, counts, ranks = np.empty(_MOST, np.int64), np.zeros(_MOST, np.int64), np.empty_like(flat)
    slots, gaps = np.zeros(1 << _SLOT_BITS, np.int32), np.zeros(0, bool) if free is None else free.copy()
    found = _number(flat, gaps, slots, distinct, counts, ranks)
    return distinct[:found], counts[:found], ranks


def _spare_bits(distinct: Array) -> Array:
    """What each value wastes, by its distance from the nearest."""
    gaps = np.log2(np.diff(distinct).view(np.uint64))
    spare: Array = np.minimum(np.append(gaps, 64), np.append(64, gaps))
    return spare


@compiled(allocates=False)
def _number(flat: Array, free: Array, slots: Array, distinct: Array, counts: Array, numbered: Array) -> int:
    """Number the values as they first appear, by hashing. Returns how many there are, or 0 if too many."""
    found = 0
    for i in range(len(flat)):
        if len(free) and free[i]:
            numbered[i] = 0
            continue
        slot = np.int64(np.uint64(flat[i]) * _MIX >> np.uint64(64 - _SLOT_BITS))
        while slots[slot] and distinct[slots[slot] - 1] != flat[i]:
            slot = slot + 1 & len(slots) - 1
        if not slots[slot]:
            if found == _MOST:
                return 0
            distinct[found], slots[slot] = flat[i], found + 1
            found += 1
        numbered[i] = slots[slot] - 1
        counts[numbered[i]] += 1
    return found
