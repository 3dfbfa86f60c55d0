"""The tags of a raster that a slice has cut, so that each pixel and band still means what it did."""

import re
from collections.abc import Sequence

import numpy as np

from lowrank_cli.formats.binary.raster import GDAL_METADATA
from lowrank_cli.formats.datasets import tiff_tags as t
from lowrank_cli.formats.datasets.tiff_tags import Tag, Tags

_SCALE, _TIE_POINTS, _MATRIX, _KEYS, _POLYNOMIALS = 33550, 33922, 34264, 34735, 50844
_RASTER_TYPE, _PIXEL_IS_POINT = 1025, 2
_BAND_ITEM = re.compile(r'(<Item [^>]*?sample=")(\d+)("[^>]*?(?:/>|>[^<]*</Item>))')


def moved(tags: Tags, rows: Sequence[int], columns: Sequence[int]) -> Tags:
    """Given the start and the step of each. The middle of every pixel that is left stays in its place."""
    tags = dict(tags)
    start, step = np.array([columns[0], rows[0]]), np.array([columns[1] or 1, rows[1] or 1])
    keys = np.reshape(tags[_KEYS].value, (-1, 4)) if _KEYS in tags else ()
    is_point = any((key[0], key[3]) == (_RASTER_TYPE, _PIXEL_IS_POINT) for key in keys)
    shift = start if is_point else start + (1 - step) / 2  # an old position is shift + step × the new
    if _POLYNOMIALS in tags:  # these count from the middle of a pixel
        terms = np.array(tags[_POLYNOMIALS].value, float)
        terms[[3, 2]], terms[[8, 7]] = (terms[[3, 2]] - start) / step, terms[[8, 7]] / step
        tags[_POLYNOMIALS] = Tag(t.DOUBLE, terms)
    ties = np.array(tags[_TIE_POINTS].value, float).reshape(-1, 6) if _TIE_POINTS in tags else None
    if ties is not None and _SCALE in tags:
        scale, tie = np.array(tags[_SCALE].value, float), ties[0]
        tie[3:5] += (shift - tie[:2]) * scale[:2] * (1, -1)
        tie[:2], scale[:2] = 0, scale[:2] * step
        tags |= {_SCALE: Tag(t.DOUBLE, scale), _TIE_POINTS: Tag(t.DOUBLE, tie)}
        if (step < 0).any():  # GDAL takes a negative scale for a mistake
            matrix = np.diag([scale[0], -scale[1], 0, 1])
            matrix[:2, 3] = tie[3:5]
            del tags[_SCALE], tags[_TIE_POINTS]
            tags[_MATRIX] = Tag(t.DOUBLE, matrix.ravel())
    elif _MATRIX in tags:
        matrix = np.array(tags[_MATRIX].value, float).reshape(4, 4)
        matrix[:, 3] += matrix[:, :2] @ shift
        matrix[:, :2] *= step
        tags[_MATRIX] = Tag(t.DOUBLE, matrix.ravel())
    elif ties is not None:
        ties[:, :2] = (ties[:, :2] - shift) / step
        tags[_TIE_POINTS] = Tag(t.DOUBLE, ties.ravel())
    for code, stride in zip(t.RESOLUTION, abs(step), strict=False):
        if code in tags and stride > 1:
            pixels, length = map(int, tags[code].value)
            fits = length * stride < 2**32
            tags[code] = Tag(
                tags[code].type, [pixels, length * stride] if fits else [pixels // stride, length]
            )
    return tags


def with_bands(tags: Tags, bands: list[int]) -> Tags:
    """GDAL's descriptions, scales and the like of these bands alone, under their new numbers."""

    def renumbered(item: re.Match[str]) -> str:
        return f"{item[1]}{bands.index(int(item[2]))}{item[3]}" if int(item[2]) in bands else ""

    text = t.gdal_metadata(tags)
    return tags | {GDAL_METADATA: Tag(t.ASCII, _BAND_ITEM.sub(renumbered, text))} if text else tags
