"""The live line on a terminal: what is going on, how far it is, and the time left."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import NamedTuple, Self

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.spinner import Spinner
from rich.table import Column, Table
from rich.text import Text

from lowrank_cli.runtime.interruption import if_interrupted
from lowrank_cli.runtime.wording import duration, format_size

_ERASE_LINE, _SHOW_CURSOR = b"\r\x1b[2K", b"\x1b[?25h"
_BAR_WIDTH, _FRAMES = 12, 6  # characters; a second
_STALE_AFTER = 2.0  # seconds without an update, beyond twice the last wait, after which the share is hidden


class _Update(NamedTuple):
    detail: str = ""
    share: float | None = None  # of the work that is done, while some is known to remain
    time: float = 0.0
    wait: float = 0.0  # since the update before


class LiveProgress:
    """The bar shows a share only while that moves. Otherwise a dash shuttles, beside the time so far."""

    def __init__(self, console: Console, activity: str) -> None:
        self.activity, self._start, self._latest = activity, perf_counter(), _Update()
        self.subject = ""  # the variable that the activity has come to
        self._spinner = Spinner("line" if console.options.ascii_only else "dots", style="progress.spinner")
        self._dash = "---" if console.options.ascii_only else "━━━"
        self._display = Live(
            console=console,
            get_renderable=self.line,
            transient=True,
            refresh_per_second=_FRAMES,
            redirect_stdout=False,
            redirect_stderr=False,
        )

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
            self._display.refresh()
            yield self

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._display.stop()
        yield
        self._display.start(refresh=True)

    def begin(self, activity: str) -> None:
        if activity != self.activity:
            if self._latest.time:  # else the time so far was this activity's first step
                self._start = perf_counter()
            self.activity, self.subject, self._latest = activity, "", _Update()

    def advance(self, done: float, total: float | None, detail: str) -> None:
        now, share = perf_counter(), done / total if total and done < total else None
        self._latest = _Update(detail, share, now, now - (self._latest.time or self._start))

    def transferred(self, done_bytes: int, total_bytes: int | None) -> None:
        elapsed = perf_counter() - self._start
        detail = format_size(done_bytes) + (f" of {format_size(total_bytes)}" if total_bytes else "")
        rate = f"  {format_size(done_bytes / elapsed)}/s" if elapsed > 0.1 else ""
        self.advance(done_bytes, total_bytes, detail + rate)

    def line(self) -> Table:
        now, latest = perf_counter(), self._latest
        share = latest.share if now - latest.time < _STALE_AFTER + 2 * latest.wait else None
        if share and (taken := latest.time - self._start) > 0.1:
            clock = f"{duration(max(1, round(taken * (1 - share) / share)))} left"
        else:
            clock = f"{duration(int(now - self._start))} so far" if now - self._start >= 1 else ""
        columns = (Column(max_width=width, no_wrap=True) for width in (None, 24, None, None))
        line = Table.grid(*columns, padding=(0, 1))
        bar = self._shuttle(now) if share is None else ProgressBar(total=1, completed=share, width=_BAR_WIDTH)
        line.add_row(
            self._spinner,
            Text(f"{self.activity} {self.subject}".strip()),
            bar,
            Text(f"{latest.detail}  {clock}".strip()),
        )
        return line

    def _shuttle(self, now: float) -> Text:
        """Rich's own pulse fills the bar, and moves only in colour."""
        room = _BAR_WIDTH - len(self._dash)
        place = abs(int(_FRAMES * now) % (2 * room) - room)
        return Text((" " * place + self._dash).ljust(_BAR_WIDTH), "bar.pulse")
