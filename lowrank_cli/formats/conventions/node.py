"""A group or an array, as it looks in every container."""

from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.metadata import Attributes
from lowrank_cli.formats.variable import Format
from lowrank_cli.runtime.types import Array


class Node:
    """An empty group. Each container overrides what it has."""

    format = Format("")
    is_netcdf = False  # so that NetCDF's default fill values mark gaps
    is_array = False
    dtype: np.dtype[Any] = np.dtype("V")  # as stored

    def __init__(self, path: tuple[str, ...]) -> None:
        self.path = path  # the keys that lead here from the root

    @property
    def name(self) -> str:
        return self.path[-1] if self.path else ""

    @property
    def identity(self) -> Hashable:
        """Equal for two links to one group."""
        return self.path

    @cached_property
    def attributes(self) -> Attributes:
        return {}

    def keys(self) -> Iterable[str]:
        return ()

    def child(self, key: str) -> "Node | None":
        """None for what is only the container's bookkeeping."""
        raise KeyError(key)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return ()

    @property
    def chunks(self) -> tuple[int, ...] | None:
        return None

    @property
    def dimensions(self) -> tuple[str | None, ...]:
        """The names of the axes."""
        return (None,) * len(self.shape)

    @property
    def is_axis(self) -> bool:
        """Whether it gives the positions along the axis whose name it has."""
        return self.dimensions == (self.name,)

    @property
    def stored_bytes(self) -> int | None:
        """What its values take on disk, where parts of them may be unwritten."""
        return None

    def warn_of_holes(self, context: ReadContext) -> None:
        """Called for the array that is chosen."""

    def read(self, box: tuple[slice, ...] = ()) -> Array:
        """A fresh array of the values as stored: those in a slice of each axis, or all."""
        raise NotImplementedError

    def text(self, attribute: str) -> str:
        value = self.attributes.get(attribute)
        return value if isinstance(value, str) else ""


class Unreadable(Node):
    """What cannot be opened. If it is `decisive`, no other array is taken unasked in its place."""

    def __init__(self, path: tuple[str, ...], cause: str, *, decisive: bool = False) -> None:
        super().__init__(path)
        self.cause, self.decisive = cause, decisive


def plain_attributes(stored: Mapping[str, Any], hidden: Iterable[str] = ()) -> Attributes:
    """Those that are text or numbers, in the one form that Metadata allows."""
    attributes: Attributes = {}
    for name in stored:
        if name in hidden or not isinstance(name, str):
            continue
        try:
            values = np.asarray(stored[name])
        except (OSError, TypeError, ValueError):  # of a type that NumPy does not have
            continue
        if values.dtype.kind in "biufc":
            values = values.astype(values.dtype.newbyteorder("="))
            attributes[name] = values.reshape(())[()] if values.size == 1 else values
        elif all(isinstance(each, str | bytes) for each in values.flat):
            words = texts(values)
            attributes[name] = words[0] if len(words) == 1 else words
    return attributes


def texts(values: Array) -> list[str]:
    return [
        each.decode(errors="replace") if isinstance(each, bytes) else _valid(str(each))
        for each in values.reshape(-1).tolist()
    ]


def _valid(text: str) -> str:
    """h5py keeps bytes that are not UTF-8 as surrogates, which no file can be given."""
    return text if text.isascii() else text.encode(errors="replace").decode()


def number_type(stored: np.dtype[Any]) -> np.dtype[Any]:
    """The type that `numbers` gives."""
    if stored.names == ("real", "imag"):
        return np.result_type(stored["real"], np.complex64)
    return stored.newbyteorder("=") if stored.kind in "iufc" else stored


def numbers(stored: Array) -> Array:
    """In this machine's byte order, and with pairs of parts made complex."""
    if stored.dtype.names != ("real", "imag"):
        return stored if stored.dtype.isnative else stored.astype(number_type(stored.dtype))
    values = np.empty(stored.shape, number_type(stored.dtype))
    values.real, values.imag = stored["real"], stored["imag"]
    return values
