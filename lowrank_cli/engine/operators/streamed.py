"""A matrix read from disk or a pipe, one block of rows at a time."""

import sys
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from lowrank_cli.engine import kernels
from lowrank_cli.engine.memory import release, stack_on_disk
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.operators.entries import check_form, is_safe, scale_for
from lowrank_cli.engine.operators.reader import Reader, Step, Tally
from lowrank_cli.engine.threads import read_ahead
from lowrank_cli.engine.types import Array, RowSource
from lowrank_cli.engine.watcher import Watcher
from lowrank_cli.errors import InputError, UsageError


class Streamed(Operator):
    """Every product is one sweep. The first sweep also finds the height, the norm and the means."""

    streamed = True

    def __init__(self, source: RowSource, room: int, watcher: Watcher, center: bool) -> None:
        shape = (sys.maxsize if source.rows is None else source.rows, source.columns)
        check_form(shape, source.dtype)
        super().__init__(shape, kernels.with_precision(source.dtype, np.float64))
        self.rereadable, self.nonzeros = source.rereadable, source.nonzeros
        self.room, self._watcher = room, watcher
        # Up to five blocks exist at once: read ahead, converted, centred, and a residual's two.
        self._reader = Reader(source, min(room // 16, 32 << 20), center)
        self._cancellation = 1.0

    @cached_property
    def squared_norm(self) -> float:  # type: ignore[override]
        self._survey()
        return self.squared_norm

    def __matmul__(self, X: Array) -> Array:
        return self._times(X)

    def project(self, Y: Array) -> Array:
        return self._project(Y)

    def _times(self, X: Array) -> Array:
        self._survey()
        return self._sweep(partial(_times, X), width=X.shape[1])[0]

    def _project(self, Y: Array) -> Array:
        self._survey()
        return np.asarray(self._sweep(_project, tall=Y)[1].term)

    def squared_residual(self, Q: Array, B: Array) -> float:
        self._survey()
        return float(self._sweep(partial(_residual, B), tall=Q)[1].term)

    def sketch(self, omega: Array, less: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
        return self._sketch(omega, omega.shape[1], *(less or ()))

    def normal_times(self, omega: Array) -> Array:
        return self._sketch(omega, 0)[1]

    def _sketch(
        self, omega: Array, width: int, Q: Array | None = None, C: Array | None = None
    ) -> tuple[Array, Array]:
        G, tally = self._sweep(partial(_sketch, omega, C, bool(width)), Q, width)
        H = tally.term
        if np.ndim(tally.column_sums):  # the sweep took off a provisional shift: make it the mean
            rest, sums = self._rest, tally.column_sums
            H -= np.outer((sums - tally.rows * rest).conj(), rest @ omega) + np.outer(
                rest.conj(), sums @ omega
            )
            if width:
                kernels.subtract(G, np.broadcast_to(1.0, (len(G), 1)), (rest @ omega)[None])
        return G, H

    def part(self, rows: slice, columns: slice) -> Array:
        raise UsageError("A direct factorization needs the whole matrix in memory. Raise --memory.")

    @property
    def rounding(self) -> float:
        return super().rounding * self._cancellation

    @property
    def longest_sum(self) -> float:
        if self.nonzeros is None:
            return 384 + self.shape[0] * max(1 / 256, 8 * self.shape[1] / self._reader.block_bytes)
        return min(self.shape[0], self.nonzeros)

    def _survey(self) -> None:
        if self._reader.surveying:
            self._sweep(_nothing)

    def _sweep(self, step: Step, tall: Array | None = None, width: int = 0) -> tuple[Array, Tally]:
        if self.passes and not self.rereadable:
            raise InputError("A pipe can be read only once, and this needs a second pass. Save it to a file.")
        self.passes += 1
        tallies: list[Tally] = []
        with closing(self._visits(step, tall, tallies)) as pieces:
            stacked = self._stack(pieces, width)
        tally = tallies[0]
        if self._reader.surveying and not self._conclude_survey(tally):
            return self._sweep(step, tall, width)
        return stacked, tally

    def _visits(self, step: Step, tall: Array | None, tallies: list[Tally]) -> Generator[Any]:
        """Take the step on every block, yielding the rows to stack and leaving the total in `tallies`."""
        total = Tally()
        with closing(read_ahead(self._reader.source.blocks(self._reader.block_bytes))) as blocks:
            for block in blocks:
                if not total.rows and self._reader.surveying:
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
        stacked, filled = self.tall(width) if width else np.empty(0), 0
        for piece in pieces:
            if width:
                stacked[filled : filled + len(piece)] = piece
                filled += len(piece)
                release(stacked)
        return stacked

    def _report(self, rows: int) -> None:
        source = self._reader.source
        entries = source.nonzeros / source.rows if source.nonzeros and source.rows else source.columns
        row_bytes = entries * source.dtype.itemsize
        self._watcher.swept(self.passes, int(rows * row_bytes), source.rows and int(source.rows * row_bytes))

    def _conclude_survey(self, tally: Tally) -> bool:
        """Record what the first sweep found. False if it must be repeated at another scale."""
        check_form((tally.rows, self.shape[1]), self.dtype)
        self.shape, self.scale = (tally.rows, self.shape[1]), self._reader.scale or 1.0
        if tally.peak and not is_safe(tally.peak * self.scale):
            self._reader = replace(self._reader, scale=scale_for(tally.peak))
            return False
        norm = tally.squared_norm
        if self._reader.shift is not None:
            self.mean = self._reader.shift + tally.column_sums / (tally.rows * self.scale)
            self._rest = rest = (self.mean - self._reader.shift) * self.scale
            norm = max(0.0, norm + np.vdot(rest, tally.rows * rest - 2 * tally.column_sums).real)
            self._cancellation = 2 * tally.squared_norm / norm if norm else 1.0
        self.squared_norm = float(norm)
        self._reader = replace(self._reader, shift=self.mean, surveying=False)
        return True


def _nothing(A: Operator, _: None) -> tuple[None, float]:
    return None, 0.0


def _times(X: Array, A: Operator, _: None) -> tuple[Array, float]:
    return A @ X, 0.0


def _project(A: Operator, Y: Array) -> tuple[None, Array]:
    return None, A.project(Y)


def _sketch(omega: Array, C: Array | None, keep_G: bool, A: Operator, Q: Array) -> tuple[Array | None, Array]:
    G, H = A.sketch(omega, None if C is None else (Q, C))
    return G if keep_G else None, H


def _residual(B: Array, A: Operator, Q: Array) -> tuple[None, float]:
    return None, A.squared_residual(Q, B)
