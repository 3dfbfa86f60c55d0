"""What the writers of NetCDF and HDF5 write, as xarray and lowrank read it."""

import io
import tempfile

import h5py
import numpy as np
import pytest
import xarray

from lowrank_cli.errors import OutputError
from lowrank_cli.formats.io.atomic import atomic_file
from lowrank_cli.formats.load import load
from lowrank_cli.formats.metadata import Axis, Coordinate, Metadata
from lowrank_cli.formats.writers.arrays import BlockArray
from lowrank_cli.formats.writers.hdf5 import write_hdf5
from lowrank_cli.formats.writers.netcdf import write_netcdf

netCDF4 = pytest.importorskip("netCDF4")  # also silences what it says on import about NumPy's version
both = pytest.mark.parametrize("writer", [write_netcdf, write_hdf5])
FIELD = np.where(np.arange(24) % 6 == 1, np.nan, np.arange(24)).astype("f4").reshape(4, 2, 3)
METADATA = Metadata(
    axes=(Axis("time"), Axis("y"), Axis("site", ["a", "bé", ""])),
    name="sst",
    attributes={"units": "K", "coordinates": "north height", "grid_mapping": "crs", "flags": ["x", "y"]},
    file_attributes={"title": "Wärme", "levels": np.array([1, 2], "i2")},
    coordinates={
        "time": Coordinate(("time",), np.arange(4.0), {"units": "days since 2000-01-01", "bounds": "limits"}),
        "limits": Coordinate(("time", "side"), np.arange(8.0).reshape(4, 2)),
        "north": Coordinate(("y", "site"), np.ones((2, 3), "i2"), {"scale_factor": np.float64(0.5)}),
        "height": Coordinate((), np.array(1.5), {"_FillValue": np.float64(-1)}),
        "crs": Coordinate((), np.array(0, "i4"), {"earth_radius": np.float64(6e6)}),
    },
    fill_value=-999.0,
)
PLAIN = Metadata()


@pytest.fixture
def written(tmp_path):
    def written(writer, values, metadata=PLAIN):
        blocks = (values[start : start + 3] for start in range(0, len(values), 3))
        with atomic_file(path := tmp_path / "out") as file:
            writer(file, BlockArray(values.shape, values.dtype, blocks), metadata)
            size = file.tell()
        assert size == path.stat().st_size
        return path

    return written


@both
def test_values_and_metadata_come_back(written, writer):
    found = load(written(writer, FIELD, METADATA))
    assert np.array_equal(found.values, FIELD, equal_nan=True)
    assert (found.metadata.to_json(), found.log.warnings) == (METADATA.to_json(), [])


def test_xarray_opens_it_with_gaps_times_bounds_and_units(written):
    with xarray.open_dataset(written(write_netcdf, FIELD, METADATA), decode_coords="all") as found:
        assert np.array_equal(found.sst, FIELD, equal_nan=True)
        assert (list(found.data_vars), found.sst.units) == (["sst"], "K")
        assert (found.time[1], found.limits[1, 1]) == (
            np.datetime64("2000-01-02"),
            np.datetime64("2000-01-04"),
        )
        assert (found.site.values.tolist(), found.north[0, 0]) == (["a", "bé", ""], 0.5)


@both
@pytest.mark.parametrize("dtype", ["?", "u1", ">i2", "u8", "f2", "f8"])
@pytest.mark.parametrize("shape", [(4,), (4, 2), (4, 1, 2, 1, 2, 2)], ids=str)
def test_any_real_type_and_shape_without_metadata(written, writer, dtype, shape):
    values = np.arange(np.prod(shape)).reshape(shape).astype(dtype)
    found = load(written(writer, values))
    assert np.array_equal(found.values, values)
    assert (found.values.dtype.kind, found.metadata.name) == (values.dtype.kind, "A")


def test_complex_numbers_go_only_into_hdf5(written):
    values = np.eye(2) * 1j
    assert np.array_equal(load(written(write_hdf5, values)).values, values)
    with pytest.raises(OutputError, match=r"no complex numbers.*\.h5"):
        written(write_netcdf, values)


