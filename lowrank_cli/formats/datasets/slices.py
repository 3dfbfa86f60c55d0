"""A part of a variable, or of a data set, chosen as NumPy's basic indexing chooses it."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, TypeAlias

import numpy as np

from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.io.rows import Box
from lowrank_cli.formats.metadata import Axis, Metadata
from lowrank_cli.formats.variable import LazyArray, Variable
from lowrank_cli.runtime.chunks import row_chunks
from lowrank_cli.runtime.types import Array

Cuts: TypeAlias = tuple[int | range, ...]  # for each axis, the places that are taken. An integer drops it.


def cuts_of(index: Sequence[Any], shape: tuple[int, ...]) -> Cuts:
    """Of integers, slices and one Ellipsis. Raises IndexError, as NumPy does."""
    given = [each for each in index if each is not Ellipsis]
    if len(given) > len(shape) or len(index) > len(given) + 1:
        raise IndexError(f"it has {len(index)} indices for {len(shape)} axes")
    at = next((place for place, each in enumerate(index) if each is Ellipsis), len(given))
    given[at:at] = [slice(None)] * (len(shape) - len(given))
    for axis, (each, side) in enumerate(zip(given, shape, strict=True)):
        if not isinstance(each, slice) and not -side <= operator.index(each) < side:
            raise IndexError(f"{each} is beyond axis {axis}, which has {side} places, counted from 0")
    return tuple(range(side)[each] for each, side in zip(given, shape, strict=True))


def sliced(variable: Variable, cuts: Cuts) -> Variable:
    """Nothing is read of a dense variable until the result is."""
    if cuts == tuple(map(range, variable.shape)):
        return variable
    values = _sparse_part(variable, cuts) if variable.sparse else _Sliced(variable, cuts)
    return replace(
        variable, values=values, metadata=_sliced_metadata(variable.metadata, cuts), stored_shape=None
    )


def sliced_data_set(data_set: DataSet, cuts: dict[str, Cuts]) -> DataSet:
    """These variables, their masks, and all others along the dimensions that they share."""
    variables, along, cuts = dict(data_set.variables), dict[tuple[str, int], int | range](), dict(cuts)
    for name, own in list(cuts.items()):
        metadata, axes = variables[name].metadata, []
        for axis, side, cut in zip(metadata.axes, variables[name].shape, own, strict=False):
            while axis.name and along.setdefault((axis.name, side), cut) != cut:  # it is cut in two ways
                axis = replace(axis, name=f"{axis.name}_")
            axes.append(axis)
        variables[name] = replace(variables[name], metadata=replace(metadata, axes=tuple(axes)))
        if (mask := metadata.masked_by or "") in variables:
            pairs = zip(own, variables[mask].shape, strict=True)
            cuts[mask] = tuple(
                cut if side > 1 else 0 if isinstance(cut, int) else range(1) for cut, side in pairs
            )
    for name, variable in variables.items():
        sides = zip(variable.metadata.axes or (Axis(),) * len(variable.shape), variable.shape, strict=True)
        cuts.setdefault(name, tuple(along.get((axis.name or "", side), range(side)) for axis, side in sides))
        variables[name] = sliced(variable, cuts[name])
    scalars = {name.rpartition("/")[2] for name, each in variables.items() if not each.shape}
    for name, variable in variables.items():  # in CF, a variable names the coordinates that are no axes
        before = {axis.name for axis in data_set.variables[name].metadata.axes} - {variable.metadata.name}
        if gone := sorted(filter(before.__contains__, scalars)):
            listed = str(variable.metadata.attributes.get("coordinates", "")).split()
            attributes = variable.metadata.attributes | {
                "coordinates": " ".join(dict.fromkeys(listed + gone))
            }
            variables[name] = replace(variable, metadata=replace(variable.metadata, attributes=attributes))
    return replace(data_set, variables=variables, stream=None)


class _Sliced(LazyArray):
    def __init__(self, variable: Variable, cuts: Cuts) -> None:
        self._variable, self._cuts = variable, cuts
        self.shape, self.dtype = tuple(len(cut) for cut in cuts if isinstance(cut, range)), variable.dtype

    def read(self, box: Box) -> Array:
        own = iter(box)
        spans = [range(cut, cut + 1) if isinstance(cut, int) else cut[next(own)] for cut in self._cuts]
        shape = [len(span) for span, cut in zip(spans, self._cuts, strict=True) if isinstance(cut, range)]
        if not all(spans):
            return np.empty(shape, self.dtype)
        rising = (span if span.step > 0 else span[::-1] for span in spans)
        values = self._variable.read(tuple(slice(span[0], span[-1] + 1, span.step) for span in rising))
        return np.asarray(
            values[*(slice(None, None, 1 if span.step > 0 else -1) for span in spans), ...]
        ).reshape(shape)

    def blocks(self) -> Iterator[Array]:
        """Cut where the variable's own chunks end, so that each is read once."""
        chunks = getattr(self._variable.values, "chunks", None)
        if not (chunks and self.shape and all(self.shape)):
            yield from super().blocks()
            return
        axis, rows = next((axis, cut) for axis, cut in enumerate(self._cuts) if isinstance(cut, range))
        start = 0
        for _, run in groupby(rows, lambda row: row // chunks[axis]):
            band = self.read(
                (slice(start, start := start + sum(1 for _ in run)), *(slice(None) for _ in self.shape[1:]))
            )
            yield from (band[part] for part in row_chunks(band))


def _sparse_part(matrix: Variable, cuts: Cuts) -> Any:
    """A CSR array, or a dense one if it has fewer than two axes."""
    from scipy.sparse import csr_array

    rows, columns = (range(cut, cut + 1) if isinstance(cut, int) else cut for cut in cuts)
    if rows and columns:
        top, bottom = sorted((rows[0], rows[-1]))
        part = matrix.read((slice(top, bottom + 1),))[:: rows.step][:, _as_slice(columns)]
        part.sort_indices()
    else:
        part = csr_array((len(rows), len(columns)), dtype=matrix.dtype)
    shape = [len(cut) for cut in cuts if isinstance(cut, range)]
    return part if len(shape) == 2 else part.toarray().reshape(shape)


def _sliced_metadata(metadata: Metadata, cuts: Cuts) -> Metadata:
    pairs = [(axis, cut) for axis, cut in zip(metadata.axes, cuts, strict=False) if isinstance(cut, range)]
    axes = tuple(replace(axis, labels=axis.labels and axis.labels[_as_slice(cut)]) for axis, cut in pairs)
    along = {axis.name: cut for axis, cut in zip(metadata.axes, cuts, strict=False)}
    coordinates = {
        name: replace(
            each,
            dimensions=tuple(own for own in each.dimensions if not isinstance(along.get(own), int)),
            values=each.values[*(_as_slice(along.get(own)) for own in each.dimensions), ...],
        )
        for name, each in metadata.coordinates.items()
    }
    storage = metadata.storage | {
        "slice": [[cut, 0] if isinstance(cut, int) else [cut.start, cut.step] for cut in cuts]
    }
    if (whole := set(storage.pop("whole", ()))) and isinstance(cuts[0], range):  # columns of a table
        columns = cuts[1] if isinstance(cuts[1], range) else [cuts[1]]
        storage["whole"] = [place for place, column in enumerate(columns) if column in whole]
    # What it says of the whole range would be false of a part.
    attributes = {name: each for name, each in metadata.attributes.items() if name != "actual_range"}
    return replace(metadata, axes=axes, attributes=attributes, coordinates=coordinates, storage=storage)


def _as_slice(cut: int | range | None) -> Any:
    if not isinstance(cut, range):
        return slice(None) if cut is None else cut
    return slice(cut.start, cut.stop if cut.stop >= 0 else None, cut.step) if cut else slice(0)
