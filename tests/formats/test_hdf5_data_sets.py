"""An HDF5 file that is read whole and written again is the same to h5py."""

import gzip
from dataclasses import replace

import h5py
import hdf5plugin
import numpy as np
import pytest

from lowrank_cli.errors import LowrankError
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.load import load, load_data_set
from lowrank_cli.formats.metadata import Axis, Metadata
from lowrank_cli.formats.variable import Format, Variable
from tests.hdf5_support import assert_same_hdf5, cut, written

MATRIX = np.arange(600.0).reshape(20, 30)
TEXT = h5py.string_dtype()
RECORD = np.dtype([("n", "i1"), ("x", ">f8", (2,)), ("s", "S3"), ("on", "?")], align=True)


def ragged(dtype, *rows):
    values = np.empty(len(rows), h5py.vlen_dtype(dtype))
    for at, row in enumerate(rows):
        values[at] = np.array(row, dtype)
    return values


VALUES = {
    "scalar": np.float16(1.5),
    "one": np.array([3], ">u2"),
    "grid": np.eye(2, dtype="c8"),
    "long": np.array([1, 3], np.longdouble) / 7,
    "nan": np.array([np.nan, -0.0, np.inf]),
    "flag": np.True_,
    "flags": np.array([True, False]),
    "none": np.empty((0, 3), "i4"),
    "no text": np.empty(0, TEXT),
    "null": h5py.Empty("f4"),
    "null text": h5py.Empty("S4"),
    "text": "Zürich",
    "blank": "",
    "ascii": np.array(b"\xb0C", h5py.string_dtype("ascii")),
    "texts": np.array([["a", ""], ["é", "d"]], TEXT),
    "fixed": np.array([b"a\0b", b"\xff", b""], "S5"),
    "fixed utf-8": np.array("é".encode(), h5py.string_dtype("utf-8", 2)),
    "enum": np.array([2, 0], h5py.enum_dtype({"off": 0, "on": 2}, "i2")),
    "record": np.array([(1, [2, 3], b"abc", True)] * 2, RECORD),
    "pairs": np.array([(1, 2)], [("real", "f4"), ("imag", "f4")]),
    "labelled": np.array([("é", 1.5, b"x"), ("", np.nan, b"")], [("a", TEXT), ("b", "f4"), ("c", "S2")]),
    "ragged": ragged("f4", [0.1, 2], []),
    "opaque": np.void(b"\0\1\0"),
    "dates": np.array(["2020-01-01"], "M8[s]").astype(h5py.opaque_dtype("M8[s]")),
}


def come_back(first, tolerated=()):
    data_set = load_data_set(first)
    assert_same_hdf5(first, written(data_set, first.with_name("out")))
    assert len(data_set.context.log.warnings) == len(tolerated)
    assert all(part in each for part, each in zip(tolerated, data_set.context.log.warnings, strict=True))
    return data_set


@pytest.mark.parametrize("name", VALUES)
def test_each_type_comes_back_as_a_dataset_and_as_an_attribute(tmp_path, name):
    with h5py.File(first := tmp_path / "in.h5", "w") as root:
        root[name] = root.attrs[name] = VALUES[name]
    come_back(first)


@pytest.mark.parametrize("padding", [h5py.h5t.STR_NULLTERM, h5py.h5t.STR_SPACEPAD])
def test_text_that_fills_its_room_keeps_its_last_letter(tmp_path, padding):
    kind, space = h5py.h5t.C_S1.copy(), h5py.h5s.create_simple((2,))
    kind.set_size(3)
    kind.set_strpad(padding)
    with h5py.File(first := tmp_path / "in.h5", "w") as root:
        h5py.h5a.create(root.id, b"a", kind, space).write(words := np.array([b"abc", b"d  "]), kind)
        h5py.h5d.create(root.id, b"d", kind, space).write(space, space, words, kind)
        h5py.h5d.create(root.id, b"bits", h5py.h5t.STD_B8LE, space).write(space, space, np.ones(2, "u1"))
    assert come_back(first).groups[""]["a"][0] == "abc"


def test_sequences_keep_their_last_letter_and_their_byte_order(tmp_path):
    """MATLAB names a struct's fields so. h5py can neither write the one nor read the other."""
    letter, numbers = h5py.h5t.C_S1.copy(), ragged(">i2", [1, 2])
    with h5py.File(first := tmp_path / "in.h5", "w") as root:
        kind, word = h5py.h5t.vlen_create(letter), np.array([b"a", b"b"])
        attribute = h5py.h5a.create(root.id, b"fields", kind, h5py.h5s.create_simple((1,)))
        attribute.write(np.array([(2, word.ctypes.data)], "P,P"), kind)
        root.create_dataset("numbers", (1,), numbers.dtype)[0] = [1, 2]
    assert come_back(first).variables["numbers"].read((slice(0, 1),)).tolist() == ["[1, 2]"]
    with h5py.File(tmp_path / "out") as root:
        assert root.attrs["fields"][0].tolist() == [b"a", b"b"]


