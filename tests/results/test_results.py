import csv
import io
import json
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from lowrank_cli.engine.forms import QB, SVD
from lowrank_cli.errors import InputError, OutputError, UsageError
from lowrank_cli.formats.load import load
from lowrank_cli.formats.metadata import Axis, Metadata
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.variable import Variable
from lowrank_cli.formats.writers.arrays import BlockArray
from lowrank_cli.formats.writers.export import write_variable
from lowrank_cli.results import contents as limits
from lowrank_cli.results import folder as result_folder
from lowrank_cli.results.factors import FactorFile
from lowrank_cli.results.frame import Frame
from lowrank_cli.results.open import open_result, written_by_lowrank
from lowrank_cli.runtime.scratch import on_disk
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.tasks.outputs import check_output

FORMATS = ["npz", "mat", "mtx", "npy", "csv"]
GOLDEN = Path(__file__).parent / "golden"
LABELS = ["=1+1", "'quoted", 'a "b", c', "", "naïve 🙂\nline"]


def name_of(folder, kind, stem="v1"):
    return folder / (f"{stem}.{kind}" if kind in ("npz", "mat") else f"{stem}-{kind}")


def factors_of(form, meta, *labels):
    return FactorFile(
        None,
        form,
        meta,
        dict(zip(("row_labels", "column_labels"), labels, strict=False)),
        Frame(form.shape, False, Metadata()),
    )


def write_matrix(path, shape, dtype, blocks, *labels):
    metadata = Metadata(tuple(Axis(labels=each) for each in labels))
    return write_variable(
        path, Variable(BlockArray(shape, np.dtype(dtype), blocks), metadata=metadata), Watcher()
    )


def write_factors(path, factors, folder_format):
    return replace(factors, path=path).write(folder_format)


def write(folder, factors, kind):
    path = name_of(folder, kind)
    return path, write_factors(path, factors, None if path.suffix else kind)


def contents(path):
    return {file.name: file.read_bytes() for file in (path.iterdir() if path.is_dir() else [path])}


def random(shape, dtype):
    rng = np.random.default_rng(0)
    values = rng.standard_normal(shape) * 10.0 ** rng.integers(-30, 30, shape)
    return (values * (1 - 0.3j) if np.dtype(dtype).kind == "c" else values).astype(dtype)


def qb(rank=2, dtype="f8"):
    arrays = {"Q": random((5, rank), dtype), "B": random((3, rank), dtype).T, "columns": np.arange(rank)}
    return factors_of(QB(**arrays), {"tol": 0.1, "input": "é.csv"}, LABELS, ["1", "-2", "@x"])


def svd(rank=2, dtype="f8"):
    U, Vt = random((5, rank), dtype), random((rank, 3), dtype)
    return factors_of(SVD(U=U, s=abs(U[0]), Vt=Vt, mean=random(3, dtype)), {"tol": None})


def golden():
    Q, B = np.array([[0.6, 0], [0.8, 0], [0, 1]]), np.array([[5, 0.1], [0, -1 / 3]])
    meta = {"method": "qrcp", "tol": 0.1, "error": 0.05}
    return factors_of(QB(Q=Q, B=B, columns=np.array([0, 1])), meta, ["a", "=b", "ç"], ["x", "y"])


def assert_same(found, written):
    assert found.meta == {**written.meta, "format_version": 1}
    assert found.labels == written.labels
    assert found.form.arrays().keys() == written.form.arrays().keys()
    for name, array in written.form.arrays().items():
        np.testing.assert_array_equal(found.form.arrays()[name], array, strict=True)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("make", [qb, svd])
@pytest.mark.parametrize(("rank", "dtype"), [(0, "f8"), (1, "f4"), (3, "f8"), (2, "c16"), (2, "c8")])
def test_what_is_written_reads_back_exactly(tmp_path, kind, make, rank, dtype):
    path, size = write(tmp_path, make(rank, dtype), kind)
    assert_same(open_result(path), make(rank, dtype))
    assert size == sum(map(len, contents(path).values()))
    assert written_by_lowrank(path)


@pytest.mark.parametrize("kind", FORMATS)
def test_files_of_version_1_stay_readable(kind):
    assert_same(open_result(name_of(GOLDEN, kind)), golden())


