"""The EXIF and XMP of an image file, made true of the upright picture."""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from PIL import Image
from PIL.ExifTags import IFD
from PIL.ExifTags import Base as Tag

from lowrank_cli.formats.binary.raster import GEO_TAGS
from lowrank_cli.formats.picture.samples import LARGEST_METADATA, Metadata

EXIF_PREFIX = b"Exif\0\0"
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>)\s*)[2-8]""")
_SHORT = 3  # a TIFF type
# Those of a TIFF's own tags that tell of the picture, and not of how it is stored.
_DESCRIPTIVE = (
    Tag.ImageDescription,
    Tag.Make,
    Tag.Model,
    Tag.Software,
    Tag.DateTime,
    Tag.Artist,
    Tag.Copyright,
)
_KEPT_TEXT = ("XML:com.adobe.xmp", "Raw profile type exif")


def read_metadata(image: Any, tiff_exif: bytes, orientation: int) -> Metadata:
    """Of a loaded image, whose samples are turned by `orientation`."""
    exif, others = tiff_exif or _as_bytes(image.info.get("exif")), _others(image)
    xmp = _as_bytes(image.info.get("xmp") or image.info.get("XML:com.adobe.xmp"))
    if not exif and (text := image.info.get("Raw profile type exif")):
        with suppress(ValueError):
            exif = bytes.fromhex("".join(text.split("\n")[3:]))
    xmp = _XMP_ORIENTATION.sub(rb"\g<1>1", xmp)
    if max(len(exif), len(xmp)) > LARGEST_METADATA:
        return Metadata(others=("oversized EXIF or XMP", *others))
    return Metadata(_upright(exif.removeprefix(EXIF_PREFIX), orientation), xmp, others)


def _as_bytes(value: object) -> bytes:
    """Pillow hands over whatever type the file declares."""
    if isinstance(value, tuple) and value:
        value = value[0]
    return value.encode() if isinstance(value, str) else value if isinstance(value, bytes) else b""


def exif_of_tiff(image: Any) -> bytes:
    """A TIFF has no block of EXIF, but tags among its own. Pillow reads them only while the file is open."""
    # Pillow raises many kinds, and damaged tags are no reason to refuse the picture.
    with suppress(Exception):
        exif = _descriptive(image.getexif())
        return exif.tobytes() if exif else b""
    return b""


def tiff_tags(metadata: Metadata) -> Image.Exif:
    tags = _loaded(_descriptive(_loaded(metadata.exif)).tobytes())  # Pillow writes only what it has read
    if metadata.xmp:
        tags[Tag.XMLPacket] = metadata.xmp
    return tags


def _loaded(exif: bytes) -> Image.Exif:
    tags = Image.Exif()
    tags.load(exif)
    return tags


def _descriptive(tags: Image.Exif) -> Image.Exif:
    exif = Image.Exif()
    exif.update({tag: tags[tag] for tag in _DESCRIPTIVE if tag in tags})
    for pointer in (IFD.Exif, IFD.GPSInfo):
        if directory := tags.get_ifd(pointer):
            exif[pointer] = {tag: value for tag, value in directory.items() if tag != IFD.Interop}
    return exif


def _others(image: Any) -> tuple[str, ...]:
    """The kinds of metadata that the image has besides."""
    text, segments = getattr(image, "text", {}), getattr(image, "applist", ())
    found = {
        "IPTC": 0x0404 in image.info.get("photoshop", ()) or Tag.IPTCNAA in getattr(image, "tag_v2", ()),
        "position on the map": any(tag in getattr(image, "tag_v2", ()) for tag in GEO_TAGS),
        "comment": image.info.get("comment"),
        "PNG text": any(key not in _KEPT_TEXT for key in text),
        "extended XMP": any(data.startswith(b"http://ns.adobe.com/xmp/extension/") for _, data in segments),
    }
    return tuple(name for name, present in found.items() if present)


def _upright(exif: bytes, orientation: int) -> bytes:
    """Changed in place, since a maker's notes point to fixed offsets."""
    block, order = bytearray(exif), "<" if exif.startswith(b"II") else ">"
    with suppress(struct.error):  # what cannot be parsed is kept as it is
        (start,) = struct.unpack_from(f"{order}I", block, 4)
        entries = dict(_entries(block, order, start))
        if at := entries.get(Tag.Orientation):
            struct.pack_into(f"{order}HIHH", block, at, _SHORT, 1, 1, 0)
        if orientation in range(2, 9):  # the thumbnail, which is in the next directory, would lie on its side
            struct.pack_into("I", block, start + 2 + 12 * struct.unpack_from(f"{order}H", block, start)[0], 0)
        if orientation in range(5, 9):
            _swap(block, entries.get(Tag.ImageWidth), entries.get(Tag.ImageLength))
            if at := entries.get(IFD.Exif):
                inner = dict(_entries(block, order, struct.unpack_from(f"{order}I", block, at + 6)[0]))
                _swap(block, inner.get(Tag.ExifImageWidth), inner.get(Tag.ExifImageHeight))
    return bytes(block)


def _entries(block: bytearray, order: str, start: int) -> Iterator[tuple[int, int]]:
    """A directory's tags, each with the offset of its ten bytes of type, count and value."""
    (count,) = struct.unpack_from(f"{order}H", block, start)
    for at in range(start + 2, min(start + 2 + 12 * count, len(block) - 11), 12):
        yield struct.unpack_from(f"{order}H", block, at)[0], at + 2


def _swap(block: bytearray, a: int | None, b: int | None) -> None:
    if a and b:
        block[a : a + 10], block[b : b + 10] = block[b : b + 10], block[a : a + 10]
