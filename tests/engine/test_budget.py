"""What a memory budget is spent on, and that a job too large is refused before it takes the memory."""

import errno
import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from lowrank_cli import cur, qb, svd
from lowrank_cli.bench.measure import LOWRANK
from lowrank_cli.engine import basis
from lowrank_cli.engine.cost import exact_if_small
from lowrank_cli.engine.operators.build import as_operator
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import LowrankError, OutputError
from lowrank_cli.runtime import chunks, machine, memory, scratch
from lowrank_cli.runtime.watcher import Watcher
from tests.support import Rows

MB = 10**6


@pytest.fixture(autouse=True)
def no_libraries(monkeypatch):
    """Which ones are loaded depends on the tests that came before."""
    monkeypatch.setattr(memory, "_LIBRARY_MEGABYTES", {})


def scattered(m, n, count=2000):
    rng = np.random.default_rng(0)
    places = rng.integers(m, size=count), rng.integers(n, size=count)
    return sparse.csr_array((rng.standard_normal(count), places), shape=(m, n))


def workspace(matrix, budget=1000 * MB, **options):
    return as_operator(matrix, Options(memory=budget, **options), Watcher()).context.workspace_bytes


@pytest.mark.parametrize(
    ("function", "shape", "options", "message"),
    [
        *(
            (
                qb,
                (330, 2_000_000),
                {"rank": 100, "method": method},
                r"B takes 1\.6 GB.* lower `rank`\. The transp",
            )
            for method in ("auto", "ei", "fp", "krylov", "qrcp", "exact")
        ),
        (svd, (330, 20_000_000), {"center": True, "scale": True}, "Any work with 330 × 20000000"),
        (qb, (330, 2_000_000), {"method": "qrcp"}, 'method="qrcp" needs .* choose another method'),
        (qb, (330, 2_000_000), {"method": "ei", "block_size": 64}, "block_size=64 needs"),
        (qb, (5000, 5000), {"method": "exact"}, 'method="exact" needs'),
        (qb, (330, 2_000_000), {"tol": 0.5}, r"B takes .* raise `tol`"),
        (qb, (5000, 5000), {"rank": 3000}, "With 3000 rows"),
        (cur, (330, 200_000), {"rank": 100}, "At rank 100, choosing columns and rows needs"),
    ],
)
def test_a_job_too_large_is_refused_before_it_takes_the_memory(function, shape, options, message):
    A = scattered(*shape)
    tracemalloc.start()
    try:
        with pytest.raises(LowrankError, match=message):
            function(A, memory="500M", **options)
        assert tracemalloc.get_traced_memory()[1] < 50 * MB
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "count", "options"),
    [
        ((60_000, 100), 60_000, {"rank": 90}),
        ((60_000, 100), 90, {"tol": 1e-8}),
        ((100, 40_000), 40_000, {"rank": 20, "method": "qrcp"}),
    ],
)
def test_a_job_that_is_let_through_keeps_to_its_workspace(shape, count, options):
    A = scattered(*shape, count)
    tracemalloc.start()
    try:
        assert qb(A, memory="120M", **options).converged
        assert tracemalloc.get_traced_memory()[1] < 50 * MB
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize(("function", "tol"), [(svd, 0.1), (cur, 0.3)])
def test_a_job_that_fits_a_small_budget_is_not_refused(function, tol):
    A = np.random.default_rng(0).standard_normal((700, 700))
    assert function(A, tol, memory="110M").error <= tol


@pytest.mark.slow
def test_a_lanczos_basis_is_refused_once_its_eigenproblem_would_not_fit():
    with pytest.raises(LowrankError, match=r"A basis of \d+ columns needs .* raise `tol`"):
        qb(scattered(1000, 1000, 10_000), tol=0.01, method="krylov", memory="1M")


def test_the_amount_that_a_refusal_names_is_enough():
    A = scattered(30, 200_000)
    with pytest.raises(LowrankError, match=r"needs 1?\d?\d(\.\d+)? MB more") as refused:
        qb(A, rank=30, method="exact", memory="150M")
    lacking = float(str(refused.value).partition("needs ")[2].split()[0])
    assert qb(A, rank=30, method="exact", memory=int((150.1 + lacking) * MB)).rank == 30


def test_a_complex_sparse_matrix_is_budgeted_at_its_own_size():
    real = scattered(500, 500, 100_000)
    # Eight bytes more for each entry, in the matrix and in the copy that products may make.
    assert workspace(real) - workspace(1j * real) == 2 * 8 * real.nnz


def test_a_converted_matrix_counts_beside_its_original():
    A = np.ones((1000, 500))
    assert workspace(A) - workspace(A.astype(np.int16)) == 2 * A.size


@pytest.mark.parametrize("storage", [np.asarray, Rows])
def test_a_heavy_library_counts_once_it_is_loaded(monkeypatch, storage):
    monkeypatch.setattr(memory, "_LIBRARY_MEGABYTES", {"heavy": 40})
    before = workspace(storage(np.eye(3)))
    monkeypatch.setitem(sys.modules, "heavy", sys)
    assert before - workspace(storage(np.eye(3))) == 40 * MB


