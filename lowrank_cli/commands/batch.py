"""One task on each of several files, where a failure of one does not stop the rest."""

from collections.abc import Callable, Sequence
from pathlib import Path

from lowrank_cli.errors import LowrankError, ToleranceNotMet
from lowrank_cli.report.reporter import Reporter
from lowrank_cli.results.records import Record
from lowrank_cli.wording import bytes_in_and_out


def run_on_each(
    task: Callable[[Path], Record], sources: Sequence[Path], noun: str, reporter: Reporter
) -> None:
    if (count := len(sources)) == 1:
        return reporter.conclude(task(sources[0]))
    records, failed = [], 0
    with reporter.working(noun):
        for done, source in enumerate(sources):
            reporter.advance(done, count, f"{done + 1} of {count}: {source.name}")
            try:
                records.append(record := task(source))
            except LowrankError as error:
                reporter.error(str(error))
                failed += 1
                continue
            reporter.show(record)
            if record.missed:
                reporter.error(record.missed)
    if records and not reporter.as_json:
        sizes = (sum(record.json[key] for record in records) for key in ("input_bytes", "output_bytes"))
        reporter.summary(f"{len(records)} of {count} {noun} written", {"size": bytes_in_and_out(*sizes)})
    missed = sum(record.missed is not None for record in records)
    if failed:
        raise LowrankError(f"{failed + missed} of {count} {noun} failed, for the reasons above.")
    if missed:
        raise ToleranceNotMet(f"{missed} of {count} {noun} missed the target.")
    return None
