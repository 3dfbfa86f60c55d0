"""Inputs that are not a plain, complete matrix, from the command line and back."""

import io
import json
import subprocess
from pathlib import Path

import anndata
import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray
from scipy import sparse

from lowrank_cli import load_matrix
from lowrank_cli.bench.measure import LOWRANK
from lowrank_cli.engine import driver
from lowrank_cli.formats.gaps import Completion
from lowrank_cli.formats.load import load
from tests.support import planted, spy

pytestmark = pytest.mark.slow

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
    for name in ("B.npy", "B.npz", "B.mat", "B.tif", "B.nc", "B.h5"):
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
    run = lowrank("evaluate", "A.bin", "A.qb.npz", "--json")
    assert (run.record["converged"], "with --raw" in run.err) == (True, True)


def test_gaps_in_a_single_pass_are_refused_with_the_way_out(tmp_path):
    np.savetxt(text := io.BytesIO(), GAPPY, delimiter=",")
    command = [*LOWRANK, "factor", "-", "--power", "0"]
    done = subprocess.run(command, input=text.getvalue(), cwd=tmp_path, capture_output=True)
    assert (done.returncode, b"drop --power 0" in done.stderr) == (1, True)


@pytest.mark.parametrize("flag", [["--triplets"], ["--drop", "x"]])
def test_a_flag_for_tables_is_refused_on_any_other_file(lowrank, flag):
    np.save("A.npy", A)
    assert "is for tables" in lowrank("factor", "A.npy", *flag, status=2).err


@pytest.mark.parametrize("output", OUTPUTS)
def test_a_field_comes_back_on_its_grid_with_its_land_and_units(lowrank, output):
    grid = {"time": np.datetime64("2020-01-01", "ns") + np.arange(30) * np.timedelta64(1, "D")}
    grid |= {"lat": ("lat", [1.5, 2.5, 3.5, 4.5], {"units": "degrees_north"}), "lon": np.arange(6)}
    field = xarray.DataArray(GAPPY.reshape(CUBE.shape), grid, tuple(grid), "sst", {"units": "K"})
    field.to_netcdf("sst.nc", encoding={"sst": {"_FillValue": -999.0}})
    lowrank("svd", "sst.nc", "--center", "--tol", 1e-9, "-o", *output)
    lowrank("reconstruct", output[0], "-o", "again.nc")
    again = xarray.load_dataarray("again.nc")
    xarray.testing.assert_allclose(again, field)
    assert (again.name, again.attrs, again.lat.attrs) == ("sst", {"units": "K"}, {"units": "degrees_north"})


@pytest.mark.parametrize("name", ["v2.npz", "v2.mat", "v2-mtx", "v2-npy", "v2-csv"])
def test_files_of_version_2_stay_readable(lowrank, name):
    lowrank("reconstruct", GOLDEN / name, "-o", "again.nc")
    field = xarray.load_dataarray("again.nc")
    values = [[[1, np.nan], [2, 4]], [[3, np.nan], [5, 9]], [[-2, np.nan], [0.5, 7]]]
    np.testing.assert_allclose(field, values, atol=1e-12)
    assert (field.name, field.dims, field.attrs) == ("sst", ("time", "lat", "lon"), {"units": "K"})
    assert (field.time.values.tolist(), field.lat.attrs) == ([10, 20, 30], {"units": "degrees_north"})


def test_a_pca_of_a_loom_file_names_transpose(lowrank):
    with h5py.File("cells.loom", "w") as root:
        root.update({"matrix": A, "row_attrs/Gene": [f"g{i}".encode() for i in range(30)]})
        root["col_attrs/CellID"] = [f"c{i}".encode() for i in range(24)]
    assert "--transpose" in lowrank("svd", "cells.loom", "--center").err
    assert "--transpose" not in lowrank("svd", "cells.loom").err
    assert "--transpose" not in lowrank("svd", "cells.loom", "--center", "--transpose", "-o", "r.npz").err
    assert (stored()["row_labels"][1], stored()["column_labels"][2]) == ("c1", "g2")


def test_hdf5_is_found_behind_a_large_user_block_of_text(lowrank):
    with h5py.File("A.h5", "w", userblock_size=8192) as root:
        root["A"] = A
    with Path("A.h5").open("r+b") as file:
        file.write(b"1 2 3 4\n" * 1024)
    np.testing.assert_array_equal(load_matrix("A.h5"), A)


def as_netcdf4_reads(path, name):
    with netCDF4.Dataset(path) as root:
        values = root[name][:]
    return np.ma.compress_cols(values.reshape(len(values), -1))


