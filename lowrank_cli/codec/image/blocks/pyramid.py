"""What a file holds of a picture in blocks, and the pixels that this stands for."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lowrank_cli.codec.image.blocks.deringing import TAP_ONE, to_pixels
from lowrank_cli.codec.image.blocks.synthesis import synthesise
from lowrank_cli.codec.image.blocks.tier import (
    AREA,
    COLOUR_ONE,
    SIDE,
    TOP_BITS,
    Shape,
    Tier,
    bands,
    shapes,
    with_margins,
)
from lowrank_cli.codec.image.blocks.weights import Weighting, Weights
from lowrank_cli.formats.picture.samples import sample_type
from lowrank_cli.runtime.threads import on_each
from lowrank_cli.runtime.types import Array


@dataclass
class Blocks:
    layout: ClassVar[str] = "patches"
    shape: Shape
    depth: int
    colours: Array  # row i is the colour of plane i, in units of 1/COLOUR_ONE
    weighting: Weighting
    long_laps: bool
    taps: Array  # of each plane's deringing filter
    top: Array  # each plane's mean, in units of 2^(depth − TOP_BITS)
    tiers: list[Tier]  # from the picture upwards

    @property
    def rank(self) -> int:
        """How many of a superblock's places are in use, the mean's included, in the plane that uses most."""
        levels = self.tiers[0].levels
        used = np.bitwise_or.reduce(levels.reshape(-1, levels.shape[2], AREA), axis=0)
        return 1 + int(np.count_nonzero(used, axis=1).max())

    def weights(self, tier: int) -> Weights:
        return self.weighting.weights(tier, self.tiers[tier].controls, self.depth)

    def means(self) -> Array:
        """Those of the picture's superblocks."""
        means = np.ldexp(self.top, self.depth - TOP_BITS).astype(np.float32).reshape(1, 1, -1)
        for index, (height, width) in list(enumerate(shapes(self.shape)))[:0:-1]:
            planes = synthesise(self.tiers[index], self.weights(index), means, self.long_laps)
            means = np.ascontiguousarray(np.moveaxis(planes[:, :height, :width], 0, 2))
        return means

    def band_pixels(self, band: slice, weights: Weights, means: Array, pixels: Array) -> None:
        """Fill in the pixels of some rows of superblocks."""
        rows = with_margins(band, len(means))
        planes = synthesise(self.tiers[0].rows(rows), weights.rows(rows), means[rows], self.long_laps)
        size = min(self.shape[0], SIDE * rows.stop) - SIDE * rows.start, self.shape[1]
        taps = np.column_stack([self.taps / TAP_ONE, self.taps.any(axis=1)]).astype(np.float32)
        to_pixels(
            planes.reshape(len(planes), -1),
            size,
            weights.rows(rows).typical_steps(),
            taps,
            (self.colours / COLOUR_ONE).astype(np.float32),
            (1 << self.depth) - 1,
            SIDE * (band.start - rows.start),
            pixels[SIDE * band.start : SIDE * band.stop].reshape(-1),
            np.empty((len(planes) + 1) * planes.shape[2], np.float32),
        )

    def pixels(self, shape: tuple[int, int, int], depth: int) -> Array:
        pixels, weights, means = np.empty(shape, sample_type(depth)), self.weights(0), self.means()
        on_each(lambda band: self.band_pixels(band, weights, means, pixels), bands(*means.shape[:2]))
        return pixels
