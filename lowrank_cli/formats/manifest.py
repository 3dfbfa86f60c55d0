"""The meta.json of a result folder, which also records which files there are lowrank's."""

import json
import os
from pathlib import Path
from typing import Any

from lowrank_cli.engine.forms import SLOTS

NAME = "meta.json"
FOLDER_FORMATS = ("mtx", "npy", "csv")
LABEL_NAMES = ("row_labels", "column_labels")
RESERVED_NAMES = (
    NAME,
    *(f"{name}.{suffix}" for name in SLOTS for suffix in FOLDER_FORMATS),
    *(f"{name}.csv" for name in LABEL_NAMES),
)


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
    listed = [NAME, *meta["files"]] if meta else []
    return [name for name in RESERVED_NAMES if name in listed and os.path.lexists(folder / name)]
