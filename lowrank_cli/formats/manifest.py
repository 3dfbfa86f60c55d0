"""Which files of a folder are lowrank's: those that its meta.json lists, or the model of a PCA."""

import json
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.engine.forms import SLOTS
from lowrank_cli.errors import OutputError
from lowrank_cli.formats.metadata import LABEL_NAMES

NAME = "meta.json"
FOLDER_FORMATS = ("mtx", "npy", "csv")
PCA_MODEL, PCA_TABLES = "model.npz", ("scores.csv", "loadings.csv", "variance.csv")
PCA_NAMES = (PCA_MODEL, *PCA_TABLES)
VERSION_1_ARRAYS = ("Q", "B", "columns", "U", "s", "Vt", "mean")


def _file_names(arrays: Iterable[str]) -> tuple[str, ...]:
    files = (f"{name}.{suffix}" for name in arrays for suffix in FOLDER_FORMATS)
    return NAME, *files, *(f"{name}.csv" for name in LABEL_NAMES)


POSSIBLE_NAMES = _file_names(SLOTS)
# No one else's file may have one of these names. It may have another, unless a result is to take that.
RESERVED_NAMES = _file_names(VERSION_1_ARRAYS)


def read(folder: Path) -> dict[str, Any] | None:
    """The folder's manifest, or None if it has none that lowrank wrote."""
    try:
        meta = json.loads((folder / NAME).read_bytes())
    except (OSError, ValueError):
        return None
    ours = isinstance(meta, dict) and "format_version" in meta and isinstance(meta.get("files"), dict)
    return meta if ours else None


def owned_names(folder: Path) -> list[str]:
    """The files in `folder` that lowrank wrote, the manifest first."""
    meta = read(folder)
    listed = [NAME, *meta["files"]] if meta else PCA_NAMES if holds_pca(folder) else ()
    return [name for name in POSSIBLE_NAMES + PCA_NAMES if name in listed and os.path.lexists(folder / name)]


def holds_pca(folder: Path) -> bool:
    try:
        with zipfile.ZipFile(folder / PCA_MODEL) as model, model.open("meta.npy") as meta:
            return {"format_version", "tables"} <= set(json.loads(str(np.lib.format.read_array(meta))))
    except Exception:  # whatever is wrong with the file, it is not ours to replace
        return False


def check_foreign(folder: Path, names: Iterable[str]) -> None:
    owned = owned_names(folder)
    for name in names:
        if name not in owned and os.path.lexists(folder / name):
            raise OutputError(
                f"{folder} holds {name}, which lowrank did not write and will not replace. "
                "Move it away, or choose another folder with -o."
            )
