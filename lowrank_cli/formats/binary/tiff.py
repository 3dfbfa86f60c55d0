"""TIFF files that are arrays and not pictures: stacks, bands, wide or signed samples, and grids with gaps."""

import io
import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import numpy as np

from lowrank_cli.errors import how_to_install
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

_GDAL_METADATA, GDAL_NODATA, _ORIENTATION, _DNG_VERSION = 42112, 42113, 274, 50706
# Newer versions of tifffile only warn of these, and fall back on the pages that they can find.
_DAMAGE = re.compile("or corrupted file|shaped series (failed|axes|shape|raised)|OME series raised")
_PALETTE = 3
_GREYS = (0, 1)  # of the tag for the photometric interpretation


def read_tiff(source: Source, context: ReadContext) -> Variable:
    """Without tifffile, Pillow reads what is a picture and refuses the rest."""
    source = source.with_random_access()
    if find_spec("tifffile"):
        import tifffile

        stream = io.BufferedReader(source)
        with (
            translate_errors(context, Exception),
            _refusing_damage(context),
            # Else the other files of an OME set would be looked for in the current folder.
            tifffile.TiffFile(
                stream, name=source.path.name if source.path else None, _multifile=False
            ) as file,
        ):
            parts = _choose(file.series, context)
            _warn_of_meaning(file, parts[0], context)
            if not _is_picture(parts):
                return _read_array(parts, context)
        stream.detach().seek(0)
    from lowrank_cli.formats.picture.reader import read_stacked  # Pillow is loaded only for pictures

    return read_stacked(source, context)


@contextmanager
def _refusing_damage(context: ReadContext) -> Iterator[None]:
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


def _choose(series: list[Any], context: ReadContext) -> list[Any]:
    """The series that make up the array. Pages that were written one by one are each a series."""
    series = [each for each in series if not each.keyframe.is_reduced] or series
    if len(series) == 1 or (context.key is None and len({(each.shape, each.dtype) for each in series}) == 1):
        return series
    name = choose_array({str(number): each.shape for number, each in enumerate(series, 1)}, context)
    return [series[int(name) - 1]]


def _warn_of_meaning(file: Any, series: Any, context: ReadContext) -> None:
    """Where the program that wrote the file would show other values than are read."""
    page, imagej = series.keyframe, file.imagej_metadata or {}
    packing = re.findall(r'role="(scale|offset)"[^>]*>([^<]*)', str(page.tags.valueof(_GDAL_METADATA)))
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
    if imagej and page.photometric == _PALETTE and _is_picture([series]):
        context.warn("The colours of ImageJ's lookup table were taken. For intensities, save it with Grays.")
    if file.is_ome and series.kind != "ome" and "FileName=" in file.ome_metadata:
        context.warn("The file is one of an OME set, and only its own planes were taken.")


def _is_picture(parts: list[Any]) -> bool:
    series, page = parts[0], parts[0].keyframe
    if _DNG_VERSION in page.parent.pages[0].tags or page.is_reduced:
        return True  # a camera's raw file, which the reader of pictures refuses by name
    alone = len(parts) == 1 and series.shape == page.shape and page.imagedepth == 1 and page.index == 0
    bands = page.photometric in _GREYS and page.samplesperpixel > 1 and page.extrasamples not in ((1,), (2,))
    samples = series.dtype.kind in "bu" and series.dtype.itemsize <= 2
    turned = page.tags.valueof(_ORIENTATION, 1) != 1 and series.dtype.kind in "iu"
    return bool(alone and not bands and (samples or turned) and GDAL_NODATA not in page.tags)


def _read_array(parts: list[Any], context: ReadContext) -> Variable:
    first, budget = parts[0], context.budget
    shape = first.shape if len(parts) == 1 else (len(parts), *first.shape)
    budget.require_shape(shape)
    _check_decodable(first.keyframe, context)
    if any(part.dataoffset is None and None in part.pages for part in parts):  # tifffile would give zeros
        raise context.error(
            "some of the planes that it describes are not in it, as when a recording is cut short or "
            "spans several files. Save the planes that are meant as one stack."
        )
    if first.keyframe.tags.valueof(_ORIENTATION, 1) != 1:
        context.warn("The values were taken as stored, and not turned as the file's orientation asks.")
    nodata = _nodata(first.keyframe)
    dtype = first.dtype if nodata is None else np.promote_types(first.dtype, np.float32)
    metadata = Metadata(fill_value=nodata, integer_type=first.dtype.name if dtype != first.dtype else None)
    if budget.fits_dense(shape, dtype):
        stored = first.asarray() if len(parts) == 1 else np.stack([part.asarray() for part in parts])
        values = _with_gaps(stored, nodata, dtype)
        return Variable(values, Format("TIFF", ".tif"), metadata, picture=_as_picture(values))
    budget.require_disk(math.prod(shape) * dtype.itemsize)
    spool = Spool(dtype, context)
    for stored in (piece for part in parts for piece in _pieces(part, context)):
        spool.append(_with_gaps(stored, nodata, dtype))
    return Variable(FlatRows(spool, shape, context), Format("TIFF", ".tif"), metadata, shape)


def _check_decodable(page: Any, context: ReadContext) -> None:
    import tifffile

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
        if series.keyframe.nbytes > CHUNK_BYTES:
            context.budget.require(3 * series.keyframe.nbytes, "Save it uncompressed, which can be streamed.")
        yield from (page.asarray() for page in series.pages)


def _nodata(page: Any) -> float | None:
    text = page.tags.valueof(GDAL_NODATA)
    return None if text is None else float(text.replace(",", "."))


def _with_gaps(stored: Array, nodata: float | None, dtype: np.dtype[Any]) -> Array:
    values = stored.astype(dtype, copy=False)
    if nodata is None:
        return values
    # The largest float is the usual mark, and is often declared with too few digits: -3.40282e+38.
    if abs(nodata) >= (extreme := 0.99999 * float(np.finfo(dtype).max)):
        values[values <= -extreme if nodata < 0 else values >= extreme] = np.nan
    else:
        values[values == dtype.type(nodata)] = np.nan
    return values


def _as_picture(values: Array) -> dict[str, Any] | None:
    """Signed or wide samples that 16 bits would hold can come back as a grey picture."""
    if values.ndim != 2 or values.dtype.kind not in "iu" or not 0 <= values.min() <= values.max() <= 0xFFFF:
        return None
    return Picture(values[..., None], 16).layout()
