"""NetCDF, and its conventions in Zarr and HDF5."""

import gzip
import json
import os
import pickle
import sys

import h5py
import numpy as np
import pytest
import xarray
import zarr

from lowrank_cli.errors import InputError, LowrankError
from lowrank_cli.formats.load import load
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.options import ReadOptions

netCDF4 = pytest.importorskip("netCDF4")  # also silences what it says on import about NumPy's version
FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]
FIELD = np.arange(24.0).reshape(4, 2, 3)
NAN = np.nan


def same(found, expected):
    return np.array_equal(found, expected, equal_nan=True)


def write_variable(path, form, dtype, row, attributes):
    with netCDF4.Dataset(path, "w", format=form) as root:
        root.createDimension("y", 2)
        root.createDimension("x", len(row))
        variable = root.createVariable("v", dtype, ("y", "x"), fill_value=attributes.get("_FillValue"))
        variable.setncatts({name: value for name, value in attributes.items() if name != "_FillValue"})
        variable.set_auto_maskandscale(False)
        variable[:] = np.array([row, row], dtype)
    return path


def write_field(path, form):
    with netCDF4.Dataset(path, "w", format=form) as root:
        for name, length in {"time": None, "y": 2, "x": 3, "side": 2, "letters": 5}.items():
            root.createDimension(name, length)

        def add(name, dimensions, values, dtype="f8", **attributes):
            root.createVariable(name, dtype, dimensions)[...] = values
            root[name].setncatts(attributes)

        root.title = "A field"
        add("time", ("time",), [0, 1, 2, 3], units="days since 2000-01-01", bounds="limits")
        add("limits", ("time", "side"), [[0, 1], [1, 2], [2, 3], [3, 4]])
        add("north", ("y", "x"), FIELD[1])
        add("place", ("x", "letters"), np.array(["a", "bb", "ccccc"], "S5").view("S1").reshape(3, 5), "S1")
        add("height", (), 1.5)
        add("crs", (), 0, "i4", grid_mapping_name="latitude_longitude")
        add("quality", ("time", "y", "x"), 1, "i1")
        references = {"coordinates": "north height place", "grid_mapping": "crs"}
        add("sst", ("time", "y", "x"), FIELD, units="K", ancillary_variables="quality", **references)
    return path


F4, I2 = np.float32, np.int16
CODINGS = {
    "fill": ("f4", [1, -999], {"_FillValue": -999}, [1, NAN]),
    "missing values": ("i2", [1, 7, 9], {"missing_value": I2([7, 9])}, [1, NAN, NAN]),
    "default of floats": ("f4", [1, 9.969209968386869e36], {}, [1, NAN]),
    "default of integers": ("i4", [1, -2147483647], {}, [1, NAN]),
    "default overruled": ("i2", [-32767, 5], {"_FillValue": 5}, [-32767, NAN]),
    "range": ("i2", [-1, 0, 9, 10], {"valid_range": I2([0, 9])}, [NAN, 0, 9, NAN]),
    "least": ("f4", [-1, 0], {"valid_min": F4(0)}, [NAN, 0]),
    "most": ("i1", [1, 2], {"valid_max": np.int8(1)}, [1, NAN]),
    "packed": ("i2", [2, -1], {"scale_factor": F4(0.5), "add_offset": F4(9), "_FillValue": -1}, [10, NAN]),
    "packed range": ("i2", [2, 10], {"scale_factor": 0.5, "valid_range": I2([0, 9])}, [1, NAN]),
    "unsigned": ("i1", [-2, -1], {"_Unsigned": "true", "_FillValue": -1}, [254, NAN]),
    "unsigned range": ("i2", [-9, -2], {"_Unsigned": "true", "valid_range": I2([0, -6])}, [65527, NAN]),
}
# Where netCDF4 leaves a marker in the data, or masks all.
LAX_CODINGS = {
    "double marker": ("f4", [1, 1e20], {"missing_value": 1e20}, [1, NAN]),
    "text marker": ("f4", [1, -999], {"missing_value": "-999"}, [1, NAN]),
    "unpacked range": ("i2", [-9, 0], {"add_offset": F4(300), "valid_range": F4([150, 350])}, [291, 300]),
    "beyond unpacked range": (
        "i2",
        [-9, 51],
        {"add_offset": F4(300), "valid_range": F4([292, 350])},
        [NAN, NAN],
    ),
    "unpacked least": ("i2", [3, 4], {"scale_factor": F4(0.5), "valid_min": F4(2)}, [NAN, 2]),
    "falling scale": ("i2", [-9, -8], {"scale_factor": F4(-0.5), "valid_max": 4.0}, [NAN, 4]),
    "wide unpacked range": (
        "i2",
        [8, 16],
        {"scale_factor": 2.0**-9, "valid_range": F4([0, 400])},
        [2**-6, 2**-5],
    ),
    "counts as floats": (
        "i2",
        [16, 10001],
        {"scale_factor": 2.0**-14, "valid_range": F4([0, 1e4])},
        [2**-10, NAN],
    ),
    "bytes from 0 to 255": ("i1", [-128, -1], {"valid_range": I2([0, 255])}, [128, 255]),
    "bytes from 1 to 254": ("i1", [0, -2], {"valid_min": I2(1), "valid_max": I2(254)}, [NAN, 254]),
    "bytes from 0 to -2": ("i1", [-2, -1], {"valid_range": np.int8([0, -2])}, [254, NAN]),
    "packed bytes to 250": ("i1", [-6, -1], {"scale_factor": 0.5, "valid_range": I2([0, 250])}, [125, NAN]),
    "shorts to 65535": ("i2", [-2, 1], {"valid_range": np.int32([0, 65535])}, [65534, 1]),
    "no default for bytes": ("i1", [1, -127], {}, [1, -127]),
}


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("name", CODINGS | LAX_CODINGS)
def test_values_are_unpacked_and_gaps_become_nan(tmp_path, dense, form, name):
    *stored, row = (CODINGS | LAX_CODINGS)[name]
    path = write_variable(tmp_path / "a.nc", form, *stored)
    for memory in (None, 0):
        found = load(path, memory=memory)
        assert same(dense(found.values), [row, row])
        assert (found.log.warnings, found.metadata.attributes) == ([], {})
    if name in CODINGS:
        with netCDF4.Dataset(path) as root:
            assert same(root["v"][0].astype(float).filled(NAN), row)


