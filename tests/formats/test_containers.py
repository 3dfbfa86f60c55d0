import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from PIL import Image

from lowrank_cli.errors import InputError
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
    "a scalar": (saved(np.savez, 1.0), "single number"),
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


@pytest.mark.slow
@pytest.mark.parametrize("content", MUTATED.values(), ids=MUTATED)
def test_a_mutated_file_gives_a_matrix_or_a_message(read_both_ways, content):
    for mutant in mutations(content, np.random.default_rng(0), 40):
        try:
            matrix = read_both_ways(mutant).matrix
        except InputError as error:
            assert "input" in str(error)
        else:
            assert matrix.dtype.kind in "biufc"


@pytest.mark.slow
def test_real_containers_agree_with_scipy(real_data):
    folder = real_data / "matrices"
    for name, key, variable in (("COIL20.mat", None, "X"), ("blogcatalog.mat", "network", "network")):
        expected = scipy.io.loadmat(folder / name, spmatrix=False)[variable]
        assert abs(load(folder / name, ReadOptions(key=key)).matrix - expected).max() == 0
    path = folder / "cora_ml_features.npz"
    assert abs(load(path).matrix - scipy.sparse.load_npz(path)).max() == 0


def test_a_zipped_zarr_store_is_to_be_unpacked(read):
    with pytest.raises(InputError, match="Zarr store in an archive"):
        read(zipped({"zarr.json": b"{}", "c/0/0": b"1"}))


def test_labels_for_what_is_no_table_are_pointed_out(read):
    assert "--labels was not used" in read(saved(np.save, A), labels="both").log.warnings[0]
