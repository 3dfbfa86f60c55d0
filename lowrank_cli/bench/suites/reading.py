"""Loading text matrices, beside scipy.io.mmread and numpy.loadtxt, and how that grows with size."""

import io
import itertools
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from lowrank_cli.bench.measure import BenchPlan, Row, race, run_process
from lowrank_cli.formats.load import load
from lowrank_cli.runtime.wording import format_size

_ORDER = 1_000_000
_SAMPLE = 10_000  # entries by which to judge their length
_PIECE = 500_000  # entries written at a time
_LOAD = "import sys, lowrank_cli; lowrank_cli.load_matrix(sys.argv[1])"
# Files that are not plain, yet within loadtxt's reach.
_ODDITIES: dict[str, Callable[[bytes], bytes]] = {
    "padded CRLF": lambda text: text.replace(b" ", b"   ").replace(b"\n", b" \r\n"),
    "float-indexed": lambda text: text.replace(b" ", b".0 "),
    "no-break-spaced": lambda text: text.replace(b" ", "\xa0".encode()),
}


def run(plan: BenchPlan) -> Iterator[Row]:
    size = 5_000_000 if plan.quick else 100_000_000
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "matrix")
        for symmetry in ("general", "symmetric"):
            _write_market(path, size, symmetry)
            yield from _compare(f"plain {symmetry} .mtx", path, {"mmread": _mmread}, plan)
        for oddity, respell in _ODDITIES.items():
            _write_market(path, size, "general", respell)
            yield from _compare(
                f"{oddity} .mtx", path, {"loadtxt": partial(np.loadtxt, skiprows=2, encoding="utf-8")}, plan
            )
        np.savetxt(path, np.random.default_rng(0).standard_normal((size // 25_500, 1000)), delimiter=",")
        yield from _compare(".csv", path, {"loadtxt": partial(np.loadtxt, delimiter=",")}, plan)
        for multiple in (1, 3) if plan.quick else (1, 3, 10):
            _write_market(path, multiple * size, "general")
            peak = run_process([sys.executable, "-c", _LOAD, path]).peak_bytes
            for row in _compare("growth of plain .mtx", path, {}, plan):
                yield row | {"peak_bytes": peak}


def _compare(
    case: str, path: Path, peers: Mapping[str, Callable[[Path], Any]], plan: BenchPlan
) -> Iterator[Row]:
    readers = {"lowrank": load, **peers}
    timings = race({name: partial(reader, path) for name, reader in readers.items()}, plan.repeats)
    size = path.stat().st_size
    for name, timing in timings.items():
        yield {
            "case": f"{case}, {format_size(size)}",
            "method": name,
            "rank": None,
            "error": None,
            "seconds": timing.seconds,
            "spread": timing.spread,
            "input_bytes": size,
        }


def _mmread(path: Path) -> Any:
    return scipy.io.mmread(path, spmatrix=False).tocsr()


def _write_market(path: Path, size: int, symmetry: str, respell: Callable[[bytes], bytes] = bytes) -> None:
    """About `size` bytes of random entries, sorted by column as SuiteSparse's are."""
    lower = symmetry != "general"
    count = size * _SAMPLE // len(respell(next(_entries(_SAMPLE, lower))))
    with path.open("wb") as file:
        file.write(f"%%MatrixMarket matrix coordinate real {symmetry}\n{_ORDER} {_ORDER} {count}\n".encode())
        file.writelines(map(respell, _entries(count, lower)))


def _entries(count: int, lower: bool) -> Iterator[bytes]:
    rng = np.random.default_rng(0)
    for start, stop in itertools.pairwise([*range(0, count, _PIECE), count]):
        columns = np.arange(start, stop) * _ORDER // count
        rows = rng.integers(columns if lower else 0, _ORDER, len(columns))
        piece = scipy.sparse.coo_array((rng.standard_normal(len(rows)), (rows, columns)), (_ORDER, _ORDER))
        scipy.io.mmwrite(text := io.BytesIO(), piece, symmetry="general")
        yield text.getvalue().split(b"\n", 3)[-1]
