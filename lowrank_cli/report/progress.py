"""The live line on a terminal: what is going on, how far it is, and the time left."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn
from rich.table import Column

from lowrank_cli.interruption import if_interrupted
from lowrank_cli.sizes import format_size
from lowrank_cli.wording import duration

_ERASE_LINE, _SHOW_CURSOR = b"\r\x1b[2K", b"\x1b[?25h"


class LiveProgress:
    def __init__(self, console: Console, activity: str) -> None:
        self._display = Progress(
            SpinnerColumn("line" if console.options.ascii_only else "dots"),
            TextColumn("{task.description}", markup=False, table_column=Column(max_width=24, no_wrap=True)),
            BarColumn(bar_width=12),
            TextColumn("{task.fields[detail]}", markup=False),
            console=console,
            transient=True,
            refresh_per_second=6,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._activity, self._start = activity, time.perf_counter()
        self._task = self._display.add_task(activity, total=None, detail="")

    @contextmanager
    def shown(self) -> Iterator[Self]:
        console = self._display.console
        restore = b"" if console.is_dumb_terminal else _ERASE_LINE + _SHOW_CURSOR
        # A descriptor of its own, since a reader may divert standard error for a while.
        with (
            os.fdopen(os.dup(console.file.fileno()), "wb", buffering=0) as terminal,
            if_interrupted(lambda: terminal.write(restore)),
            self._display,
        ):
            yield self

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._display.stop()
        yield
        self._display.start()

    def begin(self, activity: str) -> None:
        if activity != self._activity:
            if self._display.tasks[0].completed:  # else the time so far was this activity's first step
                self._start = time.perf_counter()
            self._activity = activity
            self._display.remove_task(self._task)
            self._task = self._display.add_task(activity, total=None, detail="")

    def advance(self, done: float, total: float | None, detail: str) -> None:
        elapsed = time.perf_counter() - self._start
        if total and 0 < done < total and elapsed > 0.1:
            detail += f"  {duration(max(1, round(elapsed * (total - done) / done)))} left"
        self._display.update(self._task, completed=done, total=total, detail=detail)

    def transferred(self, done_bytes: int, total_bytes: int | None) -> None:
        elapsed = time.perf_counter() - self._start
        detail = format_size(done_bytes) + (f" of {format_size(total_bytes)}" if total_bytes else "")
        rate = f"  {format_size(done_bytes / elapsed)}/s" if elapsed > 0.1 else ""
        self.advance(done_bytes, total_bytes, detail + rate)
