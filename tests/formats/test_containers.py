import bz2
import gzip
import io
import lzma
import sys
import tarfile
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import zarr
from PIL import Image

from lowrank_cli.errors import InputError, LowrankError
from lowrank_cli.formats.load import load
from lowrank_cli.formats.options import ReadOptions

A = np.array([[3.0, 0, 1], [0, 0, -2]])
TABLE = b"3,0,1\n0,0,-2\n"


def saved(save, *arrays, **options):
    save(file := io.BytesIO(), *arrays, **options)
    return file.getvalue()


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return gzip.compress(file.getvalue(), mtime=0)


def hdf5(fill, matlab=False):
    with h5py.File(file := io.BytesIO(), "w", userblock_size=512 * matlab) as root:
        fill(root)
    return (b"MATLAB 7.3" if matlab else b"") + file.getvalue()[10 * matlab :]


def npy_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, header)


def mat(**variables):
    return b"MATLAB 5.0".ljust(116) + saved(scipy.io.savemat, variables)[116:]


FILES = {
    "table": TABLE,
    "coordinate": saved(scipy.io.mmwrite, scipy.sparse.coo_array(A)),
    "array": saved(scipy.io.mmwrite, A),
    "npy": saved(np.save, A),
    "npz": saved(np.savez, data=A, names=["a", "b"], weights=[1, 2]),
    "deflated npz": saved(np.savez_compressed, A),
    "sparse npz": saved(scipy.sparse.save_npz, scipy.sparse.csc_array(A), compressed=False),
    "mat": mat(X=A, y=[[1], [2]], title="text"),
    "sparse mat": mat(Problem={"name": "x", "b": np.eye(2), "A": scipy.sparse.csc_array(A)}),
    "compressed mat": saved(scipy.io.savemat, {"data": {"inner": {"X": A}}}, do_compression=True),
    "mat 4": saved(scipy.io.savemat, {"X": A, "t": "text"}, format="4"),
    "sparse mat 4": saved(scipy.io.savemat, {"X": scipy.sparse.csc_array(A)}, format="4"),
    "hdf5": hdf5(lambda root: root.update({"group/X": A, "names": ["a", "b"]})),
}
WRAPPERS = {
    "bare": bytes,
    "gzip": lambda content: gzip.compress(content, mtime=0),
    "bzip2": bz2.compress,
    "xz": lambda content: lzma.compress(content, preset=0),
    "zip": lambda content: zipped({"README.txt": "hello", "__MACOSX/._data": "junk", "data": content}),
    "tar": lambda content: tarred({"x/x_b.mtx": b"1\n", "x/x.mtx": content}),
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
@pytest.mark.parametrize("content", FILES.values(), ids=FILES)
def test_every_format_is_known_by_content_in_every_wrapping(read, pipe, dense, content, wrap):
    content = wrap(content)
    for found in (read(content, name="misleading.png"), load(pipe(content))):
        assert np.array_equal(dense(found.matrix), A)
        assert found.log.input_bytes == len(content)


@pytest.mark.parametrize("dtype", ["?", "u1", ">i2", "<u8", "f2", ">f4", "g", ">c16", "c8"])
@pytest.mark.parametrize("order", "CF")
def test_npy_of_any_type_comes_in_native_byte_order(read_both_ways, dense, dtype, order):
    stored = np.array(abs(A), dtype, order=order)
    matrix = read_both_ways(saved(np.save, stored)).matrix
    assert matrix.dtype == stored.dtype.newbyteorder("=")
    assert np.array_equal(dense(matrix), stored)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize("kind", ["array", "matrix"])
def test_every_sparse_format_becomes_canonical_csr(read, layout, kind):
    matrix = read(saved(scipy.sparse.save_npz, getattr(scipy.sparse, f"{layout}_{kind}")(A))).matrix
    assert isinstance(matrix, scipy.sparse.csr_array)
    assert matrix.has_canonical_format
    assert np.array_equal(matrix.toarray(), A)


def test_repeated_small_integers_are_summed_without_wrapping(read):
    repeated = scipy.sparse.coo_array((np.array([200, 100], "u1"), ([0, 0], [1, 1])), shape=(1, 2))
    found = read(saved(scipy.sparse.save_npz, repeated))
    assert found.matrix.toarray().tolist() == [[0, 300]]
    assert "summed" in found.log.warnings[0]


@pytest.mark.parametrize(
    "X", [A.astype("f4"), A.astype("i2"), A * 1j, A > 0, (A + 1j).astype("c8")], ids=repr
)
def test_matlab_classes_dense_and_sparse(read, dense, X):
    assert np.array_equal(read(mat(X=X)).matrix, X)
    sparse = scipy.sparse.csc_array(X if X.dtype == bool else X * np.float64(1))
    assert np.array_equal(dense(read(mat(X=sparse)).matrix), X)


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


def test_packed_values_come_with_a_warning(read):
    content = hdf5(lambda root: root.create_dataset("X", data=A).attrs.create("scale_factor", 0.5))
    assert "scale_factor" in read(content).log.warnings[0]


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_arrays_and_groups(tmp_path, version):
    group = zarr.open_group(tmp_path / "store", mode="w", zarr_format=version)
    group.create_array("X", data=A, chunks=(1, 2))
    group.create_array("y", data=np.ones(2))
    for path in (tmp_path / "store", tmp_path / "store" / "X"):
        assert np.array_equal(load(path).matrix, A)


@pytest.mark.parametrize(
    "content",
    [
        saved(np.savez, first=np.eye(4), second=A),
        mat(first=np.eye(4), second=A),
        hdf5(lambda root: root.update(first=np.eye(4), second=A)),
        zipped({"first.csv": b"1,2\n", "second.csv": TABLE}),
    ],
    ids=["npz", "mat", "hdf5", "zip"],
)
def test_several_matrices_need_a_key(read, content):
    with pytest.raises(InputError, match=r"first.*second.*--key"):
        read(content)
    with pytest.raises(InputError, match=r"first.*second"):
        read(content, key="third")
    found = read(content, key="second")
    assert (found.matrix.tolist(), found.log.warnings) == (A.tolist(), [])


def test_an_image_is_its_stacked_planes(read):
    pixels = np.arange(24, dtype="u1").reshape(2, 4, 3)
    content = saved(Image.fromarray(pixels).save, format="png")
    assert np.array_equal(read(content).matrix, np.vstack(pixels.transpose(2, 0, 1)))


def sparse_parts(**changes):
    parts = {"format": b"csr", "shape": [2, 3], "data": [1.0, 2], "indices": [0, 2], "indptr": [0, 1, 2]}
    return saved(np.savez, **parts | changes)


REFUSED = {
    "nothing": (b"", "empty"),
    "pickled objects": (saved(np.save, np.array([[{}, {}]])), "never opened"),
    "pickle": (b"\x80\x04\x95", "pickle"),
    "strings": (saved(np.savez, np.array([["a"]])), "not numbers"),
    "three axes": (saved(np.savez, np.ones((2, 3, 4))), r"shape \(2, 3, 4\)"),
    "no rows": (saved(np.save, np.ones((0, 3))), "empty"),
    "no matrix": (mat(a="text", b=[1, 2], c=[3, 4]), "no numeric matrix"),
    "cut off": (FILES["npy"][:-1], "cut off"),
    "two arrays in one npy": (FILES["npy"] * 2, "several arrays"),
    "cut-off gzip": (gzip.compress(TABLE)[:-3], "cut off"),
    "bad checksum": (FILES["npz"].replace(A.tobytes(), (-A).tobytes()), "CRC"),
    "index out of range": (sparse_parts(indices=[0, 3]), "damaged"),
    "decreasing pointers": (sparse_parts(indptr=[0, 9, 0]), "damaged"),
    "absurd sparse shape": (sparse_parts(shape=[10**13, 3]), "too large"),
    "absurd compressed npy": (gzip.compress(npy_header((10**7, 10**7))), "too large: it needs 800 TB"),
    "type code that crashes loadmat": (mat(X=A)[:176] + b"\x0e" + mat(X=A)[177:], "not a type of number"),
    "document": (zipped({"[Content_Types].xml": "", "word/document.xml": ""}), "holds no workbook"),
    "endless wrapping": (zipped({"a": zipped({"b": tarred({"c": gzip.compress(TABLE)})})}), "limit of 4"),
    "unknown": (bytes(range(256)), "not a format that lowrank reads"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_what_is_no_matrix_is_refused_by_name(read, content, message):
    with pytest.raises(InputError, match=f"input: .*{message}"):
        read(content)


def test_a_missing_file_and_a_plain_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="absent: no such file"):
        load(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        load(tmp_path)


@pytest.mark.parametrize("name", ["sparse npz", "mat", "sparse mat", "mat 4"])
def test_what_cannot_stream_names_its_size_and_a_remedy(read, name):
    with pytest.raises(InputError, match=r"needs \d+ B of memory.*can be streamed.*--memory"):
        read(FILES[name], memory=10)


def mutations(content, rng, count):
    for _ in range(count):
        mutant = bytearray(content)
        for place in rng.integers(len(content), size=rng.integers(1, 4)):
            replacement = rng.choice(list(b'\0\xff\x01\x0e\n\r ,;"#%-.e9'), size=rng.choice([0, 1, 1, 1, 2]))
            mutant[place : place + 1] = replacement.tolist()
        yield bytes(mutant[: rng.integers(len(content))] if rng.random() < 0.1 else mutant)


MUTATED = FILES | {
    "labelled table": b'Title\n"",x,y\n"a",1.5,2\nb,3,4e1\n',
    "symmetric": b"%%MatrixMarket matrix coordinate complex hermitian\n2 2 2\n1 1 1 0\n2 1 3 4\n",
    **{name: WRAPPERS[name](TABLE) for name in ("gzip", "xz", "zip", "tar")},
}


@pytest.mark.parametrize("content", MUTATED.values(), ids=MUTATED)
def test_a_mutated_file_gives_a_matrix_or_a_message(read_both_ways, content):
    for mutant in mutations(content, np.random.default_rng(0), 40):
        try:
            matrix = read_both_ways(mutant).matrix
        except InputError as error:
            assert "input" in str(error)
        else:
            assert matrix.dtype.kind in "biufc"


def test_real_containers_agree_with_scipy(real_data):
    folder = real_data / "matrices"
    for name, key, variable in (("COIL20.mat", None, "X"), ("blogcatalog.mat", "network", "network")):
        expected = scipy.io.loadmat(folder / name, spmatrix=False)[variable]
        assert abs(load(folder / name, ReadOptions(key=key)).matrix - expected).max() == 0
    path = folder / "cora_ml_features.npz"
    assert abs(load(path).matrix - scipy.sparse.load_npz(path)).max() == 0


def test_a_virtual_dataset_needs_its_sources(tmp_path):
    with h5py.File(tmp_path / "part.h5", "w") as part, h5py.File(tmp_path / "all.h5", "w") as root:
        part["A"] = A
        for name, rows in (("whole", 2), ("gaps", 3)):
            layout = h5py.VirtualLayout((rows, 3), float)
            layout[:2] = h5py.VirtualSource("part.h5", "A", A.shape)
            root.create_virtual_dataset(name, layout)
    found = load(tmp_path / "all.h5", ReadOptions(key="whole"))
    assert (found.matrix.tolist(), found.log.warnings) == (A.tolist(), [])
    assert "have no source" in load(tmp_path / "all.h5", ReadOptions(key="gaps")).log.warnings[0]
    (tmp_path / "part.h5").unlink()
    with pytest.raises(InputError, match=r"A in part\.h5 is missing"):
        load(tmp_path / "all.h5", ReadOptions(key="whole"))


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


def test_a_zipped_zarr_store_is_to_be_unpacked(read):
    with pytest.raises(InputError, match="Zarr store in an archive"):
        read(zipped({"zarr.json": b"{}", "c/0/0": b"1"}))


def test_labels_for_what_is_no_table_are_pointed_out(read):
    assert "--labels was not used" in read(saved(np.save, A), labels="both").log.warnings[0]
