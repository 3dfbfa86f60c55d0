import csv
from pathlib import Path

import numpy as np
import pytest

from lowrank_cli.bench import contest
from lowrank_cli.bench.suites import SUITES
from tests.support import planted


def test_bench_alone_lists_the_suites(lowrank):
    assert [line.split()[0] for line in lowrank("bench").out.splitlines()[1:]] == list(SUITES)


@pytest.mark.parametrize("suite", SUITES)
def test_every_suite_runs_and_lowrank_misses_no_tolerance(lowrank, suite):
    rows = lowrank("bench", suite, "--quick", "--json").records
    assert len(rows) > 2
    for row in rows:
        assert {"suite", "case", "method", "rank", "error", "seconds", "environment"} <= set(row)
        assert row.get("converged", True) or row["method"] in ("scikit-learn", "fbpca", "svd_compressed")
        assert (row.get("off_local") or 0) < 1e-9


def test_every_method_runs_on_the_users_matrix_with_the_same_result_twice(lowrank, monkeypatch):
    monkeypatch.setattr(contest, "find_spec", lambda module: module != "fbpca")
    np.save("=A.npy", planted(1 / np.arange(1, 81), (100, 80)))
    arguments = ("bench", "--input", "=A.npy", "--tol", 0.1, "--quick")
    rows = {row["method"]: row for row in lowrank(*arguments, "--json").records}
    assert rows["exact"]["rank"] == rows["exact"]["optimal_rank"]
    assert (rows["auto"]["converged"], rows["randqb"]["converged"]) == (True, False)

    table = lowrank(*arguments, "-o", "rows.csv", "--plot", "rows.png").out
    assert "missed" in table
    assert "fbpca: not installed" in table
    again = list(csv.DictReader(Path("rows.csv").read_text().splitlines()))
    assert [row["rank"] for row in again] == [str(row["rank"] or "") for row in rows.values()]
    assert again[0]["case"].startswith("'=A.npy")
    assert Path("rows.png").read_bytes().startswith(b"\x89PNG")
