"""The tiles of an entry, decoded side by side, and only where they are read."""

import math
from collections.abc import Iterator
from itertools import groupby, product
from typing import Any

import numpy as np

from lowrank_cli.codec.array.directory import Entry
from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.array.part import largest_tile
from lowrank_cli.codec.array.tiling import DECODING_BYTES, Box, Shape, Workspace, shape_of
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.errors import FileError
from lowrank_cli.formats.variable import LazyArray
from lowrank_cli.runtime.chunks import row_chunks
from lowrank_cli.runtime.scratch import on_disk, release
from lowrank_cli.runtime.threads import in_order, thread_count
from lowrank_cli.runtime.types import Array, RowSource
from lowrank_cli.runtime.watcher import Watcher

_BAND_SHARE = 8  # a band of tiles may take this part of the workspace; a larger one is put together on disk
_REMEMBERED = 1 << 27  # bytes of the tiles of the last read, for a program that steps through an array


class TileDecoder:
    """Threads may share it. Without a `workspace` it takes what the machine has."""

    def __init__(
        self, reader: FileReader, workspace: Workspace | None = None, watcher: Watcher | None = None
    ) -> None:
        self.reader, self._workspace, self.watcher = reader, workspace, watcher or Watcher()
        self.remembered: dict[tuple[int, int], Array] = {}
        self.is_budgeted, self._warned = workspace is not None, False

    @property
    def workspace(self) -> Workspace:
        return self._workspace or Workspace.within(None)

    def workers(self, entry: Entry) -> int:
        entries = largest_tile(entry)
        if not self.is_budgeted and entries <= 1 << 21:  # asking the system takes longer than a small tile
            return thread_count()
        if entries > self.workspace.entries(entry.dtype, DECODING_BYTES) and not self._warned:
            self._warned = True
            self.watcher.warn(
                f"--memory cannot be kept to: {self.reader.name} has tiles of {entries:,} entries. "
                "A file that is compressed under the same --memory has smaller ones."
            )
        return self.workspace.workers(entries, entry.dtype, DECODING_BYTES)

    def tile(self, name: str, entry: Entry, number: int, box: Box) -> Any:
        """An array, or a CSR array."""
        from lowrank_cli.codec.array.dense import decode_dense  # which loads Numba

        try:
            data, version = self.reader.tile(entry.places[number]), self.reader.version
            if entry.tile is not None:
                return decode_dense(data, shape_of(box), entry.dtype, version)
            from lowrank_cli.codec.array.sparse import decode_band

            return decode_band(data, shape_of(box), entry.dtype, version)
        except Damaged as error:
            raise FileError(self._lost(name, entry, box, error)) from error

    def _lost(self, name: str, entry: Entry, box: Box, error: Damaged) -> str:
        lost = name if self.reader.directory.description.kind else "the array"
        lost += f"[{','.join(f'{side.start}:{side.stop}' for side in box)}]" if entry.count > 1 else ""
        others = sum(each.count for each in self.reader.directory.entries) > 1
        rest = " --key and --slice can still read the rest." if others else ""
        return (
            f"{self.reader.name} is damaged or cut short, and {lost} is lost: {error}. "
            f"Copy it again, or compress the original again.{rest}"
        )


