"""The patches layout of version 1, which is only read: one size of patch for each plane."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lowrank_cli.codec.image.planes.plane import SAMPLE_BITS, Plane
from lowrank_cli.engine.chunks import in_pieces
from lowrank_cli.engine.types import Array
from lowrank_cli.formats.picture.samples import sample_type, to_samples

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
