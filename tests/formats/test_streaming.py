import gzip
import io
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import zarr

from lowrank_cli.errors import InputError
from lowrank_cli.formats import budget as budgets
from lowrank_cli.formats.load import load
from lowrank_cli.runtime.types import RowSource

A = np.random.default_rng(0).standard_normal((37, 11))


def save_hdf5(file, A, matlab=False, **options):
    with h5py.File(file, "w") as root:
        dataset = root.create_dataset("A", data=A.T if matlab else A, **options)
        if matlab:
            dataset.attrs["MATLAB_class"] = "double"


PORTABLE = {
    "npy": np.save,
    "npy by columns": lambda file, A: np.save(file, np.asfortranarray(A, ">f8")),
    "npz": lambda file, A: np.savez(file, y=A[0], A=A),
    "hdf5": save_hdf5,
    "hdf5 in tall chunks": lambda file, A: save_hdf5(file, A, chunks=(20, 2), compression="gzip"),
    "matlab 7.3": lambda file, A: save_hdf5(file, A, matlab=True),
}
SPOOLED = {
    "deflated npz": lambda file, A: np.savez_compressed(file, np.asfortranarray(A)),
    "table": np.savetxt,
    "array": scipy.io.mmwrite,
    "coordinate": lambda file, A: scipy.io.mmwrite(file, scipy.sparse.coo_array(A.T).T),
}


def as_bytes(save, A):
    save(file := io.BytesIO(), A)
    return file.getvalue()


@pytest.mark.parametrize("name", [*PORTABLE, *SPOOLED, "zarr"])
def test_a_source_serves_any_range_in_blocks_of_any_size(tmp_path, dense, name):
    path = tmp_path / "input"
    if name == "zarr":
        zarr.create_array(path, data=A, chunks=(19, 6))
    else:
        path.write_bytes(as_bytes((PORTABLE | SPOOLED)[name], A))
    source = load(path, memory=0).matrix
    assert (source.rows, source.columns, source.rereadable) == (*A.shape, True)
    assert source.portable == (name not in SPOOLED)
    for max_bytes, start, stop in ((1, 0, None), (500, 3, 30), (10**6, 0, None), (500, 36, 37)):
        blocks = [dense(block) for block in source.blocks(max_bytes, start, stop)]
        assert np.array_equal(np.vstack(blocks), A[start:stop])
        assert all(block.nbytes <= max_bytes or len(block) == 1 for block in blocks)
    if source.portable:
        pickled = pickle.dumps(source)
        assert np.array_equal(dense(pickle.loads(pickled), 10**6), A)
        shutil.move(path, tmp_path / "elsewhere")
        with pytest.raises(InputError, match="every worker must see it"):
            dense(pickle.loads(pickled))


def test_the_budget_counts_the_doubles_that_the_engine_will_make(read):
    assert isinstance(read(as_bytes(np.save, A), memory=A.nbytes).matrix, np.ndarray)
    assert isinstance(read(as_bytes(np.save, A.astype("i1")), memory=A.nbytes).matrix, RowSource)


def test_a_file_cut_short_between_passes_is_an_error(read, tmp_path, dense):
    source = read(as_bytes(np.save, A), memory=0).matrix
    os.truncate(tmp_path / "input", 1000)
    with pytest.raises(InputError, match="cut off"):
        dense(source)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["npy", "npy by columns", *SPOOLED])
def test_streaming_keeps_to_the_budget(tmp_path, monkeypatch, name):
    monkeypatch.setattr(budgets, "WORK_BYTES", (1, 8 << 20))
    large = np.random.default_rng(0).standard_normal((12_000, 20))
    path, budget = tmp_path / "input", large.nbytes * 3 // 4
    path.write_bytes(as_bytes((PORTABLE | SPOOLED)[name], large))
    tracemalloc.start()
    try:
        total = sum(block.sum() for block in load(path, memory=budget).matrix.blocks(budget // 8))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert total == pytest.approx(large.sum())
    assert peak < budget


def test_a_pipe_is_read_once_with_no_copy(pipe, dense, monkeypatch, tiny_chunks):
    monkeypatch.delattr(tempfile, "TemporaryFile")
    labels = [f"r{row}" for row in range(8 * len(A))]
    tall = np.tile(A, (8, 1))
    table = "".join(f"{label},{','.join(map(str, row))}\n" for label, row in zip(labels, tall, strict=True))
    for content, rows, names in ((as_bytes(np.save, tall), len(tall), None), (table.encode(), None, labels)):
        found = load(pipe(content), memory=100, one_pass=True)
        assert (found.matrix.rereadable, found.matrix.rows) == (False, rows)
        assert np.array_equal(dense(found.matrix), tall)
        assert (found.log.input_bytes, found.row_labels) == (len(content), names)
        with pytest.raises(RuntimeError, match="only once"):
            dense(found.matrix)


def test_a_pipe_that_stops_early_is_an_error(pipe, dense):
    source = load(pipe(as_bytes(np.save, A)[:-8]), memory=0, one_pass=True).matrix
    with pytest.raises(InputError, match="cut off"):
        dense(source)


@pytest.mark.parametrize("name", ["npy", "npy by columns", "hdf5", "table", "coordinate"])
def test_a_pipe_that_outgrows_memory_is_spooled_without_a_name(pipe, dense, tmp_path, monkeypatch, name):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    source = load(pipe(gzip.compress(as_bytes((PORTABLE | SPOOLED)[name], A))), memory=100).matrix
    assert (source.rereadable, source.portable, list(scratch.iterdir())) == (True, False, [])
    assert np.array_equal(dense(source), A)
    assert np.array_equal(dense(source), A)


def test_progress_rises_to_the_size_of_the_file(read, tiny_chunks):
    content, calls = as_bytes(np.savetxt, A), []
    read(content, progress=lambda done, total: calls.append((done, total)))
    assert calls == sorted(calls)
    assert calls[-1] == (len(content), len(content))


@pytest.mark.slow
def test_a_table_on_standard_input_needs_no_heavy_import():
    script = (
        "import sys, pathlib, lowrank_cli.tasks.factor, lowrank_cli.tasks.results\n"
        "from lowrank_cli.formats.load import load\n"
        "print(load(pathlib.Path('-')).matrix.tolist(), {'scipy', 'PIL', 'h5py', 'zarr'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", script], input="5 2\n3 4", capture_output=True, text=True)
    assert run.stdout == "[[5.0, 2.0], [3.0, 4.0]] set()\n"


@pytest.mark.slow
def test_a_process_that_holds_piped_hdf5_exits_cleanly():
    script = (
        "import pathlib, lowrank_cli.formats.load as module\n"
        "source = module.load(pathlib.Path('-'), memory=0).matrix\n"
        "print(len(next(source.blocks(10**6))))"
    )
    run = subprocess.run([sys.executable, "-c", script], input=as_bytes(save_hdf5, A), capture_output=True)
    assert (run.returncode, int(run.stdout), run.stderr) == (0, len(A), b"")
