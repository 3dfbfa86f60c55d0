"""A streamed matrix whose sweeps run on a Dask cluster. Workers read their own rows; A never travels.

Every task can be run again from the file, so a lost worker costs only time.
"""

import logging
import math
import operator
import time
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np

from lowrank_cli.engine import vector
from lowrank_cli.engine.memory import release
from lowrank_cli.engine.operators.base import Context
from lowrank_cli.engine.operators.reader import BlockStep, Reader, Tally
from lowrank_cli.engine.operators.streamed import Streamed
from lowrank_cli.engine.types import Array, RowSource
from lowrank_cli.engine.watcher import Watcher
from lowrank_cli.errors import InputError, LowrankError, import_extra

_CONNECT_SECONDS = 5
_PATIENCE_SECONDS = 60  # for a cluster that has lost every worker
_TASK_BYTES = 256 << 20
_TASKS_PER_THREAD = 4


class Cluster(Streamed):
    def __init__(
        self,
        source: RowSource,
        context: Context,
        watcher: Watcher,
        center: bool,
        url: str,
        scale: bool = False,
    ) -> None:
        super().__init__(source, context, watcher, center, scale)
        self._dask, self._address = import_extra("distributed", "cluster", "--scheduler"), url
        for name in ("distributed", "distributed.client", "tornado"):
            logging.getLogger(name).setLevel(logging.CRITICAL)  # failures are reported below, once
        try:
            self._client = self._dask.Client(url, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise LowrankError(
                f"No Dask scheduler answers at {url}. Check the address, which looks like "
                "tcp://HOST:8786, or start one with `dask scheduler`."
            ) from error
        try:
            self._check_workers(source)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._client.close()

    def _check_workers(self, source: RowSource) -> None:
        try:
            self._client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except TimeoutError as error:
            raise LowrankError(
                f"The scheduler has no workers. Start some with `dask worker {self._address}`."
            ) from error
        expected = _first_row(source)
        with self._translate_errors():
            replies = self._client.run(_first_row, source, on_error="return")
        for worker, reply in replies.items():
            if isinstance(reply, Exception) or reply != expected:
                cause = str(reply) if isinstance(reply, Exception) else "It finds other data there."
                raise InputError(
                    f"The worker at {worker} cannot read it: {cause.rstrip('.')}. Every worker needs "
                    "lowrank installed, and the file at the same absolute path."
                )
        self._threads = sum(self._client.nthreads().values())
        self._watcher.explain(f"cluster: {len(replies)} worker(s), {self._threads} thread(s)")

    def _visits(self, step: BlockStep, tall: Array | None, tallies: list[Tally]) -> Generator[Any]:
        with self._translate_errors():
            if self._reader.first_pass:
                self._reader = self._result(self._submit(_calibrate, self._reader))
            # As tasks of their own, these reach each worker once.
            shared = self._submit(lambda *both: both, self._reader, step)
            pieces, sums = deque[Any](), []
            for start, stop in self._row_ranges():
                beside = None if tall is None else np.array(tall[start:stop])
                release(tall)
                both = self._submit(_visit_rows, shared, start, stop, beside)
                pieces.append((stop, self._submit(operator.getitem, both, 0)))
                sums.append(self._submit(operator.getitem, both, 1))
            del both  # a worker frees a result once nothing here refers to it
            while len(sums) > 1:
                pairs = zip(sums[::2], sums[1::2], strict=False)
                sums = [self._submit(operator.add, *pair) for pair in pairs] + sums[len(sums) // 2 * 2 :]
            while pieces:
                stop, piece = pieces.popleft()
                yield self._result(piece)
                self._report(stop)
            tallies.append(self._result(sums[0]))

    def _row_ranges(self) -> Iterator[tuple[int, int]]:
        m, n = self.shape
        count = min(m, max(_TASKS_PER_THREAD * self._threads, math.ceil(8 * m * n / _TASK_BYTES)))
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
        except (CancelledError, OSError, RuntimeError, AttributeError) as error:
            if self._client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            raise LowrankError(f"Lost the scheduler at {self._address}. Restart it and try again.") from error


def _first_row(source: RowSource) -> bytes:
    return bytes(next(source.blocks(1 << 20, 0, 1)).tobytes())


def _calibrate(reader: Reader) -> Reader:
    return reader.calibrated(next(reader.source.blocks(reader.block_bytes)))


def _visit_rows(
    job: tuple[Reader, BlockStep], start: int, stop: int, tall: Array | None
) -> tuple[Any, Tally]:
    (reader, step), total, pieces = job, Tally(), []
    with vector.allowed(reader.by_vectors):
        vector.switch_on()
        for block in reader.source.blocks(reader.block_bytes, start, stop):
            beside = None if tall is None else tall[total.rows : total.rows + len(block)]
            rows, tally = reader.visit(step, block, start + total.rows, beside)
            pieces.append(rows)
            total += tally
    return None if pieces[0] is None else np.vstack(pieces), total
