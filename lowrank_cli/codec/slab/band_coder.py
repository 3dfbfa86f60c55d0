"""The levels of one band, written or read. Every constant is part of the format.

One predictor gives the *mean* of a level, and its index is coded as a difference from that. Another
gives the *spread*, the expected residual, which picks the distribution of the difference. A segment
among empty ones starts with a flag, which says whether it is empty too.
"""

from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.slab import neighbours
from lowrank_cli.codec.slab.neighbours import IN_ROW, MARGIN, TAPS, BandContext
from lowrank_cli.codec.slab.predictor import LARGEST_WEIGHT, SEGMENT, WEIGHT_BITS, learn, weighted_sum
from lowrank_cli.codec.slab.symbols import SATURATION, code_flag, code_magnitude, flag_table, magnitude_table
from lowrank_cli.codec.slab.trellis import AFTER_ZEROS, NEXT, point
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.lanes import Lanes, bit_length, load, store, total, where, widen
from lowrank_cli.runtime.types import Array

_PLACES = np.arange(SEGMENT, dtype=np.int32)
_SIGN_CONTEXTS = 16
_FIRST_SEGMENT = 48  # the last context of the flags
# In sixteenths, for the first row of a band, the rest of its first plane, other first rows, and the rest.
_FIRST_FEATURE_WEIGHTS = [
    [5, 3, 5, 0, 0, 0, 0, 0, 0, 1, 1, 0, 0, 0, 0],
    [2, 1, 4, 2, 1, 0, 0, 1, 0, 1, 1, 0, 1, 2, 0],
    [2, 1, 4, 0, 0, 2, 1, 0, 2, 1, 1, 0, 0, 0, 2],
    [1, 1, 2, 1, 1, 1, 0, 1, 2, 1, 1, 1, 1, 1, 1],
]


class BandModels(NamedTuple):
    """The adaptive state, which carries over from one band to the next."""

    magnitudes: Array
    signs: Array
    flags: Array
    feature_weights: Array
    tap_weights: Array


