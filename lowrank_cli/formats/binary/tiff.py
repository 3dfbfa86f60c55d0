"""TIFF files that are arrays and not pictures: stacks, bands, wide or signed samples, and grids with gaps."""

import io
import itertools
import logging
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.errors import how_to_install
from lowrank_cli.formats.binary.raster import (
    GDAL_METADATA,
    GDAL_NODATA,
    GEO_TAGS,
    LERC,
    Raster,
    find_masks,
    sidecar,
)
from lowrank_cli.formats.budget import unfolded
from lowrank_cli.formats.choose import choose_array
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.rows import FlatRows
from lowrank_cli.formats.io.source import Source, translate_errors
from lowrank_cli.formats.io.spool import Spool
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.picture.samples import Picture
from lowrank_cli.formats.variable import Format, Variable
from lowrank_cli.runtime.chunks import CHUNK_BYTES
from lowrank_cli.runtime.types import Array

TIFF = Format("TIFF", ".tif")
_ORIENTATION, _DNG_VERSION = 274, 50706
# Newer versions of tifffile only warn of these, and fall back on the pages that they can find.
_DAMAGE = re.compile("or corrupted file|shaped series (failed|axes|shape|raised)|OME series raised")
_GREYS, _RGB, _PALETTE, _YCBCR = (0, 1), 2, 3, 6  # of the tag for the photometric interpretation


def read_tiff(source: Source, context: ReadContext) -> Variable:
    """Without tifffile, Pillow reads what is a picture and refuses the rest."""
    source = source.with_random_access()
    if find_spec("tifffile"):
        stream = io.BufferedReader(source)
        with translate_errors(context, Exception), refusing_damage(context), ExitStack() as files:
            file = files.enter_context(open_tiff(stream, source.path))
            parts = _choose(file, context)
            masks = find_masks(file) if parts[0].kind == "generic" else {}
            if not masks and (path := sidecar(source.path, ".msk")):
                masks = {0: files.enter_context(open_tiff(path, path)).pages[0]}
                context.note(f"Took the gaps from {path.name}.")
            raster = Raster.of(parts[0], masks, context)
            _warn_of_meaning(parts, raster, source.path, context)
            if not is_picture(parts, raster):
                return _read_array(parts, raster, context)
        stream.detach().seek(0)
    from lowrank_cli.formats.picture.reader import read_stacked  # Pillow is loaded only for pictures

    return read_stacked(source, context)


def open_tiff(stream: Any, path: Path | None) -> Any:
    import tifffile

    # Else the other files of an OME set would be looked for in the current folder.
    return tifffile.TiffFile(stream, name=path.name if path else None, _multifile=False)


@contextmanager
def refusing_damage(context: ReadContext) -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and goes on with those that it found."""

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or _DAMAGE.search(record.getMessage()):
            errors.append(record.getMessage().partition("> ")[2] or record.getMessage())
        return False

    errors: list[str] = []
    logging.getLogger("tifffile").addFilter(refuse)
    try:
        yield
    finally:
        logging.getLogger("tifffile").removeFilter(refuse)
    if errors:
        raise context.damaged(errors[0])


def images(file: Any) -> list[Any]:
    """The series that are neither overviews nor masks."""
    if file.is_shaped and _was_edited_by_gdal(file):
        file.is_shaped = False
    found = [each for each in file.series if not (each.keyframe.is_reduced or each.keyframe.is_mask)]
    return found or list(file.series)


def _choose(file: Any, context: ReadContext) -> list[Any]:
    """The series that make up the array. Pages that were written one by one are each a series."""
    series = images(file)
    if len(series) == 1 or (context.key is None and len({(each.shape, each.dtype) for each in series}) == 1):
        return series
    name = choose_array({str(number): each.shape for number, each in enumerate(series, 1)}, context)
    return [series[int(name) - 1]]


def _was_edited_by_gdal(file: Any) -> bool:
    """GDAL keeps tifffile's description of the shape, though it crops, adds masks or reorders bands."""
    first, *second = file.pages[:2]
    if second:
        page = second[0].aspage()
        return bool(page.is_mask or (page.is_reduced and not page.is_shaped))
    return any(code in first.tags for code in GEO_TAGS) and "truncated" not in first.description


