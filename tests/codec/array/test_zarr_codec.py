import json
import os
import re
import tomllib
from importlib.metadata import EntryPoint
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client
from zarr.codecs import TransposeCodec

from lowrank_cli import decompress
from lowrank_cli.bench.local_cluster import local_cluster
from tests.codec.array.support import field, relative_error

ROOT = Path(__file__).parents[3]
PLUGIN = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]["zarr.codecs"]
A = field((20, 30, 25), np.float32)


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    """The entry point, for this process and for new ones, also where lowrank runs from its checkout."""
    (folder := tmp_path / "site" / "lowrank_cli-0.dist-info").mkdir(parents=True)
    (folder / "METADATA").write_text("Name: lowrank-cli\nVersion: 0\n")
    (folder / "entry_points.txt").write_text(f"[zarr.codecs]\nlowrank = {PLUGIN['lowrank']}\n")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(folder.parent), str(ROOT)]))
    monkeypatch.chdir(tmp_path)
    zarr.registry.register_codec("lowrank", EntryPoint("lowrank", PLUGIN["lowrank"], "zarr.codecs").load())


def create(values, chunks, fill_value=0, compressors=None, shards=None, filters=None, **target):
    codec = {"name": "lowrank", "configuration": target}
    settings = {"chunks": chunks, "shards": shards, "fill_value": fill_value, "compressors": compressors}
    return zarr.create_array(
        "a.zarr", shape=values.shape, dtype=values.dtype, serializer=codec, filters=filters, **settings
    )


@pytest.mark.parametrize("fill_value", [0, np.nan, -9e9])
def test_padding_and_gaps_neither_count_nor_blur(fill_value):
    values = A.copy()
    values[:, 3, 4], values[2, 5:9] = np.nan, fill_value
    create(values, (16, 16, 16), fill_value, tol=0.02)[:] = values
    copy = zarr.open_array("a.zarr")[:]
    gaps = values == np.float32(fill_value)
    assert np.array_equal(copy[gaps], values[gaps])
    assert 0.005 < relative_error(np.where(gaps, 0, values), np.where(gaps, 0, copy)) <= 0.02
    chunk = decompress(Path("a.zarr/c/0/0/0").read_bytes())
    np.testing.assert_array_equal(chunk, copy[:16, :16, :16])


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{}, {"compressors": "auto"}, {"shards": (8, 30, 25)}, {"filters": [TransposeCodec(order=(1, 2, 0))]}],
    ids=str,
)
def test_writing_a_part_of_a_chunk_leaves_the_rest_as_it_was(settings):
    values = field((8, 30, 25), np.int16)
    array = create(values, (8, 15, 25), max_error=500, **settings)
    seen = []
    with pytest.warns(UserWarning, match="written in part.*Write whole chunks"):
        for row in range(8):
            array[row] = values[row]
            seen.append(array[row])
    assert np.array_equal(array[:], seen)
    assert 0 < np.abs(array[:].astype(int) - values).max() <= 500


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"tol": 2}, "out of range"),
        ({"tol": 0.1, "max_error": 1}, "two targets"),
        ({"size": 9}, "no setting"),
    ],
)
def test_a_bad_target_is_refused_when_the_array_is_made(target, message):
    with pytest.raises(ValueError, match=message):
        create(A, A.shape, **target)


def test_a_chunk_of_another_array_is_refused():
    create(A, (10, 30, 25), tol=0.1)[:] = A
    Path("a.zarr/c/1/0/0").write_bytes((ROOT / "tests/codec/array/golden/gaps.lrk").read_bytes())
    with pytest.raises(ValueError, match="shape and type"):
        zarr.open_array("a.zarr")[:]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:numpy.ndarray size changed")
def test_the_manuals_example_runs_on_a_cluster():
    values = np.where(A[:1] > 0.9, np.nan, 280 + 9 * A)
    xr.Dataset({"temperature": (("time", "y", "x"), values)}).to_netcdf("ocean.nc")
    section = (ROOT / "man/compress.md").read_text().partition("## Zarr")[2]
    names = {}
    with local_cluster(1) as cluster, Client(cluster.address) as client:
        exec(re.search(r"```python\n(.*?)```", section, re.DOTALL)[1], names)
        copy = names["again"].temperature.values
        assert client.run(
            lambda: "lowrank_cli.codec.array.zarr_codec" in __import__("sys").modules
        ).popitem()[1]
    names["data"].close()
    assert 0 < np.nanmax(np.abs(copy - values)) <= 0.01
    assert np.array_equal(np.isnan(copy), np.isnan(values))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": -999.0},
        {"_FillValue": 1e20},
        {"_FillValue": -1.0},
        {"_FillValue": -32767, "dtype": "i2", "scale_factor": 1 / 32766, "add_offset": 1.0},
        {"_FillValue": 255, "dtype": "u1", "scale_factor": 2 / 254},
    ],
    ids=str,
)
def test_gaps_that_xarray_fills_stay_gaps_and_gain_none(encoding):
    values = A[:6] + 1
    values[0, :9], values[2, 5, 5], values[4:] = np.nan, np.nan, np.nan
    values[5, 0, :9] = 0.5  # the only value in its chunk
    codec = {"name": "lowrank", "configuration": {"tol": 0.1}}
    encoding = {"v": encoding | {"serializer": codec, "chunks": (2, 30, 25)}}
    xr.Dataset({"v": (("z", "y", "x"), values)}).to_zarr("a.zarr", encoding=encoding)
    copy = xr.open_zarr("a.zarr", chunks=None).v.values
    assert np.array_equal(np.isnan(copy), np.isnan(values))
    offset = encoding["v"].get("add_offset", 0)  # the codec sees the counts alone
    assert 0.005 < relative_error(values - offset, copy - offset) <= 0.1


def test_a_store_of_the_first_format_opens_and_grows():
    old = (golden := ROOT / "tests/codec/array/golden") / "gaps.lrk"
    assert old.read_bytes()[4] == 64
    with np.load(golden / "entries.npz") as entries:
        before = entries["gaps"]
    create(before, before.shape, tol=0.01)
    assert json.loads(Path("a.zarr/zarr.json").read_text())["codecs"] == [
        {"name": "lowrank", "configuration": {"tol": 0.01}}
    ]
    Path("a.zarr/c/0/0").mkdir(parents=True)
    Path("a.zarr/c/0/0/0").write_bytes(old.read_bytes())
    zarr.open_array("a.zarr").append(more := A[:6, :14, :16])
    array = zarr.open_array("a.zarr")
    assert 0 < relative_error(more, array[6:]) <= 0.01
    with pytest.warns(UserWarning, match="written in part"):
        array[5] = more[0]
    np.testing.assert_array_equal(array[:5], before[:5])
    assert relative_error(more[0], array[5]) <= 0.01
