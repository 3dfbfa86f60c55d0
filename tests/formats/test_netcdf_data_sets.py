"""A NetCDF file that is read whole and written again is the same to netCDF4."""

import gzip
import sys
from dataclasses import replace

import h5py
import netCDF4
import numpy as np
import pytest
from scipy.sparse import csr_array

from lowrank_cli.errors import LowrankError
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.load import load, load_data_set
from lowrank_cli.formats.metadata import Axis, Metadata
from lowrank_cli.formats.variable import Format, Variable
from tests.hdf5_support import assert_same_netcdf, cut, written

CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
MODELS = [*CLASSIC, "NETCDF4_CLASSIC", "NETCDF4"]
FIELD = np.arange(60, dtype="f4").reshape(4, 3, 5)


def climate(path, model):
    with netCDF4.Dataset(path, "w", format=model) as root:
        root.setncatts(
            {"title": "Zürich".encode(), "empty": "", "latin": b"\xb0C", "none": np.empty(0, "i2")}
        )
        for name, length in {"x": 5, "unused": 7, "time": None, "y": 3, "letters": 2}.items():
            root.createDimension(name, length)
        field = root.createVariable("field", "f4", ("time", "y", "x"), zlib=True, chunksizes=(3, 2, 5))
        field.units = "K"
        field.valid_range = np.array([0, 99], "f4")
        if model != "NETCDF4_CLASSIC":  # where the library takes it only as the first attribute
            field.setncatts({"_FillValue": np.float32(-9)})
        packed = root.createVariable("packed", "i2", ("time", "y"))
        root.createVariable("time", "f8", ("time",))[:] = [1, 2, 3, 4]
        field[:], packed[:2] = FIELD, [[1, 2, 3], [4, 5, 6]]
        packed.setncatts({"scale_factor": np.float32(0.1), "add_offset": 3.0, "flag": np.int8(1)})
        root.createVariable("x", "i4", ("x",))[:] = range(5)
        root.createVariable("y", "S1", ("y", "letters"))[:] = [[b"a", b"\xff"], [b"c", b""], [b"", b"d"]]
        root.createVariable("letters", "i1", ("x",), fill_value=False)[:] = range(5)
        root.createVariable("crs", "S1", ()).grid_mapping_name = "latitude_longitude"
        root.createVariable("height", "f8", ())[...] = 2
    return path


def enhanced(path):
    with netCDF4.Dataset(path, "w") as root:
        root.createDimension("x", 3)
        root.createDimension("never", None)
        root.setncattr_string("one", "text")
        root.setncattr_string("blank", "")
        root.several = ["a", "", "ü"]
        cloud = root.createEnumType("u1", "cloud", {"clear": 0, "thick": 7, "missing": 255})
        pair = root.createCompoundType(np.dtype([("a", "i1"), ("b", "f8", (2,))]), "pair")
        ragged = root.createVLType("i4", "ragged")
        root.createVariable("sky", cloud, ("x",), fill_value=255)[:2] = [7, 0]
        root.createVariable("pairs", pair, ("x",))[:] = root.record = np.ones(3, pair.dtype)
        root.createVariable("runs", ragged, ("x",))[1] = np.arange(4, dtype="i4")
        root.createVariable("names", str, ("x",), fill_value="none")[:2] = np.array(["", "é"], object)
        root.createVariable("name", str, ())[...] = "scalar"
        root.createVariable("empty", "u8", ("x", "never"))
        root.createVariable("big", ">f8", ("x", "x"), endian="big", fletcher32=True)[:] = np.eye(3)
        inner = root.createGroup("z").createGroup("inner")
        root.createGroup("a").note = "no variables"
        inner.createDimension("x", 2)
        inner.createDimension("step", None)
        inner.createVariable("hidden", "i8", (root.dimensions["x"],))
        inner.createVariable("own", cloud, ("x", "step"), fill_value=255)[:] = [[0], [7]]
        root["z"].createVariable("x", "f4", ("x",))[:] = [1, 2, 3]
        root["z"].createDimension("long", 4000)
        for name in ("zstd", "bzip2", "szip", "blosc_lz4"):
            if getattr(root, f"has_{name.partition('_')[0]}_filter")():
                root["z"].createVariable(name, "i4", ("long",), compression=name)[:] = np.arange(4000)
    return path


