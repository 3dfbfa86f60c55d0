"""One step for all of the picture, which gives the least squared error for the bits."""

import numpy as np

from lowrank_cli.codec.image.blocks import survey
from lowrank_cli.codec.image.blocks.encoder import Encoder
from lowrank_cli.codec.image.blocks.pyramid import Blocks
from lowrank_cli.codec.image.blocks.weights import STEP_BITS, Weighting
from lowrank_cli.engine.types import Array
from lowrank_cli.formats.picture.samples import Picture


class UniformBlocks:
    """The coefficients before quantisation, in blocks that suit a squared error or a number of bytes."""

    def __init__(self, picture: Picture, squares: float, size: float) -> None:
        patches, bits = survey.sample(picture.pixels), STEP_BITS - picture.depth
        colours = survey.principal_colours(patches)
        self.guess = survey.first_guess(
            np.ldexp(patches, bits), colours, picture.pixels.size, squares * 4**bits, size
        )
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
