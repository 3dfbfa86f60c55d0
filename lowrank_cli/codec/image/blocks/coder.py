"""The one walk over the superblocks that both writes and reads them. Every constant is part of the format.

Whatever the stream says, the blocks tile their superblock and the controls stay in range.
"""

from typing import NamedTuple

from lowrank_cli.codec.image.blocks.level_coder import Block, BlockContext, code_block, new_context
from lowrank_cli.codec.image.blocks.network import Network, new_network
from lowrank_cli.codec.image.blocks.tier import (
    CELLS,
    CFL,
    FLOOR,
    LARGEST_CONTROL,
    MASKING,
    OUTSIDE,
    Tier,
    block_at,
    integer,
    span,
)
from lowrank_cli.codec.range_coder import TOTAL
from lowrank_cli.codec.slab.symbols import code_flag, code_magnitude, flag_table, magnitude_table
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.lanes import bit_length
from lowrank_cli.runtime.types import Array

_CONTROL_FLAGS, _SIGN_FLAGS, _FLAGS = 210, 258, 267  # the flags of the kinds come first


class BlockModels(NamedTuple):
    """The adaptive state of one stream."""

    network: Network
    escapes: Array
    controls: Array
    flags: Array


def new_models(examples: int = 0) -> BlockModels:
    return BlockModels(
        new_network(examples), magnitude_table(), magnitude_table(), flag_table([TOTAL // 2] * _FLAGS, 2)
    )


def code_rows(coder: Array, writing: bool, tier: Tier, is_upper: bool, models: BlockModels) -> None:
    """A reader fills in a tier that is empty. Nothing above its first row is looked at."""
    rows, columns, planes, _ = tier.levels.shape
    models.network.inputs[:2] = 1, is_upper
    levels = tier.levels.reshape(rows, columns, -1)
    _code_rows(coder, writing, tier.kinds, tier.controls, levels, models, new_context(planes, columns))


@compiled(allocates=False)
def _code_rows(
    coder: Array,
    writing: bool,
    kinds: Array,
    controls: Array,
    levels: Array,
    models: BlockModels,
    around: BlockContext,
) -> None:
    network = models.network
    for row in range(kinds.shape[0]):
        for column in range(kinds.shape[1]):
            _code_kinds(coder, writing, kinds, row, column, models.flags)
            for index in range(controls.shape[2]):
                _code_control(coder, writing, controls, row, column, index, models)
            # Where the steps are finer than the neighbours', so are the levels larger.
            above = integer(controls[max(row - 1, 0), column, MASKING])
            left = integer(controls[row, max(column - 1, 0), MASKING])
            network.inputs[12] = min(max(2 * controls[row, column, MASKING] - above - left, -8), 8)
            for plane in range(len(around.above)):
                state, own = integer(0), levels[row, column]
                for cell in range(16):
                    kind, at, tall, _ = block_at(kinds[row, column], cell)
                    if tall:
                        block = Block(plane, kind, at, cell, CELLS * column + (cell & 3), row > 0 or cell > 3)
                        state = code_block(coder, writing, own, block, state, network, models.escapes, around)


@inlined
def _code_kinds(coder: Array, writing: bool, kinds: Array, row: int, column: int, flags: Array) -> None:
    own, covered = kinds[row, column], 0
    for cell in range(16):
        y, x = cell >> 2, cell & 3
        if covered >> cell & 1 or own[y, x] == OUTSIDE:
            continue
        tallest = widest = 1
        while (
            not y & (span(tallest + 1) - 1) and tallest < 3 and own[y + span(tallest + 1) - 1, x] != OUTSIDE
        ):
            tallest += 1
        while (
            not x & (span(widest + 1) - 1)
            and widest < 3
            and own[y, x + span(widest + 1) - 1] != OUTSIDE
            and not covered >> cell & ((1 << span(widest + 1)) - 1)
        ):
            widest += 1
        left = integer(kinds[row, column - (x == 0), y, (x - 1) & 3]) if column + x else 10
        above = integer(kinds[row - (y == 0), column, (y - 1) & 3, x]) if row + y else left
        kind = integer(own[y, x])
        down = _code_side(coder, writing, kind >> 2, tallest, flags, 0, (left >> 2) + (above >> 2))
        across = _code_side(coder, writing, kind & 3, widest, flags, 1 + down, (left & 3) + (above & 3))
        for i in range(span(down)):
            for j in range(span(across)):
                own[y + i, x + j] = 4 * down + across
                covered |= 1 << (cell + 4 * i + j)


@inlined
def _code_side(coder: Array, writing: bool, side: int, most: int, flags: Array, role: int, near: int) -> int:
    """From the largest down, a flag for each that it is not."""
    found = most
    while found and code_flag(
        coder, writing, side < found, flags, ((role * 7 + near) * 3 + found - 1) * 2 + (found == most)
    ):
        found -= 1
    return found


@inlined
def _code_control(
    coder: Array, writing: bool, controls: Array, row: int, column: int, index: int, models: BlockModels
) -> None:
    left = integer(controls[row, column - 1, index] if column else controls[row - 1, 0, index] if row else 0)
    above = integer(controls[row - 1, column, index]) if row else left
    corner = integer(controls[row - 1, column - 1, index]) if row and column else left
    guess = min(max(left + above - corner, min(left, above)), max(left, above))
    if index >= CFL:
        guess = left
    spread = abs(left - above) + abs(left - corner) + abs(above - corner)
    value = integer(controls[row, column, index])
    role = min(index, CFL)
    context = _CONTROL_FLAGS + 16 * role + min(bit_length(spread), 3)
    context += 4 * (row & 1 | column & 1) if index == FLOOR else 4 * (guess == 0)
    if not code_flag(coder, writing, value != guess, models.flags, context):
        value = guess
    elif guess and not code_flag(coder, writing, value != 0, models.flags, context + 8):
        value = 0
    else:
        expected = 4096 if index == FLOOR else 256 << (spread > 3)
        size = 1 + code_magnitude(coder, writing, abs(value - guess) - 1, models.controls, expected, role)
        context = _SIGN_FLAGS + 3 * role + (left + above > 2 * guess) + (left + above >= 2 * guess)
        lower = code_flag(coder, writing, value < guess, models.flags, context)
        value = guess + size * (1 - 2 * lower)
    controls[row, column, index] = min(max(value, -LARGEST_CONTROL), LARGEST_CONTROL)
