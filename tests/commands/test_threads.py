"""--threads binds the readers, and libraries that are loaded only after it has been given."""

import json
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from scipy import io, sparse

from lowrank_cli.formats.text import plain
from lowrank_cli.runtime.threads import limit_threads, read_ahead

# Prints what the libraries say of themselves while the command is writing its result.
SPY = """
import json, sys
from threadpoolctl import threadpool_info
from lowrank_cli.__main__ import run
from lowrank_cli.report.reporter import Reporter

working = Reporter.working
def spy(self, what, *rest):
    if what.startswith("writing"):
        print(json.dumps(eval(sys.argv[1], sys.modules | globals())))
    return working(self, what, *rest)
Reporter.working = spy
sys.exit(run(sys.argv[2:]))
"""
BLAS = "[pool['num_threads'] for pool in threadpool_info() if pool['user_api'] == 'blas']"
A = np.random.default_rng(0).standard_normal((60, 40))


def python(script, *arguments, threads):
    variables = os.environ | {"OPENBLAS_NUM_THREADS": str(threads), "OMP_NUM_THREADS": str(threads)}
    done = subprocess.run(
        [sys.executable, "-c", script, *map(str, arguments)], env=variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def save_parquet(path):
    table = pytest.importorskip("pyarrow").table({f"c{j}": column for j, column in enumerate(A.T)})
    pytest.importorskip("pyarrow.parquet").write_table(table, path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "save", "question"),
    [
        ("A.parquet", save_parquet, "[pyarrow.cpu_count(), pyarrow.io_thread_count()]"),
        (
            "A.zarr",
            lambda path: pytest.importorskip("zarr").save_array(path, A),
            "[zarr.config.get('threading.max_workers')]",
        ),
        (
            "A.tif",
            lambda path: pytest.importorskip("tifffile").imwrite(path, A),
            "[tifffile.TIFF.MAXWORKERS]",
        ),
    ],
)
def test_a_readers_own_threads_are_bound(tmp_path, name, save, question):
    save(tmp_path / name)
    (counts,) = python(SPY, question, "factor", tmp_path / name, "--threads", 3, "-q", threads=1)
    assert set(counts) == {3}


@pytest.mark.slow
def test_scipys_blas_is_bound_though_it_is_loaded_in_mid_run_and_is_set_free_afterwards():
    script = f"""
import json, os, numpy
from threadpoolctl import threadpool_info
from lowrank_cli.runtime.threads import limit_threads
before, usual = dict(os.environ), {BLAS}
with limit_threads(1):
    import scipy.linalg
    print({BLAS})
print(json.dumps([set({BLAS}) == set(usual), dict(os.environ) == before]))
"""
    during, restored = python(script, threads=2)
    assert set(during) <= {1}
    assert restored == [True, True]


@pytest.mark.parametrize(("threads", "each", "here"), [(1, 1, True), (4, 2, False)])
def test_matrix_market_is_parsed_within_the_limit(lowrank, monkeypatch, threads, each, here):
    io.mmwrite("A.mtx", sparse.coo_array(A))
    monkeypatch.setattr(io._fast_matrix_market, "PARALLELISM", 0)
    seen, mmread = set(), io.mmread

    def spy(*arguments, **keywords):
        seen.add((io._fast_matrix_market.PARALLELISM, threading.get_ident() == caller))
        return mmread(*arguments, **keywords)

    caller = threading.get_ident()
    monkeypatch.setattr(plain.scipy_io(), "mmread", spy)
    lowrank("factor", "A.mtx", "--threads", threads)
    assert seen == {(each, here)}


@pytest.mark.parametrize(("threads", "here"), [(1, True), (2, False)])
def test_one_thread_does_its_own_reading(threads, here):
    with limit_threads(threads):
        readers = list(read_ahead(threading.get_ident() for _ in range(3)))
    assert [reader == threading.get_ident() for reader in readers] == [here] * 3