def test_a_small_pca_is_exact_only_where_that_fits():
    methods = [exact_if_small(Options(memory=size * MB), (900, 900)).method for size in (1000, 110)]
    assert methods == ["exact", "auto"]


def test_a_chunk_of_a_mapped_array_counts_its_whole_rows_and_shrinks_with_the_workspace():
    narrow = scratch.on_disk((5000, 1024), float)[:, :8]
    assert next(chunks.row_chunks(narrow)) == slice(0, 1024)
    with chunks.chunks_within(20 * MB):
        assert next(chunks.row_chunks(narrow)) == next(chunks.chunk_slices(5000, 1024)) == slice(0, 128)


@pytest.mark.parametrize(
    ("membership", "files", "left"),
    [
        ("0::/job", {"memory.max": 900, "memory.current": 300}, [600]),
        ("0::/job", {"memory.max": "max", "memory.high": 700, "memory.current": 300}, [400]),
        ("0::/job", {"memory.max": "max", "memory.high": "max", "memory.current": 300}, []),
        (
            "0::/job",
            {
                "memory.max": 900,
                "memory.current": 800,
                "memory.stat": "anon 200\nfile 600\nshmem 100\ninactive_file 400\nactive_file 100",
            },
            [600],
        ),
        (
            "5:cpu:/other\n4:blkio,memory:/job",
            {
                "memory.limit_in_bytes": 900,
                "memory.usage_in_bytes": 800,
                "memory.stat": "inactive_file 1\ntotal_inactive_file 400\ntotal_active_file 100",
            },
            [600],
        ),
        ("4:memory:/job", {"memory.limit_in_bytes": 9223372036854771712}, []),
    ],
)
def test_a_container_leaves_its_limit_less_what_it_cannot_give_up(tmp_path, membership, files, left):
    (group := tmp_path / ("job" if membership.startswith("0") else "memory/job")).mkdir(parents=True)
    for name, content in files.items():
        (group / name).write_text(f"{content}\n")
    (tmp_path / "cgroup").write_text(membership + "\n")
    assert list(machine._container_limits(tmp_path / "cgroup", tmp_path)) == left


@pytest.mark.parametrize("budget", [None, 8000 * MB])
def test_no_budget_exceeds_what_the_container_leaves(monkeypatch, budget):
    monkeypatch.setattr(machine, "_container_limits", lambda: [300 * MB])
    assert 100 * MB < memory.working_memory(budget) < 300 * MB


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_a_job_is_foreseen_to_exceed_ulimit(tmp_path):
    sparse.save_npz(tmp_path / "A.npz", scattered(330, 500_000))
    script = 'ulimit -v 1000000; exec "$@"'
    command = ["sh", "-c", script, "sh", *LOWRANK, "factor", tmp_path / "A.npz", "--rank", "100"]
    done = subprocess.run([*command, "--threads", "1"], capture_output=True, text=True)
    assert done.returncode == 1
    assert "B takes 400 MB" in done.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it concerns glibc")
def test_threads_take_no_heaps_of_their_own_under_ulimit():
    script = """
import sys, threading
from lowrank_cli.__main__ import main

def size():
    return int(open("/proc/self/statm").read().split()[0]) * 4096

def start_threads():
    before, barrier = size(), threading.Barrier(5)
    for _ in range(4):
        threading.Thread(target=lambda: (bytearray(9999), barrier.wait(), barrier.wait())).start()
    barrier.wait()
    print(size() - before)
    barrier.wait()

threading.stack_size(1 << 20)
sys.argv = ["lowrank", "--version"]
try:
    main()
except SystemExit:
    start_threads()
"""
    command = ["sh", "-c", 'ulimit -v 2000000; exec "$@"', "sh", sys.executable, "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert int(done.stdout.split()[-1]) < 30 * MB


def test_a_scratch_file_that_cannot_be_mapped_blames_ulimit_and_not_the_disk(monkeypatch):
    def unmappable(*arguments, **keywords):
        raise OSError(errno.ENOMEM, os.strerror(errno.ENOMEM))

    monkeypatch.setattr(scratch.mmap, "mmap", unmappable)
    with pytest.raises(OutputError, match="ulimit -v"):
        scratch.on_disk((10, 10), float)


def test_columns_do_without_room_to_grow_where_there_is_none(monkeypatch):
    def cramped(shape, dtype):
        if shape[1] > 4:
            raise OutputError("no room")
        return scratch.on_disk(shape, dtype)

    monkeypatch.setattr(basis, "on_disk", cramped)
    columns = basis.Columns(np.empty((9, 0)), most=9, max_bytes=0)
    columns.append(np.eye(9, 4))
    np.testing.assert_array_equal(columns.filled, np.eye(9, 4))
