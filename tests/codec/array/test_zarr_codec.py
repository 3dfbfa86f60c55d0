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
