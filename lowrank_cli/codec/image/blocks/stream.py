"""A picture in blocks as the fields of a file, and back."""

from itertools import pairwise

import numpy as np

from lowrank_cli.codec import range_coder
from lowrank_cli.codec.fields import Fields, numbers, string
from lowrank_cli.codec.image.blocks.coder import BlockModels, code_rows, new_models
from lowrank_cli.codec.image.blocks.deringing import TAPS
from lowrank_cli.codec.image.blocks.pyramid import Blocks
from lowrank_cli.codec.image.blocks.tier import empty_tier, shapes
from lowrank_cli.codec.image.blocks.weights import KNOTS, Weighting
from lowrank_cli.codec.search import LARGEST_STEP
from lowrank_cli.runtime.threads import on_each
from lowrank_cli.runtime.types import Array

_LONG_LAPS, _CURVES, _TAPS = 1, 2, 4  # the last for the first plane, and its doubles for the others
# Streams are coded in parallel, but each adapts its models from the start.
_LEVELS_A_STREAM = 150_000  # that are not zero
_MOST_STREAMS = 16


def write_blocks(blocks: Blocks) -> bytes:
    curves, filtered = blocks.weighting.curves, np.flatnonzero(blocks.taps.any(axis=1))
    flags = _LONG_LAPS * blocks.long_laps | _CURVES * (curves is not None) | int((_TAPS << filtered).sum())
    counts = np.array(on_each(np.count_nonzero, list(blocks.tiers[0].levels)))
    starts = _starts(counts)
    parts = [blocks.colours.tobytes(), numbers(flags, blocks.weighting.step)]
    parts += [b"" if curves is None else curves.tobytes(), blocks.taps[filtered].tobytes()]
    top = [2 * abs(mean) + (mean < 0) for mean in blocks.top.tolist()]  # the sign is the lowest bit
    parts += [numbers(*top, len(starts), *starts[1:])]

    def write(rows: slice) -> bytes:
        # A binary decision takes under one word, and a nonzero level with its group's zeros under 16.
        levels = int(counts[rows].sum()) + sum(tier.levels.size for tier in blocks.tiers[1:])
        coder = range_coder.writer(16 * levels + blocks.tiers[0].levels[rows].size // 4)
        code_stream(coder, True, blocks, rows, new_models())
        return range_coder.finish(coder)

    *others, last = on_each(write, _strips(starts, len(counts)))
    return b"".join([*parts, *map(string, others), last])


def read_blocks(fields: Fields, shape: tuple[int, int, int], depth: int) -> Blocks:
    planes = shape[2]
    colours = np.frombuffer(fields.take(planes**2), np.int8).reshape(planes, -1)
    flags = fields.number("the flags", range(_TAPS << planes))
    step, curves = fields.number("the step", range(1, LARGEST_STEP + 1)), None
    if flags & _CURVES:
        curves = np.frombuffer(fields.take(planes * (1 + KNOTS)), np.uint8).reshape(planes, -1)
    filters = [fields.take(TAPS) if flags & _TAPS << plane else bytes(TAPS) for plane in range(planes)]
    taps = np.frombuffer(b"".join(filters), np.int8).reshape(planes, -1)
    folded = np.array([fields.number("a mean", range(1 << 26)) for _ in range(planes)])
    top, long_laps = (folded >> 1) * (1 - 2 * (folded & 1)), bool(flags & _LONG_LAPS)
    tiers = [empty_tier(each, planes) for each in shapes(shape[:2])]
    blocks = Blocks(shape[:2], depth, colours, Weighting(step, curves), long_laps, taps, top, tiers)
    starts, height = [0], len(tiers[0].kinds)
    for _ in range(1, fields.number("the number of streams", range(1, height + 1))):
        starts.append(fields.number("a stream's first row", range(starts[-1] + 1, height)))
    streams = [*(fields.string() for _ in starts[1:]), fields.rest()]

    def read(job: tuple[bytes, slice]) -> None:
        coder = range_coder.reader(job[0])
        code_stream(coder, False, blocks, job[1], new_models())
        range_coder.check(coder)

    on_each(read, list(zip(streams, _strips(starts, height), strict=True)))
    return blocks


def code_stream(coder: Array, writing: bool, blocks: Blocks, rows: slice, models: BlockModels) -> None:
    """The first stream has the upper tiers too."""
    for tier in blocks.tiers[:0:-1] if rows.start == 0 else []:
        code_rows(coder, writing, tier, True, models)
    code_rows(coder, writing, blocks.tiers[0].rows(rows), False, models)


def _starts(counts: Array) -> list[int]:
    """The first row of each stream. Their number is a power of two, and they have about equal work."""
    work = np.cumsum(counts)
    streams = min(1 << max(0, int(work[-1] // _LEVELS_A_STREAM).bit_length() - 1), _MOST_STREAMS)
    return sorted(set(np.searchsorted(work, np.arange(streams) * work[-1] / streams).tolist()))


def _strips(starts: list[int], rows: int) -> list[slice]:
    return [slice(*ends) for ends in pairwise([*starts, rows])]