@pytest.mark.parametrize("kind", FORMATS)
def test_an_svd_of_version_1_stays_readable(kind):
    table = np.array([[1, 2, 4], [3, 5, 9], [-2, 0.5, 7], [6, 1, 0]])
    U, s, Vt = np.linalg.svd(table - table.mean(axis=0), full_matrices=False)
    found = open_result(name_of(GOLDEN, kind, "v1-svd"))
    assert found.labels == {"row_labels": ["a", "=b", "ç", "d"], "column_labels": ["x", "y", "z"]}
    assert (type(found.form), found.meta["format_version"]) == (SVD, 1)
    np.testing.assert_allclose(found.form.s, s[:2], rtol=1e-14)
    np.testing.assert_array_equal(found.form.mean, table.mean(axis=0))
    np.testing.assert_allclose(
        np.vstack(list(found.form.row_blocks(1))), U[:, :2] * s[:2] @ Vt[:2] + table.mean(axis=0), atol=1e-13
    )


@pytest.mark.parametrize("kind", ["mat", "npy"])
def test_an_unknown_array_is_refused_in_any_container(tmp_path, kind):
    path = write(tmp_path, svd(), kind)[0]
    if kind == "mat":
        scipy.io.savemat(file := io.BytesIO(), {"weights": np.ones(3)})
        path.write_bytes(path.read_bytes() + file.getvalue()[128:])
    else:
        np.save(path / "weights.npy", np.ones(3))
        meta = json.loads((path / "meta.json").read_text())
        meta["files"]["weights.npy"] = {"shape": [3], "dtype": "float64"}
        (path / "meta.json").write_text(json.dumps(meta))
    with pytest.raises(InputError, match="holds weights"):
        open_result(path)


@pytest.mark.parametrize("kind", FORMATS)
def test_the_same_factors_give_the_same_bytes_at_any_time(tmp_path, monkeypatch, kind):
    first = contents(write(tmp_path, qb(), kind)[0])
    monkeypatch.setattr(time, "time", lambda: 2e9)
    assert contents(write(tmp_path, qb(), kind)[0]) == first


def test_other_programs_read_the_same_values(tmp_path):
    factors = qb(dtype="c8")
    paths = {kind: write(tmp_path, factors, kind)[0] for kind in FORMATS}
    matlab = scipy.io.loadmat(paths["mat"])
    with np.load(paths["npz"]) as npz:
        assert json.loads(str(npz["meta"])) == json.loads(matlab["meta"][0])
        assert npz["row_labels"].tolist() == ["".join(cell) for cell in matlab["row_labels"][:, 0]] == LABELS
        assert (npz["columns"].tolist(), matlab["columns"].tolist()) == ([0, 1], [[1], [2]])
        copies = [npz["Q"], matlab["Q"], np.load(paths["npy"] / "Q.npy")]
    copies += [
        scipy.io.mmread(paths["mtx"] / "Q.mtx"),
        np.loadtxt(paths["csv"] / "Q.csv", complex, delimiter=","),
    ]
    assert all(np.array_equal(Q, factors.form.arrays()["Q"]) for Q in copies)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_large_left_factor_stays_on_disk(tmp_path, monkeypatch, kind):
    for module in (limits, result_folder):
        monkeypatch.setattr(module, "LARGEST_IN_MEMORY", 100)
    Q = on_disk((600, 4), float)
    Q[:] = random(Q.shape, float)
    factors = factors_of(QB(Q=Q[:, :3], B=np.eye(3)), {})
    found = open_result(write(tmp_path, factors, kind)[0])
    assert isinstance(found.form.arrays()["Q"], np.memmap)
    assert_same(found, factors)


def test_replacing_a_folder_removes_old_factors_and_keeps_other_files(tmp_path):
    write_factors(tmp_path, qb(), "csv")
    (tmp_path / "notes.txt").write_text("mine")
    write_factors(tmp_path, svd(), "npy")
    assert set(contents(tmp_path)) == {"notes.txt", "meta.json", "U.npy", "s.npy", "Vt.npy", "mean.npy"}


