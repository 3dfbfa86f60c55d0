"""From a problem to its encodings: the step that a bound allows, and what coding on it would cost."""

import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from lowrank_cli.codec.bounds import MAX_AIM, NORM_AIM, MaxError, Size
from lowrank_cli.codec.predictive import exact, factors, lattices
from lowrank_cli.codec.predictive.decode import joined
from lowrank_cli.codec.predictive.scales import TENS, Grid, Scale, Whole, shortened
from lowrank_cli.codec.predictive.slab import Encoding, Slab, distance
from lowrank_cli.codec.problem import Problem
from lowrank_cli.runtime.types import Array

_GLANCE, _TRIAL = 1 << 15, 1 << 17  # entries of a crop for a search, and for an estimate
_STEP_BITS = 13
_MOST_POWER = 1023
_ANY = -math.inf, math.inf


def candidates(problem: Problem) -> Iterator[tuple[bytes, Array]]:
    """Encodings that should meet the bound, best first, each with the array that it decodes to.

    If no encoding is as small as a Size, this gives the smallest that it found.
    """
    if not problem.values.size:
        yield b"", problem.values.copy()
        return
    slab = Slab.of(problem)
    for attempt in (_encoded, lambda slab, _: exact.encode(slab)):
        with np.errstate(all="ignore"):
            data, decoded = attempt(slab, problem)
        yield data, joined(decoded) if problem.values.dtype.kind == "c" else decoded
        if isinstance(problem.bound, Size) or not problem.bound.value:
            return


