"""How a factored matrix stands for the user's array, so that the array can be given back."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np

from lowrank_cli.formats.budget import unfolded
from lowrank_cli.formats.metadata import LABEL_NAMES, Axis, Metadata
from lowrank_cli.runtime.types import Array


@dataclass(frozen=True)
class Frame:
    shape: tuple[int, ...]
    transposed: bool
    metadata: Metadata

    @property
    def is_plain(self) -> bool:
        return len(self.shape) == 2 and not self.transposed

    @property
    def figures(self) -> dict[str, Any]:
        return {"array_shape": list(self.shape)} if len(self.shape) > 2 else {}

    def axes(self, side: int) -> slice:
        """Those of the array that make the matrix's rows (side 0) or columns (1)."""
        return slice(1) if side == self.transposed else slice(1, None)

    def axis_name(self, axis: int) -> str:
        return (self.metadata.axes and self.metadata.axes[axis].name) or f"axis {axis + 1}"

    def coordinate(self, axis: int) -> Array | None:
        found = self.metadata.coordinates.get(self.axis_name(axis))
        fits = found and found.values.shape == (self.shape[axis],) and found.values.dtype.kind in "iuf"
        return found.values if found and fits else None

    def names(self, side: int, labels: dict[str, list[str]]) -> Sequence[str]:
        """Of the rows or columns: their labels, or else their places on the grid, or else 1, 2, 3, ..."""
        if (given := labels.get(LABEL_NAMES[side])) is not None:
            return given
        axes, prefixes, ticks = range(len(self.shape))[self.axes(side)], [], list[Sequence[Any]]()
        for axis in axes:
            own = self.metadata.axes[axis] if self.metadata.axes else Axis()
            values = own.labels or _tick_labels(self.coordinate(axis))
            named = values is not None or (len(axes) > 1 and own.name)
            prefixes.append(f"{self.axis_name(axis)}=" if named else "")
            ticks.append(range(1, self.shape[axis] + 1) if values is None else values)
        return _GridLabels(prefixes, ticks)

    def to_meta(self) -> dict[str, Any]:
        """The labels of the matrix are left out, since a result holds them as arrays."""
        axes, labelled = self.metadata.axes, 2 if len(self.shape) == 2 else 1
        bare = (*(Axis(axis.name) for axis in axes[:labelled]), *axes[labelled:])
        description = replace(self.metadata, axes=bare).to_json()
        return self.figures | ({"metadata": description} if description else {})

    @classmethod
    def from_meta(
        cls, meta: dict[str, Any], matrix_shape: tuple[int, int], labels: dict[str, list[str]]
    ) -> Self:
        transposed = bool(meta.get("transpose"))
        step = -1 if transposed else 1
        shape = tuple(map(int, meta.get("array_shape", matrix_shape[::step])))
        metadata = Metadata.from_json(meta.get("metadata", {}))
        axes = list(metadata.axes or [Axis()] * len(shape))
        if len(axes) != len(shape) or len(shape) < 2 or unfolded(shape) != matrix_shape[::step]:
            raise ValueError(f"its factors do not make an array of shape {shape}")
        for axis, name in enumerate(LABEL_NAMES[::step][: 2 if len(shape) == 2 else 1]):
            axes[axis] = replace(axes[axis], labels=labels.get(name))
        return cls(shape, transposed, replace(metadata, axes=tuple(axes)))


class _GridLabels(Sequence[str]):
    """The names of a grid's points, each made when it is asked for: millions would not fit a budget."""

    def __init__(self, prefixes: list[str], ticks: list[Sequence[Any]]) -> None:
        self._prefixes, self._ticks = prefixes, ticks

    def __len__(self) -> int:
        return math.prod(map(len, self._ticks))

    def __getitem__(self, index: Any) -> Any:
        place = np.unravel_index(range(len(self))[index], [len(ticks) for ticks in self._ticks])
        return self._name([ticks[at] for ticks, at in zip(self._ticks, place, strict=True)])

    def __iter__(self) -> Iterator[str]:
        if len(self._ticks) == 1:
            return map(self._prefixes[0].__add__, map(str, self._ticks[0]))
        return map(self._name, product(*self._ticks))

    def _name(self, ticks: Sequence[Any]) -> str:
        name = ", ".join(map("{}{}".format, self._prefixes, ticks))
        return name if len(ticks) == 1 else f"[{name}]"


def _tick_labels(coordinate: Array | None) -> list[str] | None:
    """Rounded to a tenth of the grid's step or finer, so that −4.9999924 reads as −5."""
    if coordinate is None:
        return None
    step = float(np.abs(np.diff(coordinate.astype(float))).min(initial=np.inf))
    if coordinate.dtype.kind != "f" or not 1e-9 < step < np.inf:
        return list(map(str, coordinate))
    decimals = max(2, math.ceil(1 - math.log10(step)))
    return [np.format_float_positional(value, decimals, trim="-") for value in coordinate]
