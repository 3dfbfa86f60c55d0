"""Pictures as image files, in the format that a suffix names."""

import io
import struct
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, PngImagePlugin

from lowrank_cli.errors import OutputError
from lowrank_cli.formats.picture.colour import changes_look, fitting_profile, framed, with_chunks
from lowrank_cli.formats.picture.metadata import EXIF_PREFIX, tiff_tags
from lowrank_cli.formats.picture.reader import read_picture
from lowrank_cli.formats.picture.samples import SUFFIXES, Metadata, Picture
from lowrank_cli.formats.picture.shared_state import lenient_pillow
from lowrank_cli.runtime.types import Array

_XMP_TEXT = b"XML:com.adobe.xmp\0\0\0\0\0"  # how the PNG chunk begins
_ALWAYS_COLOUR = ("WEBP", "AVIF")
_SETTINGS: dict[str, dict[str, Any]] = {
    "PNG": {"compress_type": zlib.Z_RLE},  # on photographs, as small as the default and several times as fast
    "TIFF": {"compression": "tiff_adobe_deflate"},
    "WEBP": {"lossless": True, "exact": True, "method": 1},
    "JPEG": {"quality": 95, "subsampling": "4:4:4"},
    "AVIF": {"quality": 95, "subsampling": "4:4:4"},
}


def render(picture: Picture, path: Path) -> tuple[bytes, Picture]:
    """The bytes of a file of this name, and the picture that they really hold.

    A format may blur the colours, which the caller reports. It may not lose depth or alpha.
    """
    kind = SUFFIXES[path.suffix.lower()]
    # Files of earlier releases may hold a profile that does not fit.
    if (profile := fitting_profile(picture.profile, picture.pixels.shape[2])) != picture.profile:
        picture = replace(picture, profile=profile)
    if kind in _ALWAYS_COLOUR:
        profile = fitting_profile(profile, 3)
    samples = picture.pixels if picture.alpha is None else np.dstack([picture.pixels, picture.alpha])
    if picture.depth == 16 and kind == "PNG":
        return with_chunks(_wide_png(samples, picture), picture.colour_chunks), picture
    if picture.depth == 16 and samples.shape[2] > 1:
        raise _cannot_hold(path, "16-bit colour or alpha")
    image = _image(samples, picture.depth)
    # EXIF and XMP may be too long for the format, or too damaged for its writer. The picture matters more.
    whole, none = picture.metadata, Metadata()
    for metadata in dict.fromkeys([whole, replace(whole, xmp=b""), replace(whole, exif=b""), none]):
        try:
            with lenient_pillow():
                settings = _SETTINGS.get(kind, {}) | _metadata_settings(metadata, kind)
                image.save(file := io.BytesIO(), kind, icc_profile=profile, **settings)
            break
        except Exception as error:  # Pillow's encoders raise many kinds
            if isinstance(error, MemoryError):
                raise
            if metadata == none:
                raise _cannot_hold(path, f"this picture ({error})") from error
    data = with_chunks(file.getvalue(), picture.colour_chunks if kind == "PNG" else {})
    if kind == "PNG" and metadata == whole:
        return data, picture
    return data, _checked(read_picture(io.BytesIO(data), str(path)), picture, path)


def _metadata_settings(metadata: Metadata, kind: str) -> dict[str, Any]:
    settings: dict[str, Any] = {"exif": EXIF_PREFIX + metadata.exif} if metadata.exif else {}
    if kind == "TIFF" and metadata.names:
        return {"tiffinfo": tiff_tags(metadata), "compression": None}  # libtiff's writer takes no EXIF
    if kind == "PNG" and metadata.xmp:
        settings["pnginfo"] = PngImagePlugin.PngInfo()
        settings["pnginfo"].add(b"iTXt", _XMP_TEXT + metadata.xmp)
    return settings | ({"xmp": metadata.xmp} if metadata.xmp else {})


def _image(samples: Array, depth: int) -> Image.Image:
    if samples.shape[2] == 1:
        return Image.fromarray(samples[..., 0] > 0 if depth == 1 else samples[..., 0])
    return Image.fromarray(samples * 255 if depth == 1 else samples)


def _checked(written: Picture, picture: Picture, path: Path) -> Picture:
    if written.depth < picture.depth:
        raise _cannot_hold(path, f"{picture.depth}-bit samples")
    if not written.has_alpha_of(picture):
        raise _cannot_hold(path, "the picture's transparency exactly")
    lost = ["colour profile"] if picture.profile and written.profile != picture.profile else []
    if not written.colour_chunks and changes_look(picture.colour_chunks, picture.profile):
        lost.append("gamma and colour space")
    lost += [name for name in picture.metadata.names if name not in written.metadata.names]
    if lost:
        return replace(
            written, warnings=[f"{path} cannot hold the {' or the '.join(lost)}. A .png keeps it."]
        )
    return written


def _cannot_hold(path: Path, what: str) -> OutputError:
    return OutputError(f"Cannot write {path}: a {path.suffix} file cannot hold {what}. Name a .png file.")


def _wide_png(samples: Array, picture: Picture) -> bytes:
    """Pillow writes 16 bits a sample for plain grey only."""
    (height, width, channels), profile, metadata = samples.shape, picture.profile, picture.metadata
    rows = samples.astype(">u2").reshape(height, -1).view(np.uint8)
    # Filter type 2: each byte less the one above it.
    filtered = np.insert(np.diff(rows, axis=0, prepend=np.zeros_like(rows[:1])), 0, 2, axis=1)
    colour_type = {1: 0, 2: 4, 3: 2, 4: 6}[channels]
    chunks = [b"IHDR" + struct.pack(">2I5B", width, height, 16, colour_type, 0, 0, 0)]
    chunks += [b"iCCP" + b"ICC profile\0\0" + zlib.compress(profile)] if profile else []
    chunks += [b"eXIf" + metadata.exif] if metadata.exif else []
    chunks += [b"iTXt" + _XMP_TEXT + metadata.xmp] if metadata.xmp else []
    chunks += [b"IDAT" + zlib.compress(filtered.tobytes(), 1), b"IEND"]
    return b"\x89PNG\r\n\x1a\n" + b"".join(map(framed, chunks))
