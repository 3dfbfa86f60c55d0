import io
import os
import subprocess
import sys
import warnings
from datetime import date
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from lowrank_cli.errors import InputError
from lowrank_cli.formats.frames import arrow_batches, arrow_columns
from lowrank_cli.formats.load import load
from lowrank_cli.formats.text.table import store

pa = pytest.importorskip("pyarrow")
pd = pytest.importorskip("pandas")
parquet, feather = pytest.importorskip("pyarrow.parquet"), pytest.importorskip("pyarrow.feather")

XY = {"x": [2.5, -1, 7], "y": [0, 4, 3]}
MATRIX, ABC = [[2.5, 0], [-1, 4], [7, 3]], ["a", "b", "c"]


def saved(columns, kind="parquet", **options):
    table, file = pa.table(columns), io.BytesIO()
    if kind == "parquet":
        parquet.write_table(table, file, row_group_size=2, **options)
    elif kind == "feather 1":
        with warnings.catch_warnings(action="ignore"):
            feather.write_feather(table, file, version=1)
    else:
        with (pa.ipc.new_file if kind == "feather" else pa.ipc.new_stream)(file, table.schema) as writer:
            writer.write_table(table, 2)
    return file.getvalue()


@pytest.mark.parametrize("kind", ["parquet", "feather", "feather 1", "stream"])
def test_each_container_is_read_from_a_file_and_a_pipe(read_both_ways, dense, pipe, kind):
    content = saved({"name": ABC, **XY}, kind)
    for found in read_both_ways(content), load(pipe(content)), load(pipe(content), one_pass=True):
        assert dense(found.matrix).tolist() == MATRIX
        assert (found.row_labels, found.column_labels, found.log.warnings) == (ABC, ["x", "y"], [])


@pytest.mark.parametrize(
    ("columns", "rows"),
    [
        (XY, None),
        (pd.DataFrame(XY), None),
        (pd.DataFrame(XY, range(10, 16, 2)), ["10", "12", "14"]),
        (pd.DataFrame(XY, [4, 9, 2]), ["4", "9", "2"]),
        (pd.DataFrame(XY, pd.Index([0.5, 0.25, 3], name="dose")), ["0.5", "0.25", "3"]),
        (pd.DataFrame(XY, pd.date_range("2024-01-01", periods=3)), [f"2024-01-0{day}" for day in (1, 2, 3)]),
        (pd.DataFrame({**XY, "kind": pd.Categorical(ABC)}), ABC),
        ({"zip": ["007", "010", "7"], **XY}, ["007", "010", "7"]),
        ({"sample_id": [2**53 + 1, 5, 6], **XY}, [str(2**53 + 1), "5", "6"]),
        ({"wavelength": pa.array([400.1, 400.2, 400.3], pa.float32()), **XY}, ["400.1", "400.2", "400.3"]),
    ],
)
@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_an_index_or_a_column_of_text_labels_the_rows(read, columns, rows, kind):
    found = read(saved(columns, kind))
    assert (found.matrix.tolist(), found.row_labels, found.log.warnings) == (MATRIX, rows, [])


def test_a_range_that_no_longer_fits_is_not_used(read):
    assert read(saved(pa.table(pd.DataFrame(XY)).slice(1))).row_labels is None


def test_further_levels_of_an_index_are_left_out(read):
    found = read(saved(pd.DataFrame({"site": ABC, "depth": [0.5, 1, 2], **XY}).set_index(["site", "depth"])))
    assert (found.matrix.tolist(), found.row_labels) == (MATRIX, ABC)
    assert "Left out column 2" in found.log.warnings[0]


def test_every_type_of_number_keeps_its_value(read_both_ways, dense):
    columns = {
        "decimal": [Decimal("0.10"), Decimal("1.15")],
        "truth": [True, False],
        "coded": pa.array([7.5, 2.5]).dictionary_encode(),
        "large": pa.array([2**63, 1], pa.uint64()),
        "small": pa.array([-3, 5], pa.int8()),
        "none": [None, None],
    }
    found = read_both_ways(saved(columns, "feather"))
    assert_array_equal(dense(found.matrix), [[0.1, 1, 7.5, 2**63, -3, np.nan], [1.15, 0, 2.5, 1, 5, np.nan]])


@pytest.mark.parametrize(
    "kind", [pa.list_(pa.float32(), 2), pa.list_(pa.float32()), pa.large_list(pa.float32())]
)
def test_a_column_of_lists_is_the_matrix(read_both_ways, dense, kind):
    found = read_both_ways(saved({"name": ABC, "vector": pa.array(MATRIX, kind)}))
    assert (dense(found.matrix).tolist(), found.matrix.dtype, found.row_labels) == (MATRIX, np.float32, ABC)