def test_an_empty_sequence_of_records_is_read(tmp_path):
    letters = h5py.h5t.C_S1.copy()
    letters.set_size(2)
    record = h5py.h5t.create(h5py.h5t.COMPOUND, 4)
    record.insert(b"n", 0, h5py.h5t.STD_I16LE)
    record.insert(b"s", 2, letters)
    kind, one = h5py.h5t.vlen_create(record), np.array([(7, b"ab")], "<i2,S2")
    with h5py.File(first := tmp_path / "in.h5", "w") as root:
        dataset = h5py.h5d.create(root.id, b"a", kind, space := h5py.h5s.create_simple((2,)))
        dataset.write(space, space, np.array([(0, 0), (1, one.ctypes.data)], "P,P"), kind)
    for path in (first, written(load_data_set(first), tmp_path / "out")):
        assert load_data_set(path).variables["a"].read((slice(0, 2),)).tolist() == ["[]", '[[7, "6162"]]']


def linked(path, **options):
    with h5py.File(path, "w", **options) as root:
        root["z"], root["soft"] = MATRIX, h5py.SoftLink("z")
        root.create_group("m", track_order=not options.get("track_order"))["loop"] = root["/"]
        root["type"] = RECORD
        root["type"].attrs["about"] = "named"
        root.create_dataset("m/records", (2,), root["type"])
        root["m/hard"], root["dangling"] = root["z"], h5py.SoftLink("/nothing")
        root["m/refs"] = np.array([root["z"].ref, root["m"].ref, h5py.Reference()], h5py.ref_dtype)
        root.create_dataset("m/vectors", (3,), np.dtype(("f4", (2,))))[1] = [1, 2]
        root[b"caf\xe9"], root["rows"], root["bare"] = 1, np.arange(20), np.arange(20)
        root["rows"].make_scale("the rows")
        root["bare"].make_scale()
        root["z"].dims[0].attach_scale(root["rows"])
        root["z"].dims[0].attach_scale(root["bare"])
        root["z"].dims[1].label = "columns"
        root["z"].attrs.update({"y": 1, "self": root["z"].ref, "CLASS": "ARRAY", b"\xe9": 2})
    return path


@pytest.mark.parametrize("options", [{}, {"track_order": True}, {"libver": "latest", "userblock_size": 4096}])
def test_links_references_scales_and_order_come_back(tmp_path, options):
    data_set = come_back(linked(tmp_path / "in.h5", **options))
    (matrix,) = (each for each in data_set.variables.values() if each.shape == MATRIX.shape)
    assert matrix.metadata.axes == (Axis("rows"), Axis("columns"))


def test_what_leads_to_an_absent_variable_goes(tmp_path):
    data_set = load_data_set(linked(tmp_path / "in.h5", track_order=True))
    with h5py.File(
        written(cut(data_set, {"m/refs": np.s_[:,], "rows": np.s_[:2,]}), tmp_path / "out")
    ) as root:
        assert (list(root), list(root["m"])) == (["m", "type", "dangling", "rows"], ["loop", "refs"])
        assert list(map(bool, root["m/refs"])) == [False, True, False]
        assert "REFERENCE_LIST" not in root["rows"].attrs


LAYOUTS = [
    {"chunks": (7, 8), "compression": "gzip", "compression_opts": 7, "shuffle": True, "fletcher32": True},
    {"chunks": (64, 8), "maxshape": (None, 40), "fillvalue": -1, "compression": "lzf"},
    {"compression": "szip"},
    {"fill_time": "never"},
    *map(dict, [hdf5plugin.Bitshuffle(), hdf5plugin.Blosc(), hdf5plugin.Blosc2(), hdf5plugin.Zstd(5)]),
    *map(dict, [hdf5plugin.LZ4(), hdf5plugin.BZip2()]),
]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_comes_back_and_fits_any_slice(tmp_path, layout):
    with h5py.File(first := tmp_path / "in.h5", "w") as root:
        root.create_dataset("a", data=MATRIX, **layout)
    data_set = come_back(first)
    for index in (np.s_[2:5, :2], np.s_[3, :], np.s_[3, 4], np.s_[:0, :]):
        with h5py.File(written(cut(data_set, {"a": index}), tmp_path / "part")) as root:
            assert np.array_equal(root["a"][()], MATRIX[index])


def test_a_filter_that_would_add_to_the_error_gives_way_to_deflate(tmp_path):
    with h5py.File(first := tmp_path / "in.h5", "w") as root:
        root.create_dataset("a", data=MATRIX, scaleoffset=0)
    data_set = load_data_set(first)
    assert "deflate will take its place" in data_set.context.log.warnings[0]
    with h5py.File(
        written(replace(data_set, stream=lambda _: [("a", [MATRIX + 0.3])]), tmp_path / "o")
    ) as root:
        assert np.array_equal(root["a"], MATRIX + 0.3)


