"""A TIFF as GDAL sees it: where it lies, how its bands are stored, and all that marks its gaps."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.runtime.types import Array

GDAL_METADATA, GDAL_NODATA = 42112, 42113
# The pixel scale, tie points, transformation, keys with their numbers and texts, and rational polynomials.
GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
LERC = 34887
_ALPHAS = (1, 2)  # of the tag for extra samples: premultiplied, or not
_SINGLE = np.finfo(np.float32)


class Tag(NamedTuple):
    """As tifffile's writer takes it, in `extratags`."""

    code: int
    type: int
    length: int
    value: Any


@dataclass(frozen=True)
class Raster:
    """What a writer needs, besides the values and their gaps, to make the same file again."""

    georeferencing: tuple[Tag, ...]
    nodata: float | None  # None unless the samples' type can hold it
    masks: dict[int, Any]  # as `find_masks` gives them
    bands: int  # with any alpha. 1 where the file describes its own axes, which then stay as they are.
    interleaved: bool  # the bands of a pixel lie together
    alpha: int | None  # the band that is zero in the gaps

    @classmethod
    def of(cls, series: Any, masks: dict[int, Any], context: ReadContext) -> Self:
        page = series.keyframe
        tags = (page.tags[code] for code in GEO_TAGS if code in page.tags)
        georeferencing = tuple(Tag(tag.code, int(tag.dtype), tag.count, tag.value) for tag in tags)
        plain = series.kind in ("generic", "uniform") and series.shape == page.shape and page.imagedepth == 1
        bands = page.samplesperpixel if plain else 1
        extras = enumerate(page.extrasamples, bands - len(page.extrasamples)) if bands > 1 else ()
        alpha = next((band for band, kind in extras if kind in _ALPHAS), None)
        interleaved = bands > 1 and page.planarconfig == 1
        return cls(georeferencing, _nodata(page, context), masks, bands, interleaved, alpha)

    def is_masked(self, page: Any) -> bool:
        """Whether the page may have gaps besides those of the no-data value."""
        has_mask = bool(self.masks) or self.alpha is not None
        return has_mask or (page.compression == LERC and page.dtype.kind == "f")

    def absent_value(self, dtype: np.dtype[Any]) -> Any:
        """What a tile holds that a sparse file leaves out."""
        return 0 if self.nodata is None else math.nan if dtype.kind in "fc" else self.nodata

    def nodata_gaps(self, stored: Array) -> Array:
        """NaN need not be marked, as it is a gap already."""
        nodata, values = self.nodata, stored.real
        if nodata is None:
            return np.zeros(stored.shape, bool)
        if values.dtype.kind != "f" or not math.isfinite(nodata):
            return np.asarray(values == nodata)
        # The largest float is the usual mark, and is often declared with too few digits: -3.40282e+38.
        if abs(nodata) >= (extreme := 0.99999 * float(np.finfo(values.dtype).max)):
            return values <= -extreme if nodata < 0 else values >= extreme
        nodata = float(values.dtype.type(nodata))
        # Doubles may hold a mark that was once a single, so GDAL allows a few of a single's roundings.
        slack = abs(nodata) * (1e-5 if math.isclose(abs(nodata), _SINGLE.max, rel_tol=1e-5) else 4 * 2.0**-23)
        return (values >= np.float64(nodata - slack)) & (values <= np.float64(nodata + slack))

    def read_page(self, page: Any) -> tuple[Array, Array]:
        """The stored samples and their gaps, as plane × depth × row × column × interleaved band."""
        layout = page.keyframe
        stored = read_lerc(page) if layout.compression == LERC else page.asarray().reshape(layout.shaped)
        gaps = self.nodata_gaps(stored)
        if (mask := self.masks.get(page.index)) is not None:
            gaps |= mask.asarray().reshape(mask.shaped) == 0
        return stored, gaps

    def read_bands(self, page: Any, context: ReadContext) -> tuple[Array, Array]:
        """The same as band × row × column. An alpha that tells nothing but the gaps is not a band."""
        stored, gaps = (
            np.moveaxis(each[:, 0], 3, 0).reshape(self.bands, page.imagelength, page.imagewidth)
            for each in self.read_page(page)
        )
        if self.alpha is None:
            return stored, gaps
        alpha, others = stored[self.alpha], np.arange(self.bands) != self.alpha
        gaps[others] |= alpha == 0
        if np.all((alpha == 0) | (alpha == alpha.max())):
            context.note(f"Took band {self.alpha + 1}, the alpha, as the mask of the gaps.")
            return stored[others], gaps[others]
        # GDAL calls any fourth band of bytes alpha, though it is often infrared.
        context.warn(
            f"Band {self.alpha + 1} is marked as alpha, but has shades, so it was kept as data. "
            "Where it is zero, the other bands have gaps."
        )
        return stored, gaps


