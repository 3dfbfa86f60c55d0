"""One thread count, for BLAS, for the readers and for our own kernels alike, and the ways to use them."""

import os
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from queue import SimpleQueue
from threading import Lock, Thread
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController, threadpool_limits

T = TypeVar("T")
R = TypeVar("R")
_FLOPS_PER_THREAD = 3e7  # with less, waking a thread takes as long as its work
_THREADED_LAPACK_SIZE = 500
# Libraries read these once, as they are loaded. Arrow follows OpenMP's.
_VARIABLES = (
    *(f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "TIFFFILE")),
    "VECLIB_MAXIMUM_THREADS",
    "ARROW_IO_THREADS",
    "ZARR_THREADING__MAX_WORKERS",
)
_variables_lock = Lock()
_asked: ContextVar[int | None] = ContextVar("threads that the caller allows", default=None)
_chosen: ContextVar[int | None] = ContextVar("threads", default=None)
_sharing: ContextVar[int] = ContextVar("threads that share a product", default=0)
_serial_lock, _serial_users = Lock(), list[Any]()


@contextmanager
def limit_threads(count: int | None) -> Iterator[None]:
    if count is None:
        yield
        return
    asked, chosen = _asked.set(count), _chosen.set(count)
    try:
        with _limit_later_libraries(count), threadpool_limits(count):
            yield
    finally:
        _asked.reset(asked)
        _chosen.reset(chosen)


def thread_limit() -> int | None:
    """The count given to `limit_threads`, if any was."""
    return _asked.get()


@contextmanager
def _limit_later_libraries(count: int) -> Iterator[None]:
    """The environment is the whole process's, so of several callers at once only the first sets it."""
    if not _variables_lock.acquire(blocking=False):
        yield
        return
    saved = {name: os.environ[name] for name in _VARIABLES if name in os.environ}
    usual = _blas_threads() if "numpy" in sys.modules and "scipy.linalg" not in sys.modules else None
    try:
        os.environ.update(dict.fromkeys(_VARIABLES, str(count)))
        yield
    finally:
        for name in set(_VARIABLES) - set(saved):
            os.environ.pop(name, None)
        os.environ.update(saved)
        _variables_lock.release()
        if usual and "scipy.linalg" in sys.modules:  # whose BLAS would stay limited for good
            _blas().limit(limits=usual)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep the thread count for `in_parallel` alone: on small products BLAS's own threads only spin.

    The limit is the whole process's, so of several callers at once the first sets it and the last lifts it.
    """
    with _serial_lock:
        before, limit = _serial_users[0] if _serial_users else (_blas_threads(), _blas().limit(limits=1))
        _serial_users.append((before, limit))
    token = _chosen.set(_chosen.get() or before)
    try:
        yield
    finally:
        _chosen.reset(token)
        with _serial_lock:
            _serial_users.pop()
            if not _serial_users:
                limit.restore_original_limits()


@contextmanager
def sharing_products() -> Iterator[None]:
    """Our own threads share each large product, BLAS's too. Its idle threads would spin, and slow ours."""
    with serial_blas():
        token = _sharing.set(thread_count())
        try:
            yield
        finally:
            _sharing.reset(token)


