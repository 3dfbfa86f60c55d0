import csv
import math
import re
import statistics
from importlib import import_module
from pathlib import Path

import numpy as np
import PIL
import pytest
from scipy import sparse

from lowrank_cli import compress
from lowrank_cli.bench import contest
from lowrank_cli.bench.measure import BenchPlan, race
from lowrank_cli.bench.suites import SUITES, arrays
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


def is_small_and_within_its_bound(row, rows):
    """The peers may not be installed, so the sizes are also held to their own figures."""
    most = {"plume.npy --tol 0.01": 2450, "turbulence.npy --tol 0.01": 22_000}.get(row["case"], math.inf)
    largest = row.get("max_relative_error", row["max_error"])
    within = row["error"] <= row["tol"] if row["tol"] else largest <= float(row["case"].split()[-1])
    if row["method"].endswith("--fast") or not row["error"]:
        return within and row.get("of_pcodec", 0) <= 1
    return within and row["bytes"] <= most and row.get("of_best_peer", 0) < 1


CLAIMS = {
    "peers": lambda row, rows: row.get("values_off", 0) < 1e-3 and row["error"] <= (row["tol"] or 1),
    "speed": lambda row, rows: over("randqb", row, rows) < 1.05,
    "accuracy": lambda row, rows: (
        0.999 < over("optimal", row, rows) < (10 if "P=0" in row["method"] else 1.3)
    ),
    "single-pass": lambda row, rows: over("halko-single-pass", row, rows) < 1,
    "indicator": lambda row, rows: abs(row["indicator"] - row["squared_error"]) < 1e-14,
    "arrays": is_small_and_within_its_bound,
    "datasets": lambda row, rows: row["met"] or "time" in row["figure"],  # no time is judged
    "images": lambda row, rows: (
        is_a_good_default(row)
        if "worst_tile_psnr" in row
        else row["psnr"] >= int(row["case"].split()[1])
        if "psnr" in row
        else row["rank"] > 0
    ),
    "response": lambda row, rows: row.get("warned") or (row["status"], row["files_left"]) == (130, 0),
}
READERS = ("formats", "reading")  # whose rows hold only times


def test_bench_alone_lists_the_suites(lowrank):
    assert [line.split()[0] for line in lowrank("bench").out.splitlines()[1:]] == list(SUITES)


@pytest.mark.slow
@pytest.mark.parametrize("suite", [suite for suite in SUITES if suite not in READERS])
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


def as_csr(loaded, shape):
    loaded = loaded["w"] if isinstance(loaded, dict) else loaded
    if sparse.issparse(loaded) or loaded.size == math.prod(shape):
        return sparse.csr_array(loaded.reshape(shape))
    rows, columns, values = loaded.T  # what loadtxt makes of a Matrix Market file
    return sparse.csr_array((values, (rows.astype(int) - 1, columns.astype(int) - 1)), shape)


@pytest.mark.slow
@pytest.mark.parametrize("suite", READERS)
def test_the_readers_that_are_timed_return_the_same_matrix(lowrank, monkeypatch, suite):
    differences = []

    def comparing(readers, repeats):
        timings = race(readers, 0)
        ours = sparse.csr_array(timings["lowrank"].value.matrix)
        for name in timings.keys() - {"lowrank"}:
            differences.append(abs(as_csr(timings[name].value, ours.shape) - ours).max() / ours.max())
        return timings

    monkeypatch.setattr(import_module(f"lowrank_cli.bench.suites.{suite}"), "race", comparing)
    rows = lowrank("bench", suite, "--quick", "--json").records
    assert len(differences) == sum(row["method"] != "lowrank" and "skipped" not in row for row in rows) > 0
    assert max(differences) < 1e-6


@pytest.mark.slow
def test_real_arrays_take_the_share_of_the_best_peers_bytes_that_the_readme_states(real_data):
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    stated, plan = float(re.search(r"`compress` needs ([\d.]+) of the bytes", readme)[1]), BenchPlan()
    shares = [
        len(compress(arrays._values(case.path, None), case.bound.value)) / min(case.recorded.values())
        for case in arrays._cases(real_data / "arrays/peers.csv", plan)
    ]
    assert round(statistics.geometric_mean(shares), 2) <= stated
    assert max(shares) < 1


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


def test_held_out_arrays_are_summed_up_apart(lowrank, monkeypatch):
    monkeypatch.setattr(arrays, "_growth", lambda plan: ())
    monkeypatch.setattr(arrays.Peers, "run", lambda *_: "not installed")
    np.savez("mri_ch2.npz", a=(A := np.linspace(0, 50, 40)), b=A)
    np.save("other.npy", A)
    Path("cases.csv").write_text(
        "file,key,max_error,rival,lowrank_old\nmri_ch2.npz,b,0.5,100,1\nother.npy,,0.5,400,1\n"
    )
    rows = lowrank("bench", "arrays", "cases.csv", "--quick", "--json").records
    size = next(row["bytes"] for row in rows if row["method"] == "lowrank")
    means = {
        row["case"]: row.get("of_best_peer") for row in rows if row["method"] == "lowrank, geometric mean"
    }
    found = [means[f"{which} cases at 1% of the range"] for which in ("held-out", "all", "tuning")]
    assert found == pytest.approx([size / 100, size / 200, size / 400])