def test_integers_keep_their_type_unless_they_have_gaps(tmp_path):
    def loaded(row, **attributes):
        found = load(write_variable(tmp_path / "a.nc", "NETCDF4", "i2", row, attributes))
        return found.values.dtype, found.metadata.integer_type, found.metadata.fill_value

    assert loaded([1, 2]) == ("i2", None, None)
    assert loaded([1, 2], _FillValue=-9) == ("i2", None, -9)
    assert loaded([1, -9], _FillValue=-9) == ("f8", "int16", -9)
    assert loaded([1, -32767]) == ("f8", "int16", -32767)
    assert loaded([1, -9], _FillValue=-9, scale_factor=F4(2)) == ("f4", None, None)


def test_a_scale_that_is_no_number_is_refused(tmp_path):
    with pytest.raises(InputError, match="scale_factor is not one finite number"):
        load(write_variable(tmp_path / "a.nc", "NETCDF4", "i2", [1, 2], {"scale_factor": "half"}))


def test_the_budget_counts_the_decoded_values(tmp_path):
    path = write_variable(tmp_path / "a.nc", "NETCDF4", "i2", range(500), {"scale_factor": 0.5})
    assert (load(path, memory=7999).streamed, load(path, memory=12000).streamed) == (True, False)


@pytest.mark.parametrize("form", FORMATS)
def test_the_main_variable_comes_with_all_that_places_it(tmp_path, form):
    found = load(write_field(tmp_path / "é #1.nc", form))
    assert (found.values.tolist(), found.log.warnings) == (FIELD.tolist(), [])
    metadata = Metadata.from_json(json.loads(json.dumps(found.metadata.to_json())))
    assert [(axis.name, axis.labels) for axis in metadata.axes] == [
        ("time", None),
        ("y", None),
        ("x", ["a", "bb", "ccccc"]),
    ]
    assert (metadata.name, metadata.attributes["units"]) == ("sst", "K")
    assert metadata.file_attributes == {"title": "A field"}
    assert {name: each.dimensions for name, each in metadata.coordinates.items()} == {
        "time": ("time",),
        "limits": ("time", "side"),
        "north": ("y", "x"),
        "place": ("x",),
        "height": (),
        "crs": (),
    }
    assert metadata.coordinates["time"].attributes == {"units": "days since 2000-01-01", "bounds": "limits"}
    assert same(metadata.coordinates["north"].values, FIELD[1])


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_pipes_gzip_and_workers_read_the_same(tmp_path, pipe, dense, form):
    content = (path := write_field(tmp_path / "a.nc", form)).read_bytes()
    assert same(load(pipe(content)).values, FIELD)
    assert same(dense(load(pipe(gzip.compress(content)), memory=0).values), FIELD.reshape(4, 6))
    assert same(dense(pickle.loads(pickle.dumps(load(path, memory=0).values))), FIELD.reshape(4, 6))
    assert load(path, ReadOptions(key="limits")).shape == (4, 2)


def test_only_version_3_needs_netcdf4(tmp_path, monkeypatch):
    old, new = (write_field(tmp_path / form, form) for form in ("NETCDF3_CLASSIC", "NETCDF4"))
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    assert same(load(new).values, FIELD)
    with pytest.raises(LowrankError, match="'netcdf' extra"):
        load(old)


