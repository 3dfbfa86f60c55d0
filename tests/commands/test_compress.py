"""compress and decompress, and the other commands on their files."""

import gc
import gzip
import io
import subprocess
import sys
import weakref
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image
from scipy import sparse

from lowrank_cli import compress, decompress, load_matrix
from lowrank_cli.bench.matrices import landscape
from lowrank_cli.bench.measure import LOWRANK
from lowrank_cli.formats.io import rows
from lowrank_cli.formats.load import load
from lowrank_cli.tasks import compress as compress_task
from tests.codec.array.support import field, relative_error

A = field((12, 30, 20), np.float32)
SPARSE = sparse.csr_array(field((40, 50)) * (field((40, 50), noise=9) > 0.7))


def files():
    return sorted(path.name for path in Path().iterdir())


def test_an_array_goes_there_and_back_and_every_command_agrees(lowrank):
    np.save("a.npy", A)
    made = lowrank("compress", "a.npy", "--tol", 0.02, "--json").record
    assert (made["output"], made["shape"], made["dtype"]) == ("a.lrk", [12, 30, 20], "float32")
    assert (made["input_bytes"], made["output_bytes"]) == (A.nbytes + 128, Path("a.lrk").stat().st_size)
    assert Path("a.lrk").read_bytes() == compress(A, 0.02)
    lowrank("decompress", "a.lrk", "-o", "b.npy")
    B = np.load("b.npy")
    assert B.dtype == A.dtype
    assert made["error"] == pytest.approx(relative_error(A, B))
    assert made["max_error"] == np.abs(A.astype(float) - B).max()
    checked, told = (
        lowrank("evaluate", "a.npy", "a.lrk", "--json").record,
        lowrank("info", "a.lrk", "--json").record,
    )
    assert (checked["error"], checked["tol"], checked["converged"]) == (made["error"], 0.02, True)
    assert (told["bases"], told["ranks"], told["target"]) == (made["bases"], made["ranks"], {"tol": 0.02})
    assert f"{made['bases'][2]} (rank {made['ranks'][2]})" in lowrank("info", "a.lrk").out
    assert f"axis 2 of 20: {made['bases'][2]}, rank" in lowrank("compress", "a.npy", "--tol", 0.02, "-v").err


def test_evaluate_finds_a_miss_other_gaps_and_another_array(lowrank):
    np.save("a.npy", A)
    assert "within --max-error 0.1" in lowrank("compress", "a.npy", "--max-error", 0.1).out
    lowrank("evaluate", "a.npy", "a.lrk", "--tol", 1e-9, status=3)
    np.save("b.npy", A + 0.3)
    assert "misses --max-error 0.1" in lowrank("evaluate", "b.npy", "a.lrk", status=3).err
    np.save("b.npy", np.where(A > 0.9, np.nan, A))
    assert "does not have the gaps" in lowrank("evaluate", "b.npy", "a.lrk", status=3).err
    np.save("b.npy", A[1:])
    assert "11 × 30 × 20" in lowrank("evaluate", "b.npy", "a.lrk", status=1).err
    lowrank("evaluate", "a.npy", "a.lrk", "--optimal", status=2)


def test_no_default_output_takes_the_place_of_a_file(lowrank):
    np.save("a.npy", A)
    Path("a.lrk").write_text("mine")
    lowrank("compress", "a.npy", status=1)
    lowrank("compress", "a.npy", "-o", "a.npy", status=2)
    assert Path("a.lrk").read_text() == "mine"
    lowrank("compress", "a.npy", "-f")
    assert "a.npy exists" in lowrank("decompress", "a.lrk", status=1).err
    assert np.array_equal(np.load("a.npy"), A)
    lowrank("decompress", "a.lrk", "--force")
    assert 0 < relative_error(A, np.load("a.npy")) <= 1e-3


