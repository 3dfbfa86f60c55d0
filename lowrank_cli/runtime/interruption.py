"""Ending at once on Ctrl-C, and leaving nothing behind.

Python raises KeyboardInterrupt only between bytecodes, and a LAPACK call may take a minute. So a thread
waits for the signal, undoes what has been registered here, and ends the process; nothing is unwound.
Only the command line asks for that. A program that imports lowrank keeps its own handling of signals.
"""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Event, Lock, Thread, get_ident
from typing import Any

STATUS = 130
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_cleanups: list[Callable[[], object]] = []
_ending = Event()
_one_step = Lock()  # held during a step that must be whole, and for good by the thread that ends the process
_within_step: set[int] = set()  # threads


@contextmanager
def ending_on_signals() -> Iterator[None]:
    """A signal that is ignored, as under nohup, stays so."""
    handled = [number for number in _SIGNALS if signal.getsignal(number) is not signal.SIG_IGN]
    read_end, write_end = os.pipe()
    if os.name == "posix":
        os.set_blocking(write_end, False)
    signal.set_wakeup_fd(write_end)  # written to at once, whatever the main thread is doing
    for number in handled:
        signal.signal(number, _halt)
    Thread(target=_end_on_signal, args=(read_end, handled, _children()), daemon=True).start()
    try:
        yield
    finally:
        for number in handled:  # the thread does not outlive the interpreter
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def if_interrupted(undo: Callable[[], object]) -> Iterator[None]:
    """`undo` is called from another thread, so it must wait for no lock."""
    _cleanups.append(undo)
    try:
        yield
    finally:
        _cleanups.remove(undo)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """For a short step that is done wholly or not at all. It must not hold another."""
    _within_step.add(get_ident())
    try:
        with _one_step:
            yield
    finally:
        _within_step.discard(get_ident())
        if _ending.is_set():
            _halt()


def _halt(*_: object) -> None:
    """Stop this thread, which would otherwise complain of the files that vanish under it."""
    if get_ident() not in _within_step:
        Event().wait()


def _end_on_signal(read_end: int, handled: list[int], inherited: set[Any]) -> None:
    while os.read(read_end, 1)[0] not in handled:
        pass
    try:
        sys.setswitchinterval(1e-5)  # or a busy thread would keep this one waiting after each system call
        _ending.set()
        _one_step.acquire()
        for child in _children() - inherited:
            _kill(child)
        for undo in _cleanups[::-1]:
            with suppress(OSError):
                undo()
    finally:
        os._exit(STATUS)


def _children() -> set[Any]:
    """A shell may have left some of its own, as it does for >(tee log)."""
    try:
        if sys.platform != "win32":
            os.waitpid(-1, os.WNOHANG)
    except ChildProcessError:
        return set()  # the usual case, which is spared the import
    import psutil

    return set(psutil.Process().children())


def _kill(child: Any) -> None:
    import psutil

    with suppress(psutil.Error):
        for process in [child, *child.children(recursive=True)]:
            with suppress(psutil.Error):
                process.kill()
