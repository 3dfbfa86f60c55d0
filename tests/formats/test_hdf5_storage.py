"""HDF5's filters, locks, user blocks, links and external files."""

import gzip
import io
import pickle
import shutil
import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest

from lowrank_cli.errors import InputError
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.source import open_source
from lowrank_cli.formats.load import load
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.signatures import has_user_block
from lowrank_cli.formats.trees.hdf5 import read_hdf5

A = np.array([[3.0, 0, 1], [0, 0, -2]])


def hdf5(fill):
    with h5py.File(file := io.BytesIO(), "w") as root:
        fill(root)
    return file.getvalue()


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


@pytest.mark.slow
def test_filters_are_loaded_only_when_needed_and_also_by_a_worker(read):
    X = np.ones((50, 50))
    sources = [
        read(hdf5(lambda root, options=options: root.create_dataset("X", data=X, **options)), name, 0).values
        for name, options in (("gzip", {"compression": "gzip"}), ("zstd", hdf5plugin.Zstd()))
    ]
    script = (
        "import pickle, sys\n"
        "for source in pickle.load(sys.stdin.buffer):\n"
        "    print(next(source.blocks(10**6)).sum(), 'hdf5plugin' in sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(sources), capture_output=True)
    assert run.stdout.split() == [b"2500.0", b"False", b"2500.0", b"True"]


def test_a_missing_filter_is_named(read):
    def fill(root):
        X = root.create_dataset("X", (2, 2), float, chunks=(2, 2), compression=333, allow_unknown_filter=True)
        X.id.write_direct_chunk((0, 0), b"packed")

    with pytest.raises(InputError, match=r"filter 333.* not installed.*hdf5plugin"):
        read(hdf5(fill))


def test_a_locked_file_is_said_to_be_locked(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    (path := tmp_path / "a.h5").write_bytes(hdf5(lambda root: root.update(A=A)))
    with path.open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        with pytest.raises(InputError, match="locked by a program"):
            load(path)


def test_a_file_whose_writer_never_closed_it_is_said_to_be_open(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w", libver="latest") as root:
        root["A"] = A
        root.flush()
        shutil.copy(tmp_path / "a.h5", tmp_path / "b.h5")
    with pytest.raises(InputError, match="h5clear"):
        load(tmp_path / "b.h5")


@pytest.mark.parametrize("size", [4096, 1 << 20])
def test_a_large_user_block_is_seen_past(tmp_path, size):
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=size) as root:
        root["A"] = A
    (other := tmp_path / "zeros").write_bytes(bytes(2 * size))
    assert (has_user_block(path), has_user_block(other)) == (True, False)
    context = ReadContext.of(path)
    assert np.array_equal(read_hdf5(open_source(path, context), context).values, A)


def test_external_storage_must_be_whole_and_beside_its_file(tmp_path, monkeypatch, pipe, dense):
    (folder := tmp_path / "data").mkdir()
    content = hdf5(lambda root: root.create_dataset("A", A.shape, float, external=[("a.raw", 8, 1000)]))
    (path := folder / "a.h5").write_bytes(content)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.raw").write_bytes(bytes(8) + (-A).tobytes())
    for place in (path, pipe(content)):
        with pytest.raises(InputError, match=r"a\.raw, which is not beside"):
            load(place)
    (folder / "a.raw").write_bytes(bytes(8) + A.tobytes()[:-1])
    with pytest.raises(InputError, match="55 bytes of 56"):
        load(path)
    (folder / "a.raw").write_bytes(bytes(8) + A.tobytes())
    assert np.array_equal(load(path).values, A)
    assert np.array_equal(dense(load(path, memory=0).values), A)


@pytest.mark.parametrize("key", [None, "link", "soft"])
def test_an_external_link_is_followed_only_from_a_file(tmp_path, read, pipe, key):
    (tmp_path / "other.h5").write_bytes(hdf5(lambda root: root.update(own=A)))
    links = {"link": h5py.ExternalLink("other.h5", "own"), "soft": h5py.SoftLink("/link")}
    content = hdf5(lambda root: root.update(links, own=-A))
    assert np.array_equal(read(content, key=key or "link").values, A)
    assert np.array_equal(load(pipe(content), ReadOptions(key="own")).values, -A)
    for piped in (content, gzip.compress(content)):
        with pytest.raises(InputError, match="link to another file"):
            load(pipe(piped), ReadOptions(key=key))


def test_no_other_array_stands_in_for_a_damaged_one(read):
    with h5py.File(file := io.BytesIO(), "w") as root:
        root.update(u=np.ones((4, 2, 3)), mask=A)
        header = h5py.h5o.get_info(root["u"].id).addr
    content = file.getvalue()[:header] + b"\xff" + file.getvalue()[header + 1 :]
    with pytest.raises(InputError, match="u cannot be opened: the file is damaged"):
        read(content)
    assert np.array_equal(read(content, key="mask").values, A)
