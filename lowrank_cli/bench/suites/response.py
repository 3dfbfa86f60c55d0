"""How long a user waits: for Ctrl-C to end each phase, and for a hopeless job to say so."""

import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from PIL import Image
from scipy import sparse

from lowrank_cli.bench.measure import LOWRANK, BenchPlan, Row


class Phase(NamedTuple):
    line: str
    after: float | None  # seconds of the processor's time; None for once the output has been begun
    cold: bool = False  # with no kernel in the cache


PHASES = {
    "reading": Phase("factor table.csv", 0.5),
    "eigenproblem": Phase("factor flat.npz --method exact", 1.5),
    "eigenproblem in float32": Phase("factor flat.npz", 4),
    "SVD": Phase("factor flat.npz --method exact --tol 1e-9", 2),
    "power steps": Phase("factor flat.npz --power 1", 3),
    "CUR": Phase("cur flat.npz", 2),
    "compiling": Phase("compress noise.npy", 3, cold=True),
    "coding an array": Phase("compress noise.npy", 2),
    "coding a picture": Phase("compress-image noise.bmp", 2),
    "writing a folder": Phase("factor noise.npy --rank 200 --power 0 --format csv", None),
}
_QUICK = ("reading", "eigenproblem")
_WARNING = b"warning: The error falls slowly"


def run(plan: BenchPlan) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        _write_inputs(folder := Path(name), plan.quick)
        for phase in _QUICK if plan.quick else PHASES:
            yield _row("Ctrl-C", phase) | _interrupted(PHASES[phase], folder)
        for flags in ("--power 1",) if plan.quick else ("--power 1", "--method auto"):
            yield _row("warning", flags) | _warned(f"factor flat.npz {flags}", folder)


def _row(case: str, what: str) -> Row:
    return {"case": case, "method": f"lowrank, {what}", "rank": None, "error": None}


def _write_inputs(folder: Path, quick: bool) -> None:
    rng, side = np.random.default_rng(0), 5000
    sparse.save_npz(folder / "flat.npz", sparse.random_array((side, side), density=1e-3, rng=rng))
    rows = "".join(",".join(map(str, row)) + "\n" for row in rng.integers(0, 10, (1000, 100)))
    (folder / "table.csv").write_text(rows * 200)
    if not quick:
        np.save(folder / "noise.npy", rng.standard_normal((20_000, 1000), np.float32))
        Image.fromarray(rng.integers(0, 256, (2500, 3000, 3), np.uint8)).save(folder / "noise.bmp")


def _interrupted(phase: Phase, folder: Path) -> Row:
    before = set(folder.iterdir())
    with _started(phase.line, folder, phase.cold) as process:
        while process.poll() is None and not (
            sum(psutil.Process(process.pid).cpu_times()[:2]) >= phase.after
            if phase.after
            else any(folder.glob(".lowrank-*"))
        ):
            time.sleep(0.01)
        start = time.perf_counter()
        process.send_signal(signal.SIGINT)
        status = process.wait()
        seconds = time.perf_counter() - start
    return {"seconds": seconds, "status": status, "files_left": len(set(folder.iterdir()) - before)}


def _warned(line: str, folder: Path) -> Row:
    """From the start of the process."""
    start = time.perf_counter()
    with _started(line, folder, cold=False) as process:
        warned = any(text.startswith(_WARNING) for text in process.stderr or ())
        return {"seconds": time.perf_counter() - start, "warned": warned}


@contextmanager
def _started(line: str, folder: Path, cold: bool) -> Iterator[subprocess.Popen[bytes]]:
    with (
        tempfile.TemporaryDirectory() as cache,
        subprocess.Popen(
            [*LOWRANK, *line.split()],
            cwd=folder,
            env=os.environ | {"TMPDIR": str(folder)} | ({"NUMBA_CACHE_DIR": cache} if cold else {}),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
        ) as process,
    ):
        try:
            yield process
        finally:
            process.kill()
