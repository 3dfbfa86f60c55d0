"""Compressed arrays against SZ3, ZFP and SPERR: bytes at the same error, time, memory and growth.

Bytes are those of the bare array. A peer's setting is searched until it just meets the error, and its time
is that of one encoding at that setting. lowrank's time includes its own search and its check.

A CSV file that starts with the columns `file,tol` lists cases. Its other columns hold sizes that were
recorded for peers, and count towards the best peer; only one named `prototype` does not.
"""

import csv
import statistics
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lowrank_cli.bench.charts import Rows, Sizes, plot_sizes
from lowrank_cli.bench.compressors import PEERS, Outcome, Peers, timed, typical_size
from lowrank_cli.bench.matrices import plume, turbulence
from lowrank_cli.bench.measure import LOWRANK, BenchPlan, Row, run_process, skipped
from lowrank_cli.codec.array.encode import to_bytes
from lowrank_cli.codec.array.inputs import as_data_set
from lowrank_cli.codec.array.whole import from_bytes
from lowrank_cli.codec.bounds import Bound, MaxError, Tolerance
from lowrank_cli.codec.targets import Targets
from lowrank_cli.engine.criteria import check_tolerance
from lowrank_cli.errors import InputError
from lowrank_cli.formats.io.source import peek
from lowrank_cli.formats.load import load
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.wording import dimensions

_TOL = 0.01
_PEAKS = 3  # the bound on each entry, in multiples of the root mean square error that a tolerance allows
_NOT_PEERS = ("file", "tol", "prototype")
_RATIOS = ("of_best_peer", "of_sz3", "of_sperr", "of_sperr_time", "of_sperr_decode", "of_memory_limit")


@dataclass(frozen=True)
class _Case:
    path: Path
    tol: float
    recorded: dict[str, int] = field(default_factory=dict)


def run(plan: BenchPlan) -> Iterator[Row]:
    ours: dict[str, list[Row]] = {"the same norm": [], "the same largest error": []}
    with tempfile.TemporaryDirectory() as name, closing(Peers()) as peers:
        folder = Path(name)
        for case in [case for path in plan.files or _generated(folder, plan) for case in _cases(path, plan)]:
            values = _values(case.path, plan)
            both = _at_tol(case, values, peers, plan, folder), _at_max_error(case, values, peers)
            for collected, rows in zip(ours.values(), both, strict=True):
                collected.append(rows[0])
                yield from rows
    for title, rows in ours.items():
        yield from _summary(f"all cases at {title}", rows)
    yield from _growth(plan)


def plot(path: Path, rows: Rows) -> None:
    plot_sizes(path, sizes_by_array(rows))


def sizes_by_array(rows: Rows) -> Sizes:
    """Each compressor's smallest size within each tolerance, whether measured now or recorded."""
    sizes: Sizes = {}
    for row in rows:
        array, _, tol = row["case"].rpartition(" --tol ")
        if array and "bytes" in row and row.get("converged", True):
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
    if not peek(path).startswith(b"file,tol"):
        return [_Case(path, plan.tol or _TOL)]
    cases = []
    for line, row in enumerate(csv.DictReader(path.read_text().splitlines()), 2):
        try:
            check_tolerance(tol := float(row["tol"]))
            sizes = {name: int(size) for name, size in row.items() if size and name not in _NOT_PEERS}
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{path}, line {line}: this is no case. Give a file, a tolerance, and sizes in bytes."
            ) from error
        cases.append(_Case(path.parent / row["file"], tol, sizes))
    return cases


def _values(path: Path, plan: BenchPlan) -> Array:
    values = load(path, ReadOptions(key=plan.key), keep_gaps=True).values
    if not isinstance(values, np.ndarray):
        raise InputError(f"{path} is sparse, and the peers take only dense arrays. Give one of those.")
    return values


def _lowrank(values: Array, target: Bound, repeats: int) -> Outcome:
    return timed(values, lambda: to_bytes(as_data_set(values), Targets(target)), from_bytes, repeats)