def test_single_precision_stays_unless_it_is_mixed(read):
    single = pa.array([0.1, 0.2], pa.float32())
    assert read(saved({"x": single, "y": single})).matrix.dtype == np.float32
    assert read(saved({"x": single, "y": [2**24 + 1, 1]})).matrix[0, 1] == 2**24 + 1


def test_nulls_are_gaps(read, tmp_path):
    found = read(saved({"x": [1, None, 3], "y": [0.5, None, 2]}))
    assert_array_equal(found.matrix, [[1, 0.5], [np.nan, np.nan], [3, 2]])
    assert_array_equal(read(saved({"v": [[1, 2], None, [3, 4]]})).matrix, [[1, 2], [np.nan] * 2, [3, 4]])
    (tmp_path / "gaps").write_bytes(saved({"x": [1, None], "y": [np.inf, 2]}))
    assert_array_equal(load(tmp_path / "gaps", keep_gaps=True).matrix, [[1, np.inf], [np.nan, 2]])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"x": [1, 2, 3], "y": [1, 2, None]}, r"row 3, column 2 \(y\), a value is missing"),
        ({"x": [1], "day": [date(2024, 1, 2)], "y": [2]}, r"\(day\), the type is date32.*--drop"),
        ({"x": ["1.5"], "y": ["2"]}, "the type is string"),
        ({"v": [[1, 2], [3, 4], [5]]}, "row 3, .* has 1 numbers"),
        ({"v": [[1, 2]], "year": [1999]}, "either it or year with --drop"),
        ({"v": [[[1], [2]]]}, "the type is list"),
        ({"x": pa.array([], pa.float64())}, "empty"),
    ],
)
def test_what_is_no_matrix_is_refused(read_both_ways, columns, message):
    with pytest.raises(InputError, match=message):
        read_both_ways(saved(columns))


def test_drop_and_triplets_work_as_in_text(read_both_ways, dense):
    dropped = read_both_ways(saved({"x": XY["x"], "note": ["a", None, "c"], "y": XY["y"]}), drop="note")
    assert dense(dropped.matrix).tolist() == MATRIX
    frame = pd.DataFrame(
        {"u": [2**53 + 1, 2**53, 2**53], "i": ["m10", "m9", "m10"], "r": [1, 2, 3]}, [5, 3, 9]
    )
    for columns in frame, frame.set_index(["u", "i"]):
        found = read_both_ways(saved(columns), triplets=True)
        assert (dense(found.matrix).tolist(), found.column_labels) == ([[2, 3], [0, 1]], ["m9", "m10"])
    with pytest.raises(InputError, match=r"row 2, column 1 \(u\), an id is missing"):
        read_both_ways(saved({"u": [1, None], "i": [1, 2]}), triplets=True)


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_a_row_group_beyond_the_budget_is_read_in_strips(read, dense, tiny_chunks, monkeypatch, kind):
    monkeypatch.setattr(arrow_batches, "SLACK", 0)
    frame = pd.DataFrame(np.random.default_rng(0).random((5, 20)), pd.CategoricalIndex(list("abcde")))
    found = read(saved(frame, kind), memory=0)
    assert (dense(found.matrix).tolist(), found.row_labels) == (frame.to_numpy().tolist(), list("abcde"))


def test_a_batch_beyond_the_budget_is_refused(read, monkeypatch):
    monkeypatch.setattr(store, "SLACK", 0)
    with pytest.raises(InputError, match="smaller row groups"):
        read(saved(XY, "stream"), memory=10)


@pytest.mark.parametrize("kind", ["parquet", "feather", "feather 1", "stream"])
def test_a_file_that_is_cut_off_is_refused(read, kind):
    with pytest.raises(InputError, match="damaged or cut off"):
        read(saved(XY, kind)[:-20])


@pytest.mark.parametrize(("rows", "message"), [(b"\x08", "the 4 rows"), (b"\x80" * 7 + b"\x01", "too large")])
def test_a_false_count_of_rows_is_refused(read, rows, message):
    content = saved(XY)
    start = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    footer = content[start:-8].replace(b"\x16\x06\x19", b"\x16" + rows + b"\x19", 1)  # 3 rows, in Thrift
    with pytest.raises(InputError, match=message):
        read(content[:start] + footer + len(footer).to_bytes(4, "little") + b"PAR1")