def estimate(problem: Problem) -> float:
    """About the bytes of the first candidate. For a Size, about the Frobenius norm of its error."""
    slab, bound = Slab.of(problem), problem.bound
    if not slab.count:
        return 0
    crop = slab.cropped(max(_TRIAL, slab.values.size // 16))
    share = crop.count / slab.count
    with np.errstate(all="ignore"):
        if isinstance(bound, Size):
            step = 2 ** -_power_for_size(slab, bound.value)
            return _error(crop, _scale(crop, step), step, False) * step * math.sqrt(slab.count)
        bound = bound if isinstance(bound, MaxError) else replace(bound, value=bound.value * math.sqrt(share))
        return _forecast(slab, crop, _encoded(crop, replace(problem, bound=bound, by_column=False)))


def _forecast(slab: Slab, crop: Slab, encoding: Encoding) -> float:
    """The slab's bytes, from those of a crop under the static coder."""
    tables = min(len(encoding.data) / 4, 300)  # which the whole pays only once
    size = tables + (len(encoding.data) - tables) * slab.count / crop.count
    # Measured: the adaptive coder gains most where there are few bits to an entry.
    return size * (0.97 - 0.5 / (1 + 8 * size / slab.count)) if slab.adaptive else size


def _encoded(slab: Slab, problem: Problem) -> Encoding:
    bound, parts = problem.bound, 2 if problem.values.dtype.kind == "c" else 1
    low_rank = not problem.effort.adaptive
    if not slab.count:
        return slab.on(Whole())
    if isinstance(bound, Size):
        return _within_size(slab, bound.value, low_rank)
    if isinstance(bound, MaxError):
        limit = math.nextafter(bound.value * MAX_AIM / math.sqrt(2), 0) if parts == 2 else bound.value
        found = _within_limit(slab, limit, low_rank) if limit else None
    else:
        typical = bound.value * NORM_AIM / math.sqrt(slab.count)
        found = _within_norm(slab, typical, problem.by_column, low_rank) if typical else None
    # Small arrays, and steps near the precision of the type, may be smaller in full.
    if not found or slab.count <= 1000 or 2 * len(found.data) > slab.count * slab.values.itemsize:
        return min(filter(None, [exact.encode(slab), found]), key=lambda encoding: len(encoding.data))
    return found


def _within_limit(slab: Slab, limit: float, low_rank: bool) -> Encoding | None:
    dtype = slab.values.dtype
    if dtype.kind != "f":
        if limit < 1:
            return None
        if low_rank and _is_narrow(slab) and (reduced := _reduced(slab, 2 * int(limit) + 1)) is not slab:
            return reduced.encoded(Grid(0, shortened(2 * int(limit) + 0.999, 24)), limit)
        low, unit, span = lattices.whole(slab.known())
        width = (2 * (int(limit * (MAX_AIM if limit > 2**52 else 1)) // unit) + 1) * unit
        if dtype.itemsize < 8 and unit < width < span:  # a grid is quicker, and doubles hold it exactly
            return slab.on(Grid(low, width))
        return slab.on(Whole(low, min(width, 2**64 - 1), span))
    largest = dtype.type(min(float(max(slab.values.max(), -slab.values.min())) + limit, np.finfo(dtype).max))
    rounding = float(largest - np.nextafter(largest, dtype.type(0))) * (4 if dtype.itemsize == 8 else 0.5)
    step = shortened(min(max(2 * (limit - rounding), limit), sys.float_info.max), _STEP_BITS)
    if low_rank and (reduced := _reduced(slab, step)) is not slab:
        return reduced.encoded(Grid(0, step), limit, 0.05)
    grid = _on_lattice(slab, limit, rounding)
    return (grid and slab.encoded(grid, limit, 0.002)) or slab.encoded(_scale(slab, step), limit, 0.05)


def _on_lattice(slab: Slab, limit: float, rounding: float) -> Grid | None:
    """Cells that each hold the same number of a lattice's points. They are wider than twice the limit."""
    gaps = np.subtract(slab.sample[1:], slab.sample[:-1], dtype=float)
    if not limit / 16 <= gaps[gaps > 0].min(initial=math.inf) < math.inf:
        return None
    distinct = np.unique(slab.sample)
    if not (lattice := lattices.decimal(distinct) or lattices.even(distinct)):
        return None
    unit = lattice.step / TENS[lattice.places]
    points = 1 + 2 * max(limit - 4 * rounding, 0) // unit
    if points == 1 and slab.ends.low is None:
        return lattice
    anchor = lattice.offset / TENS[lattice.places] if slab.ends.low is None else float(slab.ends.low)
    return Grid(anchor - unit / 2 * (points % 2 == 0), unit * points) if points < 64 else None


def _within_norm(slab: Slab, typical: float, by_column: bool, low_rank: bool) -> Encoding | None:
    """`typical` is the root mean square error that is allowed."""

    def power(slab: Slab, start: float, by_column: bool, slack: float) -> tuple[float, bool]:
        def excess(power: float) -> float:
            return math.log2(max(_error(slab, _scale(slab, 2**power), typical, by_column), 2**-4))

        # Factors can leave so little that the error hardly depends on the step. Twice the error is safe.
        bracket = _ANY if slab.base is None else (math.log2(typical) + 1, math.log2(typical) + 6)
        return _greatest(excess, min(start, bracket[1]), slack, 8, bracket)

    guess, _ = power(slab.cropped(_GLANCE), math.log2(typical) + math.log2(12) / 2, False, 0.003)
    if low_rank and (reduced := _reduced(slab, min(2**guess, 4 * typical))) is not slab:
        slab, (guess, _) = reduced, power(reduced.cropped(_GLANCE), guess, False, 0.003)
    guess, met = power(slab, guess - 0.005, by_column, 0.02)
    if not met or (slab.values.dtype.kind != "f" and guess <= 0):
        return None
    return slab.on(_scale(slab, 2**guess))


def _within_size(slab: Slab, size: float, low_rank: bool) -> Encoding:
    crop = slab.cropped(_GLANCE)
    may_fit = _forecast(slab, crop, exact.encode(crop)) < 1.25 * size
    if may_fit and len((whole := exact.encode(slab)).data) <= size:
        return whole
    guess = _power_for_size(slab, size)
    if low_rank:
        slab, guess = _reduced_to_size(slab, size, guess)
    best = list[Encoding]()

    def excess(power: float) -> float:
        encoding = slab.on(_scale(slab, 2**-power))
        if not best or len(best[0].data) > size or len(encoding.data) <= size:
            best[:] = [encoding]
        return _bits_over(len(encoding.data), size, slab.count)

    if not _greatest(excess, guess - 0.02, -_bits_over(0.97 * size, size, slab.count), 8)[1]:
        coarsest = 2 ** min(math.log2(_span(slab)) + 2, _MOST_POWER)
        return slab.on(_scale(slab, coarsest) if _is_narrow(slab) else Grid(0, coarsest))
    return best[0]


def _reduced_to_size(slab: Slab, size: float, power: float) -> tuple[Slab, float]:
    """With ever finer factors, as long as they leave less error; and the power for the bytes left over."""

    def error(slab: Slab, own: float) -> float:
        crop = slab.cropped(_GLANCE)
        return _error(crop, _scale(crop, 2**-own), 2**-power, False)

    best = slab, power
    for finer in range(0, 16, 2):
        reduced = _reduced(slab, 2 ** -(power + finer))
        if not 0 < len(reduced.factors) < 0.9 * size:
            break
        found = reduced, _power_for_size(reduced, size - len(reduced.factors))
        if error(*found) >= error(*best):
            break
        best = found
    return best


def _power_for_size(slab: Slab, size: float) -> float:
    """−log₂ of the step."""
    crop = slab.cropped(_GLANCE)

    def excess(power: float) -> float:
        encoding = crop.on(_scale(crop, 2**-power))
        return _bits_over(_forecast(slab, crop, encoding), size, slab.count)

    start = min(8 * size / slab.count, 40) + 3 - math.log2(_span(crop))
    return _greatest(excess, start, -_bits_over(0.98 * size, size, slab.count), 6)[0]


def _bits_over(found: float, size: float, count: int) -> float:
    """About the halvings of the step that make this difference: a bit each, or less at low rates."""
    size = max(size, 1)
    return 8 * (found - size) / count + math.log2(max(found, 0.5) / size) / 2


def _greatest(
    excess: Callable[[float], float],
    power: float,
    slack: float,
    tries: int,
    bracket: tuple[float, float] = _ANY,
) -> tuple[float, bool]:
    """The greatest power found whose excess is not positive, and whether there was one.

    The excess rises about as fast as the power. Secants close in on it until it is within `slack` of 0.
    """
    (low, high), slope, before = bracket, 1.0, None
    for _ in range(tries):
        power = min(max(power, -_MOST_POWER), _MOST_POWER)
        over = min(excess(power), 64)
        low, high = (power, high) if over <= 0 else (low, power)
        if -slack <= over <= 0 or high - low < 1e-3:
            break
        if before and power != before[0]:
            slope = min(max((over - before[1]) / (power - before[0]), slope / 4), 4)
        before, power = (power, over), power - (over + slack / 2) / slope
        if not low < power < high:
            power = high if power >= high == bracket[1] and over <= 0 else (low + high) / 2
    return (low, True) if low > -math.inf else (high, False)


def _scale(slab: Slab, step: float) -> Scale:
    """Through an end if one must be kept, and otherwise through the median, which a background is near."""
    step = shortened(step, _STEP_BITS)
    if slab.base is not None:
        return Grid(0, step)
    if not _is_narrow(slab):
        low, _, span = lattices.whole(slab.known())
        return Whole(low, min(max(int(step), 1), 2**64 - 1), span)
    step = step if slab.values.dtype.kind == "f" else max(step, 1)
    anchor = slab.ends.low if slab.ends.low is not None else slab.ends.high
    if anchor is None:
        median, unit = float(slab.sample[len(slab.sample) // 2]), shortened(step, 1) / 8
        anchor = median - math.remainder(median, unit) if unit and abs(median) < 1e308 else median
    return Grid(float(anchor), step)


def _is_narrow(slab: Slab) -> bool:
    """Whether doubles hold the values, with room to round them."""
    values = slab.values
    return (
        values.dtype.kind == "f" or values.itemsize < 8 or max(int(values.max()), -int(values.min())) < 2**50
    )


def _span(slab: Slab) -> float:
    known = slab.known()
    return min(max(float(known.max()) - float(known.min()), sys.float_info.min), sys.float_info.max)


def _error(slab: Slab, scale: Scale, unit: float, by_column: bool) -> float:
    """The root mean square, of all entries or in the worst column, in this unit."""
    width = slab.values.shape[-1] if by_column else 1
    squares = np.zeros(width)
    for block, _, decoded, wanted in slab.rounded(scale):
        errors = distance(decoded, wanted) / unit
        squares += (
            np.bincount((block.start + np.arange(len(errors))) % width, errors**2, width)
            if by_column
            else errors @ errors
        )
    counts = slab.values.size // width - (
        0 if slab.free is None else slab.free.reshape(-1, width).sum(axis=0)
    )
    return math.sqrt(np.max(squares / np.maximum(counts, 1)))


def _reduced(slab: Slab, step: float) -> Slab:
    """The slab with a few singular vectors as its base, or itself if they would not pay."""
    values = slab.values
    if not _is_narrow(slab) or not (found := factors.find(values, step)):
        return slab
    reduced = replace(slab, base=found.product().reshape(values.shape), factors=found.coded(values.shape))

    def cost(whole: Slab) -> float:
        crop = whole.cropped(_GLANCE)
        return len(whole.factors) + len(crop.on(_scale(crop, step)).data) * whole.count / crop.count

    return min(slab, reduced, key=cost)
