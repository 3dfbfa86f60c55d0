"""Results go to standard output; progress, warnings and errors to standard error."""

import json
import math
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TextIO

from lowrank_cli.errors import ToleranceNotMet
from lowrank_cli.report import summaries
from lowrank_cli.results.records import Record
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import printable

if TYPE_CHECKING:
    from rich.console import Console

    from lowrank_cli.report.progress import LiveProgress


class Reporter(Watcher):
    """Everything passed in is shown as plain text, never as markup."""

    def __init__(self, as_json: bool = False, quiet: bool = False, verbose: bool = False) -> None:
        self.as_json, self.quiet, self.verbose = as_json, quiet, verbose and not quiet
        self.tol: float | None = None  # the target that progress is shown against
        self.summarises = not quiet  # False also where standard output carries data
        self._live: LiveProgress | None = None

    def conclude(self, record: Record) -> None:
        self.show(record)
        if record.missed:
            raise ToleranceNotMet(record.missed)

    def show(self, record: Record) -> None:
        if self.as_json:
            self.json(record.json)
        else:
            self.summary(summaries.title(record), summaries.facts(record))
        for warning in record.warnings:
            self.warn(warning)

    def summary(self, title: str, facts: Mapping[str, str]) -> None:
        if self.summarises:
            width = max(map(len, facts), default=0)
            with self._paused():
                write(sys.stdout, (title, "bold"))
                for name, fact in facts.items():
                    write(sys.stdout, (f"  {name:{width}}  ", "dim"), (fact, ""))

    def json(self, record: Mapping[str, Any]) -> None:
        with self._paused():
            print(json.dumps(_finite(record), allow_nan=False), flush=True)

    def warn(self, text: str) -> None:
        self._aside(("warning: ", "yellow"), (text, ""))

    def error(self, text: str) -> None:
        self._aside(("error: ", "bold red"), (text, ""))

    def note(self, text: str) -> None:
        if not self.quiet:
            self._aside(("note: ", "cyan"), (text, ""))

    def explain(self, text: str) -> None:
        if self.verbose:
            self._aside((text, "dim"))

    @contextmanager
    def working(self, activity: str) -> Iterator[None]:
        """On a terminal, show a live line for as long as the block runs."""
        if self.quiet or not sys.stderr.isatty():
            yield
        elif self._live:
            outer = self._live.activity
            self._live.begin(printable(activity))
            yield
            self._live.begin(outer)
        else:
            from lowrank_cli.report.progress import LiveProgress

            try:
                with LiveProgress(console(sys.stderr), printable(activity)).shown() as self._live:
                    yield
            finally:
                self._live = None

    def advance(self, done: float, total: float | None, detail: str = "") -> None:
        """Move the live line's bar."""
        if self._live:
            self._live.advance(done, total, printable(detail))

    def transferred(self, done_bytes: int, total_bytes: int | None) -> None:
        if self._live:
            self._live.transferred(done_bytes, total_bytes)

    def reached(self, variable: str) -> None:
        if self._live:
            self._live.subject = printable(variable)

    def swept(self, pass_number: int, done_bytes: int, total_bytes: int | None) -> None:
        if self._live:
            self._live.begin(f"pass {pass_number}")
            self._live.transferred(done_bytes, total_bytes)

    def grew(self, rank: int, error: float, final_rank: int) -> None:
        state = f"rank {rank}  error {error:.3g}" + (f" → {self.tol:g}" if self.tol else "")
        self.explain(state)
        if self._live:
            self._live.begin("factoring" if final_rank > rank else "refining")
            self._live.advance(rank, final_rank, state)

    def _aside(self, *pieces: tuple[str, str]) -> None:
        with self._paused():
            write(sys.stderr, *pieces)

    @contextmanager
    def _paused(self) -> Iterator[None]:
        if self._live:
            with self._live.paused():
                yield
        else:
            yield


def console(stream: TextIO) -> "Console":
    """Styled only on a real terminal, and not there under NO_COLOR."""
    from rich.console import Console

    colours: Any = "auto" if stream.isatty() and not os.environ.get("NO_COLOR") else None
    return Console(
        file=stream, force_terminal=stream.isatty(), color_system=colours, markup=False, emoji=False
    )


def write(stream: TextIO, *pieces: tuple[str, str]) -> None:
    """One line of (text, style) pieces."""
    texts = [(encodable(printable(text), stream), style) for text, style in pieces]
    if stream.isatty():
        from rich.text import Text

        console(stream).print(Text.assemble(*texts))
    else:
        print("".join(text for text, _ in texts), file=stream, flush=True)


_ASCII = str.maketrans(
    {"×": "x", "→": "->", "≤": "<=", "−": "-", "σ": "sigma"} | dict(zip("▁▂▃▄▅▆▇█", "_.,-=+*#", strict=True))
)


def encodable(text: str, stream: TextIO) -> str:
    encoding = stream.encoding or "utf-8"
    if not encoding.lower().startswith("utf"):
        text = text.translate(_ASCII)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, Mapping):
        return {key: _finite(each) for key, each in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
