"""Failures that a user can mend. Each message gives the place, the cause and the remedy."""

import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

# The packages of each extra that a message may ask for. A test holds them to pyproject.toml.
EXTRAS = {
    "hdf5": "h5py hdf5plugin",
    "netcdf": "h5py hdf5plugin netCDF4",
    "arrow": "pyarrow",
    "excel": "python-calamine",
    "safetensors": "safetensors ml-dtypes",
    "tiff": "tifffile imagecodecs",
    "zarr": "zarr",
    "cluster": "dask[array,distributed]",
    "plot": "matplotlib",
    "ssimulacra2": "ssimulacra2",
    "xarray": "xarray",
    "rasterio": "rasterio",
}


class LowrankError(Exception):
    exit_status = 1


class InputError(LowrankError, ValueError):
    """The input is missing, damaged, ambiguous or too large."""


class FileError(InputError):
    """An InputError whose message names its file."""


class MissingEntry(InputError):
    """The engine has met a NaN."""


class OutputError(LowrankError):
    """The output cannot be written, or must not be."""


class UsageError(LowrankError, ValueError):
    """The options are out of range or contradict each other."""

    exit_status = 2


class ToleranceNotMet(LowrankError):
    """The target was missed. `result` is the best approximation found."""

    exit_status = 3

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise LowrankError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed. {how_to_install(extra)}"
        ) from error


def how_to_install(extra: str) -> str:
    """Names the packages, which needs no source folder, and this Python, whose pip may not be on the path."""
    home = Path(sys.prefix)
    if (home / "pipx_metadata.json").exists():
        command = ["pipx", "inject", home.name]
    elif find_spec("pip"):
        command = [sys.executable, "-m", "pip", "install"]
    elif (home / "uv-receipt.toml").exists() or shutil.which("uv"):
        command = ["uv", "pip", "install", "--python", sys.executable]
    else:
        command = ["pip", "--python", sys.executable, "install"]
    # Double quotes serve in the shells of Windows too.
    words = [f'"{word}"' if " " in word or "[" in word else word for word in command + EXTRAS[extra].split()]
    return f"Install the '{extra}' extra: {' '.join(words)}"


@contextmanager
def reworded(change: Callable[[str], str]) -> Iterator[None]:
    """Messages name the flags of `lowrank factor`. This puts them in the words of another caller."""
    try:
        yield
    except LowrankError as error:
        error.args = (change(str(error)), *error.args[1:])
        raise
