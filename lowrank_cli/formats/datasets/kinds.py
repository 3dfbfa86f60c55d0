"""The kinds of data set. Each is a module of this folder with a function `write(path, data_set, watcher)`."""

from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.runtime.watcher import Watcher


class Kind(NamedTuple):
    suffixes: tuple[str, ...]  # which are names for one format
    is_tree: bool = False  # it has groups, and the conventions apply to it


KINDS = {
    "netcdf": Kind((".nc", ".nc4", ".cdf"), is_tree=True),
    "hdf5": Kind((".h5", ".hdf5", ".hdf", ".he5", ".h5ad", ".loom"), is_tree=True),
    "zarr": Kind((".zarr",), is_tree=True),
    "npz": Kind((".npz",)),
    "mat": Kind((".mat",)),
    "safetensors": Kind((".safetensors",)),
    "tiff": Kind((".tif", ".tiff")),
}


def kind_for(path: Path, data_set: DataSet, has_main: bool) -> str | None:
    """The kind of data set that a file of this name is written as, or None if it is to hold one array.

    Where there is a main array, a format that holds one gets that alone, unless it is the data set's own.
    """
    suffix = path.suffix.lower()
    kind = next((name for name, each in KINDS.items() if suffix in each.suffixes), None)
    if data_set.kind and suffix == data_set.format.suffix:
        return data_set.kind
    if suffix in (".h5ad", ".loom"):  # these promise a layout that only their own data sets have
        return None
    if kind == data_set.kind and data_set.format.suffix != ".mat":
        return kind
    if kind in ("zarr", "safetensors") or (data_set.kind and not has_main and kind != "tiff"):
        return kind
    return None


def write_data_set(path: Path, data_set: DataSet, kind: str, watcher: Watcher) -> int:
    """The file or folder takes its name only once it is complete. Returns its bytes."""
    size: int = import_module(f"{__package__}.{kind}").write(path, data_set, watcher)
    return size