def _at_tol(case: _Case, values: Array, peers: Peers, plan: BenchPlan, folder: Path) -> list[Row]:
    name = f"{case.path.name} --tol {case.tol:g}"
    outcomes: dict[str, Outcome | str] = {"lowrank": _lowrank(values, Tolerance(case.tol), plan.repeats)}
    for peer in PEERS:
        outcomes[peer] = peers.run(peer, values, case.tol, False, plan.repeats if peer == "sperr" else 1)
    rows = _rows(name, outcomes, case.tol, None)
    sizes = {row["method"]: row.get("bytes") for row in rows}
    for peer, size in case.recorded.items():
        if size < (sizes.get(peer) or size + 1):
            rows.append(_blank(name, f"{peer}, recorded") | {"bytes": size})
    _compare(rows)
    command: list[str | Path] = [
        *LOWRANK,
        "compress",
        case.path.absolute(),
        "--tol",
        str(case.tol),
        "-o",
        folder / "out.lrk",
        "-q",
    ]
    peak = run_process([*command, *(["--key", plan.key] if plan.key else [])]).peak_bytes
    limit = 6 * values.size * (16 if values.dtype.kind == "c" else 8) + 250e6
    rows[0] |= {"peak_bytes": peak, "of_memory_limit": peak / limit}
    return rows


def _at_max_error(case: _Case, values: Array, peers: Peers) -> list[Row]:
    bound = float(f"{_PEAKS * case.tol * typical_size(values):.2g}")
    outcomes: dict[str, Outcome | str] = {"lowrank": _lowrank(values, MaxError(bound), 1)}
    outcomes |= {peer: peers.run(peer, values, bound, True, 1) for peer in ("sz3", "sperr")}
    # A peer that computes in single precision, or before integers are rounded, may pass the bound a little.
    rows = _rows(f"{case.path.name} --max-error {bound:g}", outcomes, None, bound)
    _compare(rows)
    return rows


def _blank(case: str, method: str) -> Row:
    return {"case": case, "method": method, "rank": None, "error": None, "seconds": None}


def _rows(
    case: str, outcomes: Mapping[str, Outcome | str], tol: float | None, bound: float | None
) -> list[Row]:
    rows = []
    for method, outcome in outcomes.items():
        if isinstance(outcome, str):
            rows.append(skipped(case, method, outcome))
            continue
        met = outcome.error <= tol if tol else outcome.max_error <= (bound or 0)
        row = _blank(case, method) | {"error": outcome.error, "tol": tol, "converged": met}
        row |= {"max_error": outcome.max_error, "bytes": outcome.size, "seconds": outcome.seconds}
        rows.append(row | {"decode_seconds": outcome.decode_seconds})
    return rows


def _compare(rows: list[Row]) -> None:
    """Put the ratios to the peers in lowrank's row. A peer that misses a tolerance does not count."""
    ours, *others = rows
    peers = {
        row["method"]: row
        for row in others
        if "bytes" in row and (row.get("converged") or not row.get("tol"))
    }
    if peers:
        ours["of_best_peer"] = ours["bytes"] / min(row["bytes"] for row in peers.values())
    if not ours["tol"]:
        ours |= {f"of_{name}": ours["bytes"] / row["bytes"] for name, row in peers.items()}
    if sperr := peers.get("sperr"):
        ours["of_sperr_time"] = ours["seconds"] / sperr["seconds"]
        ours["of_sperr_decode"] = ours["decode_seconds"] / sperr["decode_seconds"]


def _summary(case: str, rows: list[Row]) -> Iterator[Row]:
    ratios = {key: found for key in _RATIOS if (found := [row[key] for row in rows if key in row])}
    for method, combine in (("geometric mean", statistics.geometric_mean), ("worst", max)):
        yield _blank(case, method) | {key: combine(found) for key, found in ratios.items()}


def _growth(plan: BenchPlan) -> Iterator[Row]:
    shapes = [(20, 20, 25), (40, 50, 50)] if plan.quick else [(80, 100, 100), (160, 200, 250)]
    for make in (plume, turbulence):
        outcomes = {
            f"lowrank, {dimensions(shape)}": _lowrank(make(shape), Tolerance(_TOL), 1) for shape in shapes
        }
        small, large = _rows(f"ten times the {make.__name__}", outcomes, _TOL, None)
        large["growth"] = large["seconds"] / small["seconds"]
        large["decode_growth"] = large["decode_seconds"] / small["decode_seconds"]
        yield from (small, large)
