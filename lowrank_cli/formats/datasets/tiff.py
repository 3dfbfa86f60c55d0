"""A TIFF that is data and not a photograph: its images, masks and alpha, and the tags of every page."""

import io
import math
import re
from contextlib import ExitStack, suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.formats.binary import tiff
from lowrank_cli.formats.binary.raster import (
    GDAL_METADATA,
    GEO_TAGS,
    LERC,
    Raster,
    find_masks,
    read_lerc,
    sidecar,
)
from lowrank_cli.formats.choose import listing
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.datasets import tiff_tags as t
from lowrank_cli.formats.datasets.model import LONE, DataSet
from lowrank_cli.formats.datasets.tiff_pages import writable
from lowrank_cli.formats.datasets.tiff_tags import Tag, Tags
from lowrank_cli.formats.datasets.tiff_writer import ALPHA, Room, write
from lowrank_cli.formats.io.rows import Box
from lowrank_cli.formats.io.source import Source, translate_errors
from lowrank_cli.formats.metadata import Attributes, Metadata
from lowrank_cli.formats.variable import LazyArray, Variable
from lowrank_cli.runtime.chunks import CHUNK_BYTES, row_chunks
from lowrank_cli.runtime.scratch import release
from lowrank_cli.runtime.types import Array

__all__ = ["read", "write"]
# The kinds of series whose arrangement is told by tags that can be moved to another file.
_PORTABLE = ("generic", "uniform", "shaped", "imagej", "ome")
_MASK = 4  # as a subfile's type, and as a photometric interpretation
_MOST_MARKS = 16


class _Held(LazyArray):
    """Values that may be mapped from a temporary file."""

    def __init__(self, values: Array) -> None:
        self._values, self.shape, self.dtype = values, values.shape, values.dtype

    def read(self, box: Box) -> Array:
        part = self._values[box]
        _copy(part, values := np.empty(part.shape, part.dtype))
        return values


def read(source: Source, context: ReadContext) -> DataSet | Variable:
    source = source.with_random_access()
    if find_spec("tifffile"):
        stream = io.BufferedReader(source)
        with translate_errors(context, Exception), tiff.refusing_damage(context), ExitStack() as files:
            file = files.enter_context(tiff.open_tiff(stream, source.path))
            series = tiff.images(file)
            is_one = len({(each.shape, each.dtype) for each in series}) == 1
            images = {str(number): [each] for number, each in enumerate(series, 1)}
            if is_one and (len(series) == 1 or context.key not in images):
                images = {LONE: series}
            masks = find_masks(file) if series[0].kind == "generic" else {}
            if not masks and (path := sidecar(source.path, ".msk")):
                masks = {series[0].keyframe.index: files.enter_context(tiff.open_tiff(path, path)).pages[0]}
                context.note(f"Took the gaps from {path.name}.")
            asked = images.get(LONE) or images.get(context.key or "")
            raster = Raster.of((asked or series)[0], masks, context)
            if not asked or raster.georeferencing or not tiff.is_picture(asked, raster):
                _warn_of_sidecars(source.path, context)
                return _Reader(file, masks, context).data_set(images)
        stream.detach().seek(0)
    return tiff.read_tiff(source, context)


