"""The machine and the libraries that a measurement was taken with."""

import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy  # noqa: F401  (loads the BLAS that is to be described)
from threadpoolctl import threadpool_info

from lowrank_cli import __version__
from lowrank_cli.engine.threads import thread_count

_LIBRARIES = ("numpy", "scipy", "pillow", "scikit-learn", "fbpca", "dask")


def environment() -> dict[str, Any]:
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    blas = (
        " ".join(str(pools[0].get(key, "")) for key in ("internal_api", "version", "architecture"))
        if pools
        else ""
    )
    facts = {
        "cpu": _processor(),
        "cores": os.cpu_count(),
        "threads": thread_count(),
        "blas": blas or "unknown",
    }
    versions = {name: found.version for name in _LIBRARIES for found in metadata.distributions(name=name)}
    return facts | {"python": platform.python_version(), "lowrank": __version__} | versions


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())
