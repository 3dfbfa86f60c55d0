"""One task on each of several files, where a failure of one does not stop the rest."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from threading import Event
from typing import TypeAlias

from lowrank_cli.errors import LowrankError, ToleranceNotMet
from lowrank_cli.formats.picture.shared_state import STANDARD_ERROR
from lowrank_cli.report.reporter import Reporter
from lowrank_cli.results.records import Record
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import bytes_in_and_out, duration
from lowrank_cli.tasks.inputs import Inputs

Task: TypeAlias = Callable[[Path], Record]
Outcome: TypeAlias = Record | LowrankError
_MEMORY_EACH = 1 << 30  # enough for a photograph of 24 megapixels
_AHEAD = 8  # files for each thread, so that one large picture holds up no others


def run_on_each(task: Task, inputs: Inputs, noun: str, reporter: Reporter) -> None:
    if not inputs.is_batch:
        return reporter.conclude(task(inputs.files[0]))
    return _report(map(partial(_attempt, task), inputs.files), inputs, noun, reporter)


def run_side_by_side(
    make_task: Callable[[Watcher, int | None], Task],
    inputs: Inputs,
    noun: str,
    threads: int | None,
    reporter: Reporter,
) -> None:
    """As `run_on_each`, a file to a thread. `make_task` is given its watcher and its limit on threads."""
    if not inputs.is_batch:
        return run_on_each(make_task(reporter, threads), inputs, noun, reporter)
    from lowrank_cli.runtime.machine import available_memory
    from lowrank_cli.runtime.threads import in_order, limit_threads, thread_count

    task = make_task(_Messages(reporter), None)

    def work(turn: tuple[Path, Event | None, Event]) -> Outcome:
        source, earlier, done = turn
        try:
            if earlier:
                earlier.wait()
            return _attempt(task, source)
        finally:
            done.set()

    with limit_threads(threads):
        workers = max(1, min(thread_count(), len(inputs.files), available_memory() // _MEMORY_EACH))
        outcomes = in_order(work, _turns(inputs), workers, _AHEAD * workers, thread_count() // workers)
        with closing(outcomes):  # its limit on BLAS must be lifted before ours
            return _report(outcomes, inputs, noun, reporter)


def _turns(inputs: Inputs) -> Iterator[tuple[Path, Event | None, Event]]:
    """Files whose outputs might share a name go one after the other, so that the later is refused."""
    latest: dict[str, Event] = {}
    for source in inputs.files:
        stem = source.stem.casefold().removesuffix(".partial")
        earlier, latest[stem] = latest.get(stem), Event()
        yield source, earlier, latest[stem]


class _Messages(Watcher):
    """Passes on what the threads have to say. Their progress would only disturb the one bar."""

    def __init__(self, reporter: Reporter) -> None:
        self._reporter, self._noted = reporter, set[str]()

    def explain(self, text: str) -> None:
        with STANDARD_ERROR:
            self._reporter.explain(text)

    def note(self, text: str) -> None:
        with STANDARD_ERROR:
            if text not in self._noted:
                self._noted.add(text)
                self._reporter.note(text)

    def warn(self, text: str) -> None:
        with STANDARD_ERROR:
            self._reporter.warn(text)


def _attempt(task: Task, source: Path) -> Outcome:
    try:
        return task(source)
    except LowrankError as error:
        return error


def _report(outcomes: Iterator[Outcome], inputs: Inputs, noun: str, reporter: Reporter) -> None:
    count, records, start = len(inputs.files), [], time.perf_counter()
    brief = bool(inputs.subfolders) and not (reporter.as_json or reporter.verbose)
    with reporter.working(noun):
        for done, source in enumerate(inputs.files):
            reporter.advance(done, count, f"{done + 1} of {count}: {source.name}")
            outcome = next(outcomes)
            with STANDARD_ERROR:
                _show(outcome, brief, reporter)
            # Only its figures, since a record may hold its input in memory, or open.
            records += [Record(outcome.json, missed=outcome.missed)] if isinstance(outcome, Record) else []
            del outcome
    if records and not reporter.as_json:
        sizes = (sum(record.json[key] for record in records) for key in ("input_bytes", "output_bytes"))
        totals = {"size": bytes_in_and_out(*sizes), "time": duration(time.perf_counter() - start)}
        reporter.summary(f"{len(records)} of {count} {noun} written", totals)
    missed = sum(record.missed is not None for record in records)
    if failed := count - len(records):
        raise LowrankError(f"{failed + missed} of {count} {noun} failed, for the reasons above.")
    if missed:
        raise ToleranceNotMet(f"{missed} of {count} {noun} missed the target.")


def _show(outcome: Outcome, brief: bool, reporter: Reporter) -> None:
    """A folder has too many files for a summary of each."""
    if isinstance(outcome, LowrankError):
        reporter.error(str(outcome))
        return
    if brief:
        for warning in outcome.warnings:
            reporter.warn(warning)
    else:
        reporter.show(outcome)
    if outcome.missed:
        reporter.error(outcome.missed)
