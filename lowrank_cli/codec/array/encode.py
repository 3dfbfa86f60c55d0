"""From an array and a target to a file, judged by what its slabs decode to."""

import io
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO, TypeVar

from lowrank_cli.codec.array.contents import Composition, composition
from lowrank_cli.codec.array.dense import encode_dense, least_bytes
from lowrank_cli.codec.array.file import FRAME_BYTES, FileReader, FileWriter
from lowrank_cli.codec.array.header import Header, Provenance
from lowrank_cli.codec.array.inputs import Slab, bands, check_codable
from lowrank_cli.codec.array.measure import moments, present
from lowrank_cli.codec.array.tiling import SPARSE_COST, Box, Workspace, boxes, choose_tile
from lowrank_cli.codec.bounds import Bound, Distance, Moments, Size
from lowrank_cli.codec.fields import numbers
from lowrank_cli.errors import ToleranceNotMet
from lowrank_cli.formats.variable import Variable
from lowrank_cli.runtime.threads import in_order
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import dimensions

T = TypeVar("T")
_EMPTY_BAND = 9  # bytes


@dataclass(frozen=True)
class Written:
    header: Header
    size: int
    error: Distance
    composition: Composition

    @property
    def met(self) -> bool:
        return self.header.target.met(self.error, self.size)


def write_array(
    file: BinaryIO,
    source: Variable,
    target: Bound,
    provenance: Provenance,
    memory: int | None,
    watcher: Watcher,
    kept: Array | None = None,
) -> Written:
    """The best file found, which may miss a size. `memory` is for the whole process.

    `kept` marks entries to keep exactly, as if they were gaps.
    """
    check_codable(source)
    encoder = _Encoder(source, kept, Workspace.within(memory, source.held_bytes), watcher)
    header = Header(source.shape, source.dtype, target, encoder.tile, provenance)
    writer, error = FileWriter(file, header), Distance()
    encoder.header_bytes = len(header.to_bytes())
    bounds = target.share(encoder)
    for data, own in encoder.each(lambda index, slab: encoder.encode(slab, bounds[index]), "compressing"):
        writer.add(data)
        error += own
    if not bounds:
        writer.add(b"")
    reader = FileReader(file, "The compressed array")
    coded = composition(reader)
    for axis, (side, basis, rank) in enumerate(zip(source.shape, coded.bases, coded.ranks, strict=True)):
        watcher.explain(f"axis {axis} of {side}: {basis}, rank {rank}")
    return Written(reader.header, reader.size, error, coded)


def to_bytes(source: Variable, target: Bound, kept: Array | None = None) -> bytes:
    written = write_array(file := io.BytesIO(), source, target, Provenance(), None, Watcher(), kept)
    if not written.met:
        raise ToleranceNotMet(f"The array {why_missed(written)}", file.getvalue())
    return file.getvalue()


def why_missed(written: Written) -> str:
    if isinstance(target := written.header.target, Size):
        return f"takes at least {written.size} bytes, with its gaps and metadata. Raise --size."
    return f"misses {target}: the error is {written.error.relative:.4g}. Accept more, or use --max-error 0."


class _Encoder:
    header_bytes = 0

    def __init__(self, source: Variable, kept: Array | None, workspace: Workspace, watcher: Watcher) -> None:
        self.source, self.watcher, self._kept = source, watcher, kept
        self._count = (
            math.prod(source.shape) if source.nonzeros is None else source.nonzeros + source.shape[0]
        )
        cost = SPARSE_COST if source.sparse else 1
        self._entries = workspace.slab_entries(cost * self._count, source.dtype)
        self.tile = None if source.sparse else choose_tile(source.shape, self._entries)
        self._places: list[Any] = list(
            bands(source, self._entries // cost) if self.tile is None else boxes(source.shape, self.tile)
        )
        count = len(self._places)
        self._workers = min(workspace.workers(self._entries, source.dtype), max(1, count))
        if count > 1:
            each = f"of {dimensions(self.tile)}" if self.tile else "of rows"
            watcher.explain(f"{count:,} slabs {each}, {self._workers} at a time")

    def each(self, task: Callable[[int, Any], T], activity: str) -> Iterator[T]:
        """`task` of the number and the content of every slab."""
        source, count = self.source, len(self._places)
        slabs = enumerate(map(source.read if source.sparse else self._slab, self._places))
        total = self._count * source.dtype.itemsize
        with self.watcher.working(activity):
            for done, result in enumerate(in_order(lambda pair: task(*pair), slabs, self._workers), 1):
                self.watcher.transferred(total * done // count, total)
                yield result

    def __len__(self) -> int:
        return len(self._places)

    def room(self, size: int) -> int:
        size = max(0, size - self.header_bytes)
        return max(0, size - len(self) * (FRAME_BYTES + len(numbers(size))))

    def moments(self) -> list[Moments]:
        def measure(_: int, part: Any) -> Moments:
            slab = Slab.of(part.data) if self.source.sparse else part
            return moments(present(slab.values, slab.gaps), self.source.sparse)

        return list(self.each(measure, "measuring"))

    def least_bytes(self) -> list[int]:
        if self.source.sparse:
            return [_EMPTY_BAND] * len(self)
        return list(self.each(lambda _, slab: least_bytes(slab), "measuring"))

    def encode(self, slab: Any, bound: Bound) -> tuple[bytes, Distance]:
        if self.source.sparse:
            from lowrank_cli.codec.array.sparse import encode_band  # SciPy is loaded only when it is needed

            coded = encode_band(slab, bound, self._entries)
        else:
            coded = encode_dense(slab, bound)
        return coded.data, coded.error

    def _slab(self, box: Box) -> Slab:
        return Slab.of(
            self.source.read(box), self.source.fill, None if self._kept is None else self._kept[box]
        )
