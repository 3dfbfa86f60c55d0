"""A matrix read from disk or a pipe, one block of rows at a time."""

import math
import sys
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from lowrank_cli.engine import bounds, kernels, tuning, vector
from lowrank_cli.engine.operators.base import Context, Operator
from lowrank_cli.engine.operators.centred import assemble, centre_sketch, subtract_means
from lowrank_cli.engine.operators.entries import check_form, in_double, is_safe, largest_entry, rescaling_for
from lowrank_cli.engine.operators.moments import Moments, column_means
from lowrank_cli.engine.operators.scaled import Scaling
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import InputError, UsageError
from lowrank_cli.runtime.scratch import release, stack_on_disk
from lowrank_cli.runtime.threads import read_ahead
from lowrank_cli.runtime.types import Array, Block, Pair, RowSource
from lowrank_cli.runtime.watcher import Watcher

# Given a block and the same rows of a tall array: rows to stack, and a term to sum. Either may be absent.
BlockStep: TypeAlias = Callable[[Operator, Any], tuple[Any, Any]]


@dataclass(frozen=True)
class Tally:
    """What a run of rows adds up to. All but two are gathered in the first pass only."""

    rows: int = 0
    term: Any = 0.0
    squared_norm: float = 0.0
    column_sums: Any = 0.0
    peak: float = 0.0  # about the largest entry, before rescaling
    moments: Any = None  # in place of those three, if the columns are to be scaled

    @np.errstate(all="ignore")  # a first pass that overflows is repeated
    def __add__(self, other: "Tally") -> "Tally":
        both = self.moments and other.moments
        return Tally(
            self.rows + other.rows,
            self.term + other.term,
            self.squared_norm + other.squared_norm,
            self.column_sums + other.column_sums,
            max(self.peak, other.peak),
            self.moments + other.moments if both else self.moments or other.moments,
        )


@dataclass(frozen=True)
class BlockReader:
    """Turns a source's blocks into operators and takes a step on each. It can travel to a worker."""

    source: RowSource
    block_bytes: int
    center: bool
    scale: bool = False
    by_vectors: bool = False  # for a worker, which has no other way to know
    shift: Array | None = None
    origin: Array | None = None  # of the moments, under `scale`
    scaling: Scaling | None = None  # in place of `shift`, under `scale`
    rescaling: float | None = None  # None until the first block has been seen
    first_pass: bool = True

    def calibrated(self, first: Block) -> "BlockReader":
        """The first block's means stand in for the true ones, so that little is left to cancel."""
        first = in_double(first)
        if self.scale:
            guess = Scaling.of(moments := Moments.of(first), self.center, self.source.dtype)
            return replace(self, origin=moments.origin, scaling=guess.provisional(moments.origin))
        peak, shift = largest_entry(first), None  # NaN is reported before it spreads to the means
        if self.center:
            shift = column_means(first)
            peak = largest_entry(subtract_means(first, shift)[0])
        return replace(self, rescaling=self.rescaling or rescaling_for(peak), shift=shift)

    def visit(self, step: BlockStep, block: Block, first_row: int, tall: Array | None) -> tuple[Any, Tally]:
        block, shift, rescaling = in_double(block), None, self.rescaling or 1.0
        moments = Moments.of(block, self.origin, first_row) if self.scale and self.first_pass else None
        with np.errstate(all="ignore"):  # a rescaling that does not suit shows in `peak`
            if self.shift is not None:
                block, shift = subtract_means(block, self.shift)
            if self.scaling:
                A, block = self.scaling.applied(block, Context(block.dtype), block.dtype)
            else:
                A = assemble(block, shift, Context(block.dtype, rescaling=rescaling))
            rows, term = step(A, tall)
            if moments or not self.first_pass:
                return rows, Tally(A.shape[0], term, moments=moments)
            norm = math.sqrt(A.squared_norm)
            peak = norm if is_safe(norm) and rescaling == 1 else largest_entry(block, first_row)
            sums = A.project(np.ones((A.shape[0], 1), A.dtype))[0] if self.center else 0.0
            return rows, Tally(A.shape[0], term, A.squared_norm, sums, peak)


