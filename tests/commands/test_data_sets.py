"""Every kind of data set through the command line, there and back."""

import gzip
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile

import lowrank_cli
from lowrank_cli.report.reporter import Reporter
from tests import flat_data_sets as flat
from tests.codec.array.support import field, in_tiles
from tests.hdf5_support import assert_same_hdf5, assert_same_netcdf
from tests.support import spy
from tests.whole_files import FIELD, MODELS, OLD, weather

pytestmark = pytest.mark.slow

BOUND = ("--max-error", 0.01, "--fast")
COUNTS = scipy.sparse.csr_array(np.random.default_rng(0).poisson(0.4, (30, 20)) * np.float32(1.37))


def there_and_back(lowrank, name, *flags):
    """The copy, and the figures of each variable."""
    variables = lowrank("compress", name, "-o", "copy.lrk", *(flags or BOUND), "--json").record["variables"]
    assert lowrank("evaluate", name, "copy.lrk", "--json").record["converged"]
    assert list(lowrank("info", "copy.lrk", "--json").record["variables"]) == list(variables)
    return Path(lowrank("decompress", "copy.lrk", "--json").record["output"]), variables


def lossy(variables):
    return {name for name, each in variables.items() if each["target"].get("max_error") != 0}


def only_in(names, bound=0.01):
    return lambda path: bound * (path in names)


@pytest.mark.parametrize("model", MODELS)
def test_netcdf_comes_back_but_for_the_record_of_the_loss(lowrank, model):
    copy, variables = there_and_back(lowrank, weather("in.nc", model))
    assert lossy(variables) == {"u", "v", "packed"} | (
        {"inner/w", "inner/empty"} if model == "NETCDF4" else set()
    )
    assert_same_netcdf(
        "in.nc", copy, lambda path: 10 if path == "packed" else only_in(lossy(variables))(path)
    )
    with netCDF4.Dataset("in.nc") as before, netCDF4.Dataset(copy) as after:
        assert 0 < np.abs(before["u"][:] - after["u"][:]).max() <= after["u"].lowrank_max_error <= 0.01
        assert np.abs(before["packed"][:] - after["packed"][:]).max() <= 0.01
        assert "lowrank_error" not in after["lat"].ncattrs()


def test_a_mesh_and_short_lists_beside_a_field_are_exact(lowrank):
    corners = np.random.default_rng(0).integers(0, 9000, (500, 3))
    np.savez("in.npz", depth=field((9000,)), corners=corners, pressure=np.logspace(3, -5, 29))
    assert lossy(there_and_back(lowrank, "in.npz", "--range-error", "1%", "--fast")[1]) == {"depth"}


def test_repeated_keys_take_their_coordinates_and_nothing_else(lowrank):
    lowrank("compress", weather("in.nc"), "--key", "u", "--key", "inner/w", *BOUND, "-o", "two.lrk")
    assert lowrank("evaluate", "in.nc", "two.lrk", "--json").record["converged"]
    assert set(lowrank_cli.open_lrk("two.lrk")) == {"time", "lat", "lon", "u", "inner/w"}
    lowrank("compress", "in.nc", *BOUND)
    written = lowrank("decompress", "in.lrk", "--key", "u", "--key", "v", "-o", "two.nc", "--json").record
    with netCDF4.Dataset("two.nc") as root:
        assert list(root.variables) == written["variables"] == ["time", "lat", "lon", "u", "v"]
    assert "inner/w, packed, u" in lowrank("decompress", "in.lrk", "-o", "one.npy", status=2).err
    assert "no variable 'x'" in lowrank("decompress", "in.lrk", "--key", "x", "-o", "x.npy", status=1).err


