"""Image files as people have them, read through Pillow into upright grey or RGB samples."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from lowrank_cli.engine.types import Array
from lowrank_cli.errors import InputError, LowrankError
from lowrank_cli.formats.picture import LRK_MAGIC, MAX_PIXELS, Picture, sample_type

_FORMATS = ("PNG", "JPEG", "GIF", "BMP", "PPM", "TIFF", "WEBP", "AVIF")
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
# Pillow keeps only the high bytes of these PNG layouts. Read as the other, they give up the low ones.
_LOW_BYTES = {"RGB;16B": "RGB;16L", "RGBA;16B": "RGBA;16L", "LA;16B": "RGBA"}
# Pillow stretches 2- and 4-bit greys to 8 bits, but not the grey that stands for "transparent".
_KEY_STRETCH = {"L;2": 85, "L;4": 17}


def read(source: Path | BinaryIO, name: str) -> Picture:
    with _failures_explained(name), _own_pixel_limit(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Pillow's remarks are about metadata that is not kept
        with source.open("rb") if isinstance(source, Path) else io.BytesIO(source.read()) as file:
            return _read(file if file.seekable() else io.BytesIO(file.read()), name)


@contextmanager
def _failures_explained(name: str) -> Iterator[None]:
    try:
        yield
    except (LowrankError, MemoryError):
        raise
    except UnidentifiedImageError as error:
        raise InputError(
            f"{name} is not an image that lowrank reads, or its header is damaged. "
            "Save it as PNG, JPEG, TIFF, WebP, AVIF, GIF, BMP or Netpbm."
        ) from error
    except Exception as error:  # Pillow's decoders raise many kinds
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"Cannot read {name}: {error.strerror}. Check the path.") from error
        raise InputError(f"{name} is damaged or cut short ({error}). Fetch or export it again.") from error


@contextmanager
def _own_pixel_limit() -> Iterator[None]:
    """Pillow's limit is below the size of today's photographs."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        yield
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _read(file: BinaryIO, name: str) -> Picture:
    head = file.read(4096)
    if head.startswith(LRK_MAGIC):
        raise InputError(f"{name} is already compressed. `lowrank reconstruct` makes an image of it.")
    image: Any = Image.open(file, formats=_FORMATS)
    _check_size(image, name)
    notes = _check_pages(image, name)
    png_layout = image.tile[0].args if image.format == "PNG" else ""
    if _loses_bits(image, head):
        notes.append(f"{name} has more than 8 bits a sample and is read at 8. A 16-bit PNG keeps them all.")
    image.load()
    key, profile = image.info.get("transparency"), image.info.get("icc_profile") or b""
    if image.mode == "CMYK":
        samples, profile = _upright(_from_cmyk(image, profile, name, notes), image), b""
    elif png_layout in _LOW_BYTES:
        samples = _wide_png(file, image, png_layout)
    else:
        samples = _upright(_expanded(image), image)
    key = None if key is None or image.mode == "P" else np.multiply(key, _KEY_STRETCH.get(png_layout, 1))
    depth = _depth(samples, name)
    pixels, alpha = _split_alpha(samples, key, depth)
    return Picture(pixels, depth, alpha, profile, notes)


def _check_size(image: Image.Image, name: str) -> None:
    if image.width * image.height > MAX_PIXELS:
        raise InputError(
            f"{name} has {image.width} × {image.height} pixels, and the limit is {MAX_PIXELS:,}. "
            "Scale it down, or cut it into tiles."
        )


def _check_pages(image: Any, name: str) -> list[str]:
    """Refuse a file of several pages. Previews and gain maps beside a photograph are not pages."""
    if image.format == "MPO":
        views = sum("Multi-Frame" in entry["Attribute"]["MPType"] for entry in image.mpinfo[0xB002][1:])
        return [f"{name} holds {views + 1} views, and only the first is read."] if views else []
    pages = getattr(image, "n_frames", 1)
    if pages > 1 and image.format == "TIFF":
        pages -= sum(_is_preview(image, page) for page in range(1, pages))
        image.seek(0)
    if pages > 1:
        raise InputError(f"{name} has {pages} pages or frames. Save each as an image of its own.")
    return []


def _is_preview(tiff: Any, page: int) -> bool:
    tiff.seek(page)
    return bool(tiff.tag_v2.get(ExifTags.Base.NewSubfileType, 0) & 1)


def _loses_bits(image: Any, head: bytes) -> bool:
    if image.format == "AVIF":
        _, found, configuration = head.partition(b"av1C")
        return bool(found and configuration[2:3] and configuration[2] & 0x40)
    if image.mode.startswith(("I", "F")):
        return False
    if image.format == "PPM":
        arguments = image.tile[0].args
        return image.mode == "RGB" and isinstance(arguments, tuple) and arguments[-1] > 255
    return image.format == "TIFF" and bool(np.max(image.tag_v2.get(ExifTags.Base.BitsPerSample, 1)) > 8)


def _upright(image: Image.Image, source: Image.Image) -> Array:
    """The samples of `image`, turned as the EXIF of `source` asks. Pillow has turned a TIFF already."""
    turn = _UPRIGHT.get(source.getexif().get(ExifTags.Base.Orientation, 1))
    return np.atleast_3d(np.asarray(image if turn is None else image.transpose(turn)))


def _expanded(image: Image.Image) -> Image.Image:
    if image.mode in ("1", "L", "LA", "RGB", "RGBA") or image.mode.startswith(("I", "F")):
        return image
    return image.convert("RGBA" if image.has_transparency_data else "RGB")


def _from_cmyk(image: Image.Image, profile: bytes, name: str, notes: list[str]) -> Image.Image:
    from PIL import ImageCms

    try:
        rgb = ImageCms.profileToProfile(
            image, io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB"
        )
    except ImageCms.PyCMSError:
        rgb = None
    how = "through its profile" if rgb else "by the plain formula, for want of a usable profile"
    notes.append(f"{name} is CMYK and is converted to sRGB {how}. Errors are measured after that.")
    return rgb or image.convert("RGB")


def _wide_png(file: BinaryIO, image: Image.Image, layout: str) -> Array:
    again: Any = Image.open(file, formats=["PNG"])
    again.tile = [tile._replace(args=_LOW_BYTES[layout]) for tile in again.tile]
    low = _upright(again, image)
    if layout == "LA;16B":  # four bytes a pixel, all of them here
        return low.view(">u2")
    return np.left_shift(_upright(image, image), 8, dtype=np.uint16) | low


def _depth(samples: Array, name: str) -> int:
    if samples.dtype.itemsize == 1:
        return 1 if samples.dtype == bool else 8
    if samples.dtype.kind == "f" or samples.min() < 0 or samples.max() > 0xFFFF:
        raise InputError(
            f"{name} has floating-point, negative or 32-bit samples. "
            "Save it as a 16-bit image, or as a .npy matrix for `lowrank factor`."
        )
    return 16


def _split_alpha(samples: Array, key: Array | None, depth: int) -> tuple[Array, Array | None]:
    """Colour and alpha. Where a `key` is given, it is the one colour that is transparent."""
    samples = samples.astype(sample_type(depth), copy=False)
    if samples.shape[2] in (2, 4):
        return np.ascontiguousarray(samples[..., :-1]), samples[..., -1].copy()
    if key is None:
        return samples, None
    opaque = np.any(samples != (key > 0 if depth == 1 else key), axis=2)
    return samples, opaque * samples.dtype.type((1 << depth) - 1)
