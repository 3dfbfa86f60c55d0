"""NetCDF's dimensions, for variables that may have been chosen or cut since they were read.

`storage["dimensions"]` has each one's absolute path and length, in order. "unlimited" and "unused" list some
of those paths. A variable names its axes, and lists their paths only where an inner group hides one.
"""

import posixpath
from collections.abc import Collection
from typing import Any, NamedTuple

from lowrank_cli.formats.datasets.model import DataSet


class Dimensions(NamedTuple):
    lengths: dict[str, int]
    unlimited: set[str]
    of: dict[str, list[str]]  # each variable


def describe_dimensions(dimensions: Dimensions) -> dict[str, Any]:
    used = {path for paths in dimensions.of.values() for path in paths}
    storage: dict[str, Any] = {"default_fill": True, "dimensions": dimensions.lengths}
    if dimensions.unlimited:
        storage["unlimited"] = sorted(dimensions.unlimited)
    if unused := [path for path in dimensions.lengths if path not in used]:
        storage |= {"unused": unused, "variables": len(dimensions.of)}
    return storage


def nearest(name: str, variable: str, known: Collection[str]) -> str:
    """The dimension that this name means to a variable, or else a new one beside it."""
    group = own = posixpath.dirname(f"/{variable}")
    while (path := posixpath.join(group, name)) not in known:
        if group == (group := posixpath.dirname(group)):
            return posixpath.join(own, name)
    return path


def dimensions_of(data_set: DataSet) -> Dimensions:
    """Axes without a name get one, and so do those that disagree with an earlier one on their length."""
    storage, variables = data_set.storage, data_set.variables
    known, unlimited = storage.get("dimensions", {}), set(storage.get("unlimited", ()))
    whole = storage.get("variables") == len(variables)
    lengths = {path: known[path] for path in storage.get("unused", ()) if whole}
    of: dict[str, list[str]] = {}
    for name in sorted(variables, key=lambda name: f"/{name}" not in known):  # coordinates first
        shape, metadata = variables[name].shape, variables[name].metadata
        names = (
            [axis.name for axis in metadata.axes] if len(metadata.axes) == len(shape) else [None] * len(shape)
        )
        listed = {posixpath.basename(path): path for path in metadata.storage.get("dimensions", ())}
        of[name] = []
        if "phony" in metadata.storage:  # it has none, and NetCDF's library makes some up
            continue
        for axis, (label, side) in enumerate(zip(names, shape, strict=True)):
            path = listed.get(label) or nearest(label or f"axis_{axis}", name, known or lengths)
            while path[1:] in data_set.groups or lengths.setdefault(path, side) != side:
                path += f"_{side}"
            if not side:  # no other kind can be empty
                unlimited.add(path)
            of[name].append(path)
    ordered = {path: lengths[path] for path in [*known, *lengths] if path in lengths}
    return Dimensions(ordered, unlimited & lengths.keys(), of)
