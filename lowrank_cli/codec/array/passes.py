"""Passes over the tiles of many parts, side by side on all threads; and the first of them, the survey."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lowrank_cli.codec.array import tallies
from lowrank_cli.codec.array.part import Part, largest_tile
from lowrank_cli.codec.array.tile import Tile
from lowrank_cli.codec.array.tiling import ENCODING_BYTES, Box, Workspace
from lowrank_cli.codec.bounds import Statistics
from lowrank_cli.formats.markers import find_markers, may_be_marker
from lowrank_cli.runtime.threads import in_order, thread_count
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher

T = TypeVar("T")
_AHEAD = 3  # tiles in hand for each worker, so that a slow tile keeps no other worker waiting


class Job(NamedTuple):
    part: Part
    number: int  # of the tile, in its part
    box: Box
    values: Any
    kept: Array | None

    def tile(self) -> Tile:
        return self.part.tile(self.box, self.values, self.kept)


@dataclass(frozen=True)
class Passes:
    workspace: Workspace
    watcher: Watcher
    names_variables: bool = False  # in the progress

    def workers(self, parts: Sequence[Part], cost: int = ENCODING_BYTES) -> int:
        fitting = (self.workspace.workers(largest_tile(part.entry), part.entry.dtype, cost) for part in parts)
        return max(1, min(thread_count(), sum(part.entry.count for part in parts), *fitting))

    def each(
        self, parts: Sequence[Part], task: Callable[[Job], T], activity: str, cost: int = ENCODING_BYTES
    ) -> Iterator[tuple[Part, Box, T]]:
        """`task` of every tile, in order. One thread reads them all, since not every reader can share."""
        workers, total, done = self.workers(parts, cost), sum(map(_bytes, parts)), 0.0
        results = in_order(
            lambda job: (job.part, job.box, task(job)), self._jobs(parts), workers, _AHEAD * workers
        )
        with self.watcher.working(activity):
            for part, box, result in results:
                done += _bytes(part) / part.entry.count
                self.watcher.transferred(round(done), total)
                yield part, box, result

    def _jobs(self, parts: Sequence[Part]) -> Iterator[Job]:
        for part in parts:
            if self.names_variables:
                self.watcher.reached(part.name)
            for number, box in enumerate(part.entry.boxes()):
                yield Job(part, number, box, part.read(box), part.kept and part.kept(box))

    def survey(self, parts: Sequence[Part], markers: bool = True) -> None:
        """Give each part its statistics and its extent. With `markers`, undeclared ones become gaps."""
        found = self._tally(parts)
        suspects = [part for part in parts if markers and self._find_markers(part, found[part])]
        found |= self._tally(suspects)
        merged = [part for part in parts if _merge_at_ends(part, found[part][0][0])]
        for part, own in (found | self._tally(merged)).items():
            entry, coding = part.entry, part.rules.coding
            assert coding is not None
            absent = (
                math.prod(entry.shape) - sum(count for _, count in entry.bands) if entry.tile is None else 0
            )
            # A sparse matrix's zeros count in its statistics and its range, but make no end less common.
            whole, some = (
                [tallies.joined(each, tallies.zeros(count, entry.dtype)) for each in own]
                for count in (absent, min(absent, 1))
            )
            part.statistics = [tallies.statistics(each, coding) for each in whole]
            part.rules = replace(
                part.rules, extent=tallies.extent(some, entry.dtype, entry.by_column, part.both_ends)
            )

    def _tally(self, parts: Sequence[Part]) -> dict[Part, list[tallies.Tallies]]:
        found = {part: [tallies.zeros(0, part.entry.dtype)] * len(part.bounds) for part in parts}
        for part in parts:
            part.tile_statistics = []
        for part, box, own in (
            self.each(parts, lambda job: tallies.tally(job.tile()), "measuring") if parts else ()
        ):
            found[part][part.span(box)] = map(tallies.joined, found[part][part.span(box)], own)
            part.tile_statistics.append(_tile_statistics(part, own))
        return found

    def _find_markers(self, part: Part, found: list[tallies.Tallies]) -> bool:
        entry, coding, markers = part.entry, part.rules.coding, set[Any]()
        ends = ((entry.dtype.type(each[0].low), entry.dtype.type(each[0].high)) for each in found)
        for column, own in enumerate(ends):
            if any(map(may_be_marker, own)):
                markers.update(find_markers(lambda: _entries(part, column)))  # noqa: B023 (called at once)
        if markers:
            mark(part, sorted(markers))
        return bool(markers and coding)


def mark(part: Part, markers: Sequence[Any]) -> None:
    """From now on these values are gaps."""
    assert part.rules.coding is not None
    dtype = part.entry.dtype
    limits = np.iinfo(dtype) if dtype.kind in "iu" else None
    fitting = (
        each
        for each in markers
        if not limits or (each == int(each) and limits.min <= int(each) <= limits.max)
    )
    part.markers = tuple(dtype.type(each) for each in fitting)
    coding = replace(part.rules.coding, declared=(*part.rules.coding.declared, *part.markers))
    part.rules = replace(part.rules, coding=coding)


def _merge_at_ends(part: Part, tally: tallies.Tally) -> bool:
    """Where unpacking rounds several stored values to an end of the range, they are all read as that end."""
    coding, read, dtype = part.rules.coding, part.read, part.entry.dtype
    if not (coding and coding.packed and tally.low < tally.high and dtype.kind in "iuf"):
        return False
    ends = np.array([tally.low, tally.high], dtype)
    inner = (
        np.nextafter(ends, ends[::-1])
        if dtype.kind == "f"
        else np.array([tally.low + 1, tally.high - 1], dtype)
    )
    with np.errstate(all="ignore"):
        if (coding.unpack(ends) != coding.unpack(inner)).all():
            return False

    def read_merged(box: Box) -> Array:
        values = read(box)
        gaps = coding.gaps(values)
        with np.errstate(all="ignore"):
            for end, meant in zip(ends, coding.unpack(ends), strict=True):
                merges = (coding.unpack(values) == meant) & np.isfinite(values)
                values = np.where(merges if gaps is None else merges & ~gaps, end, values)
        return np.asarray(values)

    part.read = read_merged
    return True


def _entries(part: Part, column: int) -> Iterator[Array]:
    """Those that are not gaps, of one column or of the whole."""
    for box in part.entry.boxes():
        if part.entry.by_column:
            if not box[1].start <= column < box[1].stop:
                continue
            box = box[0], slice(column, column + 1)
        tile = part.tile(box, part.read(box), part.kept and part.kept(box))
        yield tile.present(tile.values)
    if part.entry.tile is None and math.prod(part.entry.shape) > sum(count for _, count in part.entry.bands):
        yield np.zeros(2, part.entry.dtype)


def _tile_statistics(part: Part, found: list[tallies.Tallies]) -> Statistics:
    """What sharing a bound needs. A sparse band gets smaller until it is all zeros, and not its mean."""
    assert part.rules.coding is not None
    if part.entry.by_column:
        varies = any(each[0].low != each[0].high for each in found)
        return Statistics(sum(each[0].entries for each in found), spread=Fraction(varies))
    own = tallies.statistics(found[0], part.rules.coding)
    return own._replace(spread=own.energy) if part.entry.tile is None else own


def _bytes(part: Part) -> int:
    entry = part.entry
    count = sum(map(sum, entry.bands)) if entry.tile is None else math.prod(entry.shape)
    return count * entry.dtype.itemsize
