"""A page's tags as they are stored, whether or not anything here knows their meaning."""

import re
import struct
from contextlib import suppress
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np

from lowrank_cli.formats.binary.raster import GDAL_METADATA
from lowrank_cli.formats.datasets.model import LOSS_ATTRIBUTES
from lowrank_cli.formats.metadata import Attributes

SUBFILE_TYPE, WIDTH, LENGTH, BITS, COMPRESSION, PHOTOMETRIC = 254, 256, 257, 258, 259, 262
DESCRIPTION, SAMPLES, ROWS_PER_STRIP, PLANAR, PREDICTOR, COLOUR_MAP = 270, 277, 278, 284, 317, 320
TILE_WIDTH, TILE_LENGTH, EXTRA_SAMPLES, SAMPLE_FORMAT, DEPTH, TILE_DEPTH = 322, 323, 338, 339, 32997, 32998
STRIP_PLACES, TILE_PLACES = (273, 279), (324, 325)  # the offsets, and the counts of bytes
RESOLUTION = (282, 283, 296)
ASCII, SHORT, LONG, DOUBLE, LONG8 = 2, 3, 4, 12, 16
# These lead to other places in the file.
POINTERS = {
    330: "SubIFDs, which usually hold overviews,",
    400: "global parameters",
    34665: "Exif tags",
    34853: "GPS tags",
    40965: "Exif tags",
}
_TYPES = dict(enumerate(("u1", "u1", "u2", "u4", "u4", "i1", "u1", "i2", "i4", "i4", "f4", "f8"), 1))
_TYPES |= {LONG8: "u8", 17: "i8"}
_RATIONALS = (5, 10)  # of two numbers each
_REPEAT = 1 << 16  # is added to a tag's code each time that it occurs again in a page
_FEW = 16


class Tag(NamedTuple):
    type: int
    value: Any  # text as Latin-1 without its last NUL, or numbers


Tags: TypeAlias = dict[int, Tag]


def stored_tags(page: Any) -> Tags:
    """All but those that hold places in the file."""
    file, tags = page.parent.filehandle, {}
    for tag in page.tags.values():
        if (kind := int(tag.dtype)) not in _TYPES or tag.code in (*STRIP_PLACES, *TILE_PLACES, *POINTERS):
            continue
        file.seek(tag.valueoffset)
        data, code = file.read(tag.valuebytecount), tag.code
        value: Any = np.frombuffer(data, page.parent.byteorder + _TYPES[kind])
        if kind == ASCII:
            value = data.removesuffix(b"\0").decode("latin-1")
        elif value.dtype.kind != "f" and value.size <= _FEW:
            value = value.tolist()
        while code in tags:
            code += _REPEAT
        tags[code] = Tag(kind, value)
    return tags


def code_of(key: int) -> int:
    return key % _REPEAT


def number(tags: Tags, code: int, default: int = 0) -> int:
    return int(tags[code].value[0]) if code in tags else default


def difference(before: Tags, after: Tags) -> list[list[Any]]:
    """The code, type and value of each tag that is new or changed, and only the code of one that is gone."""

    def is_same(code: int) -> bool:
        return code in before and _data(before[code], "<") == _data(after[code], "<")

    changed = [[code, *tag] for code, tag in after.items() if not is_same(code)]
    return changed + [[code] for code in before if code not in after]


def applied(before: Tags, changes: list[list[Any]]) -> Tags:
    tags = before | {code: Tag(*rest) for code, *rest in changes if rest}
    gone = {code for code, *rest in changes if not rest}
    return {code: tag for code, tag in tags.items() if code not in gone}


def _data(tag: Tag, order: str) -> bytes:
    if tag.type == ASCII:
        return bytes(tag.value.encode("latin-1") + b"\0")
    return np.asarray(tag.value, order + _TYPES[tag.type]).tobytes()


def write_directory(file: IO[bytes], tags: Tags, order: str, big: bool, is_last: bool) -> None:
    """Where the file stands, which must be an even place. The next directory follows this one's values."""
    count, word, width = ("Q", "Q", 8) if big else ("H", "I", 4)
    entries, values = [struct.pack(order + count, len(tags))], bytearray()
    start = file.tell() + len(entries[0]) + len(tags) * (4 + 2 * width) + width
    for code, tag in sorted(tags.items(), key=lambda item: (code_of(item[0]), item[0])):
        data = _data(tag, order)
        length = len(data) // np.dtype(_TYPES[tag.type]).itemsize // (1 + (tag.type in _RATIONALS))
        if len(data) > width:
            place = struct.pack(order + word, start + len(values))
            values += data + bytes(len(data) % 2)
            data = place
        entries.append(struct.pack(f"{order}HH{word}{width}s", code_of(code), tag.type, length, data))
    file.writelines([*entries, struct.pack(order + word, 0 if is_last else start + len(values)), values])


def take_errors(tags: Tags) -> Attributes:
    """Move lowrank's record of the error out of GDAL's metadata."""
    text, errors = gdal_metadata(tags), {}
    for name in LOSS_ATTRIBUTES:
        with suppress(ValueError):
            if found := re.search(f'<Item name="{name}">([^<]*)</Item>', text):
                errors[name], text = np.float64(found[1]), text.replace(found[0], "")
                tags[GDAL_METADATA] = Tag(ASCII, text)
    return errors


def with_errors(tags: Tags, errors: dict[str, str]) -> Tags:
    if not errors:
        return tags
    items = "".join(f'<Item name="{name}">{text}</Item>' for name, text in errors.items())
    start, end, rest = gdal_metadata(tags).rpartition("</GDALMetadata>")
    text = start + items + end + rest if end else f"<GDALMetadata>{items}</GDALMetadata>"
    return tags | {GDAL_METADATA: Tag(ASCII, text)}


def gdal_metadata(tags: Tags) -> str:
    return (
        str(tags[GDAL_METADATA].value) if GDAL_METADATA in tags and tags[GDAL_METADATA].type == ASCII else ""
    )
