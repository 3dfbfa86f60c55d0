"""What a small job does not load, and the flags that reach it without Pydantic."""

import subprocess
import sys

import numpy as np
import pytest


@pytest.mark.parametrize("name", ["A.npy", "A.csv"])
def test_a_small_job_loads_nothing_heavy(tmp_path, name):
    np.save(tmp_path / "A.npy", np.eye(5))
    np.savetxt(tmp_path / "A.csv", np.eye(5), delimiter=",")
    script = f"""
import sys
from lowrank_cli.__main__ import run
assert run("factor {name} --tol 50% --seed 1 --dtype float32 -o out.npz -q".split()) == 0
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
