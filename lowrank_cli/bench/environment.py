"""The machine and the libraries that a measurement was taken with."""

import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy  # noqa: F401  (loads the BLAS that is to be described)
from threadpoolctl import threadpool_info

from lowrank_cli import __version__
from lowrank_cli.runtime.threads import thread_count

_POOL_FACTS = ("internal_api", "version", "architecture")
_LIBRARIES = ("numpy", "scipy", "pillow", "scikit-learn", "fbpca", "dask")


def environment() -> dict[str, Any]:
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    libraries = {" ".join(str(pool.get(key, "")) for key in _POOL_FACTS).strip() for pool in pools}
    blas = " and ".join(sorted(libraries)) or "unknown"
    facts = {"cpu": _processor(), "cores": os.cpu_count(), "threads": thread_count(), "blas": blas}
    versions = {name: found.version for name in _LIBRARIES for found in metadata.distributions(name=name)}
    return facts | {"python": platform.python_version(), "lowrank": __version__} | versions


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())
