"""The patches layout: the colours are turned to their principal axes, and each plane is cut into patches."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lowrank_cli.codec.image.pieces import in_pieces
from lowrank_cli.codec.image.plane import SAMPLE_BITS, Plane, Pyramid
from lowrank_cli.codec.image.sampling import Sample, first_guess
from lowrank_cli.engine.types import Array
from lowrank_cli.formats.picture.samples import Picture, sample_type, to_samples

COLOUR_ONE = 64


@dataclass(frozen=True)
class Patches:
    layout: ClassVar[str] = "patches"
    colours: Array  # row i is the colour of plane i, in units of 1/COLOUR_ONE
    planes: list[Plane]

    @property
    def rank(self) -> int:
        return max(plane.rank for plane in self.planes)

    def pixels(self, shape: tuple[int, int, int], depth: int) -> Array:
        planes = [plane.samples() for plane in self.planes]
        colours = self.colours / (COLOUR_ONE << (SAMPLE_BITS - depth))
        pixels = np.empty(shape, sample_type(depth))

        def mix(rows: slice) -> None:
            values = np.stack([plane[rows].ravel() for plane in planes], dtype=float).T @ colours
            values += 1 << (depth - 1)
            pixels[rows] = to_samples(values, depth).reshape(-1, *shape[1:])

        in_pieces(mix, shape[0], shape[1] * shape[2])
        return pixels


class UnquantisedPatches:
    """The factors before quantisation, suited to a squared error or a number of bytes."""

    def __init__(self, picture: Picture, squares: float, size: float) -> None:
        sample = Sample(picture.pixels)
        self._colours = np.rint(COLOUR_ONE * sample.colours()).astype(np.int8)
        sampled = [self._plane(sample.pixels, picture.depth, index) for index in range(len(self._colours))]
        self.guess = first_guess(sample, sampled, squares * 4 ** (SAMPLE_BITS - picture.depth), size)
        self._pyramids = [
            Pyramid(self._plane(picture.pixels, picture.depth, index), sample.bases(plane, self.guess.step))
            for index, plane in enumerate(sampled)
        ]

    def quantised(self, step: int) -> Patches:
        return Patches(self._colours, [pyramid.quantised(step) for pyramid in self._pyramids])

    def _plane(self, pixels: Array, depth: int, index: int) -> Array:
        # The inverse of the colours as rounded, so that their rounding adds no error.
        weights = np.linalg.inv(self._colours / COLOUR_ONE)[:, index] * (1 << (SAMPLE_BITS - depth))
        plane = np.empty(pixels.shape[:2], np.float32)

        def project(rows: slice) -> None:
            centred = np.subtract(pixels[rows], 1 << (depth - 1), dtype=np.float32)
            np.matmul(centred, weights.astype(np.float32), out=plane[rows])

        in_pieces(project, len(pixels), pixels[0].size)
        return plane