def test_a_missed_size_goes_to_a_partial_file_and_leaves_the_older_one(lowrank):
    np.save("a.npy", A)
    lowrank("compress", "a.npy")
    older = Path("a.lrk").read_bytes()
    assert "takes at least" in lowrank("compress", "a.npy", "--size", 10, status=3).err
    assert (files(), Path("a.lrk").read_bytes()) == (["a.lrk", "a.npy", "a.partial.lrk"], older)
    lowrank("evaluate", "a.npy", "a.partial.lrk", status=3)


def test_several_files_come_back_as_the_kinds_that_they_were(lowrank):
    np.savetxt("a.tsv", A[0], delimiter="\t")
    scipy.io.savemat("b.mat", {"x": A})
    scipy.io.mmwrite("c.mtx", SPARSE)
    sparse.save_npz("d.npz", SPARSE)
    scipy.io.savemat("e.mat", {"x": SPARSE})
    tifffile.imwrite("f.tif", A)
    with h5py.File("g.h5", "w") as file:
        file["x"] = A
    Image.fromarray(landscape(24, 32)).save("h.png")
    names = files()
    for folder in ("small", "again"):
        Path(folder).mkdir()
    assert "8 of 8 files written" in lowrank("compress", *names, "--tol", 0.02, "-o", "small").out
    lowrank("decompress", *Path("small").iterdir(), "-o", "again")
    for name in names:
        original, copy = load_matrix(name), load(Path("again", name)).matrix
        assert (type(copy), copy.dtype) == (type(original), original.dtype)
        assert 0 < relative_error(original, copy) <= 0.02
    assert sparse.issparse(sparse.load_npz("again/d.npz"))
    assert sparse.issparse(scipy.io.loadmat("again/e.mat", spmatrix=False)["x"])


def test_one_bad_file_does_not_stop_the_others_and_two_do_not_share_a_name(lowrank):
    np.save("a.npy", A)
    np.savetxt("a.csv", A[0])
    Image.fromarray(landscape(24, 32)).save("a.png")
    assert "3 of 4 files failed" in lowrank("compress", "none.npy", "a.npy", "a.csv", "a.png", status=1).err
    assert decompress(Path("a.lrk").read_bytes()).shape == A.shape
    lowrank("compress", "a.npy", "a.csv", "-o", "b.lrk", status=2)


def test_a_table_keeps_its_labels_and_gaps_and_evaluate_reads_it_the_same_way(lowrank):
    Path("a.csv").write_text("id,x,y,z\nfirst,1.5,,7\nsecond,2.5,3.5,8\nthird,inf,4.5,9\n")
    assert "changes nothing" in lowrank("compress", "a.csv", "--drop", "z", "--transpose").err
    lowrank("evaluate", "a.csv", "a.lrk")
    lowrank("decompress", "a.lrk", "-o", "b.csv")
    copy = load(Path("b.csv"), keep_gaps=True)
    assert copy.labels == {"row_labels": ["first", "second", "third"], "column_labels": ["x", "y"]}
    assert relative_error(np.array([[1.5, np.nan], [2.5, 3.5], [np.inf, 4.5]]), copy.values) <= 1e-3


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_netcdf_keeps_its_coordinates_attributes_and_fill_value(lowrank, dtype):
    import xarray as xr

    values = np.where(A[:1] > 0.8, np.nan, np.rint(500 * A))
    original = xr.DataArray(values, {"t": np.arange(12) / 2}, ("t", "y", "x"), "depth", {"units": "m"})
    original.to_netcdf("a.nc", encoding={"depth": {"dtype": dtype, "_FillValue": -999}})
    lowrank("compress", "a.nc", "--max-error", 20)
    lowrank("evaluate", "a.nc", "a.lrk")
    Path("a.nc").unlink()
    lowrank("decompress", "a.lrk")
    copy = xr.load_dataarray("a.nc")
    assert copy.attrs.pop("lowrank_max_error") == pytest.approx(abs(copy - original).max())
    assert 0 < copy.attrs.pop("lowrank_error") < 0.1
    assert (copy.name, copy.attrs, copy.encoding["dtype"], copy.encoding["_FillValue"]) == (
        "depth",
        {"units": "m"},
        dtype,
        -999,
    )
    xr.testing.assert_allclose(copy, original, rtol=0, atol=20)


