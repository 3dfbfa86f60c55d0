"""A real Dask scheduler and its workers, as processes on the loopback address."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from lowrank_cli.errors import LowrankError, import_extra

_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
_START_SECONDS = 60


@dataclass(frozen=True)
class LocalCluster:
    address: str
    scheduler: subprocess.Popen[bytes]
    workers: list[subprocess.Popen[bytes]]


@contextmanager
def local_cluster(workers: int = 2, protocol: str = "tcp") -> Iterator[LocalCluster]:
    """Workers have one thread each and no supervisor, so one that is killed stays dead."""
    distributed = import_extra("distributed", "cluster", "A cluster")
    with tempfile.TemporaryDirectory() as folder, ExitStack() as running:

        def start(*arguments: str) -> subprocess.Popen[bytes]:
            command = [sys.executable, "-m", "dask", *arguments, "--protocol", protocol, *_LOOPBACK]
            variables = os.environ | {"OPENBLAS_NUM_THREADS": "1", "DASK_TEMPORARY_DIRECTORY": folder}
            process = running.enter_context(
                subprocess.Popen(command, env=variables, stderr=subprocess.DEVNULL)
            )
            running.callback(process.kill)
            return process

        notice = Path(folder, "scheduler.json")
        scheduler = start("scheduler", "--port", "0", "--scheduler-file", str(notice))
        address = _address_from(notice)
        processes = [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(workers)]
        if workers:
            with distributed.Client(address, set_as_default=False) as client:
                client.wait_for_workers(workers, timeout=_START_SECONDS)
        yield LocalCluster(address, scheduler, processes)


def _address_from(notice: Path) -> str:
    deadline = time.monotonic() + _START_SECONDS
    while time.monotonic() < deadline:
        try:
            return str(json.loads(notice.read_text())["address"])
        except (OSError, ValueError):
            time.sleep(0.05)
    raise LowrankError("The Dask scheduler did not start. Run `dask scheduler` to see why.")
