"""Planes as the fields of a file, as man/lrk-planes.md specifies them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import Fields, numbers
from lowrank_cli.codec.image.planes.channel import Channel
from lowrank_cli.codec.image.planes.plane import LARGEST, SAMPLE_BITS, Plane, Shape, tiers
from lowrank_cli.codec.image.planes.plane_coder import PlaneCoder
from lowrank_cli.codec.image.planes.transform import SIZES
from lowrank_cli.codec.image.planes.whole import Whole
from lowrank_cli.codec.search import LARGEST_STEP
from lowrank_cli.formats.picture.samples import sample_type, stacked_shape, to_samples
from lowrank_cli.runtime.chunks import in_pieces
from lowrank_cli.runtime.types import Array

COLOUR_ONE = 64


@dataclass(frozen=True)
class Patches:
    """The patches layout of version 1, which is only read: one size of patch for each plane."""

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


def write_whole(factors: Whole) -> bytes:
    parts, coder = [numbers(factors.rank, *factors.weights.tolist())], PlaneCoder(writer := Channel())
    for plane in factors.planes:
        parts.append(numbers(*plane.patch, plane.step))
        coder.code(plane.shape, plane.patch, plane.step, plane)
    return b"".join([*parts, writer.finish()])


def read_whole(fields: Fields, shape: tuple[int, int, int]) -> Whole:
    lengths = stacked_shape(shape)
    rank = fields.number("the rank", range(1, min(lengths) + 1))
    weights = np.array([fields.number("a weight", range(1, LARGEST + 1)) for _ in range(rank)])
    return Whole(weights, _planes(fields, [(rank, length) for length in lengths]))


def read_patches(fields: Fields, shape: tuple[int, int, int]) -> Patches:
    colours = np.frombuffer(fields.take(shape[2] ** 2), np.int8).reshape(shape[2], -1)
    return Patches(colours, _planes(fields, [shape[:2]] * shape[2]))


def _planes(fields: Fields, shapes: list[Shape]) -> list[Plane]:
    headers = []
    for shape in shapes:
        patch = fields.number("a patch's height", SIZES), fields.number("a patch's width", SIZES)
        if next(tiers(shape, patch)).patch != patch:
            raise Damaged("a patch is too large for its plane")
        headers.append((shape, patch, fields.number("a step", range(1, LARGEST_STEP + 1))))
    coder = PlaneCoder(Channel(fields.rest()))
    return [coder.code(*header) for header in headers]