def test_a_stream_cut_between_batches_is_pointed_out(read):
    assert "cut off" in read(saved(XY, "stream")[:-8]).log.warnings[0]


def test_a_page_that_fails_its_checksum_is_refused(read):
    content = saved(XY, compression="none", write_page_checksum=True)
    with pytest.raises(InputError, match="damaged"):
        read(content.replace(np.float64(2.5).tobytes(), np.float64(3.5).tobytes(), 1))


PEAK_OF_LOADING = """
import pathlib, re, sys
from lowrank_cli.formats.load import load
for name in sys.argv[1:]:
    load(pathlib.Path(name), memory=10**7)
    print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
print(sys.modules["pyarrow"].default_memory_pool().backend_name)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_tight_budget_holds_no_whole_batch_and_no_spare_pool(tmp_path):
    values = np.random.default_rng(0).random((100, 60_000))
    table = pa.table({f"c{at}": row for at, row in enumerate(values)})
    for path, part in zip(paths := (tmp_path / "a", tmp_path / "b"), (table[:9], table), strict=True):
        feather.write_feather(part, path)
    variables = {name: value for name, value in os.environ.items() if not name.startswith("ARROW")}
    printed = subprocess.check_output([sys.executable, "-c", PEAK_OF_LOADING, *paths], env=variables)
    before, after, pool = printed.split()
    assert pool == b"system"
    assert 1024 * (int(after) - int(before)) < values.nbytes / 2


def as_stored(frame):
    """The table as pyarrow reads it in a process that has not imported pandas."""
    table = pa.table(frame)
    for place, field in enumerate(table.schema):
        if isinstance(kind := field.type, pa.BaseExtensionType):
            marks = {"ARROW:extension:name": kind.extension_name}
            marks["ARROW:extension:metadata"] = kind.__arrow_ext_serialize__()
            plain = pa.field(field.name, kind.storage_type, metadata=marks)
            table = table.set_column(place, plain, table[place].combine_chunks().storage)
    return table


@pytest.mark.filterwarnings("ignore:Period.* is deprecated:FutureWarning")
@pytest.mark.parametrize(
    "frequency",
    ["M", "2M", "Q", "Q-MAR", "Y", "Y-JUN", "D", "B", "W", "W-MON", "W-THU", "W-WED", "h", "min", "ms"],
)
@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_periods_label_the_rows_as_pandas_spells_them(read_both_ways, dense, frequency, kind):
    periods = pd.period_range("2020-11-30", periods=3, freq=frequency)
    for frame in pd.DataFrame({"when": periods, **XY}), pd.DataFrame(XY, periods):
        found = read_both_ways(saved(frame, kind))
        assert (dense(found.matrix).tolist(), found.row_labels) == (MATRIX, list(map(str, periods)))


@pytest.mark.parametrize("described", [True, False])
def test_periods_are_known_without_pandas(described):
    table = as_stored(pd.DataFrame({"when": pd.PeriodIndex(["2020-11", None, "1969-01"], freq="M"), **XY}))
    (batch,) = (table if described else table.replace_schema_metadata()).to_batches()
    spelt = arrow_columns.spelt_out(batch, arrow_columns.coded_columns(batch.schema))
    assert spelt.to_pydict() == {"when": ["2020-11", "", "1969-01"], **XY}


@pytest.mark.slow
def test_the_command_takes_periods_for_labels(tmp_path):
    pd.DataFrame({"when": pd.period_range("2020-01", periods=3, freq="M"), **XY}).to_parquet(tmp_path / "a")
    command = [sys.executable, "-m", "lowrank_cli", "info", tmp_path / "a"]
    assert "3 × 2" in subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout


def test_numbers_of_an_unknown_extension_type_are_not_data(read):
    field = pa.field("host", pa.uint32(), metadata={"ARROW:extension:name": "example.address"})
    found = read(saved(pa.table(XY).add_column(0, field, pa.array([9, 7, 8], pa.uint32()))))
    assert (found.matrix.tolist(), found.row_labels) == (MATRIX, ["9", "7", "8"])


@pytest.mark.parametrize(
    "column",
    [
        pd.interval_range(0, 3),
        pd.to_timedelta([1, 2, 4], "s"),
    ],
    ids=["intervals", "durations"],
)
def test_other_types_of_pandas_are_not_data(read, column):
    assert read(saved(pd.DataFrame({"when": column, **XY}), "feather")).matrix.tolist() == MATRIX
