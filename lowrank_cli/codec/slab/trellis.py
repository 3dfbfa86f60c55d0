"""Trellis-coded quantisation: which levels may follow which. Every constant is part of the format.

A level is a whole number of steps. In an even state it is even, and in an odd state it is odd or zero.
Its *index* is half its magnitude, rounded up, with its sign. The parity of the index picks the next state.
"""

import numpy as np

from lowrank_cli.runtime.compiling import inlined

STATES = 64
_FEEDBACK, _INPUT = 0o103, 0o024  # the parity-check polynomials of Ungerboeck's code
NEXT = np.array(
    [[(s ^ (s % 2 * _FEEDBACK) ^ (p * _INPUT)) >> 1 for p in (0, 1)] for s in range(STATES)], np.int8
)

PERIOD = STATES - 1  # so many zeros lead from each state back to itself
AFTER_ZEROS = np.tile(np.arange(STATES, dtype=np.int8), (PERIOD, 1))
for _run in range(1, PERIOD):
    AFTER_ZEROS[_run] = NEXT[AFTER_ZEROS[_run - 1], 0]

# Reconstruction points near zero are shifted outwards, since the cell of zero is wide.
FIRST_POINTS = np.array([0, 1.1875, 2.0625, 3])


@inlined
def point(level: int) -> float:
    """The number of steps that a level stands for."""
    size = abs(level)
    return (FIRST_POINTS[np.uint64(min(size, 3))] + max(size - 3, 0)) * (level >> 63 | 1)  # type: ignore[no-any-return]