@pytest.mark.parametrize("dtype", ["?", "u1", "i8", "u8", "f2", "c8"])
@pytest.mark.parametrize("shape", [(5,), (3, 4)])
def test_no_output_format_changes_a_value(lowrank, dtype, shape):
    Path("a.lrk").write_bytes(compress(values := field(shape, dtype), max_error=0))
    lowrank("decompress", "a.lrk", "-o", "b.mat")
    assert scipy.io.loadmat("b.mat")["A"].ravel().tolist() == values.ravel().tolist()
    lowrank("decompress", "a.lrk", "-o", "b.txt")
    assert np.array_equal(np.loadtxt("b.txt", "u1" if dtype == "?" else dtype), values)
    lowrank("decompress", "a.lrk", "-o", "b.mtx")
    assert scipy.io.mmread("b.mtx").ravel().tolist() == values.ravel().tolist()
    lowrank("decompress", "a.lrk", "-o", "b.png", status=2)


def test_a_sparse_matrix_is_written_dense_only_on_request_and_never_rounded(lowrank):
    Path("a.lrk").write_bytes(compress(counts := sparse.csr_array([[0, 2**60 + 1], [3, 0]]), max_error=0))
    assert "all its zeros" in lowrank("decompress", "a.lrk", "-o", "a.npy").err
    assert np.array_equal(np.load("a.npy"), counts.toarray())
    assert "would round" in lowrank("decompress", "a.lrk", "-o", "a.mat", status=1).err
    assert lowrank("decompress", "a.lrk", "--json").record["output"] == "a.npz"


def test_an_empty_array_goes_there_and_back(lowrank):
    np.save("a.npy", np.zeros((0, 3), np.int16))
    lowrank("compress", "a.npy")
    lowrank("evaluate", "a.npy", "a.lrk")
    lowrank("decompress", "a.lrk", "-o", "b.npy")
    assert Path("b.npy").read_bytes() == Path("a.npy").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rows", "columns", "one row", "chunks"])
def test_an_array_beyond_the_budget_is_streamed_in_slabs_on_threads(lowrank, monkeypatch, kind):
    monkeypatch.setattr(rows, "CHUNK_BYTES", 1 << 16)  # so that a row is longer than a block
    large, name = field((2, 600, 400) if kind == "one row" else (50, 100, 96), np.float32), "a.npy"
    large[:, :7] = np.nan
    np.save(name, np.asfortranarray(large) if kind == "columns" else large)
    if kind == "chunks":
        with h5py.File(name := "a.h5", "w") as file:
            file.create_dataset("x", data=large, chunks=(7, 30, 96))
    budget = ("--memory", "230M", "--threads", 2)
    monkeypatch.setattr("lowrank_cli.codec.array.tiling._FEW_ENTRIES", 1)
    run = lowrank("compress", name, "--tol", 0.02, "-v", *budget)
    assert "2 at a time" in run.err
    assert "--memory cannot be kept to" in run.err
    lowrank("decompress", "a.lrk", "-o", "b.npy", *budget)
    error = relative_error(large, np.load("b.npy"))
    assert 0.01 < error <= 0.02
    assert lowrank("evaluate", name, "a.lrk", "--json", *budget).record["error"] == pytest.approx(error)


@pytest.mark.slow
def test_a_sparse_matrix_beyond_the_budget_is_streamed_in_bands(lowrank):
    large = sparse.random_array((3000, 2000), density=0.04, rng=0, format="csr")
    scipy.io.mmwrite("a.mtx", large, precision=5)
    assert lowrank("compress", "a.mtx", "--tol", 0.05, "--memory", "200M", "--json").record["slabs"] > 5
    lowrank("evaluate", "a.mtx", "a.lrk", "--memory", "200M")
    for name in ("b.mtx", "b.npz"):
        lowrank("decompress", "a.lrk", "-o", name)
        assert sparse.linalg.norm(load_matrix(name) - large) <= 0.0501 * sparse.linalg.norm(large)