@pytest.mark.parametrize("model", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("text", ["1:4,::-3,5", "-1", "...,2:2", "2,3,4", "::2,-5:"])
def test_a_slice_of_netcdf_has_its_coordinates_cut_alike(lowrank, monkeypatch, model, text):
    xarray = pytest.importorskip("xarray")
    in_tiles(monkeypatch, 300)
    whole, index = there_and_back(lowrank, weather("in.nc", model))[0], eval(f"np.s_[{text}]")
    for output in ("part.nc", "part.npy", "part.zarr"):
        lowrank("decompress", "copy.lrk", "--key", "u", "--slice", text, "-o", output)
    with xarray.open_dataset(whole) as every, xarray.open_dataset("part.nc") as part:
        xarray.testing.assert_identical(part["u"], every["u"][index])
        xarray.testing.assert_equal(xarray.open_zarr("part.zarr")["u"], every["u"][index])
        np.testing.assert_array_equal(np.load("part.npy"), every["u"][index])


def test_a_slice_of_the_main_variable_keeps_the_others(lowrank):
    with netCDF4.Dataset("in.nc", "w") as root:
        root.createDimension("x", 20)
        root.createVariable("x", "f8", "x")[:] = np.arange(20)
        root.createVariable("mean", "f8", "x")[:] = -np.arange(20)
        root.createVariable("covariance", "f8", ("x", "x"))[:] = field((20, 20))
    lowrank("compress", "in.nc", "--max-error", 0)
    assert "mean" in lowrank("decompress", "in.lrk", "--slice", "0:5", "-o", "part.npy").err
    lowrank("decompress", "in.lrk", "--slice", "0:5,5:10", "-o", "part.nc")
    with netCDF4.Dataset("part.nc") as root:
        assert root["covariance"].dimensions == ("x", "x_")
        assert root["x"][:].tolist() == (-root["mean"][:]).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".safetensors"])
def test_a_format_without_attributes_gets_the_values_that_are_meant(lowrank, suffix):
    from safetensors.numpy import load_file

    lowrank("compress", weather("in.nc"), "--max-error", 0)
    run = lowrank("decompress", "in.lrk", "--key", "packed", "--key", "v", "-o", f"out{suffix}")
    found = {".npz": np.load, ".mat": scipy.io.loadmat}.get(suffix, load_file)(f"out{suffix}")
    assert "no place for the dimensions and the attributes" in run.err
    with netCDF4.Dataset("in.nc") as root:
        for name in ("packed", "v"):
            np.testing.assert_allclose(found[name], root[name][:].filled(np.nan), 1e-6)


@pytest.mark.parametrize("sparse", [False, True])
def test_anndata_keeps_its_annotations_and_gives_its_matrix(lowrank, sparse):
    anndata = pytest.importorskip("anndata")
    cells = anndata.AnnData(COUNTS if sparse else COUNTS.toarray())
    cells.obs["score"], cells.obs["kind"] = field((30,)), ["a", "b", "b"] * 10
    cells.obsm["X_pca"], cells.uns["note"] = field((30, 5)), {"by": "test"}
    cells.write_h5ad("in.h5ad")
    copy, variables = there_and_back(lowrank, "in.h5ad")
    assert copy.suffix == ".h5ad" and lossy(variables) == {"X/data" if sparse else "X"}
    assert_same_hdf5(Path("in.h5ad"), copy, only_in(lossy(variables)))
    X = scipy.sparse.csr_array(anndata.read_h5ad(copy).X).toarray()
    for output in ("x.npz", "x.mtx"):
        assert "obs/" in lowrank("decompress", "copy.lrk", "-o", output).err
    given = [scipy.sparse.load_npz("x.npz") if sparse else np.load("x.npz")["A"]]
    given += [scipy.io.mmread("x.mtx", spmatrix=False), lowrank_cli.decompress(Path("copy.lrk").read_bytes())]
    for each in given:
        assert scipy.sparse.issparse(each) == sparse
        np.testing.assert_array_equal(scipy.sparse.csr_array(each).toarray(), X)
    lowrank("decompress", "copy.lrk", "--slice", "3:9:2,-2:", "-o", "part.csv")
    lines = [line.split(",") for line in Path("part.csv").read_text().replace('"', "").splitlines()]
    assert [line[0] for line in lines] == ["", "3", "5", "7"] and lines[0][1:] == ["18", "19"]
    np.testing.assert_array_equal(np.array(lines)[1:, 1:].astype(float), X[3:9:2, -2:])
    assert "annotations" in lowrank("decompress", "copy.lrk", "--slice", ":3", "-o", "a.h5ad", status=2).err
    lowrank("decompress", "copy.lrk", "-o", "a.loom", status=2)


def loom(root):
    root["matrix"] = COUNTS.T.toarray()
    root["row_attrs/Gene"], root["col_attrs/depth"] = [f"g{n}" for n in range(20)], field((30,))
    return "in.loom", "matrix"