@both
def test_integers_have_the_fill_value_in_their_gaps(written, writer):
    found = load(written(writer, np.array([[1, -9], [-32767, 4]], "i2"), Metadata(fill_value=-9)))
    assert np.array_equal(found.values, [[1, np.nan], [-32767, 4]], equal_nan=True)
    assert (found.metadata.integer_type, found.metadata.fill_value) == ("int16", -9)


@both
@pytest.mark.parametrize(("dtype", "default"), [("u2", 65535), ("i2", -32767), ("u8", 2**64 - 2)])
def test_an_integer_that_equals_netcdfs_default_fill_stays_a_value(written, writer, dtype, default):
    values = np.array([[1, 2], [3, default]], dtype)
    found = load(path := written(writer, values))
    np.testing.assert_array_equal(found.values, values, strict=True)
    assert found.metadata.attributes == {}
    with xarray.open_dataset(path, engine="netcdf4") as opened:
        np.testing.assert_array_equal(opened["A"].values, values, strict=True)


@both
@pytest.mark.parametrize("fill", [0.0, -999.0])
def test_a_value_that_equals_the_fill_value_stays_a_value(written, writer, fill):
    found = load(written(writer, np.array([[fill, np.nan]]), Metadata(fill_value=fill)))
    assert found.values[0].tolist() == pytest.approx([fill, np.nan], rel=1e-15, nan_ok=True)


@both
def test_attributes_that_would_mislead_are_left_out(written, writer):
    misleading = {"valid_range": np.array([0, 1]), "scale_factor": np.float32(2), "missing_value": np.int8(3)}
    odd = {"a/b": "c", "CLASS": "IMAGE", "ancillary_variables": "absent", "_Netcdf4Dimid": np.int32(7)}
    kept = {"history": "x" * 100_000, "half": np.float16(0.5)}
    found = load(written(writer, FIELD, Metadata(attributes=misleading | odd | kept)))
    assert np.array_equal(found.values, FIELD, equal_nan=True)
    assert found.metadata.attributes == kept


def test_attributes_that_netcdf_cannot_hold_are_left_out(written):
    odd = {"z": np.complex128(1j), "table": np.eye(2), "_Format": "x", "none": [], "yes": np.True_}
    assert load(written(write_netcdf, FIELD, Metadata(attributes=odd))).metadata.attributes["yes"] == 1


@both
def test_names_that_clash_or_are_illegal_are_changed(written, writer):
    axes = Axis("obs", ["a", "b"]), Axis("obs", ["c", "d"])
    coordinates = {"obs": Coordinate(("obs",), np.arange(2)), "long": Coordinate(("obs",), np.arange(5))}
    for name in ("obs", "/a/b "):
        found = load(written(writer, np.eye(2), Metadata(axes, name, coordinates=coordinates)))
        assert (found.row_labels, found.column_labels) == (["a", "b"], ["c", "d"])
        assert np.array_equal(found.values, np.eye(2))


@both
def test_any_file_gets_the_same_bytes_without_a_date(written, writer):
    content = (path := written(writer, FIELD, METADATA)).read_bytes()
    with tempfile.TemporaryFile() as nameless:
        for file in (io.BytesIO(), nameless):
            writer(file, BlockArray.of(FIELD), METADATA)
            file.seek(0)
            assert file.read() == content
    with h5py.File(path) as root:
        assert {h5py.h5o.get_info(item.id).ctime for item in (root, *root.values())} == {0}


@pytest.mark.slow
def test_a_real_field_survives_the_round_trip(real_data, written):
    found = load(source := real_data / "arrays" / "sst_ostia.nc")
    metadata = Metadata.from_json(found.metadata.to_json())
    with (
        xarray.open_dataset(source) as old,
        xarray.open_dataset(written(write_netcdf, found.values, metadata)) as new,
    ):
        xarray.testing.assert_identical(old, new)
