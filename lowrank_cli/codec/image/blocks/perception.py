"""Where errors show: the colours, frequencies and regions in which the default spends its bits."""

from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.image.blocks.tier import CELLS, COLOUR_ONE, SIDE, grid
from lowrank_cli.codec.image.blocks.weights import STEP_BITS, Weighting
from lowrank_cli.runtime.chunks import in_pieces
from lowrank_cli.runtime.types import Array

_LUMINANCE = np.array([0.27, 0.65, 0.08], np.float32)
# Grey, red against green, and blue against yellow. A grey pixel has nothing in the last two planes, and an
# error in those changes little of the luminance.
_COLOURS = np.array([[37, 37, 37], [56, -30, -9], [-13, -2, 63]], np.int8)
# By plane: the rate of masking, then the weights from the highest frequency down. Fitted to SSIMULACRA2.
_CURVES = np.array(
    [
        [7, 101, 101, 117, 141, 155, 155, 155, 155],
        [3, 14, 38, 62, 94, 116, 116, 116, 116],
        [7, 6, 30, 54, 86, 110, 142, 142, 142],
    ],
    np.uint8,
)
_STEP = 40 << (STEP_BITS - 8)
_DARK, _SHADE = 0.3, 0.1  # errors show more by 1 + dark / (luminance + shade)
_STROKE, _LEAST_STROKES = 0.15, 3  # a jump in luminance, and how many make a superblock's text
_CONTRAST = 0.021  # the standard deviation of the luminance that is one unit of masking


def colours(channels: int) -> Array:
    return _COLOURS if channels == 3 else np.full((1, 1), COLOUR_ONE, np.int8)


def weighting(channels: int) -> Weighting:
    return Weighting(_STEP, _CURVES[:channels])


class Regions(NamedTuple):
    """By superblock."""

    masking: Array  # lower where contrast or brightness hides errors
    grey: Array  # whether it has grey strokes, which a CfL gain meant for something else would colour


def regions(pixels: Array, depth: int) -> Regions:
    """It is the flat parts of a superblock that count, so an edge beside them hides no ringing."""
    rows, columns = grid(pixels.shape[:2])
    weights = (_LUMINANCE if pixels.shape[2] == 3 else np.ones(1, np.float32)) / np.float32(1 << depth)
    strokes = np.zeros((rows, columns), np.int64)

    def reduced(piece: slice) -> Array:
        thinned = pixels[SIDE * piece.start : SIDE * piece.stop : 2, ::2]
        luminance = thinned @ weights
        y, x = np.nonzero(np.abs(np.diff(luminance)) > _STROKE)
        grey = np.maximum(*(np.ptp(thinned[y, x + side], axis=1) for side in (0, 1))) <= 1 << depth >> 7
        np.add.at(strokes[piece], (2 * y[grey] // SIDE, 2 * x[grey] // SIDE), 1)
        return _halved(np.pad(luminance, [(0, -length % (SIDE // 2)) for length in luminance.shape], "edge"))

    coarse = np.vstack(in_pieces(reduced, rows, SIDE * pixels.shape[1] // 4))
    mean, squares = (_blurred(_halved(each)) for each in (coarse, coarse * coarse))
    visibility = (_DARK / (mean + _SHADE) + 1) / (1 + np.maximum(squares - mean * mean, 0) / _CONTRAST**2)
    masking = np.rint(np.log2(visibility.reshape(rows, CELLS, columns, CELLS).mean(axis=(1, 3))))
    return Regions(masking, strokes >= _LEAST_STROKES)


def _halved(values: Array) -> Array:
    pairs = values[::2] + values[1::2]
    result: Array = (pairs[:, ::2] + pairs[:, 1::2]) / 4
    return result


def _blurred(values: Array) -> Array:
    values = np.pad(values, 1, "edge")
    for _ in range(2):
        values = (values[:-2] + 2 * values[1:-1] + values[2:]).T / 4
    return values
