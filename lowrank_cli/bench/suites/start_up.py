"""Tiny jobs as whole processes, against one that only imports NumPy."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from scipy import io

from lowrank_cli.bench.matrices import random_sparse
from lowrank_cli.bench.measure import LOWRANK, BenchPlan, Row, race

TOL = 0.5


def run(plan: BenchPlan) -> Iterator[Row]:
    A = random_sparse(40, density=0.2)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "A.npy"), A.toarray())
        np.savetxt(Path(folder, "A.csv"), A.toarray(), delimiter=",")
        io.mmwrite(Path(folder, "A.mtx"), A)
        commands = {"import numpy": [sys.executable, "-c", "import numpy; print({})"]}
        for name in ("A.npy", "A.csv", "A.mtx"):
            commands[f"lowrank factor {name}"] = [*LOWRANK, "factor", name, "--tol", str(TOL), "--json"]
        runs = {name: partial(_output, command, folder) for name, command in commands.items()}
        timings = race(runs, 0 if plan.quick else 15)
    for name, timing in timings.items():
        figures = json.loads(timing.value)
        row: Row = {
            "case": "40×40",
            "method": name,
            "rank": figures.get("rank"),
            "error": figures.get("error"),
        }
        row |= {"tol": TOL, "seconds": timing.seconds, "spread": timing.spread}
        yield row | {"time_ratio": timing.seconds / timings["import numpy"].seconds}


def _output(command: Sequence[str], folder: str) -> bytes:
    return subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout
