import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import linalg, sparse

from lowrank_cli import cur, load_matrix
from lowrank_cli.engine.evaluation import evaluate_factors
from lowrank_cli.engine.options import Options
from lowrank_cli.runtime.watcher import Watcher
from tests.support import planted

A = sparse.random_array((60, 45), density=0.15, rng=0, format="csr") * 0.9 ** np.arange(45)
OUTPUTS = [
    ["-o", "r.npz"],
    ["-o", "r.mat"],
    *(["-o", "r", "--format", kind] for kind in ("npy", "mtx", "csv")),
]


def sparse_factors(path):
    with np.load(path) as file:
        C, R = (
            sparse.csr_array(
                tuple(file[f"{name}_{part}"] for part in ("data", "indices", "indptr")), file[f"{name}_shape"]
            )
            for name in "CR"
        )
        return C, file["U"], R


@pytest.mark.parametrize(
    ("matrix", "output"),
    [*zip([A] * 5, OUTPUTS, strict=True), *zip([A.toarray(), 0 * A, 1j * A], OUTPUTS, strict=False)],
)
def test_every_container_is_evaluated_reconstructed_and_described(lowrank, matrix, output):
    scipy.io.mmwrite("A.mtx", matrix)
    made = lowrank("cur", "A.mtx", "--tol", 0.3, *output, "--json").record
    found = lowrank("evaluate", "A.mtx", output[1], "--json").record
    assert (found["error"], found["orthogonality"]) == (pytest.approx(made["error"]), None)
    lowrank("reconstruct", output[1], "-o", "again.npy")
    whole = sparse.csr_array(matrix).toarray()
    assert np.linalg.norm(np.load("again.npy") - whole) <= 0.3 * np.linalg.norm(whole)
    described = lowrank("info", output[1], "--json").record
    assert (described["format_version"], described["arrays"]["C"]) == (2, [60, made["rank"]])
    assert "lowrank reconstruct" in lowrank("factor", output[1], status=1).err


def test_other_programs_find_the_matrixs_own_sparse_columns_and_rows(lowrank):
    sparse.save_npz("A.npz", A.tocsr())
    record = lowrank("cur", "A.npz", "--tol", 0.3, "--json").record
    assert record.keys() == lowrank("factor", "A.npz", "--json").record.keys() | {"rows", "columns"}
    lowrank("cur", "A.npz", "--tol", 0.3, "-o", "A.mat")
    matlab = scipy.io.loadmat("A.mat", spmatrix=False)
    for C, _, R in (sparse_factors("A.cur.npz"), [matlab[name] for name in "CUR"]):
        assert np.array_equal(C.toarray(), A.toarray()[:, record["columns"]])
        assert np.array_equal(R.toarray(), A.toarray()[record["rows"]])
    assert (matlab["rows"].ravel() - 1).tolist() == record["rows"]


def test_the_users_own_rows_and_columns_are_named_across_gaps(lowrank):
    table = pd.DataFrame(planted([3, 1], (8, 5)), list("stuvwxyz"), list("abcde"))
    table.loc["s"], table["a"] = np.nan, np.nan
    table.to_csv("t.csv")
    summary, record = lowrank("cur", "t.csv").out, lowrank("cur", "t.csv", "--json").record
    assert ", ".join(table.index[record["rows"]]) in summary
    assert ", ".join(table.columns[record["columns"]]) in lowrank("info", "t.cur.npz").out
    with np.load("t.cur.npz") as file:
        np.testing.assert_allclose(file["C"], table.fillna(0).iloc[:, record["columns"]])
    lowrank("evaluate", "t.csv", "t.cur.npz", "--optimal", "--plot", "t.png")


def test_rounding_in_u_ends_with_status_3_and_a_partial_file(lowrank):
    np.save("H.npy", linalg.hilbert(50))
    assert "Rounding in U" in lowrank("cur", "H.npy", "--tol", 1e-11, status=3).err
    assert {file.name for file in Path().iterdir()} == {"H.npy", "H.cur.partial.npz"}


def test_the_curve_of_an_evaluation_is_that_of_the_run():
    result = cur(A, tol=0.3)
    found = evaluate_factors(A, result, 0.3, Options(), Watcher(), curve=True)
    np.testing.assert_allclose(found.errors, result.errors)


@pytest.mark.parametrize("part", ["C_indices", "C_shape", "R_indptr", "R_data"])
def test_damaged_parts_are_refused(lowrank, part):
    sparse.save_npz("A.npz", A.tocsr())
    lowrank("cur", "A.npz")
    with np.load("A.cur.npz") as file:
        arrays = dict(file)
    assert json.loads(str(arrays["meta"]))["kind"] == "cur"
    np.savez("changed.npz", **arrays | {part: arrays[part] * (np.nan if part == "R_data" else -1)})
    np.savez("lacking.npz", **{name: each for name, each in arrays.items() if name != part})
    for name in ("changed.npz", "lacking.npz"):
        assert name in lowrank("reconstruct", name, status=1).err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tol", "rank"), [("bcsstk13.mtx", 0.1, 159), ("cora_ml_features.npz", 0.7, 758)]
)
def test_real_matrices_need_no_more_than_pivoting_does(lowrank, real_data, name, tol, rank):
    record = lowrank(
        "cur", source := real_data / "matrices" / name, "--tol", tol, "-o", "r.npz", "--json"
    ).record
    (C, U, R), whole = sparse_factors("r.npz"), load_matrix(source).toarray().astype(float)
    assert np.linalg.norm(whole - C @ U @ R) <= tol * np.linalg.norm(whole)
    assert record["rank"] <= 1.05 * rank
    assert tol > 0.1 or record["output_bytes"] < record["input_bytes"]