def _warn_of_meaning(parts: list[Any], raster: Raster, path: Path | None, context: ReadContext) -> None:
    """Where the program that wrote the file would show other values than are read."""
    series, page, file = parts[0], parts[0].keyframe, parts[0].parent
    imagej, declared = file.imagej_metadata or {}, str(page.tags.valueof(GDAL_METADATA))
    if auxiliary := sidecar(path, ".aux.xml"):
        marks = re.findall(r"<NoDataValue[^>]*>([^<]*)", auxiliary.read_text("utf-8", "replace"))
        if any(float(mark) != raster.nodata and not math.isnan(float(mark)) for mark in marks):
            context.warn(
                f"The no-data value in {auxiliary.name} was not applied. "
                "To put it in the file: gdal_translate FILE out.tif"
            )
    if 'name="NODATA_VALUES"' in declared:
        context.warn(
            "The file's NODATA_VALUES were taken as data. "
            "To make a mask of them: gdal_translate -mask mask,1 FILE out.tif"
        )
    packing = re.findall(r'role="(scale|offset)"[^>]*>([^<]*)', declared)
    if any(float(number) != (role == "scale") for role, number in packing):
        context.warn(
            "The values were taken as stored, without the scale and offset that the file declares. "
            "To apply them: gdal_translate -unscale -ot Float32 FILE out.tif"
        )
    if "cf" in imagej:
        context.warn(
            "The values were taken as stored, without ImageJ's calibration, which is also how it marks "
            "signed values. To apply it, convert the image to 32-bit in ImageJ."
        )
    if imagej and page.photometric == _PALETTE and is_picture([series], raster):
        context.warn("The colours of ImageJ's lookup table were taken. For intensities, save it with Grays.")
    if file.is_ome and series.kind != "ome" and "FileName=" in file.ome_metadata:
        context.warn("The file is one of an OME set, and only its own planes were taken.")
    levels = [level.keyframe for level in series.levels[1:] if series.kind == "generic"]
    if not all(level.is_reduced or level.is_subifd for level in levels):
        context.warn("The file's smaller images were taken for overviews, and left out.")


def is_picture(parts: list[Any], raster: Raster) -> bool:
    series, page = parts[0], parts[0].keyframe
    if _DNG_VERSION in page.parent.pages[0].tags or page.is_reduced:
        return True  # a camera's raw file, which the reader of pictures refuses by name
    if len(parts) > 1 or series.shape != page.shape or page.imagedepth > 1 or page.index > 0:
        return False
    if GDAL_NODATA in page.tags or raster.masks or page.compression == LERC:
        return False
    count, kind, size = page.samplesperpixel, series.dtype.kind, series.dtype.itemsize
    if raster.georeferencing:  # a map is data, unless it is a plain photograph
        return page.photometric in (_RGB, _YCBCR) and count == 3 and series.dtype == np.uint8
    bands = 0 in page.extrasamples or (page.photometric in _GREYS and count > 1 + len(page.extrasamples[:1]))
    wide_planes = count > 1 and size > 1 and page.planarconfig == 2
    turned = page.tags.valueof(_ORIENTATION, 1) != 1 and kind in "iu"
    return bool(not bands and not wide_planes and ((kind in "bu" and size <= 2) or turned))


def _read_array(parts: list[Any], raster: Raster, context: ReadContext) -> Variable:
    first, page, budget = parts[0], parts[0].keyframe, context.budget
    shape = first.shape if len(parts) == 1 else (len(parts), *first.shape)
    budget.require_shape(shape)
    require_readable(parts, context)
    for part in parts:  # tifffile reads fewer spellings of no-data
        part.keyframe.nodata = raster.absent_value(first.dtype)
    if page.tags.valueof(_ORIENTATION, 1) != 1:
        context.warn("The values were taken as stored, and not turned as the file's orientation asks.")
    gaps = _Gaps(first.dtype, raster.nodata, raster.is_masked(page))
    held = budget.fits_dense(shape, gaps.dtype)
    # Bands come first, as GDAL has them, however they are stored.
    banded = len(parts) == 1 and raster.bands > 1
    shape = (raster.bands, page.imagelength, page.imagewidth) if banded else shape
    by_columns = False
    if gaps.masked or page.compression == LERC:
        require_page(page.size * (gaps.dtype.itemsize + 1), "Cut it into smaller rasters.", context)
        pieces: Iterable[tuple[Array, Array]]
        if banded:
            bands = raster.read_bands(page, context)
            pieces, shape = zip(*bands, strict=True), bands[0].shape[len(bands[0]) == 1 :]
        else:
            pieces = (raster.read_page(each) for part in parts for each in part.pages)
    else:
        stored = (piece for part in parts for piece in ([part.asarray()] if held else _pieces(part, context)))
        pieces = ((piece, raster.nodata_gaps(piece)) for piece in stored)
        by_columns = banded and raster.interleaved
    blocks = itertools.starmap(gaps.filled, pieces)
    if held:
        values = _joined(list(blocks))
        values = np.moveaxis(values, 2, 0).copy() if by_columns else values.reshape(shape)
        return Variable(values, TIFF, gaps.metadata(), picture=_as_picture(values))
    budget.require_disk(math.prod(shape) * gaps.dtype.itemsize)
    spool = Spool(gaps.dtype, context)
    for block in blocks:
        spool.append(block)
    rows = FlatRows(spool, unfolded(shape) if by_columns else shape, context, by_columns=by_columns)
    return Variable(rows, TIFF, gaps.metadata(), shape)


