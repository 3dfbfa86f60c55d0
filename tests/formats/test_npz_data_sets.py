import gzip
import zipfile

import numpy as np
import pytest
from scipy import sparse

from lowrank_cli.errors import FileError, OutputError
from lowrank_cli.formats.datasets import packed
from lowrank_cli.formats.datasets.kinds import write_data_set
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.load import load_data_set
from lowrank_cli.formats.variable import Format, Variable
from lowrank_cli.runtime.watcher import Watcher
from tests.flat_data_sets import assert_same_npz, changed, copy_data_set

CUBE = np.random.default_rng(0).normal(size=(7, 30, 40))
MEMBERS = {
    "cube": CUBE,
    "fortran": np.asfortranarray(CUBE, ">f4"),
    "a/b": np.arange(5, dtype=">i2"),
    "scalar": np.float32(3),
    "empty": np.zeros((3, 0)),
    "text": np.array([["é", "=1+1"], ["", "long"]], order="F"),
    "records": np.array([(1, b"x", [2, 3])] * 2, [("a", ">i4"), ("b", "S3"), ("c", "f8", 2)]),
    "dates": np.array(["2020-01-01", "NaT"], "M8[D]"),
    "pickled": np.array({"a": 1}),
    "format": np.array("mine"),
    "shape": np.array([2, 3]),
    "data": CUBE > 0,
}


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("zipped", [False, True])
def test_every_member_comes_back(tmp_path, save, zipped):
    save(original := tmp_path / "a.npz", **MEMBERS)
    with zipfile.ZipFile(original, "a", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("cube", "a note")
        archive.comment = b"\xff mine"
    (tmp_path / "a.gz").write_bytes(gzip.compress(original.read_bytes()))
    data_set = copy_data_set(tmp_path / "a.gz" if zipped else original, tmp_path / "b.npz")
    assert_same_npz(original, tmp_path / "b.npz")
    assert data_set.variables["pickled"].metadata.exact
    assert data_set.variables["text"].dtype == "U4"


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("chunk_bytes", [100, 1000, 1 << 20])
def test_any_box_can_be_read(tmp_path, monkeypatch, order, chunk_bytes):
    monkeypatch.setattr(packed, "CHUNK_BYTES", chunk_bytes)
    np.savez(tmp_path / "a.npz", cube=np.asarray(CUBE, order=order))
    cube = load_data_set(tmp_path / "a.npz").variables["cube"]
    for box in (np.s_[0:7, 0:30, 0:40], np.s_[2:5, 3:9, 0:40], np.s_[6:7, 0:30, 5:8], np.s_[1:1, 0:3, 0:4]):
        np.testing.assert_array_equal(cube.read(box), CUBE[box])


def test_a_changed_byte_is_noticed(tmp_path):
    np.savez(path := tmp_path / "a.npz", cube=CUBE)
    path.write_bytes(path.read_bytes().replace(CUBE[5, 5, 5].tobytes(), bytes(8)))
    with pytest.raises(FileError, match="damaged"):
        load_data_set(path)


def test_a_pickle_is_never_cut(tmp_path):
    def cut(data_set):
        return changed(data_set, "pickled", np.zeros(3, "u1"), storage={"slice": [[0, 1]]})

    np.savez(tmp_path / "a.npz", **MEMBERS)
    with pytest.raises(OutputError, match="cannot be sliced"):
        copy_data_set(tmp_path / "a.npz", tmp_path / "b.npz", cut)


def test_a_sparse_matrix_stays_one_variable(tmp_path):
    sparse.save_npz(tmp_path / "a.npz", sparse.eye_array(4, format="csr"))
    assert [each.nonzeros for each in load_data_set(tmp_path / "a.npz").variables.values()] == [4]


def test_variables_from_elsewhere_are_written_plainly(tmp_path):
    variables = {
        "names": Variable(np.array(["a", "bc"], object)),
        "eye": Variable(sparse.eye_array(2).tocsr()),
    }
    data_set = DataSet("hdf5", Format("HDF5"), variables, storage={"method": "other"})
    write_data_set(tmp_path / "a.npz", data_set, "npz", Watcher())
    with np.load(tmp_path / "a.npz") as found:
        assert (found["names"].tolist(), found["eye"].tolist()) == (["a", "bc"], [[1, 0], [0, 1]])