def test_records_that_were_not_written_are_gaps(tmp_path, dense):
    with netCDF4.Dataset(path := write_field(tmp_path / "a.nc", "NETCDF4"), "a") as root:
        root["quality"][5] = 1
    expected = np.concatenate([FIELD, np.full((2, 2, 3), NAN)])
    assert same(load(path).values, expected)
    assert same(dense(load(path, memory=0).values, 1), expected.reshape(6, 6))


def test_a_variable_in_a_group_finds_the_coordinates_above_it(tmp_path):
    with netCDF4.Dataset(path := write_field(tmp_path / "a.nc", "NETCDF4"), "a") as root:
        root.createGroup("model").createVariable("run", "f8", ("time", "x"))[:] = FIELD[:, 0]
    with pytest.raises(InputError, match=r"several matrices: model/run \(4×3\), sst \(4×2×3\)\. "):
        load(path)
    assert list(load(path, ReadOptions(key="model/run")).metadata.coordinates) == ["time", "limits"]


@pytest.mark.parametrize("form", FORMATS[:3])
def test_a_cut_off_file_is_refused(tmp_path, read, form):
    files = write_field(tmp_path / "a.nc", form), write_variable(tmp_path / "b.nc", form, "f4", [1, 2], {})
    for content in (path.read_bytes() for path in files):
        for length in (4, 30, len(content) // 2, len(content) - 1):
            with pytest.raises(InputError, match="cut off"):
                read(content[:length])


def test_a_lone_record_variable_has_no_padding(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as root:
        root.createDimension("time", None)
        root.createDimension("x", 3)
        root.createVariable("v", "i1", ("time", "x"))[:] = np.ones((9, 3))
    assert load(path).values.sum() == 27


def test_a_file_cut_short_between_passes_is_an_error(tmp_path, dense):
    source = load(path := write_field(tmp_path / "a.nc", "NETCDF3_CLASSIC"), memory=0).values
    os.truncate(path, path.stat().st_size - 8)
    with pytest.raises(InputError, match="cut off"):
        dense(source)


@pytest.mark.slow
def test_a_damaged_header_gives_an_array_or_a_message(tmp_path, read):
    content, refused = write_field(tmp_path / "a.nc", "NETCDF3_CLASSIC").read_bytes(), 0
    for place in range(4, 900, 3):
        try:
            assert read(content[:place] + b"\xff" + content[place + 1 :]).values.dtype.kind in "if"
        except InputError:
            refused += 1
    assert refused > 100


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [{}, {"_FillValue": -999.0}, {"dtype": "i2", "scale_factor": 0.5, "add_offset": 3.0, "_FillValue": -99}],
    ids=str,
)
def test_zarr_as_xarray_writes_it(tmp_path, dense, version, encoding):
    values = np.where(FIELD == 5, NAN, FIELD)
    coordinates = {"time": [0, 1, 2, 3], "x": ["a", "b", "c"], "north": (("y", "x"), FIELD[0])}
    field = xarray.Dataset({"sst": (("time", "y", "x"), values, {"units": "K"})}, coordinates)
    field.to_zarr(tmp_path / "z", zarr_format=version, encoding={"sst": encoding})
    found = load(tmp_path / "z")
    assert same(found.values, values)
    assert same(dense(load(tmp_path / "z", memory=0).values), values.reshape(4, 6))
    assert (found.log.warnings, set(found.metadata.coordinates)) == ([], {"time", "north"})
    assert (found.metadata.axes[2].labels, found.metadata.attributes["units"]) == (["a", "b", "c"], "K")


def test_a_zarr_fill_value_of_zero_is_a_gap_only_as_xarrays_and_with_a_warning(tmp_path):
    array = zarr.create_array(tmp_path, data=np.eye(2), zarr_format=2, fill_value=0)
    assert same(load(tmp_path).values, np.eye(2))
    array.attrs["_ARRAY_DIMENSIONS"] = ["y", "x"]
    assert same((found := load(tmp_path)).values, [[1, NAN], [NAN, 1]])
    assert "Zeros were taken as missing" in found.log.warnings[0]


def test_plain_hdf5_has_declared_gaps_but_no_default_ones(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as root:
        root.update(plain=np.array([[1, 65535]], "u2"), marked=np.array([[1, 65535]], ">u2"))
        root["marked"].attrs["_FillValue"] = 65535
    assert same(load(path, ReadOptions(key="plain")).values, [[1, 65535]])
    assert same(load(path, ReadOptions(key="marked")).values, [[1, NAN]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "name"), [("climate_a1b.nc", "air_temperature"), ("sst_ostia.nc", "surface_temperature")]
)
def test_real_files_agree_with_netcdf4(real_data, file, name):
    found = load(real_data / "arrays" / file)
    with netCDF4.Dataset(real_data / "arrays" / file) as root:
        assert same(found.values, root[name][:].filled(NAN))
        assert (set(found.metadata.coordinates) | {name}, found.log.warnings) == (set(root.variables), [])
