"""A TIFF written from each page's tags and samples, with the codecs that tifffile knows.

tifffile's own writer adds tags, such as a resolution, which GDAL would then show as the raster's.
"""

import itertools
import struct
from collections.abc import Iterable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from lowrank_cli.formats.binary.raster import LERC
from lowrank_cli.formats.datasets import tiff_tags as t
from lowrank_cli.formats.datasets.tiff_tags import Tag, Tags, number
from lowrank_cli.runtime.chunks import CHUNK_BYTES, slices_of
from lowrank_cli.runtime.scratch import release
from lowrank_cli.runtime.types import Array

_NONE, _DEFLATE, _PACKBITS = 1, 8, 32773
_LOSSLESS = (_NONE, 5, _DEFLATE, _PACKBITS, 32946, 34925, 50000, LERC)  # 5 is LZW, then LZMA and Zstandard
_JPEGS, _RGB, _YCBCR = (6, 7, 33007, 34892), 2, 6
_JPEG_TAGS, _YCBCR_TAGS = (347, *range(512, 522)), range(529, 533)
_FILL_ORDER, _LERC_PARAMETERS = 266, 50674
_FORMATS = {"b": 1, "u": 1, "i": 2, "f": 3, "c": 6}
_CLASSIC_BYTES = 2**32 - 2**27  # leaves room for the directories


class Page(NamedTuple):
    tags: Tags
    samples: list[Array]  # each is depth × row × column. If they are larger than the page, it is an overview.
    listed: bool = True  # ImageJ and tifffile may give only a stack's first page a directory


def writable(tags: Tags, dtype: np.dtype[Any], order: str) -> Tags:
    """The tags under which any values of this type are stored exactly."""
    import tifffile

    tags = {code: tag for code, tag in tags.items() if code != _FILL_ORDER}
    compression, count = number(tags, t.COMPRESSION, _NONE), number(tags, t.SAMPLES, 1)
    bits = set(tags[t.BITS].value) if t.BITS in tags else {1}
    is_packed = dtype.kind in "bu" and len(bits) == 1 and max(bits) < 16
    if not is_packed and (bits != {8 * dtype.itemsize} or number(tags, t.SAMPLE_FORMAT, 1) == 5):
        tags[t.BITS] = Tag(t.SHORT, [8 * dtype.itemsize] * count)
        tags[t.SAMPLE_FORMAT] = Tag(t.SHORT, [_FORMATS[dtype.kind]] * count)
    known = compression in _LOSSLESS and compression in tifffile.TIFF.COMPRESSORS
    if not known or (compression == LERC and order != "<"):
        tags = {code: tag for code, tag in tags.items() if code not in (*_JPEG_TAGS, _LERC_PARAMETERS)}
        tags[t.COMPRESSION] = Tag(t.SHORT, [_DEFLATE])
        if compression in _JPEGS and number(tags, t.PHOTOMETRIC) == _YCBCR:  # it was decoded to RGB
            tags = {code: tag for code, tag in tags.items() if code not in _YCBCR_TAGS}
            tags[t.PHOTOMETRIC] = Tag(t.SHORT, [_RGB])
    predicts = known and compression not in (_NONE, _PACKBITS, LERC) and dtype.kind in "iuf"
    if number(tags, t.PREDICTOR, 1) not in ((1, 2, 3) if predicts else (1,)):
        del tags[t.PREDICTOR]
    return tags


def write_pages(file: IO[bytes], pages: Iterable[Page], order: str, big: bool) -> None:
    """The values come first and without a break, which is how ImageJ reads a stack."""
    file.write(bytes(16))
    written = []
    for page in pages:
        starts, tags = [], page.tags
        for parts in _segments(page, order):
            starts.append(file.tell())
            file.writelines(parts)
        if page.listed:
            written.append((tags, np.array(starts), np.diff([*starts, file.tell()])))
    big = big or file.tell() > _CLASSIC_BYTES
    file.write(bytes(file.tell() % 2))
    first = file.tell()
    for index, (tags, *places) in enumerate(written, 1):
        codes = t.TILE_PLACES if t.TILE_WIDTH in tags else t.STRIP_PLACES
        tags = tags | {
            code: Tag(t.LONG8 if big else t.LONG, each) for code, each in zip(codes, places, strict=True)
        }
        t.write_directory(file, tags, order, big, index == len(written))
    file.seek(0)
    file.write(b"II" if order == "<" else b"MM")
    file.write(struct.pack(f"{order}HHHQ", 43, 8, 0, first) if big else struct.pack(f"{order}HI", 42, first))
    file.seek(0, 2)