class TiledArray(LazyArray):
    """A box may have positive steps."""

    def __init__(self, decoder: TileDecoder, name: str, entry: Entry) -> None:
        self.decoder, self._name, self._entry = decoder, name, entry
        self.shape, self.dtype, self.chunks = entry.shape, entry.dtype, entry.tile

    def read(self, box: Box) -> Array:
        wanted = [range(side)[part] for side, part in zip(self.shape, box, strict=True)]
        shape, touched = tuple(map(len, wanted)), self._touched(wanted)
        result = self._allocate(shape) if self.decoder.is_budgeted else np.empty(shape, self.dtype)
        before, tiles = self.decoder.remembered, dict[tuple[int, int], Array]()
        keep = (
            not self.decoder.is_budgeted
            and len(touched) * math.prod(self.chunks or ()) * self.dtype.itemsize <= _REMEMBERED
        )

        def copy(task: tuple[int, Box, Box, Box]) -> None:
            number, own, inner, outer = task
            if (values := before.get(key := (id(self._entry), number))) is None:
                values = self.decoder.tile(self._name, self._entry, number, own)
            result[outer] = values[inner]
            release(result)
            if keep and result[outer].size < values.size:
                tiles[key] = values

        list(in_order(copy, touched, min(max(1, len(touched)), self.decoder.workers(self._entry))))
        self.decoder.remembered = tiles
        return result

    def blocks(self) -> Iterator[Array]:
        for rows, tiles in groupby(self._tiles(), lambda tile: tile[0][:1]):
            shape, band = (*shape_of(rows), *self.shape[1:]), None
            for box, values in tiles:
                if values.shape == shape:
                    band = values
                    continue
                band = self._allocate(shape) if band is None else band
                for part in row_chunks(values, band):  # which lets go of the pages of a mapped band
                    band[part, *box[1:]] = values[part]
            assert band is not None
            yield from (band[part] for part in row_chunks(band)) if shape else [band]

    def _tiles(self) -> Iterator[tuple[Box, Array]]:
        entry, decoder = self._entry, self.decoder
        tiles = in_order(
            lambda task: (task[1], decoder.tile(self._name, entry, *task)),
            enumerate(entry.boxes()),
            min(max(1, entry.count), decoder.workers(entry)),
        )
        total = math.prod(self.shape) * self.dtype.itemsize
        for done, tile in enumerate(tiles, 1):
            if (
                not decoder.reader.directory.description.kind
            ):  # a data set's writer tells of all its variables
                decoder.watcher.transferred(total * done // entry.count, total)
            yield tile

    def _touched(self, wanted: list[range]) -> list[tuple[int, Box, Box, Box]]:
        """Each tile's number and box, the part of it that is wanted, and that part's place in the result."""
        assert self.chunks is not None
        if not all(wanted):
            return []
        cuts, counts = [], [-(-side // step) for side, step in zip(self.shape, self.chunks, strict=True)]
        for axis, (side, step, span) in enumerate(zip(self.shape, self.chunks, wanted, strict=True)):
            stride, own, done = math.prod(counts[axis + 1 :]), [], 0
            while done < len(span):
                start = span[done] // step * step
                inside = range(span[done], min(start + step, span.stop), span.step)
                box, inner = (
                    slice(start, min(start + step, side)),
                    slice(inside.start - start, inside.stop - start, span.step),
                )
                own.append((start // step * stride, box, inner, slice(done, done := done + len(inside))))
            cuts.append(own)
        return [
            (sum(cut[0] for cut in tile), *(tuple(cut[field] for cut in tile) for field in (1, 2, 3)))  # type: ignore[misc]
            for tile in product(*cuts)
        ]

    def _allocate(self, shape: Shape) -> Array:
        if math.prod(shape) * self.dtype.itemsize <= self.decoder.workspace.size // _BAND_SHARE:
            return np.empty(shape, self.dtype)
        return on_disk((1, math.prod(shape)), self.dtype).reshape(shape)


class Bands(RowSource):
    def __init__(self, decoder: TileDecoder, name: str, entry: Entry) -> None:
        self._decoder, self._name, self._entry = decoder, name, entry
        (self.rows, self.columns), self.dtype = entry.shape, entry.dtype
        self.nonzeros = sum(count for _, count in entry.bands)  # of a symmetric matrix, in one triangle

    def blocks(self, max_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Any]:
        """As the file has them, whatever their bytes."""
        entry, stop = self._entry, self._entry.shape[0] if stop is None else stop

        def decode(task: tuple[int, Box]) -> Any:
            band, top = self._decoder.tile(self._name, entry, *task), task[1][0].start
            return (
                band if start <= top and task[1][0].stop <= stop else band[max(0, start - top) : stop - top]
            )

        touched = [
            task for task in enumerate(entry.boxes()) if task[1][0].start < stop and start < task[1][0].stop
        ]
        return in_order(decode, touched, min(max(1, len(touched)), self._decoder.workers(entry)))
