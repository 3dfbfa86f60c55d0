"""Zarr stores, as folders."""

from pathlib import Path
from typing import Any

from lowrank_cli.errors import import_extra
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.dataset import Dataset
from lowrank_cli.formats.io.archives import ZARR_MARKS
from lowrank_cli.formats.io.source import require_in_place
from lowrank_cli.formats.origin import Origin
from lowrank_cli.formats.trees.read import read_tree


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ZARR_MARKS)


def read_zarr(folder: Path, context: ReadContext) -> Dataset:
    return Dataset(read_tree(_open, folder.resolve(), context), "Zarr")


def _open(folder: Path, origin: Origin) -> Any:
    zarr = import_extra("zarr", "zarr", f"{origin.name}: reading this format")
    return zarr.open(require_in_place(folder), mode="r")
