"""What `compress` must keep of data as scientists save them, checked with the libraries that they use."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter

from lowrank_cli import compress, decompress
from lowrank_cli.codec.array import description, passes

pytestmark = pytest.mark.slow

GRID = (8, 18, 24)


def smooth(shape, seed=0, width=2):
    """Of mean 0 and deviation 1."""
    values = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), width, mode="wrap")
    return (values - values.mean()) / values.std()


def save(values, name="v", path="a.nc", **attributes):
    Path(path).unlink(missing_ok=True)
    with netCDF4.Dataset(path, "w") as file:
        axes = ("lev", "lat", "lon")[-values.ndim :]
        for axis, side in zip(axes, values.shape, strict=True):
            file.createDimension(axis, side)
            file.createVariable(axis, "f8", axis)[:] = np.linspace(1, 80, side)
        variable = file.createVariable(
            name, values.dtype, axes, fill_value=attributes.pop("_FillValue", None)
        )
        variable[:] = values
        variable.setncatts(attributes)


@pytest.fixture
def round_trip(lowrank):
    def call(values, *flags, name="v", **attributes):
        """The values as they are stored afterwards, their attributes, and what `compress` said."""
        save(values, name, **attributes)
        said = lowrank("compress", "a.nc", *flags).err
        lowrank("decompress", "a.lrk", "-o", "b.nc", "--force")
        lowrank("evaluate", "a.nc", "a.lrk")
        with netCDF4.Dataset("b.nc") as file:
            file.set_auto_maskandscale(False)
            assert np.array_equal(file["lon"][:], np.linspace(1, 80, values.shape[-1]))
            assert file[name].dtype == values.dtype
            return file[name][:], vars(file[name]), said

    return call


def error(A, B):
    return np.linalg.norm(A.astype(float) - B) / np.linalg.norm(A.astype(float))


def station(rows=2000):
    return pd.DataFrame(
        {
            "epoch": 1_700_000_000 + 600 * np.arange(rows),
            "pressure": np.round(101_000 + 700 * smooth(rows, 4, 30), 1),
            "temperature": np.round(12 + 6 * smooth(rows, 5, 10), 2),
            "humidity": np.round(0.008 + 0.002 * smooth(rows, 6, 10), 5),
        }
    )


def table_round_trip(lowrank, table, *flags):
    table.to_csv("a.csv", index=False)
    said = lowrank("compress", "a.csv", *flags)
    lowrank("decompress", "a.lrk", "-o", "b.csv", "--force")
    lowrank("evaluate", "a.csv", "a.lrk")
    return pd.read_csv("b.csv", float_precision="round_trip"), said


@pytest.mark.parametrize("first", [0, 1])
def test_each_column_of_a_log_keeps_its_own_detail(lowrank, first):
    table = station().iloc[:, first:]
    copy, said = table_round_trip(lowrank, table)
    assert (((copy - table) ** 2).mean() ** 0.5 <= 0.001 * table.std(ddof=0)).all()
    assert first or copy.epoch.equals(table.epoch)
    assert "for each column" in said.out
    assert Path("a.lrk").stat().st_size < 1400


def test_columns_take_their_own_targets_and_whole_ones_stay_whole(lowrank):
    table = station(300).assign(constant=0.5, rain=np.maximum(smooth(300), 0))
    flags = "--range-error", "1%", "--max-error", "epoch=1000", "--relative-error", "hum*=2%"
    copy, _ = table_round_trip(lowrank, table, *flags)
    errors = (copy - table).abs()
    assert copy.epoch.dtype == int and errors.epoch.max() <= 1000
    assert 0.01 < (errors.humidity / table.humidity).max() <= 0.02
    for name in ("pressure", "temperature", "rain"):
        assert 0.005 < errors[name].max() / np.ptp(table[name]) <= 0.01
    assert not errors.constant.any() and not copy.rain[table.rain == 0].any()


def test_a_constant_first_column_does_not_make_the_others_lossless():
    values = np.outer(smooth(300), np.geomspace(1, 1e4, 20)) + np.random.default_rng(0).random((300, 20))
    values[:, 0] = 0.5
    copy = decompress(compress(pd.DataFrame(values).add_prefix("c"), range_error=0.01))
    assert 0.001 < (np.abs(copy - values)[:, 1:] / np.ptp(values[:, 1:], axis=0)).max() <= 0.01


@pytest.mark.parametrize("headers", [["400", "410.5", "4.2e2"], ["a", "b", "c"]])
def test_a_spectrum_and_columns_that_agree_have_one_bound(lowrank, headers):
    scales = [1, 2, 3] if "a" in headers else [1, 100, 1e4]
    table = pd.DataFrame(smooth((60, 3)) * scales, columns=headers)
    table.insert(0, "sample", [f"s{row}" for row in range(60)])
    table.to_csv("a.csv", index=False)
    assert "--tol 0.001, for the table" in lowrank("compress", "a.csv", "--labels", "both").out


def test_a_table_of_whole_numbers_is_exact_until_a_target_names_them(lowrank):
    table = pd.DataFrame(np.rint(500 * smooth((200, 3))).astype(int), columns=list("abc"))
    copy, said = table_round_trip(lowrank, table, "--tol", 0.05)
    assert copy.equals(table) and "--tol '*=0.01'" in said.err
    copy, _ = table_round_trip(lowrank, table, "--tol", "*=0.05")
    assert (copy.dtypes == "int64").all() and 0.01 < error(table.values, copy.values) <= 0.05


def test_times_and_places_in_a_table_are_exact(lowrank):
    table = pd.DataFrame(
        {"Time (s)": np.arange(300) / 7, "lat": 50 + smooth(300), "lateness": smooth(300, 1)}
    )
    copy, _ = table_round_trip(lowrank, table, "--tol", 0.01)
    assert (copy == table).all().tolist() == [True, True, False]


def test_many_row_labels_are_packed_once_and_with_the_least_effort(lowrank, monkeypatch):
    table = pd.DataFrame({"x": smooth(100_000)}, index=[f"sample {row}" for row in range(100_000)])
    table.to_csv("a.csv")
    efforts, pack = [], description.lzma_compress
    monkeypatch.setattr(
        description, "lzma_compress", lambda text, quick: efforts.append(quick) or pack(text, quick)
    )
    lowrank("compress", "a.csv")
    lowrank("decompress", "a.lrk", "-o", "b.csv")
    assert efforts == [True] and pd.read_csv("b.csv", index_col=0).index.equals(table.index)


def test_integers_that_a_frames_floats_would_round_are_refused():
    frame = pd.DataFrame({"nanoseconds": 1_700_000_000 * 10**9 + np.arange(9), "x": smooth(9)})
    with pytest.raises(ValueError, match=r"nanoseconds.*dict\(frame\)"):
        compress(frame)
    assert np.array_equal(decompress(compress(dict(frame)))["nanoseconds"], frame.nanoseconds)


def test_many_columns_share_one_stream_and_their_singular_vectors(lowrank):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((60, 2)) @ rng.standard_normal((2, 700)) * rng.lognormal(0, 3, 700)
    pd.DataFrame(values).add_prefix("gene").to_csv("a.csv", index=False, float_format="%.6g")
    record = lowrank("compress", "a.csv", "--json").record
    assert record["slabs"] == 1 and len(record["variables"]["data"]["columns"]) == 700
    assert record["output_bytes"] < values.size / 2


@pytest.mark.parametrize("marker", [-9e33, 1e20, -9999, 9.96921e35])
def test_a_marker_comes_back_and_counts_in_no_bound(round_trip, marker):
    A = (0.35 + 0.1 * smooth((24, 32))).astype("f4")
    A[0, :3] = marker
    B, _, said = round_trip(A)
    marked = np.float32(marker) == A
    assert np.array_equal(np.float32(marker) == B, marked) and "marker" in said
    assert 0 < error(A[~marked], B[~marked]) <= 0.001


@pytest.mark.parametrize(
    "flags", [("--tol", 0.1), ("--range-error", "2%", "--fast"), ("--size", 900)], ids=str
)
@pytest.mark.parametrize("accumulated", [False, True])
def test_dry_ground_stays_dry_and_no_rain_is_negative(round_trip, flags, accumulated):
    A = (8 * np.maximum(smooth(GRID) - 0.5, 0) ** 2).astype("f4")
    A = A.cumsum(0) if accumulated else A
    B, attributes, _ = round_trip(A, *flags, valid_min=np.float32(0))
    assert B.min() == attributes["valid_min"] == 0 and not B[A == 0].any()
    assert 0 < error(A, B) < 0.2


@pytest.mark.parametrize("land", [False, True])
def test_ice_keeps_both_ends_and_its_declared_ranges(round_trip, land):
    A, ends = np.clip(0.4 + 0.9 * smooth(GRID, 2, 3), 0, 1).astype("f4"), np.array([0, 1], "f4")
    A[:, : 5 * land] = 1e20
    B, attributes, _ = round_trip(A, valid_range=ends, actual_range=ends, _FillValue=np.float32(1e20))
    sea, held = A < 2, (A == 0) | (A >= 1)
    assert np.array_equal(B[held], A[held]) and 0 < error(A[sea], B[sea]) <= 0.001
    for name in ("valid_range", "actual_range"):
        assert attributes[name].tolist() == [B[sea].min(), B[sea].max()] == [0, 1]


def test_an_actual_range_stays_true_though_few_entries_hold_it(round_trip):
    A = smooth(GRID).astype("f4")
    B, attributes, _ = round_trip(A, "--tol", 0.3, actual_range=np.array([A.min(), A.max()]))
    assert attributes["actual_range"].tolist() == [B.min(), B.max()]


def test_lost_levels_earn_a_warning_whose_remedy_keeps_them(round_trip):
    A = (np.logspace(-2, -8, 16)[:, None, None] * np.exp(0.4 * smooth((16, 48, 64), 3))).astype("f4")
    B, _, said = round_trip(A)
    assert B.min() > 0 and "along lev" in said and "--relative-error 'v=1%'" in said
    B, _, said = round_trip(A, "--relative-error", "v=1%")
    assert np.abs(B / A - 1).max() <= 0.01 and "warning" not in said
    assert Path("a.lrk").stat().st_size < 5000


@pytest.mark.parametrize("tol", ["0.1", "*=0.1"])
@pytest.mark.parametrize(
    ("name", "dtype", "attributes"),
    [
        ("cover", "u1", {"flag_values": np.array([10, 20, 80, 200], "u1")}),
        ("bits", "u2", {"flag_masks": np.array([2, 8, 16, 64], "u2")}),
        ("LU_INDEX", "f4", {}),
        ("soil", "i2", {"standard_name": "soil_type"}),
    ],
)
def test_classes_and_flags_are_exact_until_a_target_names_them(round_trip, name, dtype, attributes, tol):
    A = np.array([10, 20, 80, 200], dtype)[np.digitize(smooth((60, 80), 1, 1), [-1, 0, 1])]
    B, _, said = round_trip(A, "--tol", tol, name=name, **attributes)
    assert np.array_equal(A, B) and f"'{name}=" in said
    B, _, _ = round_trip(A, "--tol", f"{name}=0.3", name=name, **attributes)
    assert 0 < error(A, B) <= 0.3


def test_packed_counts_come_back_packed(round_trip):
    A = np.rint(4000 * smooth((24, 36, 48), 7)).astype("i2")
    A[:, :4, :6] = -32767
    packing = {"scale_factor": 0.002, "add_offset": 285.0, "_FillValue": np.int16(-32767)}
    B, attributes, _ = round_trip(A, "--max-error", 0, **packing)
    assert np.array_equal(A, B) and attributes == packing
    assert Path("a.lrk").stat().st_size < 22_000
    B, _, _ = round_trip(A, "--max-error", 0.05, **packing)
    assert np.array_equal(A == -32767, B == -32767)
    assert 0.04 < np.abs((A * 0.002 + 285) - (B * 0.002 + 285)).max() <= 0.05


def test_a_marker_is_found_below_depths_of_its_own_size(round_trip):
    A = np.linspace(-6000, 3000, 2000, dtype="f4").reshape(40, 50)
    A[7, :3] = -9999
    B, _, said = round_trip(A, "--tol", 0.01)
    assert np.array_equal(B < -6000, A == -9999) and (B[7, :3] == -9999).all() and "marker" in said


def test_python_takes_a_bound_from_an_array_and_refuses_a_mask_on_text():
    assert compress(A := smooth(99), max_error=np.array(0.1)) == compress(A, max_error=0.1)
    with pytest.raises(ValueError, match="mask cannot be kept"):
        compress({"names": np.ma.array(["a", "b"], mask=[0, 1])})


def test_python_warns_of_a_marker_and_of_lost_levels():
    A = np.logspace(0, -8, 9)[:, None] * (3 + smooth((9, 200)))
    with pytest.warns(UserWarning, match=r"In q, .* axis 0 .* relative_error=\{'q': 0.01\}") as said:
        compress({"q": A}, 0.01)
    assert said[0].filename == __file__
    A[0, 0] = -9999
    with pytest.warns(UserWarning, match="Took -9999 in the array for a marker"):
        compress(A, relative_error=0.01)


def test_a_mask_of_integers_comes_back():
    copy = decompress(compress(np.ma.array([10, 63, 0, 200], np.uint8, mask=[0, 0, 1, 0])))
    assert copy.dtype == np.uint8 and copy.tolist() == [10, 63, None, 200]


def test_compressing_again_warns_and_records_the_sum(lowrank):
    save(A := (10 * smooth(GRID)).astype("f4"), path="0.nc")
    for step, most in enumerate((0.01, 0.02, 0.015)):
        said = lowrank("compress", f"{step}.nc", "--max-error", most).err
        assert ("with loss before" in said) == (step > 0)
        lowrank("decompress", f"{step}.lrk", "-o", f"{step + 1}.nc")
    with netCDF4.Dataset("3.nc") as file:
        assert 0.02 < np.abs(file["v"][:] - A).max() <= file["v"].lowrank_max_error < 0.04501


@pytest.mark.parametrize("source", ["a.nc", "a.csv"])
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--range-error -0.1", "out of range"),
        ("--range-error nan", "out of range"),
        ("--relative-error 100%", "under 1"),
        ("--relative-error v=", "not a number"),
        ("--max-error v=inf", "finite"),
        ("--max-error 1%", "--range-error"),
        ("--max-error =1", "names nothing"),
        ("--size v=9k", "names nothing"),
        ("--max-error w=1", "names no variable or column"),
        ("--tol Q*=1%", "names no variable or column"),
        ("--tol 1% --range-error 1%", "two targets"),
        ("--tol *=1% --tol 2%", "two targets"),
        ("--tol v=1% --max-error v=1", "two targets for v"),
    ],
)
def test_a_bad_target_is_refused_before_any_work(lowrank, monkeypatch, source, flags, message):
    save(smooth((4, 5)))
    Path("a.csv").write_text("u,v\n0.5,1.5\n2.5,0.1\n")
    monkeypatch.setattr(passes.Passes, "each", None)
    assert message in lowrank("compress", source, *flags.split(), status=2).err
    assert not list(Path().glob("*.lrk"))
