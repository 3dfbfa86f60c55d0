"""Image files as people have them, read through Pillow into upright grey or RGB samples."""

import io
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from lowrank_cli.errors import InputError, LowrankError
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.picture import colour, tiff
from lowrank_cli.formats.picture.metadata import exif_of_tiff, read_metadata
from lowrank_cli.formats.picture.samples import MAX_PIXELS, Admit, Picture, sample_type
from lowrank_cli.formats.picture.shared_state import lenient_pillow
from lowrank_cli.formats.signatures import LRK_MAGIC, is_tiff
from lowrank_cli.formats.variable import Format, Variable
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher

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


def load_picture(source: Path, watcher: Watcher) -> tuple[Picture, int]:
    """The picture in a file or a pipe, and how many bytes that has."""
    piped = str(source) == "-"
    if piped or source.is_fifo():
        data = sys.stdin.buffer.read() if piped else source.read_bytes()
        picture, size = read_picture(io.BytesIO(data), "Standard input" if piped else str(source)), len(data)
    else:
        picture, size = read_picture(source, str(source)), source.stat().st_size
    for warning in picture.warnings:
        watcher.warn(warning)
    return picture, size


def read_stacked(source: Source, context: ReadContext) -> Variable:
    """An image file as the paper's matrix."""

    def admit(count: int, dtype: Any) -> None:
        context.budget.require(context.budget.dense_bytes(count, dtype), "Scale the image down.")

    picture = read_picture(io.BufferedReader(source.with_random_access()), context.name, admit)
    for warning in picture.warnings:
        context.warn(warning)
    matrix = picture.stacked()
    admit(matrix.size, matrix.dtype)  # the header does not show all 16-bit colour
    return Variable(matrix, Format("image", family="image"), picture=picture.layout(), image=picture)


def read_picture(source: Path | BinaryIO, name: str, admit: Admit | None = None) -> Picture:
    """`admit` is told the number and type of the colour samples before they are decoded, and may refuse."""
    with (
        _translate_errors(name),
        lenient_pillow(),
        source.open("rb") if isinstance(source, Path) else nullcontext(source) as file,
    ):
        return _read(file if file.seekable() else io.BytesIO(file.read()), name, admit)


@contextmanager
def _translate_errors(name: str) -> Iterator[None]:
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


def _read(file: BinaryIO, name: str, admit: Admit | None) -> Picture:
    head = file.read(4096)
    if head.startswith(LRK_MAGIC):
        raise InputError(f"{name} is already compressed. `lowrank reconstruct` makes an image of it.")
    notes: list[str] = []
    with tiff.capture_errors(name, notes) if is_tiff(head) else nullcontext():
        image: Any = Image.open(file, formats=_FORMATS)
        _check_size(image, name, admit)
        if image.format == "TIFF":
            tiff.check_layout(image, file, name)
        notes += _check_netpbm(image, file, name) if image.format == "PPM" else _check_pages(image, name)
        if _loses_bits(image, head):
            notes.append(
                f"{name} has more than 8 bits a sample and is read at 8. A 16-bit PNG keeps them all."
            )
        return _decode(image, file, name, notes)


def _decode(image: Any, file: BinaryIO, name: str, notes: list[str]) -> Picture:
    png_layout = image.tile[0].args if image.format == "PNG" else ""
    if image.mode == "LAB":
        notes.append(f"{name} is CIELAB and is converted to sRGB. Errors are measured after that.")
    tiff_exif = exif_of_tiff(image) if image.format == "TIFF" else b""
    image.load()
    key, profile = image.info.get("transparency"), image.info.get("icc_profile") or b""
    if image.mode == "CMYK":
        samples, profile = _upright(_from_cmyk(image, profile, name, notes), image), b""
    elif png_layout in _LOW_BYTES:
        samples = _wide_png(file, image, png_layout)
    elif image.format == "TIFF" and tiff.is_left_negative(image):
        samples = ~_upright(image, image)
    else:
        samples = _upright(_expanded(image), image)
    key = None if key is None or image.mode == "P" else np.multiply(key, _KEY_STRETCH.get(png_layout, 1))
    depth = _depth(samples, name)
    pixels, alpha = _split_alpha(samples, key, depth)
    fitting = colour.fitting_profile(profile, pixels.shape[2])
    if fitting != profile and image.mode != "LAB":
        notes.append(f"{name} has a colour profile for another kind of samples, which is dropped.")
    metadata = read_metadata(image, tiff_exif, _orientation(image))
    chunks = colour.read_chunks(file) if image.format == "PNG" else {}
    return Picture(pixels, depth, alpha, b"" if image.mode == "LAB" else fitting, notes, metadata, chunks)


def _check_size(image: Image.Image, name: str, admit: Admit | None) -> None:
    if image.width * image.height > MAX_PIXELS:
        raise InputError(
            f"{name} has {image.width} × {image.height} pixels, and the limit is {MAX_PIXELS:,}. "
            "Scale it down, or cut it into tiles."
        )
    if admit:
        channels = 1 if image.mode.startswith(("1", "I", "F")) or image.mode in ("L", "LA") else 3
        admit(image.width * image.height * channels, sample_type(16 if image.mode.startswith("I") else 8))


def _check_netpbm(image: Any, file: BinaryIO, name: str) -> list[str]:
    """Refuse a second image after the first, and announce samples that Pillow stretches."""
    decoder, _, start, arguments = image.tile[0]
    peak = 0xFFFF if image.mode == "I" else 255
    largest = arguments[-1] if isinstance(arguments, tuple) and image.mode != "F" else peak
    bits = 1 if image.mode == "1" else len(image.getbands()) * (16 if largest > 255 else 8)
    is_text = decoder == "ppm_plain"
    file.seek(start if is_text else start + image.height * -(-image.width * bits // 8))
    if re.search(rb"(?m)^[\d \t]*P[1-7]\s", file.read(-1 if is_text else 64)):
        raise InputError(f"{name} holds several images. Save each in a file of its own.")
    if largest >= peak:
        return []
    return [f"{name} has samples from 0 to {largest}, which are scaled to run from 0 to {peak}."]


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
        remedy = f" {tiff.AS_ARRAY}" if image.format == "TIFF" else ""
        raise InputError(f"{name} has {pages} pages or frames. Save each as an image of its own.{remedy}")
    return []


def _is_preview(image: Any, page: int) -> bool:
    image.seek(page)
    return tiff.is_preview(image.tag_v2)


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


def _orientation(image: Image.Image) -> Any:
    return image.getexif().get(ExifTags.Base.Orientation, 1)


def _upright(image: Image.Image, source: Image.Image) -> Array:
    """The samples of `image`, turned as the EXIF of `source` asks. Pillow has turned a TIFF already."""
    turn = _UPRIGHT.get(_orientation(source))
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
            f"Save it as a 16-bit image. {tiff.AS_ARRAY}"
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
