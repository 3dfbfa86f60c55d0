import gzip
import struct
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from lowrank_cli.errors import FileError
from lowrank_cli.formats.datasets.kinds import write_data_set
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.load import load_data_set
from lowrank_cli.formats.variable import Format, Variable
from lowrank_cli.runtime.watcher import Watcher
from tests.flat_data_sets import assert_same_mat, changed, copy_data_set, only

A = np.random.default_rng(0).normal(size=(6, 5))
OLD = {
    "A": A,
    "z": A + 1j,
    "short": (9 * A).astype("i2"),
    "S": sparse.csc_array(A * (A > 1)),
    "text": ["ab", "cd"],
}
NEW = OLD | {
    "cube": A.reshape(2, 3, 5).astype("c8"),
    "flags": A > 0,
    "pattern": sparse.csc_array(A > 1),
    "empty": np.zeros((0, 3)),
    "run": {"x": A, "note": "Plön", "inner": {"n": np.int64(2**60 + 1), "cell": np.array([1, "a"], object)}},
    "run.x": 7.0,
    "records": np.array([(1, 2.0), (3, 4.0)], [("a", "i4"), ("b", "f8")]),
}
# Files that MATLAB wrote, in both byte orders, with objects and function handles.
SCIPY_FILES = sorted((Path(scipy.io.matlab.__file__).parent / "tests/data").glob("*.mat"))


@pytest.mark.parametrize(
    ("variables", "options"), [(OLD, {"format": "4"}), (NEW, {}), (NEW, {"do_compression": True})]
)
def test_every_variable_comes_back(tmp_path, variables, options):
    scipy.io.savemat(original := tmp_path / "a.mat", variables, **options)
    (tmp_path / "a.gz").write_bytes(gzip.compress(original.read_bytes()))
    data_set = copy_data_set(tmp_path / "a.gz", copy := tmp_path / "b.mat")
    assert_same_mat(original, copy)
    assert data_set.variables["S"].sparse
    assert load_data_set(copy).storage == data_set.storage


@pytest.mark.slow
@pytest.mark.skipif(not SCIPY_FILES, reason="SciPy is installed without its tests")
def test_what_matlab_wrote_comes_back(tmp_path):
    compared = 0
    for path in SCIPY_FILES:
        try:
            with warnings.catch_warnings(action="error"):
                scipy.io.loadmat(path, spmatrix=False)
                scipy.io.whosmat(path)
        except Exception:  # SciPy also keeps damaged files
            continue
        copy_data_set(path, tmp_path / path.name)
        assert_same_mat(path, tmp_path / path.name)
        if "__function_workspace__" in scipy.io.loadmat(path, spmatrix=False):
            data = (tmp_path / path.name).read_bytes()
            (offset,) = struct.unpack_from("<Q", data, 116)
            assert offset + 8 + struct.unpack_from("<I", data, offset + 4)[0] == len(data)
        compared += 1
    assert compared > 80


def test_the_fields_of_a_struct_are_variables(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", NEW)
    data_set = copy_data_set(
        tmp_path / "a.mat",
        tmp_path / "b.mat",
        lambda each: changed(only(each, "run.x", "run.inner.n"), "run.x", A[1]),
    )
    assert [data_set.variables[name].dtype for name in ("flags", "run.note", "cube")] == ["?", "U1", "c8"]
    found = scipy.io.loadmat(tmp_path / "b.mat", simplify_cells=True)["run"]
    np.testing.assert_equal(found, {"x": A[1], "inner": {"n": 2**60 + 1}})


def test_doubles_stored_as_bytes_are_widened_once_they_need_it(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"A": np.ones((2, 3), "u1")})
    path.write_bytes(path.read_bytes()[:144] + b"\x06" + path.read_bytes()[145:])  # the class
    copy_data_set(path, tmp_path / "b.mat", lambda each: changed(each, "A", np.full((2, 3), 1.5)))
    assert scipy.io.loadmat(tmp_path / "b.mat")["A"].tolist() == [[1.5] * 3] * 2


@pytest.mark.parametrize("compressed", [False, True])
def test_damage_is_refused_or_harmless(tmp_path, compressed):
    scipy.io.savemat(path := tmp_path / "a.mat", NEW, do_compression=compressed)
    data, refused = path.read_bytes(), 0
    for place in np.random.default_rng(0).integers(128, len(data), 60):
        path.write_bytes(data[:place] + bytes([data[place] ^ 0x55]) + data[place + 1 :])
        try:
            copy_data_set(path, tmp_path / "b.mat")
        except FileError:
            refused += 1
    assert refused >= (55 if compressed else 5)


def test_variables_from_elsewhere_get_names_that_matlab_allows(tmp_path):
    values = {"g/names": np.array(["a", "bc"], object), "2m": np.array(1.5)}
    data_set = DataSet("hdf5", Format("HDF5"), {name: Variable(each) for name, each in values.items()})
    write_data_set(tmp_path / "a.mat", data_set, "mat", Watcher())
    found = scipy.io.loadmat(tmp_path / "a.mat")
    assert (found["g_names"].tolist(), found["x2m"].tolist()) == (["a ", "bc"], [[1.5]])
