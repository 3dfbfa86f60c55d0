"""From a data set and its targets to a file, judged by what its tiles decode to."""

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

from lowrank_cli.codec.array import plan
from lowrank_cli.codec.array.dense import encode_dense, least_bytes
from lowrank_cli.codec.array.description import Description
from lowrank_cli.codec.array.directory import Directory, Loss, Place
from lowrank_cli.codec.array.file import FileWriter, ending
from lowrank_cli.codec.array.levels import Levels, LostLevels
from lowrank_cli.codec.array.part import Part, is_lossy, joined_error, largest_tile, loss_of
from lowrank_cli.codec.array.parts import BandParts
from lowrank_cli.codec.array.passes import Job, Passes
from lowrank_cli.codec.array.tile import Tile
from lowrank_cli.codec.bounds import DEFAULT, EXACT, Bound, Distance, Norm, Size, share_size
from lowrank_cli.codec.fields import Fields
from lowrank_cli.codec.problem import THOROUGH, Effort
from lowrank_cli.codec.targets import Targets
from lowrank_cli.errors import ToleranceNotMet
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import dimensions

_EMPTY_BAND = 9  # bytes
_LONGEST_LOSS = Loss(9.999999e-200, 9.999999e-200)  # to spell


@dataclass(frozen=True)
class Written:
    directory: Directory
    size: int
    parts: list[Part]
    lost_levels: dict[str, LostLevels]

    @property
    def missed(self) -> str | None:
        """Why the target is not met, to follow the input's name."""
        if isinstance(target := self.directory.target, Size) and self.size > target.value:
            exact = "" if all(map(is_lossy, self.parts)) else ", and all that is kept without loss"
            return f"takes at least {self.size} bytes, with its gaps and metadata{exact}. Raise --size."
        for part in self.parts:
            for bound, error in part.verdicts():
                if not bound.met(error, self.size):
                    where = f" in {part.name}" if self.directory.description.kind else ""
                    remedy = "Accept more, or use --max-error 0."
                    return f"misses {bound}{where}: the error is {error.relative:.4g}. {remedy}"
        return None


def write_data_set(
    file: BinaryIO,
    data_set: DataSet,
    description: Description,
    targets: Targets,
    effort: Effort,
    memory: int | None,
    watcher: Watcher,
) -> Written:
    """The best file found, which may miss a size. `memory` is for the whole process."""
    data_set = plan.held(data_set)
    passes = plan.passes_for(data_set, memory, watcher)
    parts, members = plan.make_parts(data_set, targets, passes)
    return write_parts(
        file, parts, replace(description, members=members), targets.rest or DEFAULT, effort, passes
    )


def write_parts(
    file: BinaryIO, parts: list[Part], description: Description, target: Bound, effort: Effort, passes: Passes
) -> Written:
    directory = Directory(target, description, [part.entry for part in parts])
    encoder = _Encoder(FileWriter(file), effort, passes)
    for part in parts:
        if (count := part.entry.count) > 1:
            each = f"of {dimensions(part.entry.tile)}" if part.entry.tile else "of rows"
            passes.watcher.explain(f"{part.name}: {count:,} tiles {each}, {passes.workers(parts)} at a time")
    in_order = sorted(parts, key=is_lossy)
    sized = [part for part in in_order if isinstance(part.entry.bound, Size)]
    unsized = [part for part in in_order if not isinstance(part.entry.bound, Size)]
    encoder.encode(unsized, {part: _shares(part) for part in unsized})
    if sized:
        encoder.encode(sized, encoder.shared_size(sized, directory))
    encoder.writer.finish(directory)
    return Written(directory, encoder.writer.size, parts, encoder.lost_levels)


def to_bytes(
    data_set: DataSet,
    targets: Targets,
    effort: Effort = THOROUGH,
    then: Callable[[Written], None] | None = None,
) -> bytes:
    """`then` is told how it was written."""
    data_set, description = plan.choose(data_set, ())
    written = write_data_set(file := io.BytesIO(), data_set, description, targets, effort, None, Watcher())
    if then:
        then(written)
    return checked_bytes(written, file)


