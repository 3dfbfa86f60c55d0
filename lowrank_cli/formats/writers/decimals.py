"""Rows of numbers as text, rounded, at many times the speed of `repr`."""

import math
from functools import cache

import numpy as np

from lowrank_cli.runtime.types import Array


def decimal_rows(block: Array, separator: str) -> list[bytes] | None:
    """To 15 digits of the block's largest entry, or 9 for float32. None where that would need an exponent."""
    if block.dtype.kind != "f" or not block.size or not 1e-4 <= (peak := float(np.abs(block).max())) < 1e7:
        return None
    whole = max(0, math.floor(math.log10(peak)) + 1)
    decimals = (15 if block.dtype.itemsize > 4 else 9) - whole
    numbers = np.rint(np.abs(block, dtype=float) * 10.0**decimals).astype(np.int64).ravel()
    groups, rest = np.empty((len(numbers), (whole + decimals) // 4 + 1), np.uint32), numbers
    for place in reversed(range(groups.shape[1])):
        higher = rest // 10_000
        groups[:, place], rest = _groups_of_four()[rest - 10_000 * higher], higher
    # A cell is its sign, whole + 1 digits, the point, the decimals and the separator. NULs are dropped.
    digits, cells = groups.view(np.uint8), np.empty((len(numbers), whole + decimals + 4), np.uint8)
    cells[:, 0] = ((block.ravel() < 0) & (numbers > 0)) * np.uint8(ord("-"))
    for place in range(whole + 1):
        column = digits[:, place - whole - decimals - 1]
        cells[:, 1 + place] = (
            column * (numbers >= 10 ** (whole + decimals - place)) if place < whole else column
        )
    cells[:, whole + 2], cells[:, whole + 3 : -1], cells[:, -1] = (
        ord("."),
        digits[:, -decimals:],
        ord(separator),
    )
    cells[block.shape[1] - 1 :: block.shape[1], -1] = ord("\n")
    return cells.tobytes().replace(b"\0", b"").splitlines()


@cache
def _groups_of_four() -> Array:
    digits = np.arange(10_000)[:, None] // np.array([1000, 100, 10, 1]) % 10 + ord("0")
    return np.asarray(digits, np.uint8).view(np.uint32).ravel()