def find_masks(file: Any) -> dict[int, Any]:
    """The page of each image's mask, by the image's index. GDAL writes a mask after its image."""
    masks, image = {}, 0
    for page in (page.aspage() for page in file.pages if not page.is_virtual):
        if page.is_mask and not page.is_reduced:
            masks[image] = page
        elif not page.is_reduced:
            image = page.index
    return masks


def sidecar(path: Path | None, suffix: str) -> Path | None:
    """A file that GDAL keeps beside the raster."""
    paths = [Path(f"{path}{each}") for each in (suffix, suffix.upper())] if path else []
    return next(filter(Path.is_file, paths), None)


def _nodata(page: Any, context: ReadContext) -> float | None:
    if (text := page.tags.valueof(GDAL_NODATA)) is None:
        return None
    # Some writers follow the locale, and old ones on Windows have their own names for NaN and infinity.
    word = str(text).strip().replace(",", ".").lower().replace("1.#inf", "inf")
    try:
        nodata = math.nan if "1.#" in word else float(word)
    except ValueError:
        if word:
            context.warn(f"The no-data value {word[:40]!r} was not applied: it is not a number.")
        return None
    if page.dtype.kind in "fc":
        return nodata
    if not nodata.is_integer():
        return None
    whole = int(word) if word.lstrip("+-").isdecimal() else int(nodata)  # a double rounds 64-bit integers
    limits = np.iinfo(np.uint8 if page.dtype.kind == "b" else page.dtype)
    return whole if limits.min <= whole <= limits.max else None


def read_lerc(page: Any) -> Array:
    """tifffile drops LERC's masks, in which libtiff keeps the NaNs of floats and a binary alpha."""
    import imagecodecs

    layout = page.keyframe
    stored = np.full(layout.shaped, layout.nodata, layout.dtype)
    for data, index in page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts):
        if data is None:
            continue
        _, (plane, depth, top, left, _), (_, _, width, bands) = layout.decode(None, index)
        values, valid = imagecodecs.lerc_decode(data, masks=True)
        if valid is not None and valid.ndim == 3:  # bands whose gaps differ are coded one after the other
            values, valid = np.moveaxis(values, 0, 2), np.moveaxis(valid, 0, 2)
        values = values.reshape(len(values), width, -1).view(layout.dtype.newbyteorder(page.parent.byteorder))
        valid = np.ones_like(values[..., :1], bool) if valid is None else np.atleast_3d(valid)
        if values.shape[2] < bands:
            values = np.dstack([values, valid * np.uint8(255)])
        else:
            values = np.where(valid, values, math.nan if values.dtype.kind == "f" else layout.nodata)
        block = stored[plane, depth, top : top + len(values), left : left + width]
        if len(values) < min(layout.tilelength or layout.rowsperstrip, layout.imagelength - top):
            raise ValueError("a block has too few rows")
        block[:] = values[: len(block), : block.shape[1]]
    return stored
