"""Planes as the fields of a file, as man/lrk-planes.md specifies them."""

import numpy as np

from lowrank_cli.codec.entropy import Damaged
from lowrank_cli.codec.fields import Fields, numbers
from lowrank_cli.codec.image.planes.basis import SIZES
from lowrank_cli.codec.image.planes.channel import Reader, Writer
from lowrank_cli.codec.image.planes.patches import Patches
from lowrank_cli.codec.image.planes.plane import LARGEST, Plane, Shape, tiers
from lowrank_cli.codec.image.planes.plane_coder import PlaneCoder
from lowrank_cli.codec.image.planes.whole import Whole
from lowrank_cli.codec.search import LARGEST_STEP
from lowrank_cli.formats.picture.samples import stacked_shape


def write_whole(factors: Whole) -> bytes:
    parts, coder = [numbers(factors.rank, *factors.weights.tolist())], PlaneCoder(writer := Writer())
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
    coder = PlaneCoder(Reader(fields.rest()))
    return [coder.code(*header) for header in headers]