@pytest.mark.parametrize("model", MODELS)
def test_each_data_model_comes_back(tmp_path, model):
    data_set = load_data_set(first := climate(tmp_path / "in.nc", model))
    assert_same_netcdf(first, written(data_set, tmp_path / "out.nc"))
    assert (data_set.kind, data_set.format.suffix, data_set.storage["default_fill"]) == (
        "netcdf",
        ".nc",
        True,
    )
    assert list(data_set.variables) == ["field", "packed", "time", "x", "y", "letters", "crs", "height"]
    packed = data_set.variables["packed"]
    assert packed.metadata.axes == (Axis("time"), Axis("y"))
    assert packed.metadata.attributes == {"scale_factor": np.float32(0.1), "add_offset": 3, "flag": 1}
    assert packed.read((slice(1, 3), slice(0, 2))).tolist() == [[4, 5], [-32767, -32767]]
    assert not data_set.context.log.warnings


def test_groups_types_and_filters_come_back(tmp_path):
    data_set = load_data_set(first := enhanced(tmp_path / "in.nc"))
    second = written(data_set, tmp_path / "out.nc")
    assert_same_netcdf(first, second)
    assert data_set.variables["sky"].metadata.exact
    assert not data_set.context.log.warnings
    with h5py.File(second) as root:  # netCDF4 shows NC_STRING and NC_CHAR alike
        assert root.attrs.get_id("one").get_type().is_variable_str()
        assert len(root["z/inner/hidden"]) == 3


@pytest.mark.parametrize("records", [0, 3])
@pytest.mark.parametrize("count", [1, 2])
def test_records_are_padded_unless_there_is_one_variable(tmp_path, count, records):
    with netCDF4.Dataset(first := tmp_path / "in.nc", "w", format="NETCDF3_CLASSIC") as root:
        root.createDimension("time", None)
        for at in range(count):
            root.createVariable(f"v{at}", "i1", ("time",))[:] = np.arange(records) + at
    second = written(load_data_set(first), tmp_path / "out.nc")
    assert_same_netcdf(first, second)
    assert second.stat().st_size == first.stat().st_size


