"""What is known of a coefficient by the time it is coded, in integers.

Components go by diagonals of rising frequency, and each diagonal goes over the patches like a
chessboard, first white and then black. So every pass is one array operation, and yet a coefficient
is predicted from its neighbours in frequency and in space.

Every number in this file is part of the format, and must never change.
"""

import numpy as np

from lowrank_cli.codec.image.planes.channel import COUNT, OCTAVES, Magnitudes, Statistics
from lowrank_cli.runtime.types import Array

_CAP = 127  # on the magnitudes that count, which keeps every sum within int16
_GRADES = 29
# Two grades to an octave of the expected magnitude.
_GRADE = np.frexp(np.arange(2.0, 2 + (1 << 15)) ** 2)[1].astype(np.intp) - 3
_SKIP_AFTER, _LONGEST_IDLE = 3, 16  # in diagonals


class Neighbourhood:
    """The coded part of one tier. Patches are numbered row by row."""

    def __init__(self, means: Array, step: int, tall: int) -> None:
        self._grid = means.shape
        self._slopes = [np.minimum(8 * _slope(means, axis) // step, 32 * _CAP) for axis in (1, 0)]
        # Magnitudes on the last three diagonals, by vertical frequency after two rows of zeros.
        self._now, self._last, self._before = np.zeros((3, tall + 2, *self._grid), np.int16)
        self._latest = np.zeros(self._grid, np.int8)  # each patch's last diagonal that was not all zero
        rows, columns = (np.arange(length) % 2 for length in self._grid)
        self._black = (rows[:, None] != columns).ravel()

    def begin(self, diagonal: int, u: range) -> None:
        """Move on to a diagonal, whose components have the vertical frequencies `u`."""
        self._diagonal, self._u = diagonal, u
        self._now, self._last, self._before = self._before, self._now, self._last
        self._now[:] = 0
        own = 14 * (self._lower(self._last, 0) + self._lower(self._last, 1))
        own += 4 * sum(self._lower(self._before, by) for by in range(3))
        for axis, edge in enumerate((0, diagonal)):
            if edge in u:  # a component on an axis has half the neighbours
                own[u.index(edge)] += self._slopes[axis] if diagonal == 1 else own[u.index(edge)]
        self._expected = own + 3 * (_around(own >> 2, np.add) >> 2)

    def squares(self, black: bool) -> tuple[Array, Array, Array]:
        """The patches of one colour, which of them are skipped, and for how long those have been zero.

        A patch is skipped when it and its neighbours have long been zero. One significance flag then stands
        for its whole diagonal, which is what makes smooth pictures quick to code.
        """
        patches = np.flatnonzero(self._black == black)
        idle = self._diagonal - np.maximum(self._latest, _around(self._latest, np.maximum)).ravel()[patches]
        skipped = idle > _SKIP_AFTER
        return patches, skipped, np.minimum(idle[skipped], _LONGEST_IDLE).astype(np.int32)

    def contexts(self, black: bool, places: Array, flagged: Array) -> Array:
        """Rows of the statistics, white, black or flagged, for flat `places` in [component, patch]."""
        expected = self._expected
        if black:
            expected = expected + 12 * _around(self._lower(self._now, 0), np.add)
        grades: Array = (_GRADE + _GRADES if black else _GRADE).take(expected.take(places))
        grades[:, flagged] = 2 * _GRADES + len(self._u).bit_length()
        return grades

    def record(self, places: Array, values: Array) -> None:
        now = self._lower(self._now, 0)
        now.put(places, np.minimum(np.abs(values), _CAP))
        np.maximum(self._latest, (now.max(axis=0) > 0) * np.int8(self._diagonal), out=self._latest)

    def _lower(self, magnitudes: Array, by: int) -> Array:
        return magnitudes[self._u.start + 2 - by : self._u.stop + 2 - by]


def _slope(means: Array, axis: int) -> Array:
    """How far each mean is from its two neighbours along an axis."""
    lines = means.astype(np.int64).swapaxes(0, axis)
    rises = np.abs(np.diff(lines, axis=0, prepend=lines[:1], append=lines[-1:]))
    return (rises[:-1] + rises[1:]).swapaxes(0, axis)


def _around(values: Array, combine: np.ufunc) -> Array:
    """The values of the four patches that share an edge with each, combined."""
    total = np.zeros_like(values)
    for lines, source in (total, values), (total.swapaxes(-1, -2), values.swapaxes(-1, -2)):
        combine(lines[..., 1:], source[..., :-1], out=lines[..., 1:])
        combine(lines[..., :-1], source[..., 1:], out=lines[..., :-1])
    return total


def coefficient_statistics() -> Magnitudes:
    """A first guess for the white, the black and the flagged contexts, which small files depend on."""
    grades = [*range(_GRADES), *range(-1, _GRADES - 1), *range(13, 6, -1)]
    octaves = np.abs(2 * np.arange(OCTAVES) - np.maximum(np.array(grades) - 12, 0)[:, None])
    return Magnitudes(
        Statistics(np.array([_geometric(grade) for grade in grades])),
        Statistics(np.maximum(8 * COUNT >> octaves, 1)),
    )


def _geometric(grade: int) -> list[int]:
    """Counts of 0, 1, 2 and more, when the odds of going one higher are (5/3)^(grade − 11)."""
    on, stop = 5 ** (grade + 1) * 3**12, 3 ** (grade + 1) * 5**12
    both = on + stop
    shares = stop * both**2, on * stop * both, on**2 * stop, on**3
    return [1 + 128 * COUNT * share // both**3 for share in shares]


def significance_statistics() -> Statistics:
    return Statistics(np.tile([8 * COUNT, COUNT // 4], (_LONGEST_IDLE + 1, 1)))
