"""Compressed arrays against SZ3, ZFP, SPERR and pcodec: bytes at the same error, CPU time, memory and growth.

Bytes are those of the bare array. A peer's setting is searched until it just meets a tolerance, and its time
is that of one encoding at that setting. lowrank's time includes its own search and its check.

A CSV file with the columns `file`, then `tol` or `max_error`, and perhaps `key`, lists cases. Its other
columns of numbers hold sizes that were recorded for peers, unless their names start with `prototype` or
`lowrank`. Every array is also compressed without loss. For a relative error, SZ3 takes log |x|.
"""

import csv
import statistics
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lowrank_cli.bench.charts import Rows, Sizes, plot_sizes
from lowrank_cli.bench.compressors import Outcome, Peers, timed
from lowrank_cli.bench.matrices import plume, turbulence
from lowrank_cli.bench.measure import LOWRANK, BenchPlan, Row, run_process, skipped
from lowrank_cli.codec.array.encode import to_bytes
from lowrank_cli.codec.array.inputs import as_data_set
from lowrank_cli.codec.array.whole import from_bytes
from lowrank_cli.codec.bounds import EXACT, Bound, MaxError, RelativeError, Tolerance
from lowrank_cli.codec.problem import FAST, THOROUGH, Effort
from lowrank_cli.codec.targets import Targets
from lowrank_cli.errors import InputError
from lowrank_cli.formats.io.source import peek
from lowrank_cli.formats.load import load
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.wording import dimensions

_TOL = 0.01
_NOT_PEERS = ("file", "key", "tol", "max_error", "best_peer_name", "prototype", "lowrank")
_OURS = {"lowrank": THOROUGH, "lowrank --fast": FAST}
# No constant of the codec is tuned on these, so they are summed up apart.
_HELD_OUT = ("seismic_viking", "ocean_levitus", "roms_arctic20", "mri_ch2", "turb_vorticity", "sst_ostia")


@dataclass(frozen=True)
class _Case:
    path: Path
    key: str | None
    bound: Bound
    recorded: dict[str, int] = field(default_factory=dict, compare=False)

    @property
    def name(self) -> str:
        return f"{self.path.name}{f':{self.key}' if self.key else ''} {self.bound}"