class Streamed(Operator):
    """Every product is one sweep. The first sweep also finds the height, the norm and the means."""

    streamed = True

    def __init__(self, source: RowSource, context: Context, watcher: Watcher, options: Options) -> None:
        shape = (sys.maxsize if source.rows is None else source.rows, source.columns)
        check_form(shape, source.dtype)
        super().__init__(shape, kernels.with_precision(source.dtype, np.float64), context)
        self.rereadable, self.nonzeros, self._watcher = source.rereadable, source.nonzeros, watcher
        # Up to five blocks exist at once: read ahead, converted, centred, and a residual's two.
        block_bytes = min(context.workspace_bytes // 16, 32 << 20)
        self._reader = BlockReader(source, block_bytes, options.center, options.scale, vector.is_on())
        self._cancellation = 1.0

    @cached_property
    def squared_norm(self) -> float:
        self._sweep(lambda A, _: (None, 0.0))
        return self.squared_norm

    def _count_pass(self) -> None:
        """Only makes sure that the mean is known. Each sweep counts itself."""
        _ = self.squared_norm

    def _times(self, X: Array) -> Array:
        return self._sweep(lambda A, _: (A @ X, 0.0), width=X.shape[1])[0]

    def _project(self, Y: Array) -> Array:
        return np.asarray(self._sweep(lambda A, Y_rows: (None, A.project(Y_rows)), Y)[1].term)

    def _squared_residual(self, Q: Array, B: Array) -> float:
        return float(self._sweep(lambda A, Q_rows: (None, A.squared_residual(Q_rows, B)), Q)[1].term)

    def sketch(self, omega: Array, less: Pair | None = None, keep_G: bool = True) -> Pair:
        """The one product that can share the first pass. If that finds the scale, it overwrites Ω."""
        Q, C = less or (None, None)

        def step(A: Operator, Q_rows: Array) -> tuple[Array | None, Array]:
            G, H = A.sketch(omega, None if C is None else (Q_rows, C))
            return G if keep_G else None, H

        G, tally = self._sweep(step, Q, omega.shape[1] if keep_G else 0)
        moments = tally.moments
        if moments and not self._provisional.correct(G, tally.term, omega, moments, self.rereadable):
            del G
            return self.sketch(omega, less, keep_G)
        if np.ndim(tally.column_sums):  # the first pass took off a provisional shift
            centre_sketch(G, tally.term, omega, self._remaining_mean, tally.column_sums, tally.rows)
        return G, tally.term

    def pilot_spectra(self) -> list[Array]:
        (m, n), reader = self.shape, self._reader
        rows = min(tuning.PILOT_ROWS, 4 * reader.block_bytes // (8 * n), m // 16)
        if not reader.source.portable or self.nonzeros is not None or rows < 256:
            return []
        height = rows // tuning.PILOT_PLACES
        places = (range(i, i + height) for i in range(0, m - height, m // tuning.PILOT_PLACES))
        sample = np.vstack(
            [part for at in places for part in reader.source.blocks(1 << 30, at.start, at.stop)]
        )
        if not np.isfinite(sample).all():
            return []  # the first pass will say where
        reader = reader.calibrated(sample)
        grams = [
            reader.visit(lambda A, _: (None, A.gram()), rows, 0, None)[1].term
            for rows in (sample[::2], sample)
        ]
        return [kernels.eigenvalues(gram) for gram in grams if np.isfinite(grams[1]).all()]

    def part(self, rows: slice, columns: slice) -> Array:
        raise UsageError("A direct factorization needs the whole matrix in memory. Raise --memory.")

    @property
    def rounding(self) -> float:
        return super().rounding * self._cancellation

    @property
    def longest_sum(self) -> float:
        m, n = self.shape
        runs = m * max(1 / 256, 8 * n / self._reader.block_bytes)  # a block of rows also ends a run
        return bounds.BLAS_RUN + runs if self.nonzeros is None else min(m, self.nonzeros)

    def _sweep(self, step: BlockStep, tall: Array | None = None, width: int = 0) -> tuple[Array, Tally]:
        if self.context.passes and not self.rereadable:
            raise InputError("A pipe can be read only once, and this needs a second pass. Save it to a file.")
        super()._count_pass()
        tallies: list[Tally] = []
        with closing(self._visits(step, tall, width, tallies)) as pieces:
            stacked = self._stack(pieces, width)
        tally = tallies[0]
        if self._reader.first_pass and not self._conclude_first_pass(tally):
            return self._sweep(step, tall, width)
        return stacked, tally

    def _visits(
        self, step: BlockStep, tall: Array | None, width: int, tallies: list[Tally]
    ) -> Generator[Any]:
        """Take the step on every block, yielding rows of `width` to stack. The total is left in `tallies`."""
        total = Tally()
        with closing(read_ahead(self._reader.source.blocks(self._reader.block_bytes))) as blocks:
            for block in blocks:
                if not total.rows and self._reader.first_pass:
                    self._reader = self._reader.calibrated(block)
                beside = None if tall is None else tall[total.rows : total.rows + block.shape[0]]
                rows, tally = self._reader.visit(step, block, total.rows, beside)
                release(tall)
                total += tally
                self._report(total.rows)
                yield rows
        tallies.append(total)

    def _stack(self, pieces: Iterator[Any], width: int) -> Array:
        if width and self._reader.source.rows is None:
            return stack_on_disk(pieces, width, self.dtype)
        stacked, filled = self.allocate_tall(width) if width else np.empty(0), 0
        for piece in pieces:
            if piece is not None and width:
                stacked[filled : filled + len(piece)] = piece
                filled += len(piece)
                release(stacked)
        return stacked[:filled]  # the first pass may find fewer rows than were declared

    def _report(self, rows: int) -> None:
        source = self._reader.source
        entries = source.nonzeros / source.rows if source.nonzeros and source.rows else source.columns
        row_bytes = entries * source.dtype.itemsize
        total = source.rows and int(source.rows * row_bytes)
        self._watcher.swept(self.context.passes, int(rows * row_bytes), total)

    def _conclude_first_pass(self, tally: Tally) -> bool:
        """Record what the first sweep found. False if it must be repeated, as with another rescaling."""
        if not (source := self._reader.source).confirm(tally.rows):
            self.shape = (source.rows or tally.rows, source.columns)
            return False
        check_form((tally.rows, self.shape[1]), self.dtype)
        self.shape, rescaling = (tally.rows, self.shape[1]), self._reader.rescaling or 1.0
        if tally.moments:
            scaling = Scaling.of(tally.moments, self._reader.center, self.context.stored_dtype)
            scaling.record(self.context)
            self.squared_norm, self._cancellation = scaling.squared_norm, 4 * scaling.cancellation
            self._provisional: Any = self._reader.scaling
            self._reader = replace(self._reader, scaling=scaling, first_pass=False)
            return True
        if tally.peak and not is_safe(tally.peak * rescaling):
            self._reader = replace(self._reader, rescaling=rescaling_for(tally.peak))
            return False
        norm, mean = tally.squared_norm, None
        if self._reader.shift is not None:
            mean = self._reader.shift + tally.column_sums / (tally.rows * rescaling)
            self._remaining_mean = rest = (mean - self._reader.shift) * rescaling
            norm = max(0.0, norm + np.vdot(rest, tally.rows * rest - 2 * tally.column_sums).real)
            self._cancellation = 2 * tally.squared_norm / norm if norm else 1.0
        self.squared_norm, self.context.mean, self.context.rescaling = float(norm), mean, rescaling
        self._reader = replace(self._reader, shift=mean, first_pass=False)
        return True