def test_a_picture_goes_to_the_image_codec(lowrank):
    Image.fromarray(pixels := landscape(40, 48)).save("a.png")
    Image.fromarray(pixels).save("b.tif")
    Path("c.png.gz").write_bytes(gzip.compress(Path("a.png").read_bytes()))
    lowrank("compress-image", "a.png", "-o", "expected.lrk")
    lowrank("compress", "a.png", "b.tif", "c.png.gz")
    assert len({Path(f"{name}.lrk").read_bytes() for name in ("a", "b", "c", "expected")}) == 1
    lowrank("compress", "a.png", "--tol", 0.02)
    assert relative_error(pixels, decompress(Path("a.lrk").read_bytes())) <= 0.02
    assert lowrank("compress", "a.png", "--size", 300, "--json").record["output_bytes"] <= 300
    assert "is for arrays" in lowrank("compress", "a.png", "--max-error", 2, status=2).err


def test_factors_have_a_default_reconstruction(lowrank):
    np.save("a.npy", A[0])
    lowrank("factor", "a.npy")
    lowrank("decompress", "a.qb.npz")
    assert relative_error(A[0], np.load("a.qb.npy")) <= 0.1


@pytest.mark.slow
def test_pipes_carry_an_array_in_and_out(lowrank):
    np.save(file := io.BytesIO(), A)
    subprocess.run([*LOWRANK, "compress", "-"], input=file.getvalue(), check=True, capture_output=True)
    printed = subprocess.check_output(
        [*LOWRANK, "decompress", "-", "-o", "-"], input=Path("stdin.lrk").read_bytes()
    )
    assert len(printed) == file.tell()
    assert relative_error(A, np.load(io.BytesIO(printed))) <= 1e-3
    lowrank("decompress", "stdin.lrk", "-o", "-", "--json", status=2)
    assert files() == ["stdin.lrk"]


def test_a_damaged_file_is_refused_by_every_command(lowrank):
    np.save("a.npy", A)
    Path("b.lrk").write_bytes(compress(A)[:-9])
    for command in (["info"], ["decompress"], ["evaluate", "a.npy"]):
        assert "b.lrk is damaged or cut short" in lowrank(*command, "b.lrk", status=1).err
    assert files() == ["a.npy", "b.lrk"]


@pytest.mark.parametrize("command", ["compress", "factor", "svd"])
def test_a_tolerance_that_an_offset_makes_coarse_earns_a_better_one(lowrank, command):
    np.save("kelvin.npy", 290 + 3 * A[0])
    warning = lowrank(command, "kelvin.npy", "--tol", 0.01).err
    assert "detail in kelvin.npy may be lost" in warning
    better = warning.partition("use --tol ")[2].split()[0].rstrip(".,")
    assert "may be lost" not in lowrank(command, "kelvin.npy", "--tol", better).err
    np.save("centred.npy", A[0])
    np.save("constant.npy", np.full((9, 9), 290.1))
    sparse.save_npz("sparse.npz", abs(SPARSE))
    for name in ("centred.npy", "constant.npy", "sparse.npz"):
        assert "may be lost" not in lowrank(command, name, "--tol", 0.7).err


def test_centring_and_a_fixed_rank_earn_no_such_warning(lowrank):
    np.save("kelvin.npy", 290 + 3 * A[0])
    assert "may be lost" not in lowrank("svd", "kelvin.npy", "--center").err
    run = lowrank("factor", "kelvin.npy", "--rank", 20)
    assert "may be lost" not in run.err
    assert "use `lowrank compress`" in run.err


@pytest.mark.slow
def test_numba_is_loaded_only_where_it_is_needed(lowrank):
    np.save("a.npy", A[0])
    lowrank("compress", "a.npy", "--tol", 0.05)
    Image.fromarray(landscape(24, 32)).save("b.png")
    lines = ["--help", "compress -h", "factor a.npy", "svd a.npy", "info a.npy", "info a.lrk"]
    lines += ["factor b.png", "reconstruct b.qb.npz", "evaluate b.png b.qb.png"]
    program = (
        "import sys; from lowrank_cli.__main__ import run\n"
        "for line in sys.argv[1:]:\n"
        "    assert run(line.split()) == 0 and 'numba' not in sys.modules, line\n"
    )
    subprocess.run([sys.executable, "-c", program, *lines], check=True, stdout=subprocess.DEVNULL)