def as_h5py_reads(path):
    with h5py.File(path) as root:
        parts = tuple(root["matrix"][name][:] for name in ("data", "indices", "indptr"))
        return sparse.csc_array(parts, shape=root["matrix/shape"][:]).T.toarray()


@pytest.mark.filterwarnings("ignore")  # anndata's, of the file's age
@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("arrays/climate_a1b.nc", lambda path: as_netcdf4_reads(path, "air_temperature")),
        ("arrays/sst_ostia.nc", lambda path: as_netcdf4_reads(path, "surface_temperature")),
        ("cells/pbmc68k_reduced.h5ad", lambda path: anndata.read_h5ad(path).X),
        ("cells/filtered_feature_bc_matrix.h5", as_h5py_reads),
    ],
)
def test_a_pca_of_real_files_is_that_of_what_their_libraries_read(lowrank, real_data, name, reference):
    X = np.asarray(reference(real_data / name), float)
    run = lowrank("svd", real_data / name, "--center", "--rank", 10, "-o", "r.npz", "--json")
    expected = np.linalg.svd(X - X.mean(axis=0), compute_uv=False)[:10]
    np.testing.assert_allclose(run.record["singular_values"], expected, rtol=1e-4)
    assert run.err.count("warning") == run.err.count("larger than the input")


def test_an_array_whose_first_axis_has_length_one_gets_a_warning(lowrank):
    np.save("one.npy", A[None])
    np.save("level.npy", A[:, None])
    assert "a single row" in lowrank("factor", "one.npy").err
    assert "a single row" not in lowrank("factor", "level.npy").err


@pytest.fixture
def late(monkeypatch):
    """Streams A.npy, whose first row alone is looked at in advance. Gives the calls of the engine."""
    monkeypatch.setattr("lowrank_cli.formats.load._MATRIX_SHARE", 0)
    monkeypatch.setattr("lowrank_cli.formats.gaps._FIRST_BYTES", 1)
    return spy(monkeypatch, driver, "factorize")


@pytest.mark.parametrize("fill", [[], ["--fill", "mean"]])
def test_a_streamed_matrix_without_gaps_is_never_searched_for_them(lowrank, late, monkeypatch, fill):
    np.save("A.npy", A)
    surveys = spy(monkeypatch, Completion, "survey")
    assert lowrank("svd", "A.npy", *fill, "--power", 0, "--json").record["passes"] == 1
    assert not surveys


@pytest.mark.parametrize("flags", [[], ["--center"], ["--center", "--scale"], ["--method", "ei"]])
@pytest.mark.parametrize("scattered", [False, True])
def test_gaps_past_the_first_rows_are_found_in_the_one_run(lowrank, late, flags, scattered):
    holed = A.copy()
    holed[[7, 8, 29]] = np.nan
    if scattered:
        holed[20, 3] = np.nan
    np.save("A.npy", holed)
    fill = ["--fill", "mean"] if scattered else []
    run = lowrank("svd", "A.npy", "--rank", 12, *flags, *fill, "-o", "r.npz", "--json")
    core = np.delete(np.where(np.isnan(holed), np.nanmean(holed, axis=0), holed), [7, 8, 29], 0)
    core -= core.mean(axis=0) if "--center" in flags else 0
    core /= core.std(axis=0, ddof=1) if "--scale" in flags else 1
    np.testing.assert_allclose(run.record["singular_values"], np.linalg.svd(core)[1][:12], rtol=1e-6)
    assert (stored()["missing_rows"].tolist(), run.record["filled"], len(late)) == ([7, 8, 29], scattered, 1)
    assert "Left out 3 of 30 rows" in run.err


def test_cur_numbers_rows_as_in_the_input_past_a_late_gap(lowrank, late):
    np.save("A.npy", np.where(np.arange(30)[:, None] == 2, np.nan, A))
    lowrank("cur", "A.npy", "--rank", 5, "-o", "r.npz")
    np.testing.assert_array_equal(stored()["R"], A[stored()["rows"]])


def test_a_late_gap_that_is_no_whole_row_is_refused_with_its_place(lowrank, late):
    holed = A.copy()
    holed[5] = holed[20, 3] = np.nan
    np.save("A.npy", holed)
    assert "row 21, column 4 (counting from 1) is missing" in lowrank("svd", "A.npy", status=1).err


def test_an_infinity_among_gaps_is_refused_with_its_place_in_the_input(lowrank, storage):
    holed = GAPPY.copy()
    holed[20, 7] = np.inf
    np.save("A.npy", holed)
    assert "row 21, column 8 (counting from 1) is infinite" in lowrank("svd", "A.npy", status=1).err