def first_models() -> BandModels:
    agreeing = [2**23 + 3 * 2**21 * i**2 // (i**2 + 64) for i in range(_SIGN_CONTEXTS)]
    signs, flags = flag_table(agreeing, 16), flag_table([2**23] * (_FIRST_SEGMENT + 1), 2)
    feature_weights = np.array([[*row, 0] for row in _FIRST_FEATURE_WEIGHTS], np.int64) << (WEIGHT_BITS - 4)
    return BandModels(magnitude_table(), signs, flags, feature_weights, np.zeros(TAPS + 1, np.int64))


class Mode(NamedTuple):
    writing: bool
    trellis: bool  # or else each entry is an index, and the state stays 0
    predicting: bool  # or else the predictor of levels does not learn, and every mean is 0
    diagonal: int  # row y is known to be zero before column y + diagonal


def code_band(
    coder: Array, mode: Mode, models: BandModels, band: Array, parent: Array | None, siblings: Array | None
) -> Array:
    """Write the band, or read into it if it is all zeros. Returns its residuals."""
    solid = band.reshape(-1, *(1, *band.shape)[-2:])
    planes, rows, columns = solid.shape
    around = neighbours.new_context(planes, rows, columns, parent, siblings)
    busy = np.zeros((planes * rows + 1, columns // SEGMENT + 3), np.int8)
    period, predicted = band.shape[-3] if band.ndim > 3 else 2, np.zeros((2, SEGMENT), np.int64)
    _code_band(coder, mode, models, solid, around, busy, period, predicted)
    padded = around.residuals[: planes * rows * (MARGIN + columns)]
    return padded.reshape(*band.shape[:-1], -1)[..., MARGIN:]


@compiled(allocates=False)
def _code_band(
    coder: Array,
    mode: Mode,
    models: BandModels,
    band: Array,
    around: BandContext,
    busy: Array,
    period: int,
    predicted: Array,
) -> None:
    """`busy` marks the segments that are not empty, with a margin, and then has a row of zeros."""
    planes, rows, columns = band.shape
    state = 0
    for line in range(planes * rows):
        z, y = divmod(line, rows)
        neighbours.find_rows(around.origins, band.shape, z, y, period)
        own, above, behind = busy[line], busy[line - 1 if y else -1], busy[line - rows if z else -1]
        weights, origin = models.feature_weights[(y > 0) + 2 * (z > 0)], MARGIN + line * (MARGIN + columns)
        guided = (around.parent[0] + around.siblings[0]) >> 1
        recent = slow = around.down[1] if y else around.deep[0] if z else guided if guided else 4096
        for x in range(0, columns, SEGMENT):
            entries, s = band[z, y, x : x + SEGMENT], x // SEGMENT + 1
            inside = load(_PLACES, 0, SEGMENT) < len(entries)
            hints = neighbours.gather_wide(around, line * columns + x, y, x, columns)
            flagged = own[s - 1] + above[s] + behind[s] == 0
            if flagged:
                context = 4 * min(bit_length(_sum(hints, inside) >> 5), 11)
                context = (
                    context + above[s - 1] + above[s + 1] + behind[s + 1] if line + x else _FIRST_SEGMENT
                )
                if not code_flag(coder, mode.writing, mode.writing and _any(entries), models.flags, context):
                    state, recent, slow = AFTER_ZEROS[len(entries), state], recent >> 3, slow >> 1
                    neighbours.update_means(around, band.shape, z, y, x, hints * 0, inside)
                    continue
            neighbours.gather_near(around, x, slow)
            store(predicted, 0, weighted_sum(models.tap_weights, around.taps, IN_ROW))
            store(predicted, SEGMENT, weighted_sum(weights, around.features, IN_ROW))
            known = min(max(y + mode.diagonal - x, 0), len(entries))
            state, recent = _code_segment(
                coder,
                mode,
                models,
                weights,
                entries,
                around,
                predicted,
                origin,
                x,
                known,
                flagged,
                state,
                recent,
            )
            own[s] = _any(entries)
            levels = load(around.levels, origin + x, SEGMENT)
            residuals = load(around.residuals, origin + x, SEGMENT)
            _adapt(mode, models, weights, around, predicted, levels, residuals, inside)
            neighbours.update_means(around, band.shape, z, y, x, residuals, inside)
            slow += (_sum(residuals, inside) // SEGMENT - slow) >> min(bit_length(s - 1), 2)


@inlined
def _code_segment(
    coder: Array,
    mode: Mode,
    models: BandModels,
    weights: Array,
    entries: Array,
    around: BandContext,
    predicted: Array,
    origin: int,
    x: int,
    known: int,
    promised: bool,
    state: int,
    recent: int,
) -> tuple[int, int]:
    """Returns the state and the running mean of the residuals. `promised`: an entry that is not 0 is due.

    `predicted` has the sums over all but the row's own inputs, and is left with the means and spreads.
    """
    at, taps = origin + x, models.tap_weights
    levels = around.levels[at - 1] + 0, around.levels[at - 2] + 0, around.levels[at - 3] + 0
    residuals = (around.residuals[at - 1] + 0, around.residuals[at - 2] + 0) if x else (recent, recent)
    for j in range(len(entries)):
        if j < known:
            state, predicted[0, j], predicted[1, j] = NEXT[state, 0], 0, 0
            continue
        mean, spread, features = predicted[0, j], predicted[1, j], (residuals[0], residuals[1], recent)
        for i in range(IN_ROW):
            around.taps[i, j], around.features[i, j] = levels[i], features[i]
            mean, spread = mean + taps[i] * levels[i], spread + weights[i] * features[i]
        mean, spread = _saturated(mean >> WEIGHT_BITS), min(spread >> WEIGHT_BITS, SATURATION)
        predicted[0, j], predicted[1, j] = mean, spread

        odd = state & 1
        centre = ((abs(mean) + 256 + 256 * odd) >> 9) * (abs(mean) > 255) * (mean >> 63 | 1)
        index = int(entries[j]) if mode.writing else 0
        index = (index + (index > 0)) >> 1 if mode.trellis else index
        expected = spread + 256 // (len(entries) - j) if promised else spread
        bias = mean - 256 * _level(centre, odd)
        index = centre + _code_difference(
            coder, mode.writing, models, index - centre, expected, 2 * promised + odd, bias
        )
        level = _level(index, odd)
        if not mode.writing:
            entries[j] = point(level) if mode.trellis else index

        state, promised = NEXT[np.uint64(state), np.uint64(index & mode.trellis)], promised and index == 0
        residual = min(abs(level - _level(centre, odd)), SATURATION >> 8) << 8
        levels, residuals = (_saturated(level << 8), levels[0], levels[1]), (residual, residuals[0])
        around.levels[np.uint64(at + j)], around.residuals[np.uint64(at + j)] = levels[0], residual
        recent += (residual - recent) >> (2 if x + j else 1)
    return state, recent


@inlined
def _code_difference(
    coder: Array, writing: bool, models: BandModels, difference: int, spread: int, group: int, bias: int
) -> int:
    """`bias` is how far the mean lies above the predicted level, which makes one sign more likely."""
    size = code_magnitude(coder, writing, abs(difference), models.magnitudes, spread, group)
    if size == 0:
        return 0
    # Twice the logarithm of bias · size / spread², to which a Gaussian's log odds are proportional.
    evidence = 26 + bit_length((bias * min(size, 64)) ** 2) - bit_length((min(spread, 1 << 14) + 128) ** 4)
    context = min(max(evidence, 0), _SIGN_CONTEXTS - 1)
    contrary = code_flag(coder, writing, (difference < 0) != (bias < 0), models.signs, context)
    return size * (1 - 2 * (contrary ^ (bias < 0)))


@inlined
def _adapt(
    mode: Mode,
    models: BandModels,
    weights: Array,
    around: BandContext,
    predicted: Array,
    levels: Lanes,
    residuals: Lanes,
    inside: Lanes,
) -> None:
    means, spreads = load(predicted, 0, SEGMENT), where(inside, load(predicted, SEGMENT, SEGMENT), 0)
    if mode.predicting:
        errors = where(inside, widen(levels) - means, 0)
        learn(models.tap_weights, around.taps, errors, spreads * spreads * 8 + (4 << 16), 4, -LARGEST_WEIGHT)
    errors, limit = where(inside, widen(residuals) - spreads, 0), spreads * 4 + 1024  # to damp outliers
    energy = (spreads + 16) * (spreads + 512) * 4
    learn(weights, around.features, where(errors < limit, errors, limit), energy, 3, 0)


@inlined
def _level(index: int, odd: int) -> int:
    return 2 * index - odd * (int(index > 0) - int(index < 0))


@inlined
def _saturated(value: int) -> int:
    return min(max(value, -SATURATION), SATURATION)


@inlined
def _sum(lanes: Lanes, inside: Lanes) -> int:
    return total(widen(where(inside, lanes, 0)))  # type: ignore[no-any-return]


@inlined
def _any(entries: Array) -> bool:
    found = False
    for j in range(len(entries)):
        found |= entries[j] != 0
    return found