def test_what_is_not_kept_is_named(tmp_path):
    with h5py.File(first := tmp_path / "in.h5", "w") as root:
        root["a"], root["away"] = MATRIX, h5py.ExternalLink("other.h5", "/b")
    come_back(first, ["/away is a link to other.h5"])
    with h5py.File(first, "a") as root:
        root["regions"] = np.array([root["a"].regionref[:2]], h5py.regionref_dtype)
        root.attrs["region"] = root["a"].regionref[:2]
        layout = h5py.VirtualLayout(MATRIX.shape, float)
        layout[:] = h5py.VirtualSource(root["a"])
        root.create_virtual_dataset("virtual", layout)
    data_set = load_data_set(first)
    told = " ".join(data_set.context.log.warnings)
    assert all(each in told for each in ("/regions is left out", "region of / is left out", "/virtual takes"))
    with h5py.File(written(data_set, tmp_path / "out")) as root:
        assert np.array_equal(root["virtual"], MATRIX)


def test_a_hollow_file_is_refused(tmp_path):
    with h5py.File(first := tmp_path / "in.h5", "w") as root:
        root.create_dataset("a", (10**6, 10**6), "f4", chunks=(100, 100))
    with pytest.raises(LowrankError, match="too large"):
        load_data_set(first)


def test_matlabs_user_block_and_cells_come_back_from_a_wrapped_file(tmp_path):
    with h5py.File(first := tmp_path / "in.mat", "w", userblock_size=512) as root:
        root["#refs#/a"] = np.array([[104], [105]], "u2")
        root["#refs#/a"].attrs["MATLAB_class"] = np.bytes_("char")
        root["cell"] = np.array([[root["#refs#/a"].ref]], h5py.ref_dtype)
        root["z"] = np.ones((2, 2), [("real", "f8"), ("imag", "f8")])
        root.create_group("s").attrs["MATLAB_fields"] = ragged("S1", [b"a", b"b"], [b"c"])
    with first.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    (wrapped := tmp_path / "in.gz").write_bytes(gzip.compress(first.read_bytes()))
    data_set = load_data_set(wrapped)
    assert_same_hdf5(first, written(data_set, tmp_path / "out"))
    assert data_set.format == load(first).format == Format("MATLAB v7.3 .mat", ".mat")
    assert (data_set.variables["z"].dtype, data_set.variables["#refs#/a"].metadata.exact) == (complex, True)


@pytest.mark.parametrize(
    ("groups", "suffix"),
    [(["row_attrs", "col_attrs"], ".loom"), (["HDFEOS INFORMATION"], ".he5"), ([], ".h5")],
)
def test_the_content_gives_the_suffix(tmp_path, groups, suffix):
    with h5py.File(first := tmp_path / "in", "w") as root:
        root["matrix"] = MATRIX
        for name in groups:
            root.create_group(name)
    assert load_data_set(first).format == load(first).format._replace(suffix=suffix)


@pytest.mark.slow
def test_anndata_reads_its_annotations_back(tmp_path):
    import anndata
    import pandas as pd
    from scipy.sparse import csr_matrix

    columns = {"kind": pd.Categorical(["a", "b"] * 10), "n": pd.array([1, None] * 10), "on": [True] * 20}
    cells = anndata.AnnData(csr_matrix(MATRIX), pd.DataFrame(columns, [f"é{at}" for at in range(20)]))
    cells.uns = {
        "ranks": np.array([("a", 1.0)], [("g", "U3"), ("p", "f4")]),
        "none": None,
        "deep": {"k": "v"},
    }
    cells.write_h5ad(first := tmp_path / "in.h5ad", compression="gzip")
    assert come_back(first).format == Format("AnnData HDF5", ".h5ad", "AnnData")
    pd.testing.assert_frame_equal(anndata.read_h5ad(tmp_path / "out").obs, cells.obs)


def test_another_kind_gets_scales_for_its_coordinates(tmp_path):
    variables = {
        "g/a": Variable(MATRIX, metadata=Metadata((Axis("y"), Axis("x")), attributes={"units": "K", "n": 1})),
        "y": Variable(np.array(list("abcdefghijklmnopqrsü")), metadata=Metadata((Axis("y"),))),
        ".": Variable(np.array(1j)),
    }
    data_set = DataSet("zarr", Format("Zarr"), variables, storage={"links": "foreign"})
    with h5py.File(written(data_set, tmp_path / "out", "hdf5")) as root:
        assert (root["g/a"].dims[0][0].asstr()[-1], root["g/a"].dims[1].label, root["_"][()]) == (
            "ü",
            "x",
            1j,
        )
        assert dict(root["g/a"].attrs).items() >= {"units": "K", "n": 1}.items()
        assert np.array_equal(root["g/a"], MATRIX)


def test_rows_that_come_one_by_one_make_the_same_file(tmp_path):
    with h5py.File(first := tmp_path / "in.h5", "w") as root:
        root.create_dataset("a", data=MATRIX, **LAYOUTS[0])
    data_set = come_back(first)
    by_rows = written(replace(data_set, stream=lambda _: [("a", MATRIX[:, None])]), tmp_path / "rows")
    assert by_rows.read_bytes() == (tmp_path / "out").read_bytes()
