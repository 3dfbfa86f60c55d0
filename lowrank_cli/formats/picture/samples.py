"""A picture as plain arrays, and how to tell an image file by its first bytes."""

import base64
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.errors import InputError
from lowrank_cli.formats.picture.colour import Chunks, pack_chunks, unpack_chunks
from lowrank_cli.formats.signatures import is_tiff
from lowrank_cli.runtime.types import Array

MAX_PIXELS = 1 << 28
LARGEST_METADATA = 1 << 26  # bytes of a profile, of EXIF, or of XMP
Admit = Callable[[int, np.dtype[Any]], None]
SUFFIXES = {
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".webp": "WEBP",
    ".avif": "AVIF",
    ".bmp": "BMP",
    ".gif": "GIF",
    ".ppm": "PPM",
    ".pgm": "PPM",
    ".pbm": "PPM",
}

_SIGNATURES = re.compile(
    rb"\x89PNG\r\n\x1a\n | \xff\xd8\xff | GIF8[79]a | RIFF....WEBP"
    rb"| BM.{13}\0\0\0 | \0\0\0.ftyp(avi[fs]|hei[cx]|mif1)",
    re.DOTALL | re.VERBOSE,
)
# A table may well begin with the label P1, so Netpbm needs its usual line breaks, or binary samples.
_NETPBM = re.compile(
    rb"P[1-6]\r?\n (\#.*\n)* \d+\ +\d+\ *\r?\n | P[4-6]\s [\s\S]* [\0-\x08\x0e-\x19\xf8-\xfb]", re.VERBOSE
)


@dataclass(frozen=True)
class Metadata:
    exif: bytes = b""  # from the byte order mark on
    xmp: bytes = b""
    others: tuple[str, ...] = ()  # the names of what else the file had

    @property
    def names(self) -> list[str]:
        return [name for name, data in (("EXIF", self.exif), ("XMP", self.xmp)) if data]


@dataclass(frozen=True)
class Picture:
    """Upright samples of 1, 8 or 16 bits. A bilevel picture holds 0 and 1."""

    pixels: Array  # height × width × (1 for grey, 3 for RGB); uint16 at depth 16, else uint8
    depth: int = 8
    alpha: Array | None = None  # height × width, of the same depth
    profile: bytes = b""  # ICC
    warnings: list[str] = field(default_factory=list)
    metadata: Metadata = Metadata()
    colour_chunks: Chunks = field(default_factory=dict)

    @property
    def peak(self) -> int:
        return (1 << self.depth) - 1

    def bits_per_pixel(self, size: int) -> float:
        return 8 * size / self.pixels[..., 0].size

    def has_alpha_of(self, other: "Picture") -> bool:
        """No alpha is the same as an opaque one, and the depths may differ."""
        mine, theirs = (
            0xFFFF if each.alpha is None else each.alpha * np.uint16(0xFFFF // each.peak)
            for each in (self, other)
        )
        return bool(np.all(mine == theirs))

    def stacked(self) -> Array:
        """The paper's matrix: the colour planes stacked along the shorter side."""
        return stack(self.pixels)

    def layout(self) -> dict[str, Any]:
        """What it takes, besides the stacked matrix, to make a picture again. JSON values only."""
        height, width, channels = self.pixels.shape
        return {
            "height": height,
            "width": width,
            "channels": channels,
            "depth": self.depth,
            "had_alpha": self.alpha is not None,
            "profile": base64.b64encode(self.profile).decode(),
            **({"colour_chunks": pack_chunks(self.colour_chunks).hex()} if self.colour_chunks else {}),
            **({"had_metadata": self.metadata.names} if self.metadata.names else {}),
        }


def from_stacked(row_blocks: Iterable[Array], layout: Mapping[str, Any]) -> Picture:
    """The inverse of `Picture.stacked` and `Picture.layout`, for computed values."""
    try:
        shape, depth = (layout["height"], layout["width"], layout["channels"]), layout["depth"]
        profile, expected = base64.b64decode(layout["profile"]), stacked_shape(shape)
        chunks = unpack_chunks(bytes.fromhex(layout.get("colour_chunks", "")))
        if depth in (1, 8, 16) and shape[2] in (1, 3):
            matrix = np.vstack([to_samples(block, depth) for block in row_blocks])
            if matrix.shape == expected:
                return Picture(unstack(matrix, shape), depth, None, profile, colour_chunks=chunks)
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError("The factors do not fit the picture that their file describes. Factor the image again.")


def stack(pixels: Array) -> Array:
    height, width, _ = pixels.shape
    return np.concatenate(list(np.moveaxis(pixels, 2, 0)), axis=int(height > width))


def stacked_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    height, width, channels = shape
    return (height, channels * width) if height > width else (channels * height, width)


def unstack(matrix: Array, shape: tuple[int, int, int]) -> Array:
    height, width, channels = shape
    return np.stack(np.split(matrix, channels, axis=int(height > width)), axis=2)


def to_samples(values: Array, depth: int) -> Array:
    """Round and clip computed values to samples of this depth."""
    rounded = np.rint(values)
    samples: Array = np.clip(rounded, 0, (1 << depth) - 1, out=rounded).astype(sample_type(depth))
    return samples


def sample_type(depth: int) -> np.dtype[Any]:
    return np.dtype(np.uint16 if depth > 8 else np.uint8)


def is_picture_name(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def is_picture(head: bytes) -> bool:
    return bool(is_tiff(head) or _SIGNATURES.match(head) or _NETPBM.match(head))
