import gc
import json
import os
import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from lowrank_cli.__main__ import run

# The matrices here are small and the tests run side by side, where BLAS threads only get in the way.
# Tests of threading ask for threads themselves.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

# Containers often forbid bytecode. Each of the many processes that the tests start would then parse the
# whole package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What the imports and the list of tests hold is no garbage, so the collector need never search it."""
    gc.disable()
    # Before any test loads netCDF4, whose filters h5py would find but cannot use or safely replace.
    import_module("hdf5plugin")
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session")
def real_data():
    """The folder of real matrices and photographs, which are not part of the project."""
    folder = os.environ.get("LOWRANK_TEST_DATA")
    if not folder:
        pytest.skip("LOWRANK_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture
def lowrank(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments, status=0):
        ended = run([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert ended == status, err
        records = [json.loads(line) for line in out.splitlines()] if "--json" in arguments else []
        return SimpleNamespace(out=out, err=err, records=records, record=records[0] if records else None)

    return call