def cell_ranger(root):
    for name in ("data", "indices", "indptr"):
        root[f"matrix/{name}"] = getattr(COUNTS, name)
    root["matrix/shape"], root["matrix/barcodes"] = [20, 30], np.arange(30).astype("S4")
    root["matrix/features/name"] = np.arange(20).astype("S4")
    return "in.h5", "matrix/data"


def matlab(root):
    root["A"], root["text"] = COUNTS.T.toarray(), np.array([[104], [105]], "u2")
    root["A"].attrs["MATLAB_class"], root["text"].attrs["MATLAB_class"] = (
        np.bytes_("single"),
        np.bytes_("char"),
    )
    return "in.mat", "A"


def octave(root):
    root["s/type"], root["s/value/A/type"] = np.bytes_("scalar struct"), np.bytes_("matrix")
    root["s/value/A/value"] = COUNTS.T.toarray()
    for group in ("s", "s/value/A"):
        root[group].attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    return "in.h5", "s/value/A/value"


@pytest.mark.parametrize("fill", [loom, cell_ranger, matlab, octave])
def test_a_format_on_hdf5_comes_back_and_is_sliced_as_it_is_read(lowrank, fill):
    with h5py.File("new", "w", userblock_size=512 * (fill is matlab)) as root:
        name, values = fill(root)
    with Path("new").rename(name).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" if fill is matlab else b"")
    copy, variables = there_and_back(lowrank, name)
    assert (copy.suffix, lossy(variables)) == (Path(name).suffix, {values})
    assert_same_hdf5(Path(name), copy, only_in({values}))
    lowrank("decompress", "copy.lrk", "--slice", "2:9,::-4", "-o", "part.npy")
    whole = scipy.sparse.csr_array(lowrank_cli.load_matrix(copy)).toarray()
    np.testing.assert_array_equal(np.load("part.npy"), whole[2:9, ::-4])
    key = {"matrix/data": "matrix", "s/value/A/value": "s/A"}.get(values, values)
    lowrank("decompress", "copy.lrk", "--key", key, "-o", f"one{copy.suffix}")
    assert np.array_equal(
        scipy.sparse.csr_array(lowrank_cli.load_matrix(f"one{copy.suffix}")).toarray(), whole
    )


def test_matlab_5_comes_back(lowrank):
    scipy.io.savemat("in.mat", {"A": FIELD, "S": COUNTS.astype(float), "name": "x", "s": {"f": [1.5, 2]}})
    flat.assert_same_mat("in.mat", there_and_back(lowrank, "in.mat")[0], 0.01)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_comes_back(lowrank, version):
    xarray = pytest.importorskip("xarray")
    with xarray.open_dataset(weather("in.nc", "NETCDF3_CLASSIC")) as whole:
        whole[["u", "v"]].to_zarr("in.zarr", zarr_format=version, consolidated=False)
    copy, variables = there_and_back(lowrank, "in.zarr")
    assert lossy(variables) == {"u", "v"}
    flat.assert_same_zarr("in.zarr", copy, 0.01)


def test_safetensors_come_back_as_bfloat16(lowrank):
    from ml_dtypes import bfloat16
    from safetensors.numpy import save_file

    tensors = {
        "a.weight": field((60, 80)).astype(bfloat16),
        "b.weight": FIELD.astype("f2"),
        "step": np.array(7),
    }
    save_file(tensors, "in.safetensors", {"format": "pt"})
    copy, variables = there_and_back(lowrank, "in.safetensors", "--max-error", 0.1, "--fast")
    assert variables["a.weight"]["max_error"] > 0
    flat.assert_same_safetensors(Path("in.safetensors"), copy, 0.1)


