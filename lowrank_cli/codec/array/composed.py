"""A variable from its entries, which hold only numbers of one type."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from lowrank_cli.codec.array.description import Member, refusing_malformed
from lowrank_cli.codec.array.directory import Entry, shape_and_type
from lowrank_cli.codec.array.part import WHOLE_GAP
from lowrank_cli.codec.array.tiled import Bands, TiledArray, TileDecoder
from lowrank_cli.codec.array.tiling import Box, Shape
from lowrank_cli.codec.damage import refusing_damage
from lowrank_cli.formats.budget import Budget
from lowrank_cli.formats.plain_json import is_texts
from lowrank_cli.formats.variable import LazyArray
from lowrank_cli.runtime.types import Array


def values_of(decoder: TileDecoder, name: str, member: Member, entries: list[Entry]) -> Any:
    shape, dtype = shape_and_type(member, entries)
    if entries[0].tile is None:
        return Bands(decoder, name, entries[0])
    arrays = [TiledArray(decoder, name, entry) for entry in entries]
    if member.columns is not None:
        return _Table(arrays, np.array(member.columns), dtype)
    if member.shape is not None:
        return _Text(arrays[0], shape)
    return arrays[0] if dtype == entries[0].dtype else _Reinterpreted(arrays[0], shape, dtype)


class _Reinterpreted(LazyArray):
    """The same bytes as another type. Single bytes may make up each entry along one more axis."""

    def __init__(self, numbers: TiledArray, shape: Shape, dtype: np.dtype[Any]) -> None:
        self._numbers, self.shape, self.dtype = numbers, shape, dtype
        self.chunks = numbers.chunks and numbers.chunks[: len(shape)]

    def read(self, box: Box) -> Array:
        return self._viewed(self._numbers.read(box + (slice(None),) * (len(self._numbers.shape) - len(box))))

    def blocks(self) -> Iterator[Array]:
        return (
            map(self._viewed, self._numbers.blocks())
            if self.shape and self.dtype.itemsize
            else super().blocks()
        )

    def _viewed(self, values: Array) -> Array:
        if not (values.size and self.dtype.itemsize):
            return np.zeros(values.shape[: len(self.shape)], self.dtype)
        return values.reshape(-1).view(self.dtype).reshape(values.shape[: len(self.shape)])


class _Text(LazyArray):
    def __init__(self, utf8: TiledArray, shape: Shape) -> None:
        self._utf8, self.shape, self.dtype, self.chunks = utf8, shape, np.dtype(object), shape

    def read(self, box: Box) -> Array:
        name, size = self._utf8.decoder.reader.name, self._utf8.shape[0]
        Budget(name, None).require(30 * size, "That is for its text alone.")
        data = self._utf8.read((slice(None),)).tobytes()
        with refusing_damage(name), refusing_malformed():
            if not is_texts(texts := json.loads(data)):
                raise TypeError("a text is none")
            index: Any = (*box, ...)
            return np.asarray(np.array(texts, object).reshape(self.shape)[index])


class _Table(LazyArray):
    def __init__(self, parts: list[TiledArray], groups: Array, dtype: np.dtype[Any]) -> None:
        self._parts, self._groups = parts, groups
        self.shape, self.dtype = (parts[0].shape[0], len(groups)), dtype
        self.chunks = min((part.chunks or part.shape)[0] for part in parts), len(groups)

    def read(self, box: Box) -> Array:
        wanted = np.arange(self.shape[1])[box[1]]
        table = np.empty((len(range(self.shape[0])[box[0]]), len(wanted)), self.dtype)
        for group, part in enumerate(self._parts):
            if (here := self._groups[wanted] == group).any():
                places = np.searchsorted(np.flatnonzero(self._groups == group), wanted[here])
                values = part.read((box[0], slice(places[0], places[-1] + 1)))
                table[:, here] = self._with_gaps(values[:, places - places[0]])
        return table

    def blocks(self) -> Iterator[Array]:
        """Each part has tiles of its own height."""
        streams = [part.blocks() for part in self._parts]
        held = [np.empty((0, part.shape[1])) for part in self._parts]
        left = self.shape[0]
        while left:
            held = [
                block if len(block) else next(stream) for block, stream in zip(held, streams, strict=True)
            ]
            table = np.empty((height := min(map(len, held)), self.shape[1]), self.dtype)
            for group, block in enumerate(held):
                table[:, self._groups == group] = self._with_gaps(block[:height])
            held, left = [block[height:] for block in held], left - height
            yield table

    def _with_gaps(self, values: Array) -> Array:
        return (
            values
            if values.dtype == self.dtype or self.dtype.kind != "f"
            else np.where(values == WHOLE_GAP, np.nan, values)
        )
