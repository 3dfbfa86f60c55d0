"""HDF5 and Zarr as containers, and the conventions of MATLAB, Octave and pandas."""

import io
import pickle
import shutil
import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr

from lowrank_cli.errors import InputError, LowrankError
from lowrank_cli.formats.choose import choose_array
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.load import load
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.trees import hdf5_storage

A = np.array([[3.0, 0, 1], [0, 0, -2]])


def hdf5(fill, matlab=False):
    with h5py.File(file := io.BytesIO(), "w", userblock_size=512 * matlab) as root:
        fill(root)
    return (b"MATLAB 7.3" if matlab else b"") + file.getvalue()[10 * matlab :]


def test_matlab_73_comes_the_right_way_round(read_both_ways, read, dense):
    def fill(root):
        pairs = np.rec.fromarrays([A.T, 2 * A.T], names="real,imag")
        for name, values, kind in (("X", pairs, "double"), ("text", np.ones((4, 4), "u2"), "char")):
            root.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_(kind)
        root["#refs#/a"] = np.eye(3)

    assert np.array_equal(dense(read_both_ways(hdf5(fill, matlab=True)).matrix), A * (1 + 2j))


def test_sparse_groups_of_matlab_and_anndata(read, dense):
    def matlab(root):
        csc = scipy.sparse.csc_array(A)
        root.update({"S/data": csc.data, "S/ir": csc.indices.astype("u8"), "S/jc": csc.indptr.astype("u8")})
        root["S"].attrs["MATLAB_sparse"] = np.uint64(2)

    def anndata(root):
        csr = scipy.sparse.csr_array(A)
        root.update({"X/data": csr.data, "X/indices": csr.indices, "X/indptr": csr.indptr})
        root["X"].attrs.update({"encoding-type": "csr_matrix", "shape": A.shape})

    for content in (hdf5(matlab, matlab=True), hdf5(anndata)):
        assert np.array_equal(dense(read(content).matrix), A)


def test_packed_values_are_unpacked(read):
    found = read(hdf5(lambda root: root.create_dataset("X", data=A).attrs.create("scale_factor", 0.5)))
    assert (found.matrix.tolist(), found.log.warnings) == ((A / 2).tolist(), [])


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_arrays_and_groups(tmp_path, version):
    group = zarr.open_group(tmp_path / "store", mode="w", zarr_format=version)
    group.create_array("X", data=A, chunks=(1, 2))
    group.create_array("y", data=np.ones(2))
    for path in (tmp_path / "store", tmp_path / "store" / "X"):
        assert np.array_equal(load(path).matrix, A)


def test_the_older_sparse_group_of_anndata_is_a_matrix(read):
    def fill(root):
        X = scipy.sparse.csc_array(A)
        root.update({"X/data": X.data, "X/indices": X.indices, "X/indptr": X.indptr, "obsm/pca": np.eye(2)})
        root["X"].attrs.update(h5sparse_format="csc", h5sparse_shape=A.shape)

    with pytest.raises(InputError, match="several matrices: X"):
        read(hdf5(fill))
    assert np.array_equal(read(hdf5(fill), key="X").matrix.toarray(), A)


@pytest.mark.parametrize("other", [{"X": h5py.ExternalLink("gone.h5", "X")}, {"X/indptr": [0, 1]}])
def test_what_could_not_be_read_beside_the_matrix_is_pointed_out(read, other):
    assert "Took pca, but X" in read(hdf5(lambda root: root.update(other, pca=A))).log.warnings[0]


def test_one_block_of_a_pandas_table_is_not_taken_for_all(read):
    content = hdf5(lambda root: root.update({"df/block0_values": A, "df/block1_values": [[1], [2]]}))
    with pytest.raises(InputError, match="only the columns of one type"):
        read(content)
    assert "only the columns of one type" in read(content, key="df/block0_values").log.warnings[0]


def test_a_missing_extra_names_the_file(read, monkeypatch):
    content = hdf5(lambda root: root.update(A=A))
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(LowrankError, match=r"data\.h5: .* 'hdf5' extra"):
        read(content, name="data.h5")