@pytest.mark.parametrize(
    ("dtype", "bands", "options"),
    [
        ("float32", 1, {"nodata": -9999, "compress": "deflate"}),
        ("float32", 1, {"mask": True}),
        ("uint16", 5, {"interleave": "pixel"}),
        ("uint8", 3, {"photometric": "RGB"}),
        ("uint8", 4, {"photometric": "MINISBLACK", "tiled": True, "blockxsize": 16, "blockysize": 16}),
    ],
)
def test_a_geotiff_comes_back_as_gdal_read_it(lowrank, dtype, bands, options):
    rasterio = pytest.importorskip("rasterio")
    values, place = (
        (100 + 90 * field((bands, 24, 32))).astype(dtype),
        rasterio.Affine(30, 0, 5e5, 0, -30, 4e6),
    )
    masked = options.pop("mask", False)
    values[:, :3] = options.get("nodata", 17)
    with rasterio.open(
        "in.tif", "w", "GTiff", 32, 24, bands, "EPSG:32633", place, dtype, **options
    ) as raster:
        raster.write(values)
        if masked:
            raster.write_mask(values[0] != 17)
    copy, variables = there_and_back(lowrank, "in.tif", "--max-error", 2, "--fast")
    assert variables["data"]["max_error"] > 0
    flat.assert_same_raster("in.tif", copy, 2)
    lowrank("decompress", "copy.lrk", "--slice", "...,2:20,8:", "-o", "part.tif")
    with rasterio.open(copy) as whole, rasterio.open("part.tif") as part:
        assert part.xy(0, 0) == whole.xy(2, 8)
        np.testing.assert_array_equal(part.read(), whole.read()[:, 2:20, 8:])
        np.testing.assert_array_equal(part.read_masks(), whole.read_masks()[:, 2:20, 8:])
    told = lowrank("decompress", "copy.lrk", "-o", "plain.npy").err
    assert "no place for the map's position" in told and "warning" not in told


@pytest.mark.parametrize("name", ["in.nc.gz", "in.zip", "in.tar"])
def test_a_data_set_in_an_archive_comes_back_whole(lowrank, name):
    Path("in.nc.gz").write_bytes(gzip.compress(weather("in.nc").read_bytes(), 1))
    with zipfile.ZipFile("in.zip", "w") as zipped, tarfile.open("in.tar", "w") as tarred:
        zipped.write("in.nc")
        tarred.add("in.nc")
    assert_same_netcdf("in.nc", there_and_back(lowrank, name, "--max-error", 0, "--fast")[0])


def test_a_data_set_passes_through_pipes(tmp_path):
    def piped(data, *arguments):
        command = [sys.executable, "-m", "lowrank_cli", *arguments, "-q"]
        return subprocess.run(command, input=data, stdout=subprocess.PIPE, check=True).stdout

    original = weather(tmp_path / "in.nc")
    compressed = piped(
        original.read_bytes(), "compress", "-", "--max-error", "0", "--fast", "-o", "/dev/stdout"
    )
    (tmp_path / "out.nc").write_bytes(piped(compressed, "decompress", "-", "-o", "-"))
    assert_same_netcdf(original, tmp_path / "out.nc")


