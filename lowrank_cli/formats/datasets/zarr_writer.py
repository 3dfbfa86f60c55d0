"""A data set as a Zarr store."""

import base64
import json
import os
import struct
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from lowrank_cli.errors import OutputError, import_extra
from lowrank_cli.formats.budget import Budget
from lowrank_cli.formats.datasets import packed, zarr_layout
from lowrank_cli.formats.datasets.chunks import whole_chunks
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.io.archives import ZARR_MARKS
from lowrank_cli.formats.io.atomic import check_room, link_target, translate_write_errors
from lowrank_cli.formats.io.temporary import REPLACED, temporary_folder
from lowrank_cli.formats.metadata import Attributes
from lowrank_cli.formats.trees.zarr import DIMENSIONS, is_array, is_zarr, limit_concurrency
from lowrank_cli.formats.variable import Variable
from lowrank_cli.runtime.interruption import uninterrupted
from lowrank_cli.runtime.watcher import Watcher

_DOCUMENTS = (*ZARR_MARKS, ".zattrs", ".zmetadata")
_LEAST_SHARE = 1000  # seldom does a store shrink its values more


def write(path: Path, data_set: DataSet, watcher: Watcher) -> int:
    limit_concurrency(data_set.context.budget)
    zarr = import_extra("zarr", "zarr", f"Writing {path}")
    whole = data_set.storage if data_set.kind == "zarr" else {}
    version, extras = whole.get("version", 3), dict(whole.get("groups", ()))
    lone = whole.get(
        "lone", not data_set.kind and len(data_set.variables) == 1 and not any(data_set.groups.values())
    )
    parents = (name.split("/")[:-1] for name in (*data_set.groups, *data_set.variables))
    implied = ("/".join(parts[:depth]) for parts in parents for depth in range(len(parts) + 1))
    groups = [] if lone else sorted({"", *implied, *data_set.groups})
    check_room(path, packed.dense_bytes(data_set) // _LEAST_SHARE)
    # Zarr warns of all that its specification does not have yet, such as consolidated metadata.
    with _atomic_store(path) as root, warnings.catch_warnings(action="ignore"):
        for name in groups:
            attributes = _json_attributes(data_set.groups.get(name, {}), extras.get(name, {}))
            document = {"zarr_format": version} | ({"node_type": "group"} if version == 3 else {})
            _describe(_new_folder(root, name), ".zgroup", document, attributes)
        for name, variable, blocks in packed.watched_contents(data_set, watcher):
            folder = _new_folder(root, "" if lone else name)
            if "layouts" in whole and "layout" in variable.metadata.storage:
                document = json.loads(whole["layouts"][variable.metadata.storage["layout"]])
                if removed := zarr_layout.make_lossless(document, variable.dtype):
                    watcher.warn(
                        f"{name} is written without {', '.join(removed)}, which could add to its error."
                    )
                array = _restored_array(zarr, folder, document, variable)
            else:
                array = _plain_array(zarr, folder, variable)
            _fill(array, variable, blocks, data_set.context.budget)
        for name in reversed(groups):
            if extras.get(name, {}).get("consolidated", not whole and not name):
                zarr.consolidate_metadata(root / name, zarr_format=version)
        return sum(file.stat().st_size for file in _files(root))


def as_json(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _json_attributes(attributes: Attributes, storage: dict[str, Any]) -> dict[str, Any]:
    others: dict[str, Any] = json.loads(storage.get("attributes", "{}"))
    return {name: as_json(value) for name, value in attributes.items()} | others


def _new_folder(root: Path, name: str) -> Path:
    parts = name.split("/") if name else []
    if any(part in ("", "..", *_DOCUMENTS) or PurePath(part).name != part or "\0" in part for part in parts):
        raise OutputError(f"Zarr cannot hold anything called {name!r}. Write another format.")
    (folder := root.joinpath(*parts)).mkdir()
    return folder


def _describe(folder: Path, name: str, document: dict[str, Any], attributes: dict[str, Any]) -> None:
    """`name` is the document's in version 2."""
    files = {name: document, ".zattrs": attributes}
    if document["zarr_format"] == 3:
        files = {"zarr.json": document | {"attributes": attributes}}
    for file, content in files.items():
        (folder / file).write_text(json.dumps(content, indent=2, default=str))


def _restored_array(zarr: Any, folder: Path, document: dict[str, Any], variable: Variable) -> Any:
    metadata = variable.metadata
    attributes = _json_attributes(metadata.attributes, metadata.storage)
    if metadata.storage.get("implied_fill"):
        attributes.pop("_FillValue", None)
    if metadata.storage.get("dimensions"):
        attributes[DIMENSIONS] = [axis.name for axis in metadata.axes]
    zarr_layout.fit(document, variable)
    _describe(folder, ".zarray", document, attributes)
    # Without a fill value, other programs may read anything where a chunk is absent.
    with zarr.config.set({"array.write_empty_chunks": document.get("fill_value") is None}):
        return zarr.open_array(folder, mode="r+", zarr_format=document["zarr_format"])


def _plain_array(zarr: Any, folder: Path, variable: Variable) -> Any:
    attributes = _json_attributes(variable.metadata.attributes, {})
    if variable.dtype.kind == "f" and isinstance(attributes.get("_FillValue"), int | float):  # for xarray
        attributes["_FillValue"] = base64.b64encode(struct.pack("<d", attributes["_FillValue"])).decode()
    return zarr.create_array(
        folder,
        shape=variable.shape,
        dtype=str if variable.dtype.hasobject else variable.dtype,
        attributes=json.loads(json.dumps(attributes, default=str)),
        dimension_names=[axis.name for axis in variable.metadata.axes] or None,
    )


def _fill(array: Any, variable: Variable, blocks: Iterable[Any], budget: Budget) -> None:
    blocks = packed.plain_array(variable, blocks).blocks if variable.sparse else blocks
    holds_bytes = np.dtype(array.dtype).kind == "O"
    for box, values in whole_chunks(blocks, variable.shape, array.shards or array.chunks, budget):
        if holds_bytes:
            values.flat[:] = np.array([each.encode(errors="surrogateescape") for each in values.flat], object)
        array[box or ...] = values


def strays(folder: Path) -> Iterator[Path]:
    """What lies in the groups of a store without belonging to it."""
    for entry in () if is_array(folder) else sorted(folder.iterdir()):
        if entry.is_dir() and is_zarr(entry):
            yield from () if entry.is_symlink() else strays(entry)
        elif entry.name not in (*_DOCUMENTS, ".DS_Store"):
            yield entry


def _files(root: Path) -> Iterator[Path]:
    return (Path(folder, name) for folder, _, names in os.walk(root) for name in names)


@contextmanager
def _atomic_store(path: Path) -> Iterator[Path]:
    """The name for a folder that takes the place of `path` only if the block ends well."""
    with translate_write_errors(path), temporary_folder((target := link_target(path)).parent) as stage:
        _require_replaceable(path)
        yield (new := stage / "new")
        _require_replaceable(path)
        for name in _files(new) if target.exists() else ():  # else a power cut could take both stores
            with name.open("r+b") as file:
                os.fsync(file.fileno())
        with uninterrupted():
            if replaces := target.exists():
                target.rename(stage / REPLACED)
            try:
                new.rename(target)
            except BaseException:
                if replaces:
                    (stage / REPLACED).rename(target)
                raise


def _require_replaceable(path: Path) -> None:
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    try:
        cause = next((f"it also holds {each}" for each in strays(path)), "") if is_zarr(path) else None
    except (ValueError, TypeError):  # its zarr.json is something else
        cause = None
    if cause != "":
        cause = cause or "it exists and is not a Zarr store"
        raise OutputError(f"Cannot write {path}: {cause}. Move that away, or choose another place with -o.")
