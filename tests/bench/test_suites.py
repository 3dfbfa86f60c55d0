import csv
from pathlib import Path

import numpy as np
import PIL
import pytest

from lowrank_cli.bench import contest
from lowrank_cli.bench.measure import BenchPlan
from lowrank_cli.bench.suites import SUITES
from lowrank_cli.engine.methods.table import METHODS
from tests.support import planted


def meets_its_tolerance(row, rows):
    return row["error"] <= row["tol"] and (row.get("off_local") or 0) < 1e-9


def over(method, row, rows):
    """The row's error as a multiple of this method's, in the same case and at the same size."""
    keys = ("case", "rank", "n")
    (other,) = (
        each for each in rows if each["method"] == method and all(each.get(k) == row.get(k) for k in keys)
    )
    return row["error"] / other["error"]


def is_a_good_default(row):
    """AVIF's sizes depend on the encoder that Pillow bundles, so ours is also held to its own figures."""
    rivalled = row.get("of_avif", 0) < 1.05 or int(PIL.__version__.split(".")[0]) < 13
    return rivalled and row["worst_tile_psnr"] >= 35 and row["bytes"] < 6100 and row["ssimulacra2"] > 67


CLAIMS = {
    "peers": lambda row, rows: row.get("values_off", 0) < 1e-3 and row["error"] <= (row["tol"] or 1),
    "speed": lambda row, rows: over("randqb", row, rows) < 1.05,
    "accuracy": lambda row, rows: (
        0.999 < over("optimal", row, rows) < (10 if "P=0" in row["method"] else 1.3)
    ),
    "single-pass": lambda row, rows: over("halko-single-pass", row, rows) < 1,
    "indicator": lambda row, rows: abs(row["indicator"] - row["squared_error"]) < 1e-14,
    "arrays": lambda row, rows: row["error"] <= row["tol"] if row["tol"] else row["converged"],
    "images": lambda row, rows: (
        is_a_good_default(row)
        if "worst_tile_psnr" in row
        else row["psnr"] >= int(row["case"].split()[1])
        if "psnr" in row
        else row["rank"] > 0
    ),
    "response": lambda row, rows: row.get("warned") or (row["status"], row["files_left"]) == (130, 0),
    "formats": lambda row, rows: row["entries"] == 1000 * row["rows"],
    "reading": lambda row, rows: row["input_bytes"] > 1e6,
}


def test_bench_alone_lists_the_suites(lowrank):
    assert [line.split()[0] for line in lowrank("bench").out.splitlines()[1:]] == list(SUITES)


@pytest.mark.slow
@pytest.mark.parametrize("suite", SUITES)
def test_every_suite_runs_and_bears_out_its_claim(lowrank, monkeypatch, suite):
    monkeypatch.setattr(BenchPlan, "repeats", 0)  # no time is judged, so nothing needs a warm-up
    rows = lowrank("bench", suite, "--quick", "--json").records
    assert len(rows) > 2
    for row in rows:
        assert {"suite", "case", "method", "rank", "error", "seconds", "environment"} <= set(row)
    ours = [row for row in rows if row["method"].split()[0].rstrip(",") in (*METHODS, "lowrank")]
    checked = [
        CLAIMS.get(suite, meets_its_tolerance)(row, rows) for row in ours if row["seconds"] is not None
    ]
    assert len(checked) > 1
    assert all(checked)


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
