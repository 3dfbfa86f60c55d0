"""What the samples' Makefile runs, and when. A script that logs its calls stands in for lowrank."""

import os
import shutil
import subprocess
from itertools import pairwise
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
SAMPLES = Path(__file__).parent.parent / "samples"
_LOGGER = """
echo "start $1" >> log; sleep 0.05; echo "end $1" >> log
"""


@pytest.fixture
def make(tmp_path):
    for sample in SAMPLES.glob("*.*"):
        (tmp_path / sample.name).touch()
    (tmp_path / "logger").write_text(_LOGGER)

    def log_of(*arguments):
        command = ["make", "-f", SAMPLES / "Makefile", "-j8", "LOWRANK=sh logger", *arguments]
        subprocess.run(command, cwd=tmp_path, check=True, env=os.environ | {"MAKEFLAGS": ""})
        return (tmp_path / "log").read_text().splitlines()

    return log_of


@pytest.mark.slow
def test_plain_make_runs_no_benchmark_and_runs_its_jobs_side_by_side(make):
    log = make()
    assert "start bench" not in log
    assert any(first.startswith("start") and second.startswith("start") for first, second in pairwise(log))
    assert log.index("end pca") < log.index("start project")


@pytest.mark.slow
def test_benchmarks_run_one_at_a_time(make):
    assert make("bench", "SUITES=a b c") == ["start bench", "end bench"] * 3
