"""`open_lrk` and the xarray backend."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices
from xarray.testing import assert_identical

import lowrank_cli
from lowrank_cli.bench.local_cluster import local_cluster
from lowrank_cli.codec.array.tiled import TileDecoder
from lowrank_cli.errors import InputError
from tests.codec.array.support import field, in_tiles
from tests.support import spy
from tests.whole_files import FIELD, OLD, weather

pytestmark = pytest.mark.slow


@pytest.fixture
def run(lowrank, monkeypatch):
    """run.lrk, in tiles, and copy.nc from it."""
    in_tiles(monkeypatch, 300)
    lowrank("compress", weather("run.nc"), "--max-error", 0.01, "--fast")
    lowrank("decompress", "run.lrk", "-o", "copy.nc")


def saved(path, arrays, **target):
    path.write_bytes(lowrank_cli.compress(arrays, **(target or {"max_error": 0}), fast=True))
    return path


def test_indexing_is_numpys(tmp_path, monkeypatch):
    in_tiles(monkeypatch, 100)
    array = lowrank_cli.open_lrk(saved(tmp_path / "a.lrk", FIELD))["data"]

    @settings(max_examples=100)
    @given(
        basic_indices(FIELD.shape, allow_newaxis=True)
        | st.sampled_from(
            [[3, 0, 3], ([1, 2], ..., [0, -1]), FIELD > 0, (0, [], 1), (2, None, [[1], [5]]), True]
        )
    )
    def check(index):
        assert type(array[index]) is type(FIELD[index])
        np.testing.assert_array_equal(array[index], FIELD[index], strict=True)

    check()
    for index in (6, (0, 0, 0, 0), [-7], (..., ...), 1.5, "u"):
        with pytest.raises(IndexError):
            array[index]


def test_threads_share_a_file_and_a_pickle_opens_it_anew(run):
    with lowrank_cli.open_lrk("run.lrk") as file, ThreadPoolExecutor(4) as pool:
        u, whole = file["u"], np.asarray(file["/u"])
        assert (u.shape, u.dtype, u.dims) == (FIELD.shape, FIELD.dtype, ("time", "lat", "lon"))
        assert (file["lat"].attrs, file.attrs["title"]) == ({"units": "degrees_north"}, "Wetter für alle")
        assert file["station"][-1] == "Köln 11" and "nothing" not in file
        for column, found in enumerate(pool.map(lambda column: u[:, column % 12], range(48))):
            np.testing.assert_array_equal(found, whole[:, column % 12])
        copy = pickle.loads(pickle.dumps(u))
    np.testing.assert_array_equal(copy[2], whole[2])
    with pytest.raises(ValueError, match="closed"):
        file["v"][0]


def test_only_the_tiles_that_an_index_touches_are_decoded(tmp_path, monkeypatch):
    in_tiles(monkeypatch, 200)
    path = saved(tmp_path / "a.lrk", values := field((400, 10)))
    tiles = spy(monkeypatch, TileDecoder, "tile")
    array, labelled = lowrank_cli.open_lrk(path)["data"], xarray.open_dataarray(path, chunks=None)
    assert not tiles and array.chunks == (20, 10)
    assert [array[row, 0] for row in range(20, 40)] == values[20:40, 0].tolist() and len(tiles) == 1
    np.testing.assert_array_equal(labelled[[399, 0, 1, 0], [1, 3]], values[[399, 0, 1, 0]][:, [1, 3]])
    assert len(tiles) == 3


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"chunks": {}},
        {"decode_cf": False},
        {"drop_variables": "u"},
        {"group": "/inner"},
        {"group": "bare"},
    ],
)
def test_xarray_sees_the_decompressed_file(run, options):
    with xarray.open_dataset("run.lrk", **options) as ours, xarray.open_dataset("copy.nc", **options) as copy:
        assert_identical(ours, copy)
        assert ours.encoding["unlimited_dims"] == copy.encoding["unlimited_dims"]
        assert {name: ours[name].dtype for name in ours} == {name: copy[name].dtype for name in copy}


def test_xarray_takes_tiles_for_chunks_and_can_save_what_it_opened(run):
    with xarray.open_dataset("run.lrk", engine="lowrank", chunks={}) as ours:
        assert ours["u"].data.chunksize == lowrank_cli.open_lrk("run.lrk")["u"].chunks != FIELD.shape
        pickled = pickle.dumps(ours)
        ours.to_netcdf("again.nc")
    assert len(pickled) < 30_000
    with xarray.open_dataset("again.nc") as again:
        assert_identical(pickle.loads(pickled), again)
        assert_identical(ours, again)  # after it was closed


def test_xarray_opens_a_tree_and_an_open_file(run):
    with xarray.open_datatree("run.lrk") as ours, xarray.open_datatree("copy.nc") as copy:
        assert_identical(ours, copy)
        with Path("run.lrk").open("rb") as file:
            assert_identical(xarray.open_dataset(file, engine="lowrank"), copy.to_dataset())
    assert list(xarray.open_groups("run.lrk", group="inner")) == ["/"]
    with pytest.raises(InputError, match="has /, /inner, /bare"):
        xarray.open_dataset("run.lrk", group="outer")


def test_xarray_opens_tables_sparse_matrices_and_version_64(lowrank, tmp_path):
    Path("table.csv").write_text("name,epoch,level\na,1700000000,0.5\nb,1700000600,0.25\n")
    lowrank("compress", "table.csv", "--max-error", 0)
    assert xarray.open_dataarray("table.lrk").sel(row="b", column="level") == 0.25
    arrays = {"a": np.eye(3), "b": scipy.sparse.csr_array(np.eye(3, 5)), "g/c": np.arange(2)}
    tree = xarray.open_datatree(saved(tmp_path / "several.lrk", arrays))
    assert tree["b"].dims == ("axis_0", "axis_1_5") and tree["b"][[2, 0], 2].values.tolist() == [1, 0]
    assert tree["g/c"].values.tolist() == [0, 1]
    lowrank("decompress", OLD, "-o", "old.nc")
    with xarray.open_dataset("old.nc") as copy:
        assert_identical(xarray.open_dataset(OLD), copy)
        file = lowrank_cli.open_lrk(OLD)
        assert list(file) == ["u"]
        np.testing.assert_array_equal(file["u"][2], copy["u"][2])


def test_two_workers_each_read_their_part(run):
    from distributed import Client

    with local_cluster(2) as cluster, Client(cluster.address), xarray.open_dataset("copy.nc") as copy:
        assert_identical(xarray.open_dataset("run.lrk", chunks={}).compute(), copy)


def test_describing_a_file_loads_no_codec(run):
    program = """import sys, lowrank_cli; from lowrank_cli.__main__ import run
assert not run(["info", "run.lrk"]) and lowrank_cli.open_lrk("run.lrk")["u"].shape
assert not {"numba", "scipy", "h5py"} & sys.modules.keys()"""
    subprocess.run([sys.executable, "-c", program], check=True)