def test_blosc_comes_back_in_a_program_that_has_loaded_netcdf4(tmp_path):
    import hdf5plugin

    with h5py.File(tmp_path / "in.h5", "w") as root:
        root.create_dataset("a", data=FIELD, **hdf5plugin.Blosc())
    program = """import netCDF4, h5py; from lowrank_cli.__main__ import run
assert h5py.h5z.filter_avail(32001)
assert not run(["compress", "in.h5", "--max-error", "0", "--fast"])
assert not run(["decompress", "in.lrk", "-o", "out.h5"])"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    assert_same_hdf5(tmp_path / "in.h5", tmp_path / "out.h5")


def test_a_mapping_comes_back_as_a_mapping():
    given = {"a": FIELD, "b/c": COUNTS, "names": np.array(["x", "ü"]), "when": np.array(5, "M8[s]")}
    found = lowrank_cli.decompress(lowrank_cli.compress(given, max_error=0.01, fast=True))
    assert list(found) == list(given)
    assert np.abs(found["a"] - FIELD).max() <= 0.01 >= abs(found["b/c"] - COUNTS).max()
    assert found["names"].tolist() == ["x", "ü"] and found["when"] == given["when"]
    assert list(lowrank_cli.decompress(lowrank_cli.compress({"a": FIELD}, fast=True))) == ["a"]


@pytest.mark.parametrize("suffix", [".nc", ".h5", ".tif", ".zarr", ".safetensors"])
def test_the_loss_is_recorded_and_adds_up(lowrank, suffix):
    np.save("0.npy", FIELD)
    errors = []
    for turn, name in enumerate(["0.npy", f"1{suffix}", f"2{suffix}"], 1):
        run = lowrank(
            "compress", name, "--max-error", 0.01 * 3**turn, "--fast", "-o", f"{turn}.lrk", "--json"
        )
        errors.append(run.record["max_error"])
        assert ("warning" in run.err) == (turn > 1)
        lowrank("decompress", f"{turn}.lrk", "-o", f"{turn}{suffix}")
    (last,) = lowrank("info", "3.lrk", "--json").record["variables"].values()
    assert last["total_max_error"] == pytest.approx(sum(errors), 1e-5)
    assert all(errors) and (suffix != ".tif" or tifffile.imread("3.tif").shape == FIELD.shape)


def test_a_table_and_a_sparse_matrix_are_sliced(lowrank, monkeypatch):
    in_tiles(monkeypatch, 200)
    rows = [f"r{n},{1700000000 + 600 * n},{n / 7}" for n in range(300)]
    Path("table.csv").write_text("\n".join(["name,epoch,level", *rows]))
    scipy.sparse.save_npz("sparse.npz", COUNTS)
    lowrank("compress", "table.csv", "sparse.npz", "--max-error", 0)
    lowrank("decompress", "table.lrk", "--slice", "-1:-16:-7,::-1", "-o", "part.csv")
    assert Path("part.csv").read_text().splitlines()[::3] == [
        '"","level","epoch"',
        f'"r285",{285 / 7},1700171000',
    ]
    lowrank("decompress", "table.lrk", "--slice", ":1,0", "-o", "column.csv")
    assert Path("column.csv").read_text() == '"r0",1700000000\n'
    lowrank("decompress", "sparse.lrk", "--slice", "25:2:-3,1::2", "-o", "part.npz")
    assert np.array_equal(scipy.sparse.load_npz("part.npz").toarray(), COUNTS.toarray()[25:2:-3, 1::2])


def test_a_file_of_version_64_is_sliced_by_its_variables_name(lowrank):
    xarray = pytest.importorskip("xarray")
    lowrank("decompress", OLD, "-o", "whole.nc")
    with xarray.open_dataset("whole.nc") as whole:
        for name, open_part in (("part.nc", xarray.open_dataset), ("part.zarr", xarray.open_zarr)):
            lowrank("decompress", OLD, "--key", "u", "--slice", "1:,::-2", "-o", name)
            with open_part(name) as part:
                xarray.testing.assert_identical(part["u"].load(), whole["u"][1:, ::-2])


def test_progress_names_each_variable_and_reaches_the_end(lowrank, monkeypatch):
    names, shares = spy(monkeypatch, Reporter, "reached"), spy(monkeypatch, Reporter, "transferred")
    for command in (("compress", weather("in.nc"), *BOUND), ("decompress", "in.lrk", "-o", "out.nc")):
        del names[:], shares[:]
        lowrank(*command)
        assert {"u", "v", "inner/w"} <= {name for _, name in names}
        assert len(shares) > 3 and 0.9 < shares[-1][1] / shares[-1][2] <= 1


def test_one_odd_variable_does_not_stop_the_others(lowrank):
    with h5py.File("in.h5", "w") as root:
        root["a"] = root["b"] = FIELD
        root["a"].attrs.update(scale_factor="none", _FillValue=[1.5, 2])
        root.create_dataset("ragged", (1,), h5py.vlen_dtype("i4"))[0] = [1, 2]
    assert "a is kept without loss" in lowrank("compress", "in.h5", *BOUND).err
    lowrank("decompress", "in.lrk", "-o", "out.h5")
    assert_same_hdf5(Path("in.h5"), Path("out.h5"), only_in({"b"}))
    assert "scale_factor" in lowrank("decompress", "in.lrk", "--key", "a", "-o", "a.npy", status=1).err
    assert "JSON text, in ragged" in lowrank("decompress", "in.lrk", "-o", "out.zarr").err


def test_rows_that_are_too_long_for_memory_are_unpacked_in_parts(lowrank, monkeypatch):
    lowrank("compress", weather("in.nc"), "--max-error", 0, "--fast")
    monkeypatch.setattr("lowrank_cli.formats.datasets.single.CHUNK_BYTES", 100)
    monkeypatch.setattr("lowrank_cli.formats.budget.WORK_BYTES", (100, 100))
    lowrank("decompress", "in.lrk", "--key", "packed", "-o", "u.npy")
    found = np.load("u.npy")
    with netCDF4.Dataset("in.nc") as root:
        np.testing.assert_allclose(found, root["packed"][:].filled(np.nan), 1e-6)