@pytest.mark.slow
def test_a_first_compilation_is_announced(lowrank, monkeypatch, tmp_path):
    np.save("a.npy", np.where(A > 0, np.nan, 1))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    runs = [
        subprocess.run([*LOWRANK, "compress", "a.npy"], capture_output=True, check=True) for _ in range(2)
    ]
    assert [run.stderr.count(b"Compiling") for run in runs] == [1, 0]


def test_wide_integers_are_not_rounded_in_silence(lowrank):
    wide = 2**60 + np.arange(12).reshape(4, 3)
    with h5py.File("a.h5", "w") as file:
        file["x"] = np.where(wide % 5, wide, -1)
        file["x"].attrs["_FillValue"] = -1
    lowrank("compress", "a.h5", "--max-error", 0)
    assert np.array_equal(decompress(Path("a.lrk").read_bytes()), np.where(wide % 5, wide, -1))
    np.savetxt("b.csv", wide, "%d", ",")
    scipy.io.mmwrite("c.mtx", sparse.coo_array(wide))
    for name in ("b.csv", "c.mtx"):
        assert "1.15e+18 by up to 128" in lowrank("compress", name, "--max-error", 0).err
    np.save("d.npy", wide.astype(float))
    assert "doubles" not in lowrank("compress", "d.npy", "--max-error", 0).err


def test_an_output_that_loses_labels_or_gaps_says_so(lowrank):
    Path("a.csv").write_text("id,x,y\nfirst,1.5,2.5\nsecond,3.5,4.5\n")
    with h5py.File("b.h5", "w") as file:
        file["x"] = np.array([[1, -9], [3, 4]], np.int16)
        file["x"].attrs["_FillValue"] = np.int16(-9)
    lowrank("compress", "a.csv", "b.h5")
    assert "no place for the labels." in lowrank("decompress", "a.lrk", "-o", "c.npy").err
    assert "the gaps, which hold -9." in lowrank("decompress", "b.lrk", "-o", "c.npy").err
    assert "no place" not in lowrank("decompress", "a.lrk", "-o", "c.npz").err


def test_a_default_name_is_not_taken_from_another_file_or_variable(lowrank):
    np.savez("a.npz", u=A, v=-A)
    np.save("a.npy", 2 * A)
    Image.fromarray(field((20, 30), np.uint8)).save("a.png")
    lowrank("compress", "a.npz", "--key", "u")
    lowrank("compress", "a.npz", "--key", "u", "--max-error", 0)
    for other in (["a.npz", "--key", "v"], ["a.npy"], ["a.png"]):
        assert "another file or variable" in lowrank("compress", *other, status=1).err
    lowrank("compress-image", "a.png", status=1)
    assert np.array_equal(decompress(Path("a.lrk").read_bytes()), A)
    lowrank("compress", "a.png", "--force")
    lowrank("compress", "a.png")
    lowrank("compress", "a.npy", status=1)
    lowrank("compress", "a.npy", "-o", "a.lrk", "--max-error", 0)
    assert np.array_equal(decompress(Path("a.lrk").read_bytes()), 2 * A)


def test_a_batch_lets_go_of_each_input_before_the_next(lowrank, monkeypatch):
    earlier, load = [], compress_task.load_original

    def watched(*arguments):
        gc.collect()
        assert not any(reference() for reference in earlier)
        data_set, keys = load(*arguments)
        earlier.append(weakref.ref(data_set.variables["x"].values))
        return data_set, keys

    for name in "abc":
        with h5py.File(f"{name}.h5", "w") as file:
            file["x"] = A
    monkeypatch.setattr(compress_task, "load_original", watched)
    lowrank("compress", *files(), "--fast")
    assert len(earlier) == 3
