"""A compressed file as a mapping of arrays, which are decoded only where they are indexed."""

import posixpath
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import islice
from math import prod
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from lowrank_cli.codec.array.decode import Decoder
from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.array.whole import in_memory
from lowrank_cli.formats.datasets.model import LONE
from lowrank_cli.formats.datasets.single import with_coordinates
from lowrank_cli.formats.datasets.slices import cuts_of, sliced
from lowrank_cli.formats.io.source import translate_errors
from lowrank_cli.formats.metadata import Attributes, Axis
from lowrank_cli.formats.origin import Origin
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.wording import dimensions


class LrkFile(Mapping[str, "LrkArray"]):
    """Threads may share it. A pickled copy opens the file anew where it arrives.

    With `labelled`, a lone array's coordinates and labels are variables too.
    """

    __eq__, __hash__ = object.__eq__, object.__hash__  # a mapping's would compare the arrays

    def __init__(self, source: Path | bytes | BinaryIO, labelled: bool = False) -> None:
        self.name = str(source) if isinstance(source, Path) else "The data"
        self._arguments = source.absolute() if isinstance(source, Path) else source, labelled
        with translate_errors(Origin(self.name)):
            reader = FileReader(source, self.name)
        self.data_set, self.close = Decoder(reader).data_set(), reader.close
        if not self.data_set.kind:
            count, named = len(self.data_set.variables), with_coordinates(self.data_set)
            own = dict(islice(named.variables.items(), None if labelled else count))
            self.data_set = replace(named, variables=own)
        self.attrs = dict(self.data_set.groups.get("", {}))

    @cached_property
    def members(self) -> dict[str, list[str]]:
        """The variables in each group, also in one that only the slash in a name implies."""
        members: dict[str, list[str]] = {path: [] for path in ("", *self.data_set.groups)}
        for path in self.data_set.variables:
            members.setdefault(posixpath.dirname(path).strip("/"), []).append(path)
        return members

    @cached_property
    def groups(self) -> dict[str, Attributes]:
        return {path: self.data_set.groups.get(path, {}) for path in self.members}

    @cached_property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """In a group, a name stands for one length. A name that is made up does so in the whole file."""
        dims, lengths = dict[str, tuple[str, ...]](), dict[tuple[str | None, str], int]()
        for path, variable in self.data_set.variables.items():
            names, axes = [], variable.metadata.axes or (Axis(),) * len(variable.shape)
            for place, (axis, side) in enumerate(zip(axes, variable.shape, strict=True)):
                scope, name = axis.name and posixpath.dirname(path), axis.name or f"axis_{place}"
                while lengths.setdefault((scope, name), side) != side:
                    name += f"_{side}"
                names.append(name)
            dims[path] = tuple(names)
        return dims

    def __getitem__(self, name: str) -> "LrkArray":
        if isinstance(name, str) and name not in self.data_set.variables:
            name = next(iter(self)) if name == LONE and not self.data_set.kind else name.removeprefix("/")
        return LrkArray(self, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.data_set.variables)

    def __len__(self) -> int:
        return len(self.data_set.variables)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return LrkFile, self._arguments

    def __repr__(self) -> str:
        return f"<{self.name}: {', '.join(self)}>"


class LrkArray:
    def __init__(self, file: LrkFile, name: str) -> None:
        self._file, self.name, self._variable = file, name, file.data_set.variables[name]
        self.shape, self.dtype, self.dims = self._variable.shape, self._variable.dtype, file.dims[name]
        self.ndim, self.size = len(self.shape), prod(self.shape)
        self.chunks: tuple[int, ...] | None = getattr(self._variable.values, "chunks", None)  # of a tile
        self.attrs = dict(self._variable.metadata.attributes)

    def __getitem__(self, index: Any) -> Any:
        """A slice of a sparse matrix is a CSR array. Lists and masks decode the tiles between their ends."""
        basic, then = _split(index if isinstance(index, tuple) else (index,), self.shape)
        values = in_memory(sliced(self._variable, cuts_of(basic, self.shape)))
        if then is not None:
            return values[then]
        return values[()] if isinstance(values, np.ndarray) and ... not in basic else values

    def outer(self, index: tuple[Any, ...]) -> Array:
        """Dense. Each axis has an integer or a slice, but one may have a rising array of places."""
        for axis, places in enumerate(index):
            if isinstance(places, np.ndarray):
                before, after = index[:axis], index[axis + 1 :]
                along = sum(isinstance(each, slice) for each in before)
                tiles = places // (self.chunks or self.shape)[axis]
                parts = [
                    self.outer((*before, slice(run[0], run[-1] + 1), *after)).take(run - run[0], along)
                    for run in np.split(places, np.flatnonzero(np.diff(tiles)) + 1)
                    if len(run)
                ]
                return np.concatenate(parts, along) if parts else self.outer((*before, slice(0), *after))
        values = in_memory(sliced(self._variable, cuts_of(index, self.shape)))
        return np.asarray(values.toarray() if hasattr(values, "toarray") else values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.outer(()), dtype)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a scalar has no length")
        return self.shape[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return LrkArray, (self._file, self.name)

    def __repr__(self) -> str:
        return f"<{self.name}: {dimensions(self.shape)} {self.dtype}>"


def _split(index: tuple[Any, ...], shape: tuple[int, ...]) -> tuple[tuple[Any, ...], tuple[Any, ...] | None]:
    """A basic index that covers this one, and the index that NumPy is then to apply, if any."""

    def is_basic(each: Any) -> bool:
        return each is Ellipsis or (isinstance(each, slice | int | np.integer) and not isinstance(each, bool))

    if all(map(is_basic, index)):
        return index, None
    items = [
        each if each is None or each is Ellipsis or isinstance(each, slice) else np.asarray(each)
        for each in index
    ]
    widths = list(map(_axes_taken, items))
    basic: list[Any] = []
    then: list[Any] = []
    for each, width in zip(items, widths, strict=True):
        if each is Ellipsis:
            width = max(0, len(shape) - sum(widths))
        if isinstance(each, np.ndarray) and each.dtype.kind in "iu" and each.size and len(basic) < len(shape):
            side = shape[len(basic)]
            if not (-side <= each.min() and each.max() < side):
                raise IndexError(f"an index is beyond axis {len(basic)}, which has {side} places")
            places = each.astype(np.intp) % side
            basic.append(slice(int(places.min()), int(places.max()) + 1))
            then.append(places - places.min())
        else:
            basic += [each] if isinstance(each, slice) else [slice(None)] * width
            is_empty_list = isinstance(each, np.ndarray) and each.dtype.kind == "f" and not each.size
            then.append(
                slice(None) if isinstance(each, slice) else np.zeros(0, int) if is_empty_list else each
            )
    return tuple(basic), tuple(then)


def _axes_taken(item: Any) -> int:
    if isinstance(item, np.ndarray) and item.dtype.kind == "b":
        return item.ndim
    return int(item is not None and item is not Ellipsis)
