"""Which TIFF files Pillow reads rightly. It opens many others too, and returns the wrong pixels."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any, BinaryIO

from PIL import UnidentifiedImageError
from PIL.ExifTags import Base as Tag

from lowrank_cli.errors import InputError, how_to_install
from lowrank_cli.formats.picture.shared_state import STANDARD_ERROR

AS_ARRAY = "With the 'tiff' extra, the commands for arrays read such a TIFF as it is."
AS_ARRAY += "" if find_spec("tifffile") else f" {how_to_install('tiff')}"
_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_SIGNED, _PLAIN_ALPHA = 2, 2
_IMAGE_DEPTH, _METAMORPH_PLANES = 32997, 33629
_STACK = re.compile(r'^ImageJ=.*^images=(?!1$)|"truncated": true', re.DOTALL | re.MULTILINE)


def check_layout(image: Any, file: BinaryIO, name: str) -> None:
    tags = image.tag_v2
    if is_preview(tags) or Tag.DNGVersion in tags or not all(map(is_preview, _children(tags, file))):
        raise InputError(
            f"{name} keeps its picture behind a preview or another image, as camera raw files do. "
            "Export the picture as PNG or as a plain TIFF."
        )
    if _is_stack(tags):
        raise InputError(f"{name} holds a stack of slices. Save each as an image of its own. {AS_ARRAY}")
    if oddity := _oddity(tags):
        raise _unread(name, oddity)


def is_preview(tags: Any) -> bool:
    return bool(tags.get(Tag.NewSubfileType, 0) & 1)


def is_left_negative(image: Any) -> bool:
    """Where zero means white, Pillow inverts the samples only up to 8 bits."""
    return bool(image.mode == "I;16" and image.tag_v2[Tag.PhotometricInterpretation] == _WHITE_IS_ZERO)


@contextmanager
def capture_errors(name: str, notes: list[str]) -> Iterator[None]:
    """libtiff prints its errors to descriptor 2, and after some of them it carries on with a guess."""
    with STANDARD_ERROR, tempfile.TemporaryFile() as log:
        standard_error = os.dup(2)
        try:
            os.dup2(log.fileno(), 2)
            yield
        except UnidentifiedImageError as error:
            raise _unread(name, "unusual bands or samples, or a damaged header") from error
        finally:
            os.dup2(standard_error, 2)
            os.close(standard_error)
        log.seek(0)
        if complaint := re.search(rb"\w+: ([ -~]+)\.\r?\n", log.read(1 << 20)):
            notes.append(f"{name} may be damaged ({complaint[1].decode()}). Look at it, or export it again.")


def _unread(name: str, oddity: str) -> InputError:
    return InputError(
        f"{name} is a TIFF with {oddity}, which lowrank does not read as a picture. "
        f"Save it as a grey or RGB PNG. {AS_ARRAY}"
    )


def _children(tags: Any, file: BinaryIO) -> Iterator[Any]:
    """The tags of the images that hang below this one, and that Pillow does not count as pages."""
    file.seek(0)
    header = file.read(16)
    for offset in _each(tags, Tag.SubIFDs):
        child = type(tags)(header if b"+" in header[2:4] else header[:8])  # + marks a BigTIFF
        file.seek(offset)
        child.load(file)
        yield child


def _is_stack(tags: Any) -> bool:
    """Whether more slices follow the one that the tags describe."""
    described = _STACK.search(str(tags.get(Tag.ImageDescription, "")))
    return bool(described) or tags.get(_IMAGE_DEPTH, 1) > 1 or _METAMORPH_PLANES in tags


def _oddity(tags: Any) -> str | None:
    colours, extras = tags.get(Tag.PhotometricInterpretation), _each(tags, Tag.ExtraSamples)
    bits, compressed = max(_each(tags, Tag.BitsPerSample), default=1), tags.get(Tag.Compression, 1) != 1
    if colours is None and bits > 1:
        return "no tag that says whether zero is black or white"
    if 0 in extras:
        return "extra bands that are neither colour nor alpha"
    if _SIGNED in _each(tags, Tag.SampleFormat) and (bits == 8 or (compressed and tags.prefix == b"MM")):
        return f"signed {bits}-bit samples"
    if colours == _YCBCR and not compressed and _each(tags, Tag.YCbCrSubSampling) != (1, 1):
        return "uncompressed, subsampled YCbCr"
    if tags.get(Tag.PlanarConfiguration) == 2 and not _are_plain_planes(tags, bits, compressed):
        return f"{bits}-bit samples in separate planes"
    return None


def _are_plain_planes(tags: Any, bits: int, compressed: bool) -> bool:
    bands = tags.get(Tag.SamplesPerPixel, 1)
    if bands == 1 and compressed:
        return True
    layout = tags.get(Tag.PhotometricInterpretation), bands, *_each(tags, Tag.ExtraSamples)
    known = (_GREY, 1), (_PALETTE, 1), (_RGB, 3), (_RGB, 4, _PLAIN_ALPHA), (_CMYK, 4)
    return bits == 8 and layout in known and tags.get(Tag.FillOrder, 1) == 1


def _each(tags: Any, tag: int) -> tuple[int, ...]:
    value = tags.get(tag, ())
    return value if isinstance(value, tuple) else (value,)