def shares_of(length: int, flops: float) -> list[slice]:
    """Consecutive slices, one for each thread that this much dense work can keep busy."""
    return even_slices(length, max(1, min(_sharing.get(), int(flops // _FLOPS_PER_THREAD), length // 64)))


def even_slices(length: int, count: int) -> list[slice]:
    return [slice(length * share // count, length * (share + 1) // count) for share in range(count)]


@contextmanager
def threaded_lapack(size: int) -> Iterator[None]:
    """A large factorization cannot be shared out, so BLAS has its threads back for as long as that takes."""
    large = size >= _THREADED_LAPACK_SIZE and _sharing.get()
    with _blas().limit(limits=_chosen.get()) if large else nullcontext():
        yield


def thread_count() -> int:
    """Following BLAS honours OMP_NUM_THREADS, the process's CPU affinity and a caller's limits."""
    return _chosen.get() or _blas_threads()


def _blas_threads() -> int:
    counts = (library.get_num_threads() for library in _blas().lib_controllers)
    return int(min(counts, default=os.cpu_count() or 1))


def _blas() -> Any:
    return _controller("scipy.linalg" in sys.modules)  # which brings a BLAS of its own


@cache
def _controller(with_scipy: bool) -> Any:
    """Finding the libraries takes milliseconds; asking one for its count, a microsecond."""
    import numpy  # noqa: F401  (loads BLAS)

    return ThreadpoolController().select(user_api="blas")


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Keyed by process, because threads do not survive a fork.
    return ThreadPoolExecutor((os.cpu_count() or 1) + 4, "lowrank")


def in_parallel(task: Callable[[T], R], shares: Sequence[T], threads: int | None = None) -> list[R]:
    """Run `task` on each share, on one thread each or on this many. Whichever is free takes the next."""
    if (threads := threads or len(shares)) == 1:
        return list(map(task, shares))
    waiting, results = deque(enumerate(shares)), dict[int, R]()

    def work() -> None:
        try:
            while taken := _next(waiting):
                results[taken[0]] = task(taken[1])
        finally:
            waiting.clear()  # after a failure or Ctrl-C, the others stop too

    others = [_pool(os.getpid()).submit(copy_context().run, work) for _ in range(threads - 1)]
    work()
    for other in others:
        if not other.cancel():  # one that is slow to wake is not waited for
            other.result()
    return [results[place] for place in range(len(shares))]


def on_each(task: Callable[[T], R], items: Sequence[T], most_threads: int = sys.maxsize) -> list[R]:
    """`in_parallel` on all the threads that are allowed, with BLAS on one."""
    with serial_blas():
        return in_parallel(task, items, max(1, min(thread_count(), len(items), most_threads)))


def in_order(
    task: Callable[[T], R], items: Iterable[T], workers: int, ahead: int = 0, threads_each: int = 1
) -> Generator[R]:
    """`pipelined`, for tasks that compute: BLAS has one thread until the last result is taken."""
    with serial_blas() if workers > 1 else nullcontext():
        yield from pipelined(task, items, workers, ahead, threads_each)


def pipelined(
    task: Callable[[T], R], items: Iterable[T], workers: int, ahead: int, threads_each: int | None
) -> Generator[R]:
    """A lazy `map` on so many workers, which begin the items in order and may use `threads_each`.

    As many items as there are workers are in hand at once, or `ahead` if that is more. The caller's thread
    draws them, since not every reader is thread-safe. Closing the generator waits for no task.
    """
    if workers == 1:
        yield from map(task, items)
        return
    context = copy_context()
    for variable in (_asked, _chosen) if threads_each else ():
        context.run(variable.set, threads_each)
    # These tasks are long and may wait for each other, so they must not tie up the threads of `_pool`.
    executor, pending = ThreadPoolExecutor(workers, "lowrank-pipeline"), deque[Future[R]]()
    try:
        for item in items:
            pending.append(executor.submit(context.copy().run, task, item))
            if len(pending) >= max(workers, ahead):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


def _next(waiting: deque[T]) -> T | None:
    with suppress(IndexError):
        return waiting.popleft()
    return None


def read_ahead(items: Iterator[T]) -> Generator[T]:
    """Fetch each item on another thread while the one before it is in use, if a second is allowed."""

    def fetch() -> None:
        try:
            slot.put([next(items)])
        except StopIteration:
            slot.put([])
        except BaseException as error:
            slot.put(error)

    if thread_limit() == 1:
        yield from items
        return
    slot: SimpleQueue[list[T] | BaseException] = SimpleQueue()
    # Daemon threads, so that one stuck on a silent pipe cannot hold up Ctrl-C.
    Thread(target=copy_context().run, args=[fetch], daemon=True).start()
    while fetched := slot.get():
        if isinstance(fetched, BaseException):
            raise fetched
        Thread(target=copy_context().run, args=[fetch], daemon=True).start()
        yield fetched.pop()
