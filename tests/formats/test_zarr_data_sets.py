from dataclasses import replace
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr

from lowrank_cli.codec.array.zarr_codec import LowrankCodec
from lowrank_cli.errors import OutputError
from lowrank_cli.formats.datasets.kinds import write_data_set
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.load import load_data_set
from lowrank_cli.formats.metadata import Axis, Metadata
from lowrank_cli.formats.variable import Format, Variable
from lowrank_cli.runtime.watcher import Watcher
from tests.flat_data_sets import assert_same_zarr, changed, copy_data_set

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::FutureWarning"
)  # of Zarr's extensions
CUBE = np.random.default_rng(0).normal(size=(6, 8, 10))
ANY_JSON = {"": 1, "none": None, "one": [1], "mixed": [1, "a", 2.5], "deep": {"": [[1], []]}, "yes": True}


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("consolidated", [False, True])
def test_xarray_opens_the_copy_as_the_original(tmp_path, version, consolidated):
    gappy = np.where(CUBE > 1, np.nan, CUBE)
    data = xr.Dataset(
        {"t": (("time", "y", "x"), gappy, {"units": "K"}), "packed": (("y", "x"), gappy[0]), "crs": 0},
        {"time": np.arange(6).astype("M8[D]").astype("M8[ns]"), "y": np.array(list("abcdefgé"), object)},
        {"title": "run", "levels": [1.5, 2.0]},
    )
    encoding = {
        "t": {"chunks": (4, 3, 10)},
        "packed": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999},
    }
    data.to_zarr(tmp_path / "a", zarr_format=version, consolidated=consolidated, encoding=encoding)
    variables = copy_data_set(tmp_path / "a", tmp_path / "b").variables
    assert_same_zarr(tmp_path / "a", tmp_path / "b")
    xr.testing.assert_identical(*(xr.open_zarr(tmp_path / name, consolidated=consolidated) for name in "ab"))
    assert variables["packed"].metadata.attributes["_FillValue"] == -999
    assert [axis.name for axis in variables["t"].metadata.axes] == ["time", "y", "x"]


@pytest.mark.parametrize("version", [2, 3])
def test_groups_types_and_any_attributes_come_back(tmp_path, version):
    root = zarr.open_group(tmp_path / "a", mode="w", zarr_format=version, attributes=ANY_JSON)
    root.create_group("empty", attributes={"nan": float("nan"), "huge": 10**30})
    options = {"shards": (4, 8, 10)} if version == 3 else {"order": "F"}
    root.create_array("g/h/cube", data=CUBE.astype(">f4"), chunks=(2, 4, 5), attributes=ANY_JSON, **options)
    root.create_array("none", shape=(0, 3), dtype="i1", chunks=(5, 5), fill_value=7)
    root.create_array("records", data=np.array([(1, 2.5)], [("a", "i4"), ("b", "f8")]))
    root.create_array("dates", data=np.array(["2020", "NaT"], "M8[s]"))
    root.create_array("fixed", data=np.array(["ab", "é"]))
    root.create_array("word", shape=(), dtype=str)[...] = "é"
    root.create_array("bytes", shape=(2,), dtype=zarr.dtype.VariableLengthBytes())[:] = np.array(
        [b"\xff\0", b""], object
    )
    (tmp_path / "a/g/notes.txt").write_text("mine")
    data_set = copy_data_set(tmp_path / "a", tmp_path / "b")
    assert_same_zarr(tmp_path / "a", tmp_path / "b")
    assert ["notes.txt" in warning for warning in data_set.context.log.warnings] == [True]


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"serializer": LowrankCodec(max_error=0.1)}, marks=pytest.mark.slow),
        pytest.param(
            {"serializer": LowrankCodec(max_error=0.1), "shards": (6, 8, 10)}, marks=pytest.mark.slow
        ),
        {"zarr_format": 2, "filters": [numcodecs.Quantize(1, "f8"), numcodecs.Delta("f8")]},
    ],
)
def test_a_lossy_codec_adds_no_second_error(tmp_path, options):
    zarr.create_array(tmp_path / "a", data=CUBE, chunks=(3, 8, 10), **options)
    copy_data_set(tmp_path / "a", tmp_path / "b", lambda each: changed(each, "data", CUBE))
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "b")[:], CUBE)


@pytest.mark.parametrize(
    ("index", "cuts"), [(np.s_[1:4, 2], [[1, 1], [2, 0], [0, 1]]), ((1, 2, 3), [[1, 0]] * 3)]
)
def test_a_slice_keeps_the_chunks_that_fit(tmp_path, index, cuts):
    options = {"chunks": (2, 4, 5), "shards": (6, 8, 10), "dimension_names": tuple("tyx")}
    zarr.create_array(tmp_path / "a", data=CUBE, **options)
    values = np.asarray(CUBE[index])
    axes = tuple(map(Axis, "tx"[: values.ndim]))
    copy_data_set(
        tmp_path / "a",
        tmp_path / "b",
        lambda each: changed(each, "data", values, axes=axes, storage={"slice": cuts}),
    )
    copy = zarr.open_array(tmp_path / "b")
    np.testing.assert_array_equal(copy[...], values)
    assert (copy.chunks, copy.shards) == (((2, 5), (4, 10)) if values.ndim else ((), None))


def from_elsewhere(name="t"):
    metadata = Metadata((Axis("y"), Axis("x")), attributes={"_FillValue": CUBE[0, 0, 0]})
    return DataSet(
        "hdf5", Format("HDF5"), {name: Variable(CUBE[0], metadata=metadata)}, {"": {"n": np.int8(1)}}
    )


def test_xarray_opens_variables_from_elsewhere(tmp_path):
    write_data_set(tmp_path / "a", from_elsewhere(), "zarr", Watcher())
    found = xr.open_zarr(tmp_path / "a", consolidated=True)
    assert (found.t.dims, int(found.t.isnull().sum()), found.attrs) == (("y", "x"), 1, {"n": 1})


@pytest.mark.parametrize("name", ["../t", "g/../../t", "/t", ".", "zarr.json"])
def test_a_name_is_never_a_way_out(tmp_path, name):
    with pytest.raises(OutputError, match="cannot hold"):
        write_data_set(tmp_path / "a", from_elsewhere(name), "zarr", Watcher())
    assert not list(tmp_path.iterdir())


def test_only_a_store_is_replaced_and_only_by_a_whole_one(tmp_path, monkeypatch):
    def rename(source, target, real=Path.rename):
        if source.name == "new":
            raise OSError("refused")
        return real(source, target)

    write_data_set(path := tmp_path / "a", from_elsewhere("old"), "zarr", Watcher())
    with pytest.raises(ValueError, match="rows"):
        write_data_set(path, replace(from_elsewhere(), stream=lambda _: iter([("t", [])])), "zarr", Watcher())
    with monkeypatch.context() as patch, pytest.raises(OutputError, match="refused"):
        patch.setattr(Path, "rename", rename)
        write_data_set(path, from_elsewhere(), "zarr", Watcher())
    assert list(load_data_set(path).variables) == ["old"]
    write_data_set(path, from_elsewhere(), "zarr", Watcher())
    assert list(load_data_set(path).variables) == ["t"]
    (path / "notes.txt").write_text("mine")
    for taken in (path, path / "notes.txt", tmp_path):
        with pytest.raises(OutputError, match="Move that away"):
            write_data_set(taken, from_elsewhere(), "zarr", Watcher())
    assert (path / "notes.txt").read_text() == "mine"