@pytest.mark.parametrize(
    ("shapes", "taken"),
    [
        ({"u": (12, 5, 6), "mask": (5, 6), "t": (12,)}, "u"),
        ({"u": (12, 5, 6), "grid/lat": (5, 6), "XLONG": (5, 6), "time_bnds": (12, 2)}, "u"),
        ({"X": (50, 6), "kernel": (2, 3, 3), "y": (500,), "title": None}, "X"),
        ({"mask": (5, 6), "lat": (5,)}, "mask"),
        ({"v": (7,), "title": None}, "v"),
        ({"u": (12, 5, 6), "depth": (5, 6)}, None),
        ({"u": (12, 5, 6), "v": (12, 5, 6)}, None),
        ({"X": (5, 6), "mask": (5, 6)}, None),
        ({"series": (1000,), "mask": (5, 6)}, None),
        ({"u": (2, 3, 4), "grid": (50, 60)}, None),
        ({"u": (12, 5, 6), "flat": (5, 6)}, None),
    ],
    ids=str,
)
def test_the_plain_main_array_is_taken_or_the_choices_are_listed(tmp_path, shapes, taken):
    context = ReadContext.of(tmp_path)
    if taken:
        assert choose_array(shapes, context) == taken
        assert f"Took {taken}" in context.log.notes[0]
    else:
        with pytest.raises(InputError, match="--key") as refusal:
            choose_array(shapes, context)
        assert all(name in str(refusal.value) for name in shapes)


@pytest.mark.parametrize("matlab", [False, True])
@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        ((9,), (4,)),
        ((7, 4, 5), None),
        ((7, 4, 5), (1, 4, 5)),
        ((7, 1, 4, 5), (7, 1, 2, 2)),
        ((5, 2, 3, 2, 2, 3), (3, 1, 2, 2, 1, 2)),
    ],
    ids=str,
)
def test_any_shape_is_read_whole_in_blocks_and_in_tiles(read, dense, shape, chunks, matlab):
    X = np.arange(np.prod(shape), dtype=float).reshape(shape)
    flat = X.reshape(len(X), -1)

    def fill(root):
        root.create_dataset("X", data=X.T if matlab else X, chunks=chunks and chunks[:: -1 if matlab else 1])
        root["X"].attrs.update({"MATLAB_class": "double"} if matlab else {})

    assert np.array_equal(read(hdf5(fill)).values, X)
    found = read(hdf5(fill), memory=0)
    assert found.shape == shape
    source = pickle.loads(pickle.dumps(found.values))
    for max_bytes in (1, 400, 10**6):
        assert np.array_equal(dense(source, max_bytes), flat)
    for start in range(0, source.columns, 3):
        columns = range(source.columns)[start : start + 7]
        assert np.array_equal(source.tile(range(1, 4), columns), flat[1:4, columns])


