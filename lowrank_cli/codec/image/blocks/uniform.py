"""One step for all of the picture, which gives the least squared error for the bits.

The colours and the first step are chosen on a sample, so that they cost the same for any size.
"""

import math

import numpy as np

from lowrank_cli.codec.image.blocks.encoder import Encoder
from lowrank_cli.codec.image.blocks.pyramid import Blocks
from lowrank_cli.codec.image.blocks.tier import COLOUR_ONE
from lowrank_cli.codec.image.blocks.weights import STEP_BITS, Weighting
from lowrank_cli.codec.image.lapping import cosines
from lowrank_cli.codec.search import Guess
from lowrank_cli.formats.picture.samples import Picture
from lowrank_cli.runtime.types import Array

_SIDE, _PATCHES = 16, 20  # the sample is a grid of patches
# A rough model of the quantiser and the coder, in steps, which only has to start the search well.
_DEAD_ZONE, _ROUNDING_ERROR, _BYTES_EACH = 0.75, 0.2, 0.55


class UniformBlocks:
    """The coefficients before quantisation, in blocks that suit a squared error or a number of bytes."""

    def __init__(self, picture: Picture, squares: float, size: float) -> None:
        patches, bits = _sample(picture.pixels), STEP_BITS - picture.depth
        colours = _principal_colours(patches)
        scaled = np.ldexp(patches, bits)
        self.guess = _first_guess(scaled, colours, picture.pixels.size, squares * 4**bits, size)
        self._encoder = Encoder(picture, colours, Weighting(self.guess.step, None))
        self._step, self._taps = 0, dict[int, Array]()

    def quantised(self, step: int) -> Blocks:
        """Valid until the next call. A step that comes again gets the filter that it had."""
        encoder = self._encoder
        if step != self._step:
            encoder.quantise(step)
            encoder.blocks.taps, self._step = self._taps.setdefault(step, encoder.blocks.taps), step
        return encoder.blocks

    def errors(self, step: int) -> Array:
        """The squared error of each tile."""
        self.quantised(step)
        return self._encoder.measure()


def _sample(pixels: Array) -> Array:
    """Patches from all over the picture, by row, line, column, place and channel."""
    rows, columns = (
        np.add.outer(
            np.unique(np.linspace(0, (length - 1) // _SIDE, _PATCHES).astype(int)) * _SIDE, np.arange(_SIDE)
        ).clip(max=length - 1)
        for length in pixels.shape[:2]
    )
    patches: Array = pixels[rows[:, :, None, None], columns].astype(np.float32)
    return patches


def _principal_colours(patches: Array) -> Array:
    """The right singular vectors of the differences between pixels, since it is detail that costs bits."""
    channels = patches.shape[-1]
    differences = np.vstack(
        [np.diff(patches[:, ::3, :, ::3], axis=axis).reshape(-1, channels) for axis in (1, 3)]
    )
    vectors = np.linalg.eigh(differences.T.astype(float) @ differences)[1].T[::-1]
    colours: Array = np.rint(COLOUR_ONE * vectors).astype(np.int8, order="C")
    return colours


def _first_guess(patches: Array, colours: Array, samples: int, squares: float, size: float) -> Guess:
    """The step that should give this squared error or, if that is infinite, this many bytes.

    The patches' samples are in units of the step.
    """
    basis = cosines(_SIDE).astype(np.float32)
    planes = np.moveaxis(patches @ (colours.T / np.float32(COLOUR_ONE)), (1, 3), (3, 4))
    magnitudes = np.sort(np.abs(basis @ planes @ basis.T).reshape(-1, _SIDE**2)[:, 1:].ravel()).astype(float)
    weight = samples / len(magnitudes)
    # At the step whose dead zone ends at each magnitude, the smaller ones are lost and the rest are kept.
    steps, kept = magnitudes / _DEAD_ZONE, np.arange(len(magnitudes), 0, -1)
    if math.isfinite(squares):
        totals = weight * (np.cumsum(np.square(magnitudes)) + _ROUNDING_ERROR * kept * steps**2)
        here = int(np.searchsorted(totals, squares).clip(max=len(steps) - 1))
        further = np.interp(2 * steps[here], steps, totals)
        slope = max(math.log2((further + 1) / (totals[here] + 1)), 0.3)
        least = math.sqrt(squares / samples / _ROUNDING_ERROR)  # no finer, even if the sample is blank
    else:
        affordable = int(max(size, 0) / (weight * _BYTES_EACH))
        here, slope, least = max(0, len(steps) - 1 - affordable), 1.1, 0
    return Guess(max(1, int(max(steps[here], least))), slope)
