"""What a small job does not load, and the flags that reach it without Pydantic."""

import subprocess
import sys

import numpy as np
import pytest


@pytest.mark.slow
@pytest.mark.parametrize("name", ["A.npy", "A.csv"])
def test_a_small_job_loads_nothing_heavy(tmp_path, name):
    np.save(tmp_path / "A.npy", np.eye(60))
    np.savetxt(tmp_path / "A.csv", np.eye(60), delimiter=",")
    script = f"""
import sys
from lowrank_cli.__main__ import run
assert run("factor {name} --tol 50% --seed 1 --dtype float32 -o out.npz -q".split()) == 0
assert run("factor {name} --power 1 -q".split()) == 0
print(*sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    heavy = {
        "pydantic",
        "scipy",
        "llvmlite",
        "numba",
        "rich",
        "PIL",
        "numpy.ma",
        "lowrank_cli.commands.bench",
    }
    assert heavy.isdisjoint(done.stdout.split())


@pytest.mark.slow
def test_scipy_does_not_load_what_numpy_seldom_needs_and_that_still_works(tmp_path):
    (tmp_path / "A.mtx").write_text("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 3\n")
    script = """
import sys
from lowrank_cli.__main__ import run
assert run("factor A.mtx -q".split()) == 0
assert "scipy.sparse" in sys.modules and not {"numpy.f2py", "numpy.testing"} & set(sys.modules)
import numpy
from numpy import fft
numpy.testing.assert_allclose(fft.fft([1, 0]), numpy.ma.masked_invalid([1, 1]))
assert numpy.testing is sys.modules["numpy.testing"]
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