def test_tall_chunks_are_read_once_and_within_the_budget(read, monkeypatch):
    X = np.random.default_rng(0).standard_normal((200, 1, 40, 40))
    content = hdf5(lambda root: root.create_dataset("X", data=X, chunks=(200, 1, 4, 4)))
    source, sizes, original = read(content, memory=X.nbytes // 2).values, [], hdf5_storage.read

    def counted(*arguments):
        sizes.append((values := original(*arguments)).shape)
        return values

    monkeypatch.setattr(hdf5_storage, "read", counted)
    tracemalloc.start()
    try:
        total = sum(block.sum() for block in source.blocks(X.nbytes // 16))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert total == pytest.approx(X.sum())
    assert peak < X.nbytes // 2
    assert sum(map(np.prod, sizes)) == X.size
    assert not (np.array(sizes) % (200, 1, 4, 4)).any()


def test_a_chunk_beyond_the_budget_is_pointed_out(read):
    content = hdf5(lambda root: root.create_dataset("X", (600, 600), float, chunks=(600, 600)))
    assert "--memory cannot be kept to" in read(content, memory=1 << 20).log.warnings[0]


def test_a_huge_array_that_was_never_written_is_refused(read, tmp_path):
    content = hdf5(lambda root: root.create_dataset("X", (10**6, 10**6), float, chunks=(100, 100)))
    with pytest.raises(InputError, match="only 0 B were written"):
        read(content, memory=1 << 30)
    zarr.create_array(tmp_path / "store", shape=(10**6, 10**6), dtype=float, chunks=(100, 100))
    with pytest.raises(InputError, match="were written"):
        load(tmp_path / "store", memory=1 << 30)


def octave(root, name, kind, value):
    root.create_group(name).attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    root[f"{name}/type"] = np.bytes_(kind)
    if scipy.sparse.issparse(value):
        columns = {"data": value.data, "ridx": value.indices, "cidx": value.indptr}
        root.update({f"{name}/value/{key}": part[:, None] for key, part in columns.items()})
        root[f"{name}/value"].update(nr=value.shape[0], nc=value.shape[1], nz=value.nnz)
    elif value is not None:
        pairs = np.iscomplexobj(value)
        root[f"{name}/value"] = (
            np.rec.fromarrays([value.real, value.imag], names="real,imag") if pairs else value
        ).T


OCTAVE = {
    "matrix": A,
    "complex matrix": A * (1 + 2j),
    "int16 matrix": np.arange(24, dtype="i2").reshape(2, 3, 4),
    "sparse matrix": scipy.sparse.csc_array(A),
    "sparse bool matrix": scipy.sparse.csc_array(A != 0, dtype="u1"),
}


@pytest.mark.parametrize("kind", OCTAVE)
def test_octave_comes_the_right_way_round(read_both_ways, dense, kind):
    def fill(root):
        octave(root, "D", kind, OCTAVE[kind])
        octave(root, "title", "string", np.ones((9, 9), "i1"))

    found, expected = read_both_ways(hdf5(fill)), dense(OCTAVE[kind])
    assert found.shape == expected.shape
    assert np.array_equal(dense(found.matrix), expected.reshape(2, -1))


@pytest.mark.parametrize("key", [None, "s.X", "s/X", "s/value/X/value"])
def test_the_field_of_an_octave_struct_has_its_own_name(read, key):
    def fill(root):
        octave(root, "s", "scalar struct", None)
        octave(root, "s/value/X", "matrix", A)

    assert np.array_equal(read(hdf5(fill), key=key).values, A)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_what_octave_itself_saves(tmp_path, dense):
    script = "D = [3 0 1; 0 0 -2]; L = sparse(D ~= 0); N = cat(3, D, 2 * D); save -hdf5 o.h5"
    subprocess.run(["octave", "-q", "--eval", script], cwd=tmp_path, capture_output=True, check=True)
    for key, expected in {"D": A, "L": A != 0, "N": np.dstack([A, 2 * A])}.items():
        assert np.array_equal(dense(load(tmp_path / "o.h5", ReadOptions(key=key)).values), expected)


def test_a_pandas_table_keeps_its_names(read):
    table = {"df/block0_values": A, "df/block0_items": np.array([b"a", b"b", b"c"]), "df/axis1": [0, 1]}
    assert read(hdf5(lambda root: root.update(table))).labels == {"column_labels": ["a", "b", "c"]}


def test_a_zarr_array_of_an_unknown_type_stops_only_itself(tmp_path):
    group = zarr.open_group(tmp_path, mode="w")
    for name in ("X", "odd"):
        group.create_array(name, data=A)
    header = tmp_path / "odd" / "zarr.json"
    header.write_text(header.read_text().replace("float64", "novel"))
    found = load(tmp_path, ReadOptions(key="X"))
    assert (found.values.tolist(), found.log.warnings) == (A.tolist(), [])
    assert "Took X, but odd" in load(tmp_path).log.warnings[0]
    with pytest.raises(InputError, match="odd cannot be opened"):
        load(tmp_path, ReadOptions(key="odd"))


def test_a_pickle_in_zarr_is_never_opened(tmp_path):
    zarr.create_array(tmp_path, data=A, zarr_format=2, compressors={"id": "pickle"})
    with pytest.raises(InputError, match="pickle"):
        load(tmp_path)
