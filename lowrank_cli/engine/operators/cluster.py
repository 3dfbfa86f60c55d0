"""A streamed matrix whose sweeps run on a Dask cluster. Workers read their own rows; A never travels.

Every task can be run again from the file, so a lost worker costs only time.
"""

import math
import operator
import time
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

import numpy as np

from lowrank_cli.engine import vector
from lowrank_cli.engine.kernels import copy
from lowrank_cli.engine.operators import connection
from lowrank_cli.engine.operators.base import Context
from lowrank_cli.engine.operators.streamed import BlockReader, BlockStep, Streamed, Tally
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import InputError, LowrankError, import_extra
from lowrank_cli.runtime.types import Array, RowSource
from lowrank_cli.runtime.watcher import Watcher

_PATIENCE_SECONDS = 60  # for a cluster that has lost every worker
_TASK_BYTES = 256 << 20
_TASKS_PER_THREAD = 4  # that are under way at once, in two rounds
_LEAST_ROWS = 256  # of a task that is cut short to save memory, as `longest_sum` assumes


class Cluster(Streamed):
    def __init__(self, source: RowSource, context: Context, watcher: Watcher, options: Options) -> None:
        super().__init__(source, context, watcher, options)
        self._dask = import_extra("distributed", "cluster", "--scheduler")
        self._address = str(options.scheduler)
        self._client = connection.connect(self._dask, self._address)
        self._other_dask: str | None = None
        try:
            self._check_workers(source)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._client.close()

    def _check_workers(self, source: RowSource) -> None:
        try:
            self._client.wait_for_workers(1, timeout=connection.CONNECT_SECONDS)
        except TimeoutError as error:
            raise LowrankError(
                f"The scheduler has no workers. Start some with `dask worker {self._address}`."
            ) from error
        expected = _first_row(source)
        with self._translate_errors():
            self._other_dask = connection.other_dask(self._client, self._address)
            connection.check_software(self._client, self._address)
            replies = self._client.run(_first_row, source, on_error="return")
        for worker, reply in replies.items():
            if isinstance(reply, Exception) or reply != expected:
                cause = str(reply) if isinstance(reply, Exception) else "It finds other data there."
                raise InputError(
                    f"The worker at {worker} cannot read it: {cause.rstrip('.')}. Every worker needs "
                    "the file at the same absolute path, and the extra that reads its format."
                )
        if self._other_dask:
            self._watcher.warn(self._other_dask)
        self._threads = max(1, sum(self._client.nthreads().values()))
        self._watcher.explain(f"cluster: {len(replies)} worker(s), {self._threads} thread(s)")

    def _visits(
        self, step: BlockStep, tall: Array | None, width: int, tallies: list[Tally]
    ) -> Generator[Any]:
        """The scheduler keeps a task's rows of `tall` for as long as anything depends on the task.

        So tasks go in rounds, and each round's sum is fetched, and forgotten, while the next one runs.
        """
        with self._translate_errors():
            if self._reader.first_pass:
                calibrated = self._result(self._submit(_calibrate, self._reader))
                self._reader = replace(calibrated, source=self._reader.source)  # not the worker's copy
            # As tasks of their own, these reach each worker once.
            shared = self._submit(lambda *both: both, self._reader, step)
            ranges, total = self._row_ranges(tall, width), Tally()
            ahead = self._start_round(shared, ranges, tall)
            while ahead:
                (pieces, subtotal), ahead = ahead, self._start_round(shared, ranges, tall)
                while pieces:
                    stop, piece = pieces.popleft()
                    yield self._result(piece)
                    self._report(stop)
                total += self._result(subtotal)
                del piece, subtotal
            tallies.append(total)

    def _start_round(
        self, shared: Any, ranges: Iterator[tuple[int, int]], tall: Array | None
    ) -> tuple[deque[tuple[int, Any]], Any] | None:
        """Futures: of each task's rows, after the row where they end, and of the sum over all."""
        pieces, sums = deque[tuple[int, Any]](), []
        for start, stop in islice(ranges, _TASKS_PER_THREAD // 2 * self._threads):
            beside = (
                None if tall is None else copy(tall[start:stop], np.empty_like(tall[start:stop], subok=False))
            )
            both = self._submit(_visit_rows, shared, start, stop, beside)
            pieces.append((stop, self._submit(operator.getitem, both, 0)))
            sums.append(self._submit(operator.getitem, both, 1))
        while len(sums) > 1:
            pairs = zip(sums[::2], sums[1::2], strict=False)
            sums = [self._submit(operator.add, *pair) for pair in pairs] + sums[len(sums) // 2 * 2 :]
        return (pieces, sums[0]) if sums else None

    def _row_ranges(self, tall: Array | None, width: int) -> Iterator[tuple[int, int]]:
        """So short that the rows that one task returns, and those sent to all under way, fit the budget."""
        (m, n), under_way = self.shape, _TASKS_PER_THREAD * self._threads
        sent = 0 if tall is None else tall[:1].nbytes
        rows = min(
            self._reader.block_bytes // max(1, sent, width * self.dtype.itemsize),
            self.context.workspace_bytes // max(1, 4 * under_way * sent),
        )
        count = min(m, max(under_way, math.ceil(8 * m * n / _TASK_BYTES), m // max(rows, _LEAST_ROWS)))
        return pairwise(m * i // count for i in range(count + 1))

    def _submit(self, task: Any, *arguments: Any) -> Any:
        with warnings.catch_warnings():
            # Scattering Ω would avoid the warning, but scattered data dies with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(task, *arguments, pure=False)

    def _result(self, future: Any) -> Any:
        last_seen = time.monotonic()
        while time.monotonic() - last_seen < _PATIENCE_SECONDS:
            try:
                return future.result(timeout=2)
            except TimeoutError:
                last_seen = time.monotonic() if self._client.nthreads() else last_seen
        raise LowrankError(
            f"The cluster at {self._address} has lost all its workers. Restart them and try again."
        )

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        try:
            yield
        except self._dask.KilledWorker as error:
            raise LowrankError(
                "Workers keep dying on one task. Give them more memory; see their logs."
            ) from error
        except ImportError as error:  # on a worker that joined after the checks
            raise LowrankError(
                f"A worker lacks {error.name or 'a library'}. Install it on every worker, and try again."
            ) from error
        except LowrankError:
            raise
        except Exception as error:
            if self._other_dask:
                raise LowrankError(f"The cluster failed. {self._other_dask}") from error
            if self._client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            raise LowrankError(f"Lost the scheduler at {self._address}. Restart it and try again.") from error


def _first_row(source: RowSource) -> bytes:
    return bytes(next(source.blocks(1 << 20, 0, 1)).tobytes())


def _calibrate(reader: BlockReader) -> BlockReader:
    return reader.calibrated(next(reader.source.blocks(reader.block_bytes)))


def _visit_rows(
    job: tuple[BlockReader, BlockStep], start: int, stop: int, tall: Array | None
) -> tuple[Any, Tally]:
    (reader, step), total, pieces = job, Tally(), []
    with vector.allowed(reader.by_vectors):
        vector.switch_on()
        for block in reader.source.blocks(reader.block_bytes, start, stop):
            beside = None if tall is None else tall[total.rows : total.rows + len(block)]
            rows, tally = reader.visit(step, block, start + total.rows, beside)
            pieces.append(rows)
            total += tally
    return np.vstack(pieces) if pieces and pieces[0] is not None else None, total
