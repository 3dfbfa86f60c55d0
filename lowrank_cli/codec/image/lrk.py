"""The .lrk file, as man/lrk.md specifies it."""

import bz2
import zlib
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from lowrank_cli.codec.damage import Damaged, refusing_damage
from lowrank_cli.codec.fields import Fields, check_version, numbers, string
from lowrank_cli.codec.image.blocks.pyramid import Blocks
from lowrank_cli.codec.image.blocks.stream import read_blocks, write_blocks
from lowrank_cli.codec.image.target import Kind, Target
from lowrank_cli.errors import InputError, UsageError
from lowrank_cli.formats.inflate import inflate
from lowrank_cli.formats.picture.colour import Chunks, pack_chunks, unpack_chunks
from lowrank_cli.formats.picture.samples import LARGEST_METADATA, MAX_PIXELS, Metadata, Picture, sample_type
from lowrank_cli.formats.signatures import LRK_MAGIC
from lowrank_cli.runtime.types import Array

if TYPE_CHECKING:  # the planes are loaded only for a file that has them
    from lowrank_cli.codec.image.planes.stream import Patches
    from lowrank_cli.codec.image.planes.whole import Whole

Factors: TypeAlias = "Blocks | Patches | Whole"
VERSION = 3  # which adds colour chunks, and is written only for a picture that has them
_LAYOUTS = ("patches", "whole")
_PROMISES: dict[Kind, str] = {"psnr": "p", "tol": "t", "tiles": "w"}


@dataclass(frozen=True)
class StoredPicture:
    shape: tuple[int, int, int]
    depth: int
    target: Target | None  # the bound on the error that the file was made to meet
    profile: bytes
    alpha: Array | None
    factors: Factors
    metadata: Metadata
    colour_chunks: Chunks
    version: int

    def picture(self) -> Picture:
        pixels = self.factors.pixels(self.shape, self.depth)
        return Picture(pixels, self.depth, self.alpha, self.profile, [], self.metadata, self.colour_chunks)


def preamble(picture: Picture, target: Target) -> bytes:
    """All of a file that comes before the factors."""
    height, width, channels = picture.pixels.shape
    promise = (
        f"{_PROMISES.get(target.kind)}{target.value!r}".removesuffix(".0") if target.bounds_error else ""
    )
    alpha = b"" if picture.alpha is None else _row_differences(picture.alpha)
    chunks = pack_chunks(picture.colour_chunks)
    version = VERSION if chunks else 2
    fields = [numbers(version, width, height, channels, picture.depth), string(promise.encode())]
    fields += map(_packed, (picture.profile, alpha))
    fields += map(_deflated, (picture.metadata.exif, picture.metadata.xmp))
    fields += [string(chunks)] if chunks else []
    return b"".join([LRK_MAGIC, *fields])


def encode(preamble: bytes, factors: "Blocks | Whole") -> bytes:
    if isinstance(factors, Blocks):
        content = write_blocks(factors)
    else:
        from lowrank_cli.codec.image.planes.stream import write_whole

        content = write_whole(factors)
    body = b"".join([preamble, numbers(_LAYOUTS.index(factors.layout)), content])
    return body + zlib.crc32(body).to_bytes(4, "little")


def decode(data: bytes, name: str) -> StoredPicture:
    if not data.startswith(LRK_MAGIC):
        raise InputError(f"{name} is not a .lrk file. Give one that `lowrank compress` wrote.")
    check_version(data, VERSION, name)
    with refusing_damage(name):
        if zlib.crc32(data[:-4]).to_bytes(4, "little") != data[-4:]:
            raise Damaged("its checksum does not match")
        return _contents(Fields.of(data[len(LRK_MAGIC) : -4]))


def _packed(data: bytes) -> bytes:
    return string(data and bz2.compress(data))


def _deflated(data: bytes) -> bytes:
    """On a few hundred bytes, bzip2 saves nothing."""
    return string(data and zlib.compress(data, 9))


def _row_differences(alpha: Array) -> bytes:
    differences = np.diff(alpha, axis=0, prepend=np.zeros_like(alpha[:1]))
    return differences.astype(alpha.dtype.newbyteorder(">")).tobytes()


def _inflated(fields: Fields, method: Literal["zlib", "bzip2"], most: int = LARGEST_METADATA) -> bytes:
    return (packed := fields.string()) and inflate(packed, method, most, Damaged)


def _contents(fields: Fields) -> StoredPicture:
    version = fields.number("the version", range(1, VERSION + 1))
    width, height = (fields.number(side, range(1, MAX_PIXELS + 1)) for side in ("the width", "the height"))
    if width * height > MAX_PIXELS:
        raise Damaged(f"it promises {width} × {height} pixels, and the limit is {MAX_PIXELS:,}")
    shape = height, width, fields.number("the number of channels", (1, 3))
    depth, target = fields.number("the depth", (1, 8, 16)), _target(fields.string())
    profile, alpha = _inflated(fields, "bzip2"), _alpha(fields, (height, width), depth)
    metadata = Metadata(_inflated(fields, "zlib"), _inflated(fields, "zlib")) if version > 1 else Metadata()
    try:
        chunks = unpack_chunks(fields.string() if version > 2 else b"")
    except ValueError as error:
        raise Damaged(str(error)) from error
    factors = _factors(fields, shape, depth, version)
    return StoredPicture(shape, depth, target, profile, alpha, factors, metadata, chunks, version)


def _target(promise: bytes) -> Target | None:
    for kind, letter in _PROMISES.items():
        if promise[:1] == letter.encode():
            with suppress(ValueError, UsageError):
                return Target(kind, float(promise[1:]))
    if promise:
        raise Damaged("its target is not valid")
    return None


def _alpha(fields: Fields, shape: tuple[int, int], depth: int) -> Array | None:
    dtype = sample_type(depth)
    length = shape[0] * shape[1] * dtype.itemsize
    if not (data := _inflated(fields, "bzip2", length)):
        return None
    if len(data) != length:
        raise Damaged("the alpha has the wrong length")
    alpha = np.frombuffer(data, dtype.newbyteorder(">")).reshape(shape).cumsum(axis=0, dtype=dtype)
    if int(alpha.max()) >> depth:
        raise Damaged("the alpha is out of range")
    return alpha


def _factors(fields: Fields, shape: tuple[int, int, int], depth: int, version: int) -> Factors:
    layout = _LAYOUTS[fields.number("the layout", range(len(_LAYOUTS)))]
    if layout == "patches" and version > 1:
        return read_blocks(fields, shape, depth)
    from lowrank_cli.codec.image.planes.stream import read_patches, read_whole

    return read_patches(fields, shape) if layout == "patches" else read_whole(fields, shape)