class _Gaps:
    """Puts NaN in the gaps, and finds a value that can stand in them when integers are written again."""

    def __init__(self, stored: np.dtype[Any], nodata: float | None, masked: bool) -> None:
        self.masked, self._stored = masked, stored
        self.dtype = np.promote_types(stored, np.float32) if masked or nodata is not None else stored
        self._fills: list[float] = [] if nodata is None else [nodata]
        self._searching = masked and nodata is None and stored.kind in "iu"
        if self._searching:
            ends: list[float] = [np.iinfo(stored).min, np.iinfo(stored).max]
            self._fills = ends if stored.kind == "i" else ends[::-1]

    def filled(self, stored: Array, gaps: Array) -> Array:
        if self._searching:
            self._fills = [fill for fill in self._fills if not np.any((stored == fill) & ~gaps)]
        values = stored.astype(self.dtype, copy=False)
        if gaps.any():
            values[gaps] = np.nan
        return values

    def metadata(self) -> Metadata:
        fill = next(iter(self._fills), None)
        integers = fill is not None and self._stored.kind in "iu"
        return Metadata(fill_value=fill, integer_type=self._stored.name if integers else None)


def _joined(blocks: list[Array]) -> Array:
    return blocks[0] if len(blocks) == 1 else np.stack(blocks)


def require_page(size: int, remedy: str, context: ReadContext) -> None:
    if size > CHUNK_BYTES:
        context.budget.require(3 * size, remedy)


def require_readable(parts: list[Any], context: ReadContext) -> None:
    import tifffile

    for part in parts:  # tifffile expects a lone strip to be there
        part.keyframe.is_contiguous &= all(part.keyframe.dataoffsets)
    if any(part.dataoffset is None and None in part.pages for part in parts):  # tifffile would give zeros
        raise context.error(
            "some of the planes that it describes are not in it, as when a recording is cut short or "
            "spans several files. Save the planes that are meant as one stack."
        )
    page = parts[0].keyframe
    if (
        page.compression not in tifffile.TIFF.DECOMPRESSORS
        or page.predictor not in tifffile.TIFF.UNPREDICTORS
    ):
        raise context.error(
            f"its compression, {getattr(page.compression, 'name', page.compression)}, cannot be decoded. "
            f"Save it uncompressed, or add imagecodecs. {how_to_install('tiff')}"
        )


def _pieces(series: Any, context: ReadContext) -> Iterator[Array]:
    """The values in their order, a little at a time."""
    if series.dataoffset is not None:
        file, step = series.parent.filehandle, context.budget.work_bytes // series.dtype.itemsize
        file.seek(series.dataoffset)
        for start in range(0, series.size, step):
            yield file.read_array(
                series.dtype.newbyteorder(series.parent.byteorder), min(step, series.size - start)
            )
    else:
        require_page(series.keyframe.nbytes, "Save it uncompressed, which can be streamed.", context)
        yield from (page.asarray() for page in series.pages)


def _as_picture(values: Array) -> dict[str, Any] | None:
    """Signed or wide samples that 16 bits would hold can come back as a grey picture."""
    if values.ndim != 2 or values.dtype.kind not in "iu" or not 0 <= values.min() <= values.max() <= 0xFFFF:
        return None
    return Picture(values[..., None], 16).layout()
