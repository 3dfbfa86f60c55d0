"""The levels of one block, and the networks' inputs for them. Every constant is part of the format."""

from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.image.blocks.network import (
    ABOVE,
    FLAG_ROWS,
    GROUP_INPUTS,
    LEVEL_INPUTS,
    LEVEL_ROWS,
    MORE,
    SIGNIFICANT,
    STEPS,
    Network,
    code_decision,
    hidden_sums,
    rough_log,
)
from lowrank_cli.codec.image.blocks.tier import AREA, CELLS, GROUPS, SIDE, WITHIN_GROUP, integer
from lowrank_cli.codec.range_coder import code_uniform
from lowrank_cli.codec.slab.symbols import code_magnitude
from lowrank_cli.codec.slab.trellis import AFTER_ZEROS, NEXT, PERIOD
from lowrank_cli.runtime.compiling import inlined
from lowrank_cli.runtime.lanes import as_bits, load, store
from lowrank_cli.runtime.types import Array

_CAP = 255  # on the magnitudes that the networks see
_LARGEST = 1 << 30
_WIDE = SIDE + 8  # a block with margins
_CORNER = 3 * _WIDE + 4
_NEIGHBOURS = np.array(
    [
        up * _WIDE + along
        for up, steps in (
            (-3, (0,)),
            (-2, (-2, -1, 0, 1)),
            (-1, (-2, -1, 0, 1, 2)),
            (0, (-3, -2, -1)),
            (1, (-2, -1)),
            (2, (-1,)),
        )
        for along in steps
    ]
)
_GROUP_WIDE = 12  # likewise for a block's groups
_NEAR_GROUPS = np.array([-1, -2, -_GROUP_WIDE, -2 * _GROUP_WIDE, -_GROUP_WIDE - 1, -_GROUP_WIDE + 1])
_ZEROS = np.zeros(128, np.int32)
_BLANK = np.zeros(_WIDE, np.float32)


class BlockContext(NamedTuple):
    """What is known near a block. A *spectrum* is the mean magnitudes, in 16ths, at 8 × 8 frequencies."""

    above: Array  # by plane and column of cells, the spectrum of the last block there
    left: Array  # likewise by row of cells
    prior: Array  # the mean of those that touch this block
    spectrum: Array  # this block's own
    logs: Array  # of its magnitudes
    groups: Array  # the sums of the magnitudes in each of its groups
    totals: Array  # by plane and cell, those in the whole block


def new_context(planes: int, columns: int) -> BlockContext:
    above, left = (np.zeros((planes, cells, 64), np.int32) for cells in (CELLS * columns, CELLS))
    prior, spectrum, groups = (np.zeros(size, np.int32) for size in (64, 64, 128))
    logs = np.zeros((SIDE + 6) * _WIDE, np.float32)
    return BlockContext(above, left, prior, spectrum, logs, groups, np.zeros((planes, 16), np.int32))


class Block(NamedTuple):
    plane: int
    kind: int
    at: int  # in its superblock's plane
    cell: int
    column: int  # of its first cell, in the tier
    has_above: bool


@inlined
def code_block(
    coder: Array,
    writing: bool,
    levels: Array,
    block: Block,
    state: int,
    network: Network,
    escapes: Array,
    around: BlockContext,
) -> int:
    """`levels` are the superblock's, of all planes and flat. Returns the state of the trellis."""
    down, across = max((block.kind >> 2) - 1, 0), max((block.kind & 3) - 1, 0)
    start, count, last = block.plane * AREA + block.at, 4 << down << across, -1
    _begin_block(network.inputs, around, block, down, across)
    for group in range(count if writing else 0):
        last = group if _holds_any(levels, start + GROUPS[block.kind, group]) else last
    x, total, diagonal, latest, done = network.inputs, 0, -1, -1, 0
    while done < count:
        place = integer(GROUPS[block.kind, done])
        u, v = place >> 5, place & 31
        slot = (2 + (u >> 2)) * _GROUP_WIDE + 2 + (v >> 2)
        opens, diagonal = (u + v) >> 2 > diagonal, (u + v) >> 2
        _describe_group(x, levels, block, around, place, slot, down, across)
        x[26], x[27] = rough_log(total), min(diagonal - latest, 6)
        sums = hidden_sums(network, FLAG_ROWS, 0, GROUP_INPUTS)
        may_end = opens and (diagonal == 0 or diagonal - latest == 2)
        if may_end and not code_decision(coder, writing, last >= done, network, MORE, sums):
            break
        if code_decision(
            coder, writing, writing and _holds_any(levels, start + place), network, SIGNIFICANT, sums
        ):
            if latest < 0:
                for line in range((8 << down) + 6):
                    store(around.logs, line * _WIDE, load(_BLANK, 0, _WIDE))
            state, found = _code_group(
                coder, writing, levels, block, place, down, across, state, network, escapes, around
            )
            around.groups[slot], total, latest = found, total + found, diagonal
        else:
            state = AFTER_ZEROS[16, state]
        done += 1
    around.totals[block.plane, block.cell] = total
    for i in range(1 << down):
        store(around.left, (block.plane * CELLS + (block.cell >> 2) + i) * 64, load(around.spectrum, 0, 64))
    for i in range(1 << across):
        column = block.plane * around.above.shape[1] + block.column + i
        store(around.above, column * 64, load(around.spectrum, 0, 64))
    return AFTER_ZEROS[16 * (count - done) % PERIOD, state]  # type: ignore[no-any-return]