def checked_bytes(written: Written, file: io.BytesIO) -> bytes:
    if missed := written.missed:
        raise ToleranceNotMet(f"The array {missed}", file.getvalue())
    return file.getvalue()


def _shares(part: Part) -> list[Bound]:
    """A bound for each tile, or for each column as if it were one tile."""
    if not is_lossy(part):
        return [EXACT] * part.entry.count
    if part.entry.by_column:
        return [bound.share(own, [own])[0] for bound, own in zip(part.bounds, part.statistics, strict=True)]
    return part.bounds[0].share(part.statistics[0], part.tile_statistics)


def _bounds_in(job: Job, tile: Tile, shares: Sequence[Bound]) -> list[Bound]:
    part = job.part
    if not part.entry.by_column or isinstance(shares[0], Size):
        return [shares[job.number]] * (tile.values.shape[1] if part.entry.by_column else 1)
    bounds = list(shares[job.box[1]])
    if not isinstance(bounds[0], Norm) or len(tile.values) == part.entry.shape[0]:
        return bounds
    counts = np.full(len(bounds), len(tile.values)) - (0 if tile.gaps is None else tile.gaps.sum(0))
    return [
        Norm(math.nextafter(bound.value * math.sqrt(count / max(1, own.entries)), 0))
        for bound, count, own in zip(bounds, counts, part.statistics[job.box[1]], strict=True)
    ]


class _Encoder:
    def __init__(self, writer: FileWriter, effort: Effort, passes: Passes) -> None:
        self.writer, self._effort, self._passes = writer, effort, passes
        self.lost_levels: dict[str, LostLevels] = {}

    def encode(self, parts: Sequence[Part], shares: dict[Part, list[Bound]]) -> None:
        in_norm = (
            part
            for part in parts
            if part.entry.bound.is_norm and part.entry.tile and not part.entry.by_column
        )
        levels = {part: Levels(part) for part in in_norm}

        def code(job: Job) -> tuple[bytes, list[Distance], dict[int, Array]]:
            part = job.part
            if part.entry.tile is None:
                from lowrank_cli.codec.array.sparse import (
                    encode_band,  # SciPy is loaded only when it is needed
                )

                room = self._passes.workspace.tile_entries((2, 2), part.entry.dtype, largest_tile(part.entry))
                coded = encode_band(job.values, part.rules, shares[part][job.number], self._effort, room)
                return coded.data, coded.errors, {}
            coded = encode_dense(tile := job.tile(), _bounds_in(job, tile, shares[part]), self._effort)
            return (
                coded.data,
                coded.errors,
                levels[part].of_tile(tile, coded.decoded) if part in levels else {},
            )

        for part, box, (data, errors, sums) in self._passes.each(parts, code, "compressing"):
            if part.entry.tile is None:  # the band holds fewer entries than the original's
                band = BandParts.read(Fields.of(data), head=True)
                part.entry.bands[len(part.entry.places)] = band.height, band.count
            part.entry.places.append(self.writer.add(data))
            part.add_errors(box, errors)
            if sums:
                levels[part].add(box, sums)
        for part in parts:
            part.entry.loss = loss_of([part])
            if part in levels and (lost := levels[part].lost(joined_error([part]).relative)):
                self.lost_levels[part.name] = lost

    def shared_size(self, parts: Sequence[Part], directory: Directory) -> dict[Part, list[Bound]]:
        """What the directory leaves at its longest, and the tiles that are written already."""
        size, tiles = (
            math.floor(directory.target.value),
            [each for part in parts for each in part.tile_statistics],
        )
        for entry in (part.entry for part in parts):
            entry.places, entry.loss = [Place(0, size)] * entry.count, _LONGEST_LOSS
        room = max(0, size - self.writer.size - len(ending(directory)))
        for part in parts:
            part.entry.places = []

        def least(job: Job) -> int:
            return _EMPTY_BAND if job.part.entry.tile is None else least_bytes(job.tile(), self._effort)

        needs = (
            [each for *_, each in self._passes.each(parts, least, "measuring")]
            if len(tiles) > 1
            else [0] * len(tiles)
        )
        shares = iter(share_size(tiles, needs, room) if len(tiles) > 1 else [Size(room)])
        return {part: [next(shares) for _ in range(part.entry.count)] for part in parts}
