"""The .lrk file, as man/lrk.md specifies it."""

import bz2
import zlib
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from lowrank_cli.codec.entropy import Damaged, refusing_damage
from lowrank_cli.codec.fields import Fields, check_version, numbers, string
from lowrank_cli.codec.image.basis import SIZES
from lowrank_cli.codec.image.channel import Reader, Writer
from lowrank_cli.codec.image.patches import Patches
from lowrank_cli.codec.image.plane import LARGEST, Plane, Shape, tiers
from lowrank_cli.codec.image.plane_coder import PlaneCoder
from lowrank_cli.codec.image.target import Target
from lowrank_cli.codec.image.whole import Whole
from lowrank_cli.codec.search import LARGEST_STEP
from lowrank_cli.engine.types import Array
from lowrank_cli.errors import InputError, UsageError
from lowrank_cli.formats.picture.samples import LRK_MAGIC, MAX_PIXELS, Picture, sample_type, stacked_shape

Factors: TypeAlias = Patches | Whole
VERSION = 1
_LAYOUTS = ("patches", "whole")
_LARGEST_PROFILE = 1 << 26


@dataclass(frozen=True)
class Contents:
    shape: tuple[int, int, int]
    depth: int
    target: Target | None  # the bound on the error that the file was made to meet
    profile: bytes
    alpha: Array | None
    factors: Factors
    version: int = VERSION

    def picture(self) -> Picture:
        return Picture(self.factors.pixels(self.shape, self.depth), self.depth, self.alpha, self.profile)


def preamble(picture: Picture, target: Target) -> bytes:
    """All of a file that comes before the factors."""
    height, width, channels = picture.pixels.shape
    promise = f"{target.kind[0]}{target.value!r}".removesuffix(".0") if target.bounds_error else ""
    alpha = b"" if picture.alpha is None else _row_differences(picture.alpha)
    fields = [numbers(VERSION, width, height, channels, picture.depth), string(promise.encode())]
    return b"".join([LRK_MAGIC, *fields, _packed(picture.profile), _packed(alpha)])


def encode(preamble: bytes, factors: Factors) -> bytes:
    parts = [preamble, numbers(_LAYOUTS.index(factors.layout))]
    if isinstance(factors, Patches):
        parts.append(factors.colours.astype(np.int8).tobytes())
    else:
        parts.append(numbers(factors.rank, *factors.weights.tolist()))
    coder = PlaneCoder(writer := Writer())
    for plane in factors.planes:
        parts.append(numbers(*plane.patch, plane.step))
        coder.code(plane.shape, plane.patch, plane.step, plane)
    body = b"".join([*parts, writer.finish()])
    return body + zlib.crc32(body).to_bytes(4, "little")


def decode(data: bytes, name: str) -> Contents:
    if not data.startswith(LRK_MAGIC):
        raise InputError(f"{name} is not a .lrk file. Give one that `lowrank compress` wrote.")
    check_version(data, VERSION, name)
    with refusing_damage(name):
        if zlib.crc32(data[:-4]).to_bytes(4, "little") != data[-4:]:
            raise Damaged("its checksum does not match")
        return _contents(_Fields.of(data[len(LRK_MAGIC) : -4]))


def _packed(data: bytes) -> bytes:
    return string(data and bz2.compress(data))


def _row_differences(alpha: Array) -> bytes:
    differences = np.diff(alpha, axis=0, prepend=np.zeros_like(alpha[:1]))
    return differences.astype(alpha.dtype.newbyteorder(">")).tobytes()


class _Fields(Fields):
    def unpacked(self, most: int) -> bytes:
        packed, unpacker = self.string(), bz2.BZ2Decompressor()
        try:
            data = unpacker.decompress(packed, most + 1)
        except OSError as error:
            raise Damaged("the profile or alpha is not bzip2 data") from error
        if packed and (len(data) > most or not unpacker.eof):
            raise Damaged("the profile or alpha has the wrong length")
        return data


def _contents(fields: _Fields) -> Contents:
    fields.number("the version", (VERSION,))
    width, height = (fields.number(side, range(1, MAX_PIXELS + 1)) for side in ("the width", "the height"))
    if width * height > MAX_PIXELS:
        raise Damaged(f"it promises {width} × {height} pixels, and the limit is {MAX_PIXELS:,}")
    shape = height, width, fields.number("the number of channels", (1, 3))
    depth, target = fields.number("the depth", (1, 8, 16)), _target(fields.string())
    profile, alpha = fields.unpacked(_LARGEST_PROFILE), _alpha(fields, (height, width), depth)
    return Contents(shape, depth, target, profile, alpha, _factors(fields, shape))


def _target(promise: bytes) -> Target | None:
    try:
        if promise[:1] in (b"p", b"t"):
            return Target("psnr" if promise[:1] == b"p" else "tol", float(promise[1:]))
    except (ValueError, UsageError):
        pass
    if promise:
        raise Damaged("its target is not valid")
    return None


def _alpha(fields: _Fields, shape: Shape, depth: int) -> Array | None:
    dtype = sample_type(depth)
    length = shape[0] * shape[1] * dtype.itemsize
    if not (data := fields.unpacked(length)):
        return None
    if len(data) != length:
        raise Damaged("the alpha has the wrong length")
    alpha = np.frombuffer(data, dtype.newbyteorder(">")).reshape(shape).cumsum(axis=0, dtype=dtype)
    if int(alpha.max()) >> depth:
        raise Damaged("the alpha is out of range")
    return alpha


def _factors(fields: _Fields, shape: tuple[int, int, int]) -> Factors:
    if _LAYOUTS[fields.number("the layout", range(len(_LAYOUTS)))] == "patches":
        colours = np.frombuffer(fields.take(shape[2] ** 2), np.int8).reshape(shape[2], -1)
        return Patches(colours, _planes(fields, [shape[:2]] * shape[2]))
    lengths = stacked_shape(shape)
    rank = fields.number("the rank", range(1, min(lengths) + 1))
    weights = np.array([fields.number("a weight", range(1, LARGEST + 1)) for _ in range(rank)])
    return Whole(weights, _planes(fields, [(rank, length) for length in lengths]))


def _planes(fields: _Fields, shapes: list[Shape]) -> list[Plane]:
    headers = []
    for shape in shapes:
        patch = fields.number("a patch's height", SIZES), fields.number("a patch's width", SIZES)
        if next(tiers(shape, patch)).patch != patch:
            raise Damaged("a patch is too large for its plane")
        headers.append((shape, patch, fields.number("a step", range(1, LARGEST_STEP + 1))))
    coder = PlaneCoder(Reader(fields.rest()))
    return [coder.code(*header) for header in headers]