def _segments(page: Page, order: str) -> Iterator[Iterable[bytes]]:
    """The bytes of each strip or tile."""
    tags, (depth, height, width) = page.tags, page.samples[0].shape
    shape = (depth, number(tags, t.LENGTH), number(tags, t.WIDTH))
    if shape[1] > height or shape[2] > width:
        raise ValueError("a page is larger than its values")
    # An overview takes the value under the middle of each of its pixels.
    ys, xs = ((2 * np.arange(n) + 1) * full // (2 * n) for n, full in ((shape[1], height), (shape[2], width)))
    is_tiled = t.TILE_WIDTH in tags
    sides = (1, number(tags, t.ROWS_PER_STRIP) or shape[1], shape[2])
    if is_tiled:
        sides = (number(tags, t.TILE_DEPTH, 1), number(tags, t.TILE_LENGTH), number(tags, t.TILE_WIDTH))

    def block(samples: list[Array], z: slice, y: slice, x: slice) -> Array:
        box = (z, y, x) if shape[1:] == (height, width) else (z, ys[y, None], xs[x])
        values = np.stack([each[box] for each in samples], axis=-1)
        if x.stop == shape[2]:
            for each in samples:
                release(each)
        if is_tiled and values.shape[:3] != sides:
            values = np.pad(
                values, [*((0, side - n) for side, n in zip(sides, values.shape, strict=False)), (0, 0)]
            )
        return values.reshape(-1, *values.shape[2:])

    for samples in ([each] for each in page.samples) if number(tags, t.PLANAR) == 2 else [page.samples]:
        step = max(1, CHUNK_BYTES // (shape[2] * len(samples) * samples[0].itemsize))
        for z, y, x in itertools.product(*map(slices_of, shape, sides)):
            if is_tiled or number(tags, t.COMPRESSION, _NONE) != _NONE:
                yield [_encoded(block(samples, z, y, x), tags, order)]
            else:  # one strip may be the whole page
                rows = (slice(top, min(top + step, y.stop)) for top in range(y.start, y.stop, step))
                yield (_encoded(block(samples, z, each, x), tags, order) for each in rows)


def _encoded(values: Array, tags: Tags, order: str) -> bytes:
    """Of a fresh array of row × column × sample."""
    import tifffile

    compression, predictor = number(tags, t.COMPRESSION, _NONE), number(tags, t.PREDICTOR, 1)
    if compression == LERC:
        return _lerc(values, tags)
    if predictor == 2:  # differences of the bits, also for floats
        values = values.view(f"u{values.itemsize}")
        values[:, 1:] = np.diff(values, axis=1)
    if predictor == 3:  # which has a byte order of its own
        values = tifffile.TIFF.PREDICTORS[predictor](values, axis=-2)
    elif (bits := number(tags, t.BITS, 1)) != 8 * values.itemsize:
        values = _packed(values.reshape(len(values), -1), bits)
    else:
        values = values.astype(f"{order}{values.dtype.char}", copy=False)
    rows = values.reshape(len(values), -1).view(np.uint8)
    return bytes(tifffile.TIFF.COMPRESSORS[compression](rows))


def _packed(rows: Array, bits: int) -> Array:
    """A value that the codec has moved past the largest one only comes nearer to what it was."""
    if bits == 1:
        return np.packbits(rows, axis=1)
    wide = np.minimum(rows, 2**bits - 1).astype(">u2")[..., None].view(np.uint8)
    return np.packbits(np.unpackbits(wide, axis=2)[..., -bits:].reshape(len(rows), -1), axis=1)


def _lerc(values: Array, tags: Tags) -> bytes:
    """Without loss, and with NaN in LERC's masks, as libtiff has it."""
    import imagecodecs

    version, method = tags[_LERC_PARAMETERS].value[:2] if _LERC_PARAMETERS in tags else (4, 0)
    options: dict[str, Any] = {"version": version, "compression": (None, "deflate", "zstd")[method]}
    valid = ~np.isnan(values)
    values[~valid] = 0
    if (valid != valid[..., :1]).any():  # bands whose gaps differ are coded one after the other
        values, masks = (np.moveaxis(each, 2, 0).copy() for each in (values, valid))
    else:
        masks = valid[..., 0].copy()
    return bytes(imagecodecs.lerc_encode(values, 0.0, masks=masks, planar=masks.ndim == 3, **options))


def sample_tags(dtype: np.dtype[Any], count: int) -> Tags:
    """For so many bands with no colours of their own."""
    extra = {t.EXTRA_SAMPLES: Tag(t.SHORT, [0] * (count - 1))} if count > 1 else {}
    return extra | {
        t.PHOTOMETRIC: Tag(t.SHORT, [1]),
        t.SAMPLES: Tag(t.SHORT, [count]),
        t.BITS: Tag(t.SHORT, [1 if dtype.kind == "b" else 8 * dtype.itemsize] * count),
        t.SAMPLE_FORMAT: Tag(t.SHORT, [_FORMATS[dtype.kind]] * count),
    }