@inlined
def _begin_block(x: Array, around: BlockContext, block: Block, down: int, across: int) -> None:
    """Begin a block: its prior, and the inputs that hold for all of it."""
    plane, lefts, aboves = block.plane, (block.column > 0) << down, block.has_above << across
    prior = load(_ZEROS, 0, 64)
    for i in range(lefts):
        prior = prior + load(around.left, (plane * CELLS + (block.cell >> 2) + i) * 64, 64)
    for i in range(aboves):
        prior = prior + load(around.above, (plane * around.above.shape[1] + block.column + i) * 64, 64)
    store(around.prior, 0, (prior * (256 // max(1, lefts + aboves))) >> 8)
    store(around.spectrum, 0, load(_ZEROS, 0, 64))
    store(around.groups, 0, load(_ZEROS, 0, 128))
    total = 0
    for i in range(64):
        total += around.prior[i]
    x[2], x[3], x[4], x[5] = down, across, block.kind >> 2 == 0, block.kind & 3 == 0
    x[6], x[7], x[8], x[9] = plane > 0, plane > 1, lefts + aboves == 0, rough_log(total >> 2)
    x[10] = rough_log(around.totals[0, block.cell] if plane else 0)
    x[11] = rough_log(around.totals[1, block.cell] if plane > 1 else 0)


@inlined
def _describe_group(
    x: Array, levels: Array, block: Block, around: BlockContext, place: int, slot: int, down: int, across: int
) -> None:
    u, v, prior = place >> 5, place & 31, 0
    for i in range(4 >> down):
        for j in range(4 >> across):
            prior += around.prior[np.uint64(((u >> down) + i) * 8 + (v >> across) + j)]
    x[13], x[14], x[15], x[16] = rough_log(u >> 2), rough_log(v >> 2), u == 0, v == 0
    x[17] = rough_log(prior << down << across >> 2)
    for plane in range(2):
        found = 0
        for j in range(16 if plane < block.plane and around.totals[plane, block.cell] else 0):
            found += min(abs(levels[np.uint64(plane * AREA + block.at + place + WITHIN_GROUP[j])]), _CAP)
        x[18 + plane] = rough_log(found)
    for i in range(len(_NEAR_GROUPS)):
        x[20 + i] = rough_log(around.groups[np.uint64(slot + _NEAR_GROUPS[i])])


@inlined
def _holds_any(levels: Array, at: int) -> bool:
    found = 0
    for y in range(at, at + 4 * SIDE, SIDE):
        found |= as_bits(load(levels, y, 4) < 0) | as_bits(load(levels, y, 4) < 1) ^ 15
    return found != 0


@inlined
def _code_group(
    coder: Array,
    writing: bool,
    levels: Array,
    block: Block,
    place: int,
    down: int,
    across: int,
    state: int,
    network: Network,
    escapes: Array,
    around: BlockContext,
) -> tuple[int, int]:
    """Returns the state of the trellis, and the sum of the magnitudes."""
    x, shared, found = network.inputs, hidden_sums(network, LEVEL_ROWS, 0, GROUP_INPUTS), 0
    for j in range(16):
        here = place + WITHIN_GROUP[j]
        if block.at + here == 0:  # the mean is in the tier above
            state = NEXT[state, 0]
            continue
        u, v, odd, at = here >> 5, here & 31, state & 1, block.plane * AREA + block.at + here
        own, frequency = _CORNER + u * _WIDE + v, np.uint64((u >> down) * 8 + (v >> across))
        x[28], x[29], x[30], x[31] = rough_log(u), rough_log(v), u == 0, v == 0
        x[32], x[33], x[34], x[35] = u & 3, v & 3, odd, rough_log(around.prior[frequency])
        x[36] = rough_log(min(abs(levels[np.uint64(block.at + here)]), _CAP) if block.plane else 0)
        x[37] = rough_log(min(abs(levels[np.uint64(AREA + block.at + here)]), _CAP) if block.plane > 1 else 0)
        x[38], x[39] = rough_log(found), 0 if found else 1 + j
        for i in range(len(_NEIGHBOURS)):
            x[40 + i] = around.logs[np.uint64(own + _NEIGHBOURS[i])]
        sums = shared + hidden_sums(network, LEVEL_ROWS + GROUP_INPUTS, GROUP_INPUTS, LEVEL_INPUTS)
        level = integer(levels[np.uint64(at)])
        wanted, index = (abs(level) + 1) >> 1, 0
        head = ABOVE + STEPS * odd
        while index < STEPS and code_decision(coder, writing, wanted > index, network, head + index, sums):
            index += 1
        if index == STEPS:
            expected = _expected(levels, at, u, v)
            index += code_magnitude(coder, writing, wanted - STEPS, escapes, expected, min(u + v, 1))
        if index:
            size = min(2 * index - odd, _LARGEST)
            levels[np.uint64(at)] = size * (1 - 2 * code_uniform(coder, writing, int(level < 0), 1))
            size = min(size, _CAP)
            found, around.logs[np.uint64(own)] = found + size, rough_log(size)
            around.spectrum[frequency] += 16 * size >> down >> across
        state = NEXT[np.uint64(state), np.uint64(index & 1)]
    return state, found


@inlined
def _expected(levels: Array, at: int, u: int, v: int) -> int:
    """For a large level: from the mean of a guess and those before it in the block, in 256ths."""
    total, count = 4, 1
    for up in range(min(u, 2) + 1):
        for back in range(up == 0, min(v, 2 - up) + 1):
            total, count = total + abs(integer(levels[at - up * SIDE - back])), count + 1
    return 256 * total // count