@pytest.mark.parametrize("model", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_wrapped_file_is_read_and_a_cut_off_one_refused(tmp_path, model):
    whole = climate(first := tmp_path / "in.nc", model).read_bytes()
    (wrapped := tmp_path / "in.gz").write_bytes(gzip.compress(whole))
    assert_same_netcdf(first, written(load_data_set(wrapped), tmp_path / "out.nc"))
    first.with_name("cut.nc").write_bytes(whole[:-20])
    with pytest.raises(LowrankError, match="damaged"):
        load_data_set(tmp_path / "cut.nc")


def test_version_4_needs_only_h5py(tmp_path, monkeypatch):
    first = climate(tmp_path / "in.nc", "NETCDF4")
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    assert_same_netcdf(first, written(load_data_set(first), tmp_path / "out.nc"))


@pytest.mark.parametrize("model", MODELS)
def test_a_part_has_only_the_dimensions_that_it_uses(tmp_path, model):
    data_set = load_data_set(climate(tmp_path / "in.nc", model))
    part = cut(data_set, {"field": np.s_[1:3, 1, :2], "time": np.s_[1:3,], "x": np.s_[4,]})
    part.variables["field"].metadata.attributes["lowrank_max_error"] = np.float64(0.25)
    with netCDF4.Dataset(written(part, tmp_path / "out.nc")) as root:
        found = [(name, len(each), each.isunlimited()) for name, each in root.dimensions.items()]
        assert found == [("x", 2, False), ("time", 2, True)]
        assert np.array_equal(root["field"][:], FIELD[1:3, 1, :2])
        assert (root["x"][...], root["field"].lowrank_max_error) == (4, 0.25)
    assert (
        load_data_set(tmp_path / "out.nc").variables["field"].metadata.attributes["lowrank_max_error"] == 0.25
    )


@pytest.mark.parametrize("model", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_an_axis_that_is_cut_in_one_variable_alone_gets_its_own_dimension(tmp_path, model):
    data_set = load_data_set(climate(tmp_path / "in.nc", model))
    with netCDF4.Dataset(
        written(cut(data_set, {"field": np.s_[:, :, :2], "x": np.s_[:,]}), tmp_path / "o")
    ) as root:
        assert (root["field"].dimensions, root["x"].dimensions) == (("time", "y", "x_2"), ("x",))


def test_plain_datasets_in_a_netcdf_file_stay_without_dimensions(tmp_path):
    with h5py.File(first := climate(tmp_path / "in.nc", "NETCDF4"), "a") as root:
        root["added"] = np.ones((11, 13))
    assert_same_netcdf(first, written(load_data_set(first), tmp_path / "out.nc"))


def test_a_file_from_before_the_librarys_marks_is_netcdf(tmp_path):
    with netCDF4.Dataset(first := tmp_path / "in.nc", "w") as root:
        root.createDimension("x", 3)
        root.createVariable("x", "f4", ("x",))[:] = 1
        root.createVariable("a", "f4", ("x", "x"), fill_value=-1)[:] = 2
    with h5py.File(first, "a") as root:
        for item in (root, *root.values()):
            for name in ("_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates"):
                item.attrs.pop(name, None)
    data_set = load_data_set(first)
    assert data_set.format == load(first).format == Format("NetCDF 4", ".nc")
    assert_same_netcdf(first, written(data_set, tmp_path / "out.nc"))


def foreign(**arrays):
    return DataSet("npz", Format("npz"), {name: Variable(values) for name, values in arrays.items()})


def test_another_kind_gets_netcdfs_names_and_types(tmp_path):
    data_set = foreign(
        mask=np.array([True, False]),
        half=np.ones((2, 3), "f2"),
        words=np.array(["a", "ü", "c"]),
        letters=np.array([b"ab", b"c"]),
        days=np.array(["1970-01-03", "NaT"], "M8[D]"),
        sparse=csr_array(np.eye(3)),
        counts=np.array([[1, 65535]], "u2"),
        **{"a/b": np.array(1.5), "half/ x": np.ones((0, 2))},
    )
    attributes = {"on": np.True_, "n": 3, "tags": ["a", "b"], "_FillValue": -1.0, "grid": np.eye(2)}
    named = Metadata((Axis("a"),), attributes=attributes, storage={"chunks": "foreign"})
    data_set.variables["words"].metadata.attributes["_FillValue"] = "?"
    data_set.variables["named"] = Variable(np.arange(4, dtype="i2"), metadata=named)
    with netCDF4.Dataset(written(data_set, tmp_path / "out.nc", "netcdf")) as root:
        root.set_auto_mask(False)
        assert (root["mask"][:].tolist(), root["mask"].getncattr("dtype")) == ([1, 0], "bool")
        assert (root["half"].dtype, root["half_ x"].shape, root["a/b"][...]) == ("f4", (0, 2), 1.5)
        assert (list(root["words"][:]), list(root["letters"][:])) == (["a", "ü", "c"], ["ab", "c"])
        assert (root["days"][0], root["days"].units) == (2, "days since 1970-01-01")
        assert np.array_equal(root["sparse"][:], np.eye(3))
        assert (root["named"].on, root["named"].n, root["named"].tags) == (1, 3, ["a", "b"])
        assert (root["named"]._FillValue.dtype, root["words"]._FillValue) == ("i2", "?")


def test_a_foreign_value_that_equals_the_default_fill_stays_a_value(tmp_path):
    counts = np.array([[1, 65535], [2, 3]], "u2")
    assert np.array_equal(load(written(foreign(counts=counts), tmp_path / "out.nc", "netcdf")).values, counts)


def test_a_type_that_netcdf_lacks_is_refused_by_name(tmp_path):
    with pytest.raises(LowrankError, match="wave holds complex128"):
        written(foreign(wave=np.ones(2, complex)), tmp_path / "out.nc", "netcdf")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("model", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_failure_among_the_values_leaves_the_old_file(tmp_path, model):
    data_set = load_data_set(climate(tmp_path / "in.nc", model))
    (old := tmp_path / "out.nc").write_text("old")
    with pytest.raises(ValueError, match="rows"):
        written(replace(data_set, stream=lambda _: iter([("field", [FIELD[:1]])])), old)
    assert (old.read_text(), len(list(tmp_path.iterdir()))) == ("old", 2)
