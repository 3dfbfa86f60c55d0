"""A compressed file as a mapping of arrays, which are decoded only where they are indexed."""

from collections.abc import Iterator, Mapping
from math import prod
from pathlib import Path
from typing import Any, Self

import numpy as np

from lowrank_cli.codec.array.decode import Decoder
from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.array.whole import in_memory
from lowrank_cli.formats.datasets.slices import cuts_of, sliced
from lowrank_cli.formats.io.source import translate_errors
from lowrank_cli.formats.origin import Origin
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.wording import dimensions


class LrkFile(Mapping[str, "LrkArray"]):
    """Threads may share it. A pickled copy opens the file anew where it arrives."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        with translate_errors(Origin(str(path))):
            reader = FileReader(path, str(path))
        self.data_set, self.close = Decoder(reader).data_set(), reader.close
        self.attrs = dict(self.data_set.groups.get("", {}))

    def __getitem__(self, name: str) -> "LrkArray":
        key = (
            name.removeprefix("/") if isinstance(name, str) and name not in self.data_set.variables else name
        )
        return LrkArray(self, key)

    def __iter__(self) -> Iterator[str]:
        return iter(self.data_set.variables)

    def __len__(self) -> int:
        return len(self.data_set.variables)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return LrkFile, (self.path,)

    def __repr__(self) -> str:
        return f"<{self.path}: {', '.join(self)}>"


class LrkArray:
    def __init__(self, file: LrkFile, name: str) -> None:
        self._file, self.name, self._variable = file, name, file.data_set.variables[name]
        variable, metadata = self._variable, self._variable.metadata
        self.shape, self.dtype = variable.shape, variable.dtype
        self.ndim, self.size = len(self.shape), prod(self.shape)
        self.chunks: tuple[int, ...] | None = getattr(variable.values, "chunks", None)  # the shape of a tile
        names = [axis.name for axis in metadata.axes] or [None] * self.ndim
        self.dims = tuple(name or f"axis_{axis}" for axis, name in enumerate(names))
        self.attrs = dict(metadata.attributes)
        if variable.dtype.kind in "iu" and variable.fill is not None:
            self.attrs.setdefault("_FillValue", variable.fill)

    def __getitem__(self, index: Any) -> Any:
        """A slice of a sparse matrix is a CSR array. Lists and masks decode the tiles between their ends."""
        basic, then = _split(index if isinstance(index, tuple) else (index,), self.shape)
        values = in_memory(sliced(self._variable, cuts_of(basic, self.shape)))
        if then is not None:
            return values[then]
        return values[()] if isinstance(values, np.ndarray) else values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        values = self[...]
        return np.asarray(values.toarray() if self._variable.sparse else values, dtype)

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