class _Reader:
    def __init__(self, file: Any, masks: dict[int, Any], context: ReadContext) -> None:
        self._file, self._masks, self._context, self._room = file, masks, context, Room(context.budget)
        self._variables: dict[str, Variable] = {}
        # By its place in the file: a page, its tags, its variable, and its number among the variable's pages.
        self._pages: dict[float, tuple[Any, Tags, str, int]] = {}
        self._truncated: dict[float, int] = {}  # how many planes follow one directory

    def data_set(self, images: dict[str, list[Any]]) -> DataSet:
        file, context = self._file, self._context
        for name, parts in images.items():
            self._add_image(name, parts)
        storage = {"order": file.byteorder, "big": file.is_bigtiff}
        kinds = {part.kind for parts in images.values() for part in parts}
        storage["described"] = not kinds.isdisjoint(("imagej", "ome"))
        if kinds.issubset(_PORTABLE):
            self._add_overviews()
            storage["shapes"] = {name: each.shape for name, each in self._variables.items()}
        else:
            context.warn(
                f"The tags of this kind of TIFF ({listing(sorted(kinds))}) are not kept, only its planes."
            )
        storage["pages"] = self._runs()
        storage["map"] = any(code in tags for _, tags, *_ in self._pages.values() for code in GEO_TAGS)
        return DataSet(
            "tiff", tiff.TIFF, self._variables, storage={key: each for key, each in storage.items() if each}
        )

    def _add_image(self, name: str, parts: list[Any]) -> None:
        first, page, context = parts[0], parts[0].keyframe, self._context
        raster = Raster.of(first, self._masks, context)
        context.budget.require_shape(first.shape)
        tiff.require_readable(parts, context)
        shape = first.shape if len(parts) == 1 else (len(parts), *first.shape)
        is_raster = len(parts) == 1 and first.shape == page.shape and (raster.bands > 1 or len(shape) == 2)
        shape = (raster.bands, page.imagelength, page.imagewidth) if is_raster and raster.bands > 1 else shape
        values = self._room.array(shape, first.dtype)
        stored = (
            np.moveaxis(values, 0, 2)[None]
            if is_raster and raster.interleaved
            else values.reshape(len(parts), -1)
        )
        count = 0
        for part, target in zip(parts, stored, strict=True):
            _read_series(part, target, raster.nodata or 0, context)
            planes = max(1, part.size // part.keyframe.size)
            for index, each in enumerate(part.pages if part.kind in _PORTABLE else [part.keyframe]):
                self._add_page(each.index, each.aspage(), name, count + index)
            if len(part.pages) < planes:
                self._truncated[part.keyframe.index] = planes
            count += planes
        tags = self._pages[min(each.index for each in first.pages if each.index in self._pages)][1]
        attributes = _gap_marks(values, raster, tags) | t.take_errors(tags)
        storage = {"bands": raster.bands} if is_raster else {}
        storage |= (
            {"described": True} if is_raster and (page.is_shaped or page.is_imagej or page.is_ome) else {}
        )
        exact = t.COLOUR_MAP in tags and not page.is_imagej  # in ImageJ it only colours intensities
        metadata = Metadata(attributes=attributes, exact=exact, storage=storage)
        self._add(name, values, metadata)
        if is_raster and raster.alpha is not None and name == LONE:
            self._split_alpha(values, raster.alpha)
        for each in (each for part in parts for each in part.pages if each.index in self._masks):
            self._add_mask(self._masks[each.index], each.index, name if is_raster else None)

    def _split_alpha(self, bands: Array, place: int) -> None:
        """As with one variable, an alpha that has shades also stays among the bands: it is often infrared."""
        alpha, metadata = self._room.array(bands.shape[1:], bands.dtype), self._variables[LONE].metadata
        _copy(bands[place], alpha)
        opaque = max(alpha[rows].max() for rows in row_chunks(alpha))
        shaded = any(((alpha[rows] != 0) & (alpha[rows] != opaque)).any() for rows in row_chunks(alpha))
        if not shaded:
            for band in range(place, len(bands) - 1):
                _copy(bands[band + 1], bands[band])
            bands = bands[0] if len(bands) == 2 else bands[:-1]
        storage = metadata.storage | {"alpha": place, "shaded": shaded}
        self._add(LONE, bands, replace(metadata, masked_by=ALPHA, storage=storage))
        self._add(
            ALPHA,
            alpha[None] if bands.ndim == 3 else alpha,
            Metadata(exact=True, storage={"companion": True}),
        )

    def _add_mask(self, page: Any, image_index: int, image: str | None) -> None:
        name = "mask" if image == LONE else f"mask_{image_index + 1}"
        size, count = (page.imagelength, page.imagewidth), page.samplesperpixel
        values = self._room.array((count, *size), page.dtype)
        _read_page(page, np.moveaxis(values, 0, 2) if page.planarconfig == 1 else values, self._context)
        masked = self._variables.get(image or "")
        values = values[0] if count == 1 and not (masked and len(masked.shape) == 3) else values
        self._add(name, values, Metadata(exact=True, storage={"companion": True, "bands": count}))
        if (
            image
            and masked
            and all(n in (1, side) for n, side in zip(values.shape, masked.shape, strict=False))
        ):
            self._variables[image] = replace(masked, metadata=replace(masked.metadata, masked_by=name))
        tags = self._add_page(page.index if page.parent is self._file else image_index + 0.5, page, name, 0)
        if page.parent is not self._file:  # it becomes a page of the copy
            tags |= {t.SUBFILE_TYPE: Tag(t.LONG, [_MASK]), t.PHOTOMETRIC: Tag(t.SHORT, [_MASK])}
            tags.pop(GDAL_METADATA, None)

    def _add_overviews(self) -> None:
        """They are made again from the values, and so cost nothing."""
        fulls = {page.is_mask: (page, name) for page, _, name, _ in self._pages.values()}
        is_single, made, lost = len(fulls) == len(self._pages), 0, 0
        for index in (index for index in range(len(self._file.pages)) if index not in self._pages):
            page = self._file.pages[index].aspage()
            full, name = fulls.get(page.is_mask, (None, ""))
            fits = full and all(side <= most for side, most in zip(page.shaped, full.shaped, strict=True))
            if is_single and full and fits and index > full.index and _samples(page) == _samples(full):
                self._add_page(index, page, name, 0)
                made += 1
            else:
                lost += 1
        if made:
            self._context.warn(
                "The overviews will be made again by nearest neighbour. gdaladdo has other methods."
            )
        if lost:
            self._context.warn(f"The file's {lost} overviews or thumbnails are left out.")
        self._file.filehandle.seek(0)
        if b"LAYOUT=IFDS_BEFORE_DATA" in self._file.filehandle.read(256):
            self._context.warn(
                "The copy will not be laid out for the cloud. For that: gdal_translate -of COG"
            )

    def _add(self, name: str, values: Array, metadata: Metadata) -> None:
        self._variables[name] = Variable(_Held(values), tiff.TIFF, metadata, context=self._context)

    def _add_page(self, place: float, page: Any, name: str, number: int) -> Tags:
        self._pages[place] = page, (tags := t.stored_tags(page)), name, number
        for code in t.POINTERS.keys() & page.tags.keys():
            self._context.warn(f"The file's {t.POINTERS[code]} are left out.")
        if t.number(writable(tags, page.dtype, self._file.byteorder), t.COMPRESSION, 1) != page.compression:
            method = getattr(page.compression, "name", page.compression)
            self._context.warn(f"The copy will have Deflate in place of {method}, so as to add no error.")
        return tags

    def _runs(self) -> list[dict[str, Any]]:
        """Pages that follow each other with the same tags, each run with what its tags change."""
        runs: list[dict[str, Any]] = []
        before: Tags = {}
        for place, (_, tags, name, number) in sorted(self._pages.items()):
            changes, before, last = t.difference(before, tags), tags, runs[-1] if runs else {}
            if place in self._truncated:
                runs.append({"of": name, "first": number, "count": self._truncated[place], "truncated": True})
            elif (
                changes
                or "truncated" in last
                or (last["of"], last["first"] + last["count"]) != (name, number)
            ):
                runs.append({"of": name, "first": number, "count": 1})
            else:
                last["count"] += 1
                continue
            runs[-1]["tags"] = changes
        return runs


def _samples(page: Any) -> tuple[Any, ...]:
    return page.samplesperpixel, page.dtype, page.imagedepth


def _read_series(series: Any, target: Array, absent: Any, context: ReadContext) -> None:
    """`target` is flat, or is a view of bands as row × column × band."""
    layout = series.keyframe
    layout.nodata = absent  # tifffile reads fewer spellings of no-data
    if series.kind not in _PORTABLE and (series.dataoffset is None or series.transform):
        tiff.require_page(series.nbytes, "Save it as a plain TIFF, which can be streamed.", context)
        target[...] = series.asarray().reshape(target.shape)
    elif series.dataoffset is not None:
        file = series.parent.filehandle
        file.seek(series.dataoffset)
        for rows in row_chunks(target):
            stored = file.read_array(series.dtype.newbyteorder(series.parent.byteorder), target[rows].size)
            target[rows] = stored.reshape(target[rows].shape)
    else:
        planes = [target] if target.ndim > 1 else target.reshape(-1, layout.size)
        for page, plane in zip(series.pages, planes, strict=True):
            _read_page(page, plane, context)


def _read_page(page: Any, target: Array, context: ReadContext) -> None:
    layout = page.keyframe
    stored = target.reshape(layout.shaped)  # a view, since it only splits the axes or adds some of length 1
    remedy = "Save it in tiles with Deflate, which can be streamed."
    if layout.compression == LERC:
        tiff.require_page(layout.nbytes, remedy, context)
        stored[...] = read_lerc(page)
        return
    tiff.require_page(math.prod(layout.chunks) * stored.itemsize, remedy, context)
    for values, (plane, z, y, x, _), (depth, height, width, _) in page.segments(
        maxworkers=1, buffersize=context.budget.work_bytes
    ):
        block = stored[plane, z : z + depth, y : y + height, x : x + width]
        block[...] = layout.nodata if values is None else values[tuple(map(slice, block.shape))]
        if x + width >= layout.imagewidth:
            release(stored)


def _copy(source: Array, target: Array) -> None:
    """Without leaving a whole band of a mapped array in memory."""
    if source.ndim > 2 and source[:1].nbytes > CHUNK_BYTES:
        for pair in zip(source, target, strict=True):
            _copy(*pair)
        return
    for rows in row_chunks(source, target):
        target[rows] = source[rows]


def _gap_marks(values: Array, raster: Raster, tags: Tags) -> Attributes:
    """GDAL takes floats near the declared one for gaps too, so it is the values that tell which they are."""
    marks: list[Any] = []
    flat = values.reshape(-1)
    for rows in row_chunks(flat) if raster.nodata is not None and values.dtype.kind == "f" else ():
        marks = list(np.union1d(flat[rows][raster.nodata_gaps(flat[rows])], marks)[:_MOST_MARKS])
    marks = marks or ([] if raster.nodata is None else [raster.nodata])
    attributes: Attributes = {}
    with np.errstate(over="ignore"):
        attributes |= {"_FillValue": values.dtype.type(marks.pop(0))} if marks else {}
    with suppress(ValueError, OverflowError), np.errstate(over="ignore"):
        by_band = re.search(r'name="NODATA_VALUES"[^>]*>([^<]*)', t.gdal_metadata(tags))
        marks += map(float, by_band[1].split() if by_band else ())
        attributes |= {"missing_value": np.unique(np.array(marks, values.dtype))} if marks else {}
    return attributes


def _warn_of_sidecars(path: Path | None, context: ReadContext) -> None:
    found = [sidecar(path, suffix) for suffix in (".aux.xml", ".ovr")]
    found += [
        sidecar(path and path.with_suffix(""), suffix) for suffix in (".tfw", ".tifw", ".wld", ".prj", ".rpb")
    ]
    if names := [each.name for each in found if each]:
        context.warn(f"What GDAL reads from {listing(names)} is not stored. Keep that beside the copy.")
