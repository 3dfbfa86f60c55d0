"""Inputs that are not a plain, complete matrix, from the command line and back."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from lowrank_cli import load_matrix
from lowrank_cli.formats.load import load
from tests.support import planted

A = planted(0.5 ** np.arange(12), (30, 24)) + 1
CUBE = A.reshape(30, 4, 6)
GAPPY = A.copy()
GAPPY[[0, 17, 29]] = GAPPY[:, [0, 5]] = np.nan
PRESENT = np.ix_(~np.isnan(GAPPY).all(axis=1), ~np.isnan(GAPPY).all(axis=0))
GOLDEN = Path(__file__).parent.parent / "results/golden"
OUTPUTS = [["r.npz"], ["r.mat"], *(["r/", "--format", kind] for kind in ("mtx", "npy", "csv"))]


@pytest.fixture(params=["in memory", "streamed"])
def storage(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr("lowrank_cli.formats.load._MATRIX_SHARE", 0)
        monkeypatch.setattr("lowrank_cli.formats.gaps.CHUNK_BYTES", 1000)
    return request.param


def stored(path="r.npz"):
    with np.load(path) as arrays:
        return {**arrays, "meta": json.loads(str(arrays["meta"]))}


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("transpose", [False, True])
def test_an_array_is_unfolded_and_comes_back_in_its_shape(lowrank, storage, order, transpose):
    np.save("A.npy", np.asarray(CUBE, order=order))
    run = lowrank("factor", "A.npy", "--tol", 1e-9, "-o", "r.npz", "--json", *["--transpose"][:transpose])
    assert "30 × 4 × 6 array as its first axis" in run.err
    assert (run.record["array_shape"], run.record["streamed"]) == ([30, 4, 6], storage == "streamed")
    np.testing.assert_allclose(stored()["Q"] @ stored()["B"], A.T if transpose else A, atol=1e-7)
    assert lowrank("evaluate", "A.npy", "r.npz", "--json").record["converged"]
    for name in ("B.npy", "B.npz", "B.mat", "B.tif"):
        lowrank("reconstruct", "r.npz", "-o", name)
        np.testing.assert_allclose(load(Path(name)).values, CUBE, atol=1e-7)
    np.testing.assert_allclose(scipy.io.loadmat("B.mat")["A"], CUBE, atol=1e-7)
    assert "first axis" in lowrank("reconstruct", "r.npz", "-o", "B.csv").err
    np.testing.assert_allclose(np.loadtxt("B.csv", delimiter=","), A, atol=1e-7)


def test_a_vector_is_no_matrix(lowrank):
    np.save("v.npy", A[0])
    assert "two dimensions" in lowrank("factor", "v.npy", status=1).err


def test_transposing_swaps_the_labels_and_reconstruct_swaps_them_back(lowrank, storage):
    Path("t.csv").write_text(",x,y,z\na,1,2,4\nb,3,5,9\n")
    lowrank("svd", "t.csv", "--transpose", "--center", "--tol", 1e-9, "-o", "r.npz")
    assert (stored()["row_labels"].tolist(), stored()["column_labels"].tolist()) == (list("xyz"), list("ab"))
    np.testing.assert_allclose(stored()["mean"], [7 / 3, 17 / 3])
    lowrank("reconstruct", "r.npz", "-o", "again.csv")
    assert Path("again.csv").read_text().startswith('"","x","y","z"\n"a",')
    np.testing.assert_allclose(load_matrix("again.csv", transpose=True), [[1, 3], [2, 5], [4, 9]])


def test_a_sparse_matrix_stays_sparse_when_transposed(lowrank, storage):
    S = sparse.random_array((40, 25), density=0.2, rng=0)
    scipy.io.mmwrite("S.mtx", S)
    assert "sparse with 200" in lowrank("factor", "S.mtx", "--transpose", "--tol", 1e-9, "-o", "r.npz").out
    np.testing.assert_allclose(stored()["Q"] @ stored()["B"], S.toarray().T, atol=1e-8)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_pca_leaves_out_whole_rows_and_columns_of_gaps(lowrank, storage, order):
    np.save("A.npy", np.asarray(GAPPY, order=order))
    run = lowrank("svd", "A.npy", "--center", "--rank", 3, "-o", "r.npz", "--json")
    assert "Left out 3 of 30 rows and 2 of 24 columns" in run.err
    result, core = stored(), A[PRESENT]
    s = np.linalg.svd(core - core.mean(axis=0), compute_uv=False)[:3]
    np.testing.assert_allclose(run.record["singular_values"], s, rtol=1e-6)
    np.testing.assert_allclose(run.record["explained_variance"], s**2 / 26, rtol=1e-6)
    assert (result["missing_rows"].tolist(), result["missing_columns"].tolist()) == ([0, 17, 29], [0, 5])
    assert (result["U"].shape, result["Vt"].shape, run.record["shape"]) == ((30, 3), (3, 24), [30, 24])
    assert not (
        result["U"][[0, 17, 29]].any() or result["Vt"][:, [0, 5]].any() or result["mean"][[0, 5]].any()
    )
    measured = lowrank("evaluate", "A.npy", "r.npz", "--json").record
    assert measured["error"] == pytest.approx(run.record["error"])


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("flags", [[], ["--transpose"], ["--method", "qrcp"]])
def test_the_gaps_come_back_from_every_container(lowrank, output, flags):
    np.save("A.npy", GAPPY.reshape(CUBE.shape))
    lowrank("factor", "A.npy", "--tol", 1e-9, *flags, "-o", *output)
    lowrank("evaluate", "A.npy", output[0])
    lowrank("reconstruct", output[0], "-o", "again.npy", "--memory", "50k")
    np.testing.assert_allclose(np.load("again.npy"), GAPPY.reshape(CUBE.shape), atol=1e-7)


def test_chosen_columns_are_numbered_as_in_the_input(lowrank):
    np.save("A.npy", GAPPY * np.where(np.arange(24) == 9, 100, 1))
    assert lowrank("factor", "A.npy", "--method", "qrcp", "--json").record["columns"][0] == 9


@pytest.mark.parametrize(("row", "column"), [(1, 3), (20, 7)])
def test_any_other_gap_is_refused_with_its_place(lowrank, storage, row, column):
    holed = GAPPY.copy()
    holed[row, column] = np.nan
    np.save("A.npy", holed)
    assert (
        f"row {row + 1}, column {column + 1} (counting from 1) is missing"
        in lowrank("svd", "A.npy", status=1).err
    )


def test_nothing_but_gaps_is_refused(lowrank):
    np.save("A.npy", np.full((3, 3), np.nan))
    assert "every entry is missing" in lowrank("factor", "A.npy", status=1).err


def test_evaluate_does_not_let_a_result_hide_values_as_gaps(lowrank):
    np.save("A.npy", GAPPY)
    np.save("whole.npy", A)
    lowrank("factor", "A.npy", "-o", "r.npz")
    assert "gaps are not those of r.npz" in lowrank("evaluate", "whole.npy", "r.npz", status=1).err


@pytest.mark.parametrize(
    ("values", "flags", "version"), [(A, [], 1), (A, ["--transpose"], 2), (CUBE, [], 2), (GAPPY, [], 2)]
)
def test_version_2_marks_what_an_older_reader_would_misread(lowrank, values, flags, version):
    np.save("A.npy", values)
    lowrank("factor", "A.npy", *flags, "-o", "r.npz")
    assert stored()["meta"]["format_version"] == version


def test_the_flag_for_raw_numbers_follows_the_result(lowrank):
    CUBE.astype("<f4").tofile("A.bin")
    lowrank("factor", "A.bin", "--raw", "float32:30x4x6", "--tol", 0.01)
    assert lowrank("evaluate", "A.bin", "A.qb.npz", "--json").record["converged"]


@pytest.mark.parametrize("flag", [["--triplets"], ["--drop", "x"]])
def test_a_flag_for_tables_is_refused_on_any_other_file(lowrank, flag):
    np.save("A.npy", A)
    assert "is for tables" in lowrank("factor", "A.npy", *flag, status=2).err