def run(plan: BenchPlan) -> Iterator[Row]:
    groups: dict[tuple[str, str], list[Row]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as name, closing(Peers()) as peers:
        folder = Path(name)
        cases = [case for path in plan.files or _generated(folder, plan) for case in _cases(path, plan)]
        for case in dict.fromkeys(cases + [_Case(case.path, case.key, EXACT) for case in cases]):
            values = _values(case.path, case.key)
            rows = _rows(case, values, peers, min(plan.repeats, 1))
            if isinstance(case.bound, Tolerance):
                rows[0] |= _memory(case, values, folder)
            for row in rows[: len(_OURS)]:
                for title in _titles(case, values):
                    groups[title, row["method"]].append(row)
            yield from rows
    for (title, method), rows in sorted(groups.items()):
        keys = dict.fromkeys(key for row in rows for key in row if key.startswith("of_"))
        for label, combine in (("geometric mean", statistics.geometric_mean), ("worst", max)):
            ratios = {key: combine([row[key] for row in rows if key in row]) for key in keys}
            yield _blank(title, f"{method}, {label}") | {"cases": len(rows)} | ratios
    yield from _growth(plan)


def plot(path: Path, rows: Rows) -> None:
    plot_sizes(path, sizes_by_array(rows))


def sizes_by_array(rows: Rows) -> Sizes:
    """Each compressor's smallest size within each tolerance, whether measured now or recorded."""
    sizes: Sizes = {}
    for row in rows:
        array, _, tol = row["case"].rpartition(" --tol ")
        if array and "bytes" in row and row.get("converged", True) and "--fast" not in row["method"]:
            name = row["method"].removesuffix(", recorded")
            curve = sizes.setdefault(array, {}).setdefault(name if name == "lowrank" else name.upper(), {})
            size: int = row["bytes"]
            curve[float(tol)] = min(size, curve.get(float(tol), size))
    return sizes


def _generated(folder: Path, plan: BenchPlan) -> list[Path]:
    shape = (24, 32, 40) if plan.quick else (96, 128, 160)
    for make in (plume, turbulence):
        np.save(folder / make.__name__, make(shape))
    return sorted(folder.iterdir())


def _cases(path: Path, plan: BenchPlan) -> list[_Case]:
    if not peek(path).startswith(b"file,"):
        span = _span(_values(path, plan.key))
        pointwise = (MaxError(float(f"{share * span:.2g}")) for share in (1e-2, 1e-4))
        bounds = Tolerance(plan.tol or _TOL), *pointwise, RelativeError(0.01)
        return [_Case(path, plan.key, bound) for bound in bounds]
    cases = []
    for line, row in enumerate(csv.DictReader(path.read_text().splitlines()), 2):
        try:
            bound = Tolerance(float(row["tol"])) if row.get("tol") else MaxError(float(row["max_error"]))
            sizes = {
                name: int(size) for name, size in row.items() if size and not name.startswith(_NOT_PEERS)
            }
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise InputError(
                f"{path}, line {line}: this is no case. Give a file, a tol or a max_error, and sizes."
            ) from error
        cases.append(_Case(path.parent / row["file"], row.get("key") or plan.key, bound, sizes))
    return cases


def _values(path: Path, key: str | None) -> Array:
    values = load(path, ReadOptions(key=key), keep_gaps=True).values
    if not isinstance(values, np.ndarray):
        raise InputError(f"{path} is sparse, and the peers take only dense arrays. Give one of those.")
    return values


def _span(values: Array) -> float:
    finite = values.real[np.isfinite(values)].astype(float)
    return float(np.ptp(finite)) if len(finite) else 0


def _titles(case: _Case, values: Array) -> list[str]:
    """Of the summaries that a case counts in."""
    kinds = ["without loss" if case.bound == EXACT else f"at {case.bound.flag()}"]
    if isinstance(case.bound, MaxError) and case.bound.value and (span := _span(values)):
        kinds.append(f"at {100 * case.bound.value / span:.1g}% of the range")
    which = "held-out" if case.path.name.startswith(_HELD_OUT) else "tuning"
    return [f"{cases} cases {kind}" for kind in kinds for cases in ("all", which)]


def _lowrank(values: Array, bound: Bound, effort: Effort, repeats: int) -> Outcome:
    """What `compress` and `decompress` do, the verdict included."""
    return timed(values, lambda: to_bytes(as_data_set(values), Targets(bound), effort), from_bytes, repeats)


def _rows(case: _Case, values: Array, peers: Peers, repeats: int) -> list[Row]:
    """Ours come first, with their ratios to the peers."""
    bound, pointwise = case.bound, not case.bound.is_norm
    names = ["pcodec"] if bound == EXACT else ["sz3", "sperr"] if pointwise else ["sz3", "zfp", "sperr"]
    names = ["sz3_log"] if isinstance(bound, RelativeError) else names
    ours = [
        _row(case.name, name, _lowrank(values, bound, effort, repeats), bound)
        for name, effort in _OURS.items()
    ]
    theirs = [
        _row(case.name, name, peers.run(name, values, bound.value, pointwise, repeats), bound)
        for name in names
    ]
    # A peer that computes in single precision, or before integers are rounded, may pass its bound a little.
    counted = {row["method"]: row for row in theirs if "bytes" in row and (row["converged"] or pointwise)}
    sizes = [*case.recorded.values(), *(row["bytes"] for row in counted.values())]
    for row in ours:
        row |= {"of_best_peer": row["bytes"] / min(sizes)} if sizes else {}
        if peer := counted.get(names[0]):
            for key, suffix in (("bytes", ""), ("seconds", "_time"), ("decode_seconds", "_decode")):
                row[f"of_{names[0]}{suffix}"] = row[key] / peer[key]
    recorded = (
        _blank(case.name, f"{name}, recorded") | {"bytes": size} for name, size in case.recorded.items()
    )
    return [*ours, *theirs, *recorded]


def _memory(case: _Case, values: Array, folder: Path) -> Row:
    flags = [*str(case.bound).split(), "-q", *(["--key", case.key] if case.key else [])]
    peak = run_process(
        [*LOWRANK, "compress", case.path.absolute(), "-o", folder / "out.lrk", *flags]
    ).peak_bytes
    limit = 6 * values.size * (16 if values.dtype.kind == "c" else 8) + 250e6
    return {"peak_bytes": peak, "of_memory_limit": peak / limit}


def _blank(case: str, method: str) -> Row:
    return {"case": case, "method": method, "rank": None, "error": None, "seconds": None}


def _row(case: str, method: str, outcome: Outcome | str, bound: Bound) -> Row:
    if isinstance(outcome, str):
        return skipped(case, method, outcome)
    tol = bound.value if isinstance(bound, Tolerance) else None
    largest = outcome.max_relative_error if isinstance(bound, RelativeError) else outcome.max_error
    met = (outcome.error if tol else largest) <= bound.value
    row = _blank(case, method) | {"error": outcome.error, "tol": tol, "converged": met}
    row |= {"max_relative_error": largest} if isinstance(bound, RelativeError) else {}
    row |= {"max_error": outcome.max_error, "bytes": outcome.size, "seconds": outcome.seconds}
    return row | {"decode_seconds": outcome.decode_seconds}


def _growth(plan: BenchPlan) -> Iterator[Row]:
    shapes = [(20, 20, 25), (40, 50, 50)] if plan.quick else [(80, 100, 100), (160, 200, 250)]
    bound = Tolerance(_TOL)
    for make in (plume, turbulence):
        case = f"ten times the {make.__name__}"
        small, large = (
            _row(case, f"lowrank, {dimensions(shape)}", _lowrank(make(shape), bound, THOROUGH, 1), bound)
            for shape in shapes
        )
        large["growth"] = large["seconds"] / small["seconds"]
        large["decode_growth"] = large["decode_seconds"] / small["decode_seconds"]
        yield from (small, large)