@pytest.mark.parametrize("name", ["B.npy", "meta.json"])
def test_a_folder_never_replaces_a_file_of_the_user(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(OutputError, match=f"holds {name}, which lowrank did not write"):
        check_output(tmp_path, inputs=[], replaceable=True, folder=True)
    with pytest.raises(OutputError, match=f"holds {name}"):
        write_factors(tmp_path, qb(), "npy")
    assert contents(tmp_path) == {name: b"{}"}


def test_a_folder_never_replaces_its_own_input(tmp_path):
    write_factors(tmp_path, qb(), "npy")
    with pytest.raises(OutputError, match="is the input"):
        check_output(tmp_path, inputs=[tmp_path / "B.npy"], replaceable=True, folder=True)


@pytest.mark.parametrize("moves", range(12))
def test_an_interrupted_folder_keeps_the_older_result(tmp_path, monkeypatch, moves):
    write_factors(tmp_path, qb(), "npy")
    before, rename, calls = contents(tmp_path), Path.rename, iter(range(99))

    def interrupted(origin, destination):
        rename(origin, destination)
        if next(calls) == moves:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_factors(tmp_path, qb(rank=1), "npy")
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"meta": '{"format_version": 3}'}, "format version 3.*Upgrade"),
        ({"meta": "{"}, "not JSON"),
        ({"meta": "[]"}, "no format_version"),
        ({"meta": '{"format_version": 1, "tol": "x"}'}, "tol"),
        ({"meta": 1}, "not a result of lowrank"),
        ({"B": np.ones((3, 2))}, r"B has shape \(3, 2\) where \(2, 2\) belongs"),
        ({"B": np.ones(2)}, "not matrices"),
        ({"Q": np.full((2, 2), np.nan)}, "NaN"),
        ({"Q": np.array([[{}]])}, "never opened"),
        ({"weights": np.ones(2)}, "holds weights, which is no part of a result"),
        ({"mean": np.ones(2)}, "mean is no part of a result of the form qb"),
        ({"missing_rows": [2]}, "outside the matrix"),
        ({"meta": '{"format_version": 2, "array_shape": [2, 3, 1]}'}, "do not make an array of shape"),
        ({"meta": '{"format_version": 2, "metadata": {"axes": 1}}'}, "damaged"),
        ({"row_labels": ["a"]}, "1 row_labels where 2 belong"),
    ],
)
def test_a_doubtful_result_is_refused(tmp_path, changes, message):
    np.savez(
        path := tmp_path / "x.npz",
        **{"Q": np.eye(2), "B": np.eye(2), "meta": '{"format_version": 1}'} | changes,
    )
    with pytest.raises(InputError, match=message):
        open_result(path)


@pytest.mark.slow
@pytest.mark.parametrize("kind", FORMATS)
def test_a_mutated_result_gives_factors_or_a_message(tmp_path, kind):
    path, rng = write(tmp_path, qb(), kind)[0], np.random.default_rng(0)
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    for file in rng.choice(files, 60):
        whole = file.read_bytes()
        place = rng.integers(len(whole))
        file.write_bytes(whole[:place] + bytes([rng.choice(list(b'\0\xff19-",\n'))]) + whole[place + 1 :])
        try:
            arrays = open_result(path).form.arrays()
        except InputError as error:
            assert str(path) in str(error)
        else:
            assert arrays["Q"].shape[1] == len(arrays["B"])
        file.write_bytes(whole)


def test_files_of_others_are_not_taken_for_results(tmp_path):
    np.savez(tmp_path / "plain.npz", Q=np.eye(2), B=np.eye(2), meta="{}")
    (tmp_path / "text").write_text("1 2\n")
    for path in (tmp_path, tmp_path / "plain.npz", tmp_path / "text", tmp_path / "absent"):
        assert not written_by_lowrank(path)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_result_is_not_taken_for_a_matrix(kind):
    with pytest.raises(InputError, match="lowrank reconstruct"):
        load(name_of(GOLDEN, kind))
    if kind in ("npz", "mat"):
        assert np.array_equal(
            load(name_of(GOLDEN, kind), ReadOptions(key="B")).matrix, golden().form.arrays()["B"]
        )


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mtx", ".csv", ".tsv", ".txt", ".mat", ".tif"])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("labels", [(None, None), (list("12345"), list("789")), (list("12345"), None)])
def test_an_exported_matrix_reads_back_exactly(tmp_path, suffix, dtype, labels):
    A, path = random((5, 3), dtype), tmp_path / f"A{suffix}"
    assert write_matrix(path, A.shape, A.dtype, iter([A[:2], A[2:]]), *labels) == path.stat().st_size
    found = load(path)
    assert np.array_equal(found.matrix, A)
    if suffix in (".csv", ".tsv", ".txt"):
        assert (found.row_labels, found.column_labels) == labels


def test_labels_never_become_formulas(tmp_path):
    labels = ["=A1", "+cmd", "-x", "@SUM(1)", " =A1", "\t=A1"]
    write_matrix(tmp_path / "A.csv", (6, 6), float, [np.eye(6)], labels, labels)
    header, *rows = csv.reader((tmp_path / "A.csv").read_text().splitlines())
    assert header[1:] == [row[0] for row in rows] == [f"'{label}" for label in labels]


@pytest.mark.parametrize(
    ("name", "side", "error", "message"),
    [
        ("A.mat", 10**5, OutputError, "limit"),
        ("A.npy", 10**8, OutputError, "80 PB"),
        ("A.doc", 1, UsageError, "npy"),
    ],
)
def test_an_impossible_export_is_refused_before_any_block(tmp_path, name, side, error, message):
    with pytest.raises(error, match=message):
        write_matrix(tmp_path / name, (side, side), float, iter(pytest.fail, None))
    assert not list(tmp_path.iterdir())
