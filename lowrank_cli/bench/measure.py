"""Timing and peak memory, taken the same way in every suite."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Generic, TypeAlias, TypeVar

from lowrank_cli.errors import LowrankError

T = TypeVar("T")
# One case and method: `case method rank error seconds`, then whatever else the suite measures.
Row: TypeAlias = dict[str, Any]
LOWRANK = (sys.executable, "-m", "lowrank_cli")
_TOO_SLOW_TO_REPEAT = 10  # seconds
_REST = 0.1  # seconds, for the last contender's BLAS threads to stop spinning


@dataclass(frozen=True)
class BenchPlan:
    """What the user asked of a suite."""

    quick: bool = False
    files: tuple[Path, ...] = ()
    tol: float | None = None
    key: str | None = None

    @property
    def repeats(self) -> int:
        return 1 if self.quick else 3


@dataclass(frozen=True)
class Timing(Generic[T]):
    value: T  # what the last run returned
    seconds: float  # the median
    spread: float | None  # (slowest − fastest) / median, if there was more than one run


def race(
    contenders: Mapping[str, Callable[[], T]], repeats: int, clock: Callable[[], float] = time.perf_counter
) -> dict[str, Timing[T]]:
    """Time the contenders in turn, so that a noisy spell hits all alike.

    The first lap is a warm-up, except that one too slow to repeat stands as the only run.
    """
    laps: dict[str, list[float]] = {name: [] for name in contenders}
    values: dict[str, T] = {}
    for _ in range(1 + repeats):
        for name, run in contenders.items():
            if not laps[name] or laps[name][0] < _TOO_SLOW_TO_REPEAT:
                values.pop(name, None)
                time.sleep(_REST if repeats > 1 else 0)
                start = clock()
                values[name] = run()
                laps[name].append(clock() - start)
    return {name: _timing(values[name], times[1:] or times) for name, times in laps.items()}


def _timing(value: T, times: list[float]) -> Timing[T]:
    median = statistics.median(times)
    return Timing(value, median, (max(times) - min(times)) / median if len(times) > 1 else None)


def skipped(case: str, method: str, reason: str) -> Row:
    return {"case": case, "method": method, "rank": None, "error": None, "seconds": None, "skipped": reason}


@dataclass(frozen=True)
class Process:
    output: str
    peak_bytes: int


# A child inherits its parent's peak, so the command is started from a small go-between.
_GO_BETWEEN = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def run_process(
    command: Sequence[str | os.PathLike[str]], stdin: IO[bytes] | None = None, may_refuse: bool = False
) -> Process:
    """Run a command in a process of its own, for its output and peak resident memory.

    With `may_refuse`, a job that is too large for its memory budget is no failure, and has no output.
    """
    go_between = [sys.executable, "-S", "-c", _GO_BETWEEN, *command]
    done = subprocess.run(go_between, stdin=stdin, capture_output=True, text=True)
    if done.returncode and not (may_refuse and "Raise --memory" in done.stderr):
        raise LowrankError(f"A measured process ended with status {done.returncode}: {done.stderr.strip()}")
    output, _, peak = done.stdout.rstrip().rpartition("\n")
    return Process(output, int(peak) * (1 if sys.platform == "darwin" else 1024))


def peak_of(process: int) -> int | None:
    """The peak resident memory of a running process, where the system tells it."""
    status = Path(f"/proc/{process}/status")
    return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0]) if status.exists() else None
