"""Zarr stores of version 2 and 3, as folders."""

import base64
import json
import os
import struct
from collections.abc import Hashable, Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.errors import import_extra
from lowrank_cli.formats.budget import Budget
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.conventions.node import Node, Unreadable, plain_attributes
from lowrank_cli.formats.io.archives import ZARR_MARKS
from lowrank_cli.formats.metadata import Attributes
from lowrank_cli.formats.origin import Origin
from lowrank_cli.formats.trees.container import Container
from lowrank_cli.formats.trees.read import read_tree
from lowrank_cli.formats.variable import Format, Variable
from lowrank_cli.runtime.types import Array

DIMENSIONS = "_ARRAY_DIMENSIONS"  # where xarray names the axes in version 2


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ZARR_MARKS)


def is_array(folder: Path) -> bool:
    header = folder / "zarr.json"
    return (folder / ".zarray").is_file() or (header.is_file() and "shape" in json.loads(header.read_bytes()))


def read_zarr(folder: Path, context: ReadContext) -> Variable:
    return read_tree(zarr_container(folder, context), context)


def zarr_container(folder: Path, context: ReadContext) -> Container:
    limit_concurrency(context.budget)
    return Container(_open, folder.resolve(), context)


def limit_concurrency(budget: Budget) -> None:
    if budget.is_tight:  # Zarr would hold ten chunks at once, each twice. It reads this on import.
        os.environ.setdefault("ZARR_ASYNC__CONCURRENCY", "2")


def _open(folder: Path, origin: Origin) -> AbstractContextManager[Node]:
    zarr = import_extra("zarr", "zarr", f"{origin.name}: reading this format")
    if is_array(folder):
        return nullcontext(ZarrNode(zarr.open_array(folder, mode="r"), (), folder))
    # The consolidated list may be stale, and one array of an unknown type in it would stop all.
    return nullcontext(ZarrNode(zarr.open_group(folder, mode="r", use_consolidated=False), (), folder))


class ZarrNode(Node):
    format = Format("Zarr")

    def __init__(self, item: Any, path: tuple[str, ...], folder: Path) -> None:
        super().__init__(path)
        self._item, self._folder = item, folder
        self.is_array = hasattr(item, "shape")
        if self.is_array:
            self.dtype = np.dtype(item.dtype)

    @property
    def identity(self) -> Hashable:
        return self._folder.resolve()

    @cached_property
    def attributes(self) -> Attributes:
        stored = dict(self._item.attrs)
        if self._fill_is_gap:
            stored.setdefault("_FillValue", self._item.fill_value)
        elif self.dtype.kind in "fc" and "_FillValue" in stored:
            with suppress(TypeError, ValueError, struct.error):  # a plain number needs no decoding
                stored["_FillValue"] = self.dtype.type(_decoded(stored["_FillValue"]))
        return plain_attributes(stored, (DIMENSIONS,))

    def keys(self) -> Iterable[str]:
        return [folder.name for folder in self._folder.iterdir() if is_zarr(folder)]

    def child(self, key: str) -> Node:
        try:
            return ZarrNode(self._item[key], (*self.path, key), self._folder / key)
        except Exception as error:  # zarr does not list what it raises for a type or a codec that it lacks
            cause = f"cannot be opened by the installed zarr ({error}). Update zarr, or save the array again."
            return Unreadable((*self.path, key), cause)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._item.shape) if self.is_array else ()

    @property
    def chunks(self) -> tuple[int, ...]:
        return tuple(self._item.chunks)

    @property
    def dimensions(self) -> tuple[str | None, ...]:
        names = getattr(self._item.metadata, "dimension_names", None) or self._item.attrs.get(DIMENSIONS)
        return tuple(names) if names and len(names) == len(self.shape) else super().dimensions

    @property
    def stored_bytes(self) -> int:
        return int(self._item.nbytes_stored())

    def warn_of_holes(self, context: ReadContext) -> None:
        if self._fill_is_gap and self._item.fill_value == 0 and self.dtype.kind != "b":
            context.warn(
                "Zeros were taken as missing, as xarray takes them, since the array's fill_value is 0. "
                "If they are values, set fill_value to null in its .zarray."
            )

    def read(self, box: tuple[slice, ...] = ()) -> Array:
        if "pickle" in str(self._item.metadata.to_dict() | {"attributes": None}):
            raise ValueError("it holds a Python pickle, which is never opened")
        return np.asarray(self._item[box or ...])

    @property
    def _fill_is_gap(self) -> bool:
        """xarray keeps _FillValue as the fill_value of version 2. Elsewhere that is only the usual value."""
        if not self.is_array or self._item.metadata.zarr_format != 2:
            return False
        return DIMENSIONS in self._item.attrs and self._item.fill_value is not None


def _decoded(fill: Any) -> Any:
    """In version 3, xarray writes each part of a _FillValue as the Base64 of a double."""
    if isinstance(fill, list):
        return complex(*map(_decoded, fill))
    return struct.unpack("<d", base64.b64decode(fill, validate=True))[0]
