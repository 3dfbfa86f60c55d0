"""The last filter: each sample moves towards its neighbours, by differences clipped near the step.

Ringing is smaller than that and edges are larger. The encoder fits the weights to the picture.
"""

import numpy as np

from lowrank_cli.codec.image.blocks.tier import SIDE
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.lanes import Lanes, load, store, where
from lowrank_cli.runtime.types import Array

_NEIGHBOURS = np.array([(0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0)])  # and those opposite
_CLIPS = np.array([0.375, 1.5], np.float32)  # in steps
TAPS, TAP_ONE = len(_NEIGHBOURS) * len(_CLIPS), 256
_BORDER = 2  # is left as it is
_WORTH = 1e-4  # the least gain for each sample, in squared steps, that repays the time
_PRICE = 3 * TAPS  # of the weights' bytes, in squared steps


@compiled(allocates=False)
def to_pixels(
    planes: Array,
    size: tuple[int, int],
    steps: Array,
    taps: Array,
    colours: Array,
    peak: int,
    first: int,
    out: Array,
    lines: Array,
) -> None:
    """Filter the flat planes, of which `size` is picture, and mix the rows from `first` on into `out`."""
    count, stride = len(planes), SIDE * steps.shape[1]
    for y in range(first, first + len(out) // (count * size[1])):
        for plane in range(count):
            for x in range(0, stride, SIDE):
                samples = load(planes[plane], y * stride + x, SIDE)
                if _BORDER <= y < size[0] - _BORDER and taps[plane, TAPS]:
                    step = steps[y // SIDE, x // SIDE, plane]
                    samples = _filtered(planes[plane], y * stride + x, stride, step, taps[plane])
                store(lines, plane * stride + x, samples)
            for x in range(min(_BORDER, size[1])):
                for edge in (x, size[1] - 1 - x):
                    lines[plane * stride + edge] = planes[plane, y * stride + edge]
        for channel in range(count):
            for x in range(0, stride, SIDE):
                mixed = load(lines, x, SIDE) * colours[0, channel]
                for plane in range(1, count):
                    mixed = mixed + load(lines, plane * stride + x, SIDE) * colours[plane, channel]
                mixed = mixed + (peak / 2 + 1)
                store(lines, count * stride + x, where(mixed < peak, where(mixed < 0.0, 0.0, mixed), peak))
            start = (y - first) * size[1] * count + channel
            for x in range(size[1]):
                out[np.uint64(start + x * count)] = np.int32(lines[np.uint64(count * stride + x)])


@inlined
def _clipped(differences: Lanes, limit: float) -> Lanes:
    raised = where(differences < -limit, -limit, differences)
    return where(raised < limit, raised, limit)


@inlined
def _filtered(plane: Array, at: int, stride: int, step: float, taps: Array) -> Lanes:
    result = own = load(plane, at, SIDE)
    for i in range(len(_NEIGHBOURS)):
        offset = _NEIGHBOURS[i, 0] * stride + _NEIGHBOURS[i, 1]
        a, b = load(plane, at + offset, SIDE) - own, load(plane, at - offset, SIDE) - own
        for j in range(len(_CLIPS)):
            limit = step * _CLIPS[j]
            result = result + (_clipped(a, limit) + _clipped(b, limit)) * taps[2 * i + j]
    return result


def observations(plane: Array, y: Array, x: Array, steps: Array, wanted: Array) -> Array:
    """A row for each of these samples: what the weights multiply, and then its error. All are in steps."""
    down, across, own = _NEIGHBOURS[:, :1], _NEIGHBOURS[:, 1:], plane[y, x]
    sides = (((plane[y + sign * down, x + sign * across] - own) / steps)[:, None] for sign in (1, -1))
    terms = np.add(*(np.clip(side, -_CLIPS[:, None], _CLIPS[:, None]) for side in sides))
    return np.vstack([terms.reshape(TAPS, -1), (wanted - own) / steps]).T


def fitted_taps(observed: Array, weight: float) -> Array:
    """By least squares, or zeros where they would not pay. Each observation stands for `weight` samples."""
    products = observed.T.astype(float) @ observed.astype(float)
    gram, right = products[:TAPS, :TAPS], products[:TAPS, TAPS]
    ridge = (1 + 1e-3 * np.trace(gram) / TAPS) * np.eye(TAPS)
    taps = np.rint(TAP_ONE * np.linalg.solve(gram + ridge, right)).clip(-127, 127) / TAP_ONE
    gain = weight * taps @ (2 * right - gram @ taps)
    return np.asarray(TAP_ONE * taps * (gain > _PRICE + _WORTH * weight * len(observed)), np.int8)
