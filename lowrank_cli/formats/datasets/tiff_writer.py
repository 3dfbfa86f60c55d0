"""A data set as a TIFF: with the pages that it had, or with new ones if it is not as it was read."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.errors import OutputError, import_extra
from lowrank_cli.formats.binary.raster import GDAL_METADATA, GDAL_NODATA, GEO_TAGS
from lowrank_cli.formats.budget import Budget
from lowrank_cli.formats.datasets import packed, tiff_slices
from lowrank_cli.formats.datasets import tiff_tags as t
from lowrank_cli.formats.datasets.chunks import whole_chunks
from lowrank_cli.formats.datasets.model import DataSet, error_texts
from lowrank_cli.formats.datasets.tiff_pages import Page, sample_tags, writable, write_pages
from lowrank_cli.formats.datasets.tiff_tags import Tag, Tags, number
from lowrank_cli.formats.io.atomic import atomic_file, check_room
from lowrank_cli.runtime.scratch import on_disk, release
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher

ALPHA = "alpha"
_BAND_TAGS = (t.EXTRA_SAMPLES, 280, 281, 301, 340, 341)  # the others are ranges and the transfer function
_LAYOUT = (
    t.SUBFILE_TYPE,
    t.BITS,
    t.COMPRESSION,
    t.PHOTOMETRIC,
    t.SAMPLES,
    t.PLANAR,
    t.PREDICTOR,
    t.EXTRA_SAMPLES,
)
# The tags that stay true however a stack's planes are arranged.
_LASTING = {*_LAYOUT, t.SAMPLE_FORMAT, t.COLOUR_MAP, *t.RESOLUTION, *GEO_TAGS, GDAL_METADATA, GDAL_NODATA}
_STRIP_BYTES = 1 << 18


class Room:
    """Gives arrays in memory while they take a small share of the budget, and then on disk."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._taken = budget, 0

    def array(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        size = math.prod(shape) * dtype.itemsize
        if self._taken + size <= 4 * self._budget.work_bytes:
            self._taken += size
            return np.empty(shape, dtype)
        self._budget.require_disk(size)
        return on_disk((math.prod(shape), 1), dtype).reshape(shape)


def write(path: Path, data_set: DataSet, watcher: Watcher) -> int:
    import_extra("tifffile", "tiff", f"Writing {path}")
    whole, variables = data_set.storage if data_set.kind == "tiff" else {}, data_set.variables
    for name, variable in variables.items():
        if variable.dtype.kind not in "biufc" or variable.dtype.char in "gG" or not all(variable.shape):
            raise OutputError(f"Cannot write {path}: a TIFF cannot hold {name}. Write .npz instead.")
    runs = []
    tags: Tags = {}
    for run in whole.get("pages", ()):
        runs.append(run | {"tags": (tags := t.applied(tags, run["tags"]))})
    if all(number(run["tags"], t.COMPRESSION, 1) == 1 for run in runs):
        check_room(path, packed.dense_bytes(data_set) // (8 if runs else 1))  # a mask takes a bit a pixel
    values = _gathered(data_set, watcher)
    shapes = {
        name: list(each.shape) for name, each in variables.items() if "slice" not in each.metadata.storage
    }
    intact = shapes == whole.get("shapes")
    if not intact and whole.get("described"):
        watcher.warn("The description for ImageJ or OME is left out, since it is that of the whole stack.")
    pages = _same_pages(runs, data_set, values) if intact else _new_pages(runs, data_set, values)
    order = whole.get("order", "<")
    with atomic_file(path) as file:
        exact = (page._replace(tags=writable(page.tags, page.samples[0].dtype, order)) for page in pages)
        write_pages(file, exact, order, bool(whole.get("big")))
        return file.tell()


def _gathered(data_set: DataSet, watcher: Watcher) -> dict[str, Array]:
    """A strip or a tile may need all bands and the alpha at once."""
    values, budget = {}, data_set.context.budget
    room = Room(budget)
    for name, variable, blocks in packed.watched_contents(data_set, watcher):
        values[name] = room.array(variable.shape, variable.dtype)
        for box, part in whole_chunks(
            packed.plain_array(variable, blocks).blocks, variable.shape, None, budget
        ):
            values[name][box] = part
            release(values[name])
    return values


def _same_pages(runs: list[dict[str, Any]], data_set: DataSet, values: dict[str, Array]) -> Iterator[Page]:
    sizes: dict[str, tuple[int, ...]] = {}  # of each variable's pages that are not overviews
    for run in runs:
        name, tags, first = run["of"], run["tags"], run.get("first", 0)
        variable = data_set.variables[name]
        if name not in sizes:
            sizes[name] = (number(tags, t.DEPTH, 1), number(tags, t.LENGTH), number(tags, t.WIDTH))
            tags = t.with_errors(tags, error_texts(variable.metadata))
        for index in range(first, first + run.get("count", 1)):
            if "bands" in variable.metadata.storage:
                samples = _bands(values[name], values.get(ALPHA), variable.metadata.storage, sizes[name])
            else:
                count, is_planar = number(tags, t.SAMPLES, 1), number(tags, t.PLANAR) == 2
                page = values[name].reshape(-1, count * math.prod(sizes[name]))[index]
                samples = list(
                    page.reshape(count, *sizes[name])
                    if is_planar
                    else np.moveaxis(page.reshape(*sizes[name], count), 3, 0)
                )
            yield Page(tags, samples, index == first or not run.get("truncated"))
            tags = run["tags"]


def _bands(values: Array, alpha: Array | None, storage: dict[str, Any], size: tuple[int, ...]) -> list[Array]:
    """With the exact alpha in its place."""
    bands = list(values.reshape(-1, *size))
    if "alpha" in storage and alpha is not None:
        place = storage["alpha"]
        bands[place : place + (len(bands) == storage["bands"])] = [alpha.reshape(size)]
    return bands


def _new_pages(runs: list[dict[str, Any]], data_set: DataSet, values: dict[str, Array]) -> Iterator[Page]:
    firsts = {run["of"]: run["tags"] for run in reversed(runs)}
    has_image = any(not each.metadata.storage.get("companion") for each in data_set.variables.values())
    for name, variable in data_set.variables.items():
        storage, tags = variable.metadata.storage if runs else {}, firsts.get(name, {})
        if storage.get("companion") and has_image and name == ALPHA:
            continue
        if not tags or (storage.get("companion") and not has_image):
            tags, storage = sample_tags(variable.dtype, 1), {}
            if (fill := variable.metadata.attributes.get("_FillValue")) is not None:
                tags[GDAL_NODATA] = Tag(t.ASCII, repr(np.asarray(fill).item()))
        tags = t.with_errors(tags, error_texts(variable.metadata))
        cuts = storage.get("slice") or [[0, 1]] * len(variable.shape)
        if "bands" in storage:
            sides = iter(variable.shape)  # without the axes that the slice dropped
            array = values[name].reshape([next(sides) if step else 1 for _, step in cuts])
            yield _new_raster(tags, array, values.get(ALPHA), storage, cuts)
        else:
            yield from _new_stack(tags, values[name], cuts)


def _new_raster(
    tags: Tags, array: Array, alpha: Array | None, storage: dict[str, Any], cuts: list[list[int]]
) -> Page:
    size, count = (1, *array.shape[-2:]), number(tags, t.SAMPLES, 1)
    samples = list(array.reshape(-1, *size))
    apart = "alpha" in storage and not storage.get("shaded")
    start, step = cuts[0] if array.ndim == 3 else (0, 1)
    stored = [band for band in range(count) if not (apart and band == storage["alpha"])]
    bands = [stored[start + index * step] for index in range(len(samples))]
    if bands == stored and (alpha is not None or not apart):
        samples = _bands(array, alpha, storage, size)
    else:
        tags = {code: tag for code, tag in tags.items() if code not in (*_BAND_TAGS, t.COLOUR_MAP)}
        alphas = [alpha.reshape(size)] if "alpha" in storage and alpha is not None else []
        samples += alphas
        tags = tiff_slices.with_bands(tags, bands) | sample_tags(array.dtype, len(samples))
        tags |= {t.EXTRA_SAMPLES: Tag(t.SHORT, [0] * (len(bands) - 1) + [2])} if alphas else {}
    if storage.get("described"):  # the description tells the old shape
        tags = {code: tag for code, tag in tags.items() if t.code_of(code) != t.DESCRIPTION}
    return Page(_sized(tiff_slices.moved(tags, *cuts[-2:]), size), samples)


def _new_stack(tags: Tags, array: Array, cuts: list[list[int]]) -> Iterator[Page]:
    """Its shape is described as tifffile does it."""
    count = number(tags, t.SAMPLES, 1)
    interleaved = count > 1 and number(tags, t.PLANAR) != 2
    across = cuts[-2 - interleaved :][:2]  # the rows and the columns of a page
    has_colours = interleaved and cuts[-1] == [0, 1] and array.shape[-1] == count
    tags = {code: tag for code, tag in tags.items() if code in _LASTING}
    if sum(step != 0 for _, step in across) == 2 and (has_colours or not interleaved or not cuts[-1][1]):
        tags = tiff_slices.moved(tags, *across)
    else:  # the pages are no longer parts of the old ones
        tags = {code: tag for code, tag in tags.items() if code not in (*GEO_TAGS, *t.RESOLUTION)}
    if count > 1 and not has_colours:
        tags = {code: tag for code, tag in tags.items() if code not in _BAND_TAGS}
        tags, count = tags | sample_tags(array.dtype, 1), 1
    size = (1, *(1, 1, *(array.shape[:-1] if count > 1 else array.shape))[-2:])
    row_bytes = size[2] * count * array.itemsize
    tags = _sized(tags, size) | {t.ROWS_PER_STRIP: Tag(t.LONG, [max(1, _STRIP_BYTES // row_bytes)])}
    described = tags | {t.DESCRIPTION: Tag(t.ASCII, json.dumps({"shape": array.shape}))}
    for index, page in enumerate(array.reshape(-1, *size, count)):
        yield Page(tags if index else described, list(np.moveaxis(page, 3, 0)))


def _sized(tags: Tags, size: tuple[int, ...]) -> Tags:
    return tags | {t.LENGTH: Tag(t.LONG, [size[1]]), t.WIDTH: Tag(t.LONG, [size[2]])}
