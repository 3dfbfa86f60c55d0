"""An early warning that a tolerance will need large factors, larger than their input."""

import time
from collections import deque
from itertools import pairwise

import numpy as np

from lowrank_cli.engine import cost, precision, tuning
from lowrank_cli.engine.kernels import with_precision
from lowrank_cli.engine.options import Options
from lowrank_cli.formats.variable import Variable
from lowrank_cli.runtime.threads import limit_threads, thread_count
from lowrank_cli.runtime.watcher import Relay, Watcher
from lowrank_cli.runtime.wording import duration, format_size

WORTH_A_WARNING = 100e6  # bytes of factors; smaller ones are done before it could be acted on
SETTLING_SECONDS = 0.5  # the forecast sharpens quickly at first
_FIRST_COLUMNS = 48  # which are mostly random, and may go at half the pace of those that follow
_SPACING = 1.02  # of the ranks that are judged, so that narrow blocks cost no more than wide ones
_CUR_WORK = 3  # times that of a QB of the same rank
_MARGIN = 1.3  # of the foreseen size over the input's, since the trim will shed some
_MOST_SLOWING = 4  # a forecast beyond this multiple of the rank at the present pace is not believed


class RankForecast(Relay):
    """Extrapolates the error's decay. Since the decay only slows, this underestimates the final rank."""

    def __init__(self, watcher: Watcher, variable: Variable, options: Options, kind: str) -> None:
        """`kind` is that of the factors, or "pca"."""
        super().__init__(watcher)
        self._variable, self._options, self._kind = variable, options, kind
        self._squared_errors: dict[int, float] = {}  # by rank
        self._forecasts = deque[int](maxlen=5)  # each alone is erratic
        self._alarming_rank: int | None = None
        self._start, self.warned = time.perf_counter(), False

    def grew(self, rank: int, error: float, final_rank: int) -> None:
        super().grew(rank, error, final_rank)
        latest = next(reversed(self._squared_errors), 0)
        if self.warned or latest < rank < _SPACING * latest:
            return
        # Another method may have started again from nothing.
        self._squared_errors = {k: E for k, E in self._squared_errors.items() if k < rank} | {rank: error**2}
        self._forecasts.append(final_rank)
        self._alarming_rank = self._excessive_rank(rank, error)
        if time.perf_counter() - self._start >= SETTLING_SECONDS or 2 * rank >= (self._alarming_rank or 0):
            self._warn_once()

    def explain(self, text: str) -> None:
        super().explain(text)
        self._warn_once()  # the method just chosen may report nothing for a long time

    def _excessive_rank(self, rank: int, error: float) -> int | None:
        """The likely rank, if even the lower estimate is too high."""
        if not rank or error <= (tol := self._options.tol or np.inf):
            return None
        least = self._extrapolated_rank(rank, tol)
        # CUR's own forecast is only that same extrapolation.
        median = sorted(self._forecasts)[len(self._forecasts) // 2]
        likely = 2 * least if self._kind == "cur" else max(least, median)
        likely = int(min(likely, _MOST_SLOWING * least, self._most_rank))
        given = self._variable.input_bytes
        # Even CUR works on dense factors.
        large = least * sum(self._variable.shape) * self._entry_bytes > WORTH_A_WARNING
        larger = self._bytes(least) > given and self._bytes(likely) > max(_MARGIN * given, WORTH_A_WARNING)
        return likely if large and larger else None

    def _warn_once(self) -> None:
        if self._alarming_rank and not self.warned:
            self.warned = True
            self.warn(self._warning(self._alarming_rank))

    @property
    def _most_rank(self) -> int:
        return min(*self._variable.shape, self._options.max_rank or max(self._variable.shape))

    def _extrapolated_rank(self, rank: int, tol: float) -> float:
        """At the best recent block's gain per column. Lanczos has poor blocks too, which are trimmed."""
        errors = {0: 1.0} | self._squared_errors
        blocks = {k: (k - j, errors[j] - errors[k]) for j, k in pairwise(errors)}
        pace = max(gain / width for k, (width, gain) in blocks.items() if 2 * k >= rank)
        if pace <= 0:
            return 0
        pace *= 2 if rank < _FIRST_COLUMNS else 1
        useful = sum(min(width, gain / pace) for width, gain in blocks.values())
        return min(useful + (errors[rank] - tol**2) / pace, self._most_rank)

    @property
    def _entry_bytes(self) -> int:
        stored = self._variable.values.dtype
        return with_precision(stored, precision.result_precision(stored, self._options)).itemsize

    def _bytes(self, rank: float) -> float:
        m, n = self._variable.shape
        entries = rank * (m + n)
        if self._kind == "cur":
            entries = entries * (self._variable.nonzeros or m * n) / (m * n) + rank**2
        return entries * self._entry_bytes

    def _seconds(self, rank: int) -> float:
        """Four products for each column, keeping the columns orthogonal, and one eigenproblem."""
        m, n = self._variable.shape
        products = 4 * rank * cost.product((m, n), self._variable.nonzeros)
        flops = products + 6 * rank**2 * (m + n) + tuning.EIGENPROBLEM * rank**3
        return (_CUR_WORK if self._kind == "cur" else 1) * flops / _flops_a_second()

    def _warning(self, rank: int) -> str:
        size, given = format_size(self._bytes(rank)), format_size(self._variable.input_bytes)
        if self._kind == "pca":
            target, ways = "This --variance", "Give --rank for the leading components, or a lower --variance."
        else:
            target = f"--tol {self._options.tol:g}"
            ways = "For a small file, use `lowrank compress`; "
            if self._variable.nonzeros is not None and self._kind != "cur":
                ways += "for sparse factors, `lowrank cur`; "
            ways += "or give a looser --tol, or --rank."
        rounded = min(round(rank, 2 - len(str(rank))), self._most_rank)
        return (
            f"The error falls slowly. {target} looks set to need a rank of about {rounded:,}, "
            f"{size} of factors for an input of {given}, and roughly {duration(self._seconds(rank))}. "
            f"{ways} Carrying on; Ctrl-C stops."
        )


def _flops_a_second(side: int = 300) -> float:
    """Timed by the processor's clock, to which a busy moment makes no difference."""
    (X, Y, product), count = np.ones((3, side, side)), 0
    with limit_threads(1):
        start = time.thread_time()
        while (seconds := time.thread_time() - start) < 0.03:
            np.dot(X, Y, out=product)
            count += 1
    return thread_count() * count * 2 * side**3 / seconds
