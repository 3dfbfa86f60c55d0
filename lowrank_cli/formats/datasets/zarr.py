"""All the groups and arrays of a Zarr store.

Each array's own metadata document is carried as text, so nothing in it needs to be understood to come back.
"""

import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.formats.choose import listing
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.conventions.node import Node, Unreadable
from lowrank_cli.formats.datasets.model import LONE, DataSet
from lowrank_cli.formats.datasets.zarr_writer import as_json, strays, write
from lowrank_cli.formats.io.rows import Box
from lowrank_cli.formats.metadata import Attributes, Axis, Metadata
from lowrank_cli.formats.trees.container import Container
from lowrank_cli.formats.trees.read import require_written
from lowrank_cli.formats.trees.zarr import DIMENSIONS, ZarrNode, zarr_container
from lowrank_cli.formats.variable import Format, LazyArray, Variable
from lowrank_cli.runtime.types import Array

__all__ = ["read", "write"]
_FORMAT = Format("Zarr", ".zarr")


class _Values(LazyArray):
    def __init__(self, node: Node, container: Container) -> None:
        self._node, self._container = node, container
        self.shape, self.chunks = node.shape, node.chunks
        self.dtype = np.dtype(object) if node.dtype.kind in "OT" else node.dtype

    def read(self, box: Box) -> Array:
        with self._container.reading():
            values = self._node.read(box)
        if not self.dtype.hasobject:
            return values
        texts = (
            each.decode(errors="surrogateescape") if isinstance(each, bytes) else str(each)
            for each in values.flat
        )
        return np.fromiter(texts, object, values.size).reshape(values.shape)


def read(folder: Path, context: ReadContext) -> DataSet:
    container = zarr_container(folder, context)
    variables, groups, extras = {}, {}, []
    layouts: dict[str, int] = {}  # arrays often share one
    with container.reading(), warnings.catch_warnings(action="ignore"):
        for node in _walk(container.node(), (), context):
            path, place = "/".join(node.path), folder.joinpath(*node.path)
            document = _document(place, node)
            attributes, storage = _attributes(node, document.pop("attributes", None) or {})
            if not node.is_array:
                groups[path] = attributes
                if document.get("consolidated_metadata") or (place / ".zmetadata").is_file():
                    storage["consolidated"] = True
                extras += [[path, storage]] if storage else []
                continue
            require_written(node, context)
            node.warn_of_holes(context)
            storage["layout"] = layouts.setdefault(json.dumps(document, separators=(",", ":")), len(layouts))
            metadata = Metadata(
                tuple(map(Axis, node.dimensions)), node.name or None, attributes, storage=storage
            )
            variables[path or LONE] = Variable(_Values(node, container), _FORMAT, metadata, context=context)
        if others := [str(each.relative_to(folder)) for each in strays(folder)]:
            context.warn(f"Left out, since Zarr does not know them: {listing(others)}.")
    version = 3 if (folder / "zarr.json").is_file() else 2
    whole = {"version": version, "lone": not groups, "layouts": list(layouts), "groups": extras}
    return DataSet("zarr", _FORMAT, variables, groups, whole)


def _walk(node: Node, above: tuple[Any, ...], context: ReadContext) -> Iterator[Node]:
    path = "/".join(node.path)
    if isinstance(node, Unreadable):
        context.warn(f"{path} is left out: it {node.cause}")
    elif node.identity in above:
        context.warn(f"{path} is left out: it is a link to a group that holds it.")
    else:
        yield node
        for key in () if node.is_array else sorted(node.keys()):
            assert isinstance(node, ZarrNode)
            yield from _walk(node.child(key), (*above, node.identity), context)


def _document(folder: Path, node: Node) -> dict[str, Any]:
    """With the attributes in it, as version 3 has them."""

    def parsed(name: str) -> dict[str, Any]:
        return json.loads((folder / name).read_bytes()) if (folder / name).is_file() else {}

    return parsed("zarr.json") or parsed(".zarray" if node.is_array else ".zgroup") | {
        "attributes": parsed(".zattrs")
    }


def _attributes(node: Node, stored: dict[str, Any]) -> tuple[Attributes, dict[str, Any]]:
    """Those that are text or numbers, and what else it takes to give all of them back."""
    plain = {name: value for name, value in node.attributes.items() if name}
    others = {
        name: value
        for name, value in stored.items()
        if name not in plain or json.dumps(as_json(plain[name]), default=str) != json.dumps(value)
    }
    storage: dict[str, Any] = {}
    if node.is_array and others.get(DIMENSIONS) == list(node.dimensions):
        storage["dimensions"] = True
        del others[DIMENSIONS]
    if "_FillValue" in plain and "_FillValue" not in stored:
        storage["implied_fill"] = True
    return plain, storage | ({"attributes": json.dumps(others, separators=(",", ":"))} if others else {})
