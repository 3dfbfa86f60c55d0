"""Each binary format read by lowrank and by its own library, at two sizes, and factored within a budget."""

import json
import tempfile
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from lowrank_cli.bench.containers import FORMATS, Format
from lowrank_cli.bench.measure import LOWRANK, BenchPlan, Row, race, run_process, skipped
from lowrank_cli.errors import LowrankError
from lowrank_cli.formats.load import load

_COLUMNS, _BUDGET = 1000, "300M"


def run(plan: BenchPlan) -> Iterator[Row]:
    for name, kind in FORMATS.items():
        if not find_spec(kind.library.partition(".")[0]):
            yield skipped(name, kind.library, "not installed; it comes with the 'all' extra")
            continue
        for rows in (100,) if plan.quick else (10_000 // kind.shrink, 100_000 // kind.shrink):
            with tempfile.TemporaryDirectory() as folder:
                yield from _measure(Path(folder, name), kind, rows, plan)


def _measure(path: Path, kind: Format, rows: int, plan: BenchPlan) -> Iterator[Row]:
    library = import_module(kind.library)
    kind.save(library, path, np.random.default_rng(1).standard_normal((rows, _COLUMNS), np.float32))
    timings = race(
        {kind.library: partial(kind.load, library, path), "lowrank": partial(load, path)}, plan.repeats
    )
    for method, timing in timings.items():
        row: Row = {"case": path.name, "method": method, "rank": None, "error": None, "rows": rows}
        row |= {"seconds": timing.seconds, "spread": timing.spread}
        if method == "lowrank":
            row |= {"time_ratio": timing.seconds / timings[kind.library].seconds}
            row |= {"entries": int(np.prod(timing.value.shape))} | (
                {} if plan.quick else _within_budget(path)
            )
        yield row


def _within_budget(path: Path) -> Row:
    flags = ("--rank", "2", "--memory", _BUDGET, "--json", "-o", path.with_name("out.npz"))
    try:
        process = run_process([*LOWRANK, "factor", path, *flags])
    except LowrankError as error:
        if "--memory" not in str(error):
            raise
        return {f"at_{_BUDGET}": "refused"}
    storage = "streamed" if json.loads(process.output)["streamed"] else "held"
    return {f"at_{_BUDGET}": storage, "peak_bytes": process.peak_bytes}
