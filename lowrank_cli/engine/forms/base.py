"""What every form of result can do, given a declaration of its arrays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, cast

import numpy as np

from lowrank_cli.engine.kernels import row_energies
from lowrank_cli.runtime.chunks import row_chunks
from lowrank_cli.runtime.scratch import on_disk, release
from lowrank_cli.runtime.types import Array

# Positions along an axis, where each is to go, and the new length. Any other position is zero.
Move: TypeAlias = tuple[Array, Array, int]
CSR_PARTS = ("data", "indices", "indptr", "shape")


class Malformed(ValueError):
    """The arrays do not make up a result of this form."""


class Slot(NamedTuple):
    """The place of one array in a form."""

    axes: str  # a letter for each: A is m × n, and the rank is k
    required: bool
    indices: str  # the axis of A on which it holds positions, from 0; or empty
    sparse: bool = False  # it may be a CSR array


class Gaps(NamedTuple):
    """The rows and the columns of A that are wholly missing."""

    rows: Array
    columns: Array

    def present(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        return np.delete(np.arange(shape[0]), self.rows), np.delete(np.arange(shape[1]), self.columns)


def array(axes: str, *, required: bool = True, indices: str = "", sparse: bool = False) -> Any:
    """Declare a field of a form to be one of its arrays."""
    slot = Slot(axes, required, indices, sparse)
    return field(default=MISSING if required else None, repr=False, metadata={"slot": slot})


class _Deferred:
    """A field that may be given a function, which is called when the field is first read."""

    def __init__(self, default: Any) -> None:
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, form: object, value: Any) -> None:
        vars(form)[self._name] = self._default if value is self else value

    def __get__(self, form: object, owner: type) -> Any:
        if form is None:
            return self
        if callable(value := vars(form)[self._name]):
            value = vars(form)[self._name] = value()
        return value


@dataclass(frozen=True, kw_only=True, eq=False)
class Form(ABC):
    kind: ClassVar[str]
    orthonormal: ClassVar[bool] = True  # the left factor
    diagonal: ClassVar[bool] = False  # the driver is to turn Q B into singular triplets

    # Where A has no values at all. The factors hold zeros there.
    missing_rows: Array | None = array("r", required=False, indices="m")
    missing_columns: Array | None = array("c", required=False, indices="n")

    # The figures of the run. A form that is read from a file leaves them to the file's meta.
    error: float = field(default=cast(float, _Deferred(math.nan)))  # ‖A − approximation‖_F / ‖A‖_F
    converged: bool = True
    method: str = ""
    passes: int = 0
    errors: Array = field(default=cast(Array, _Deferred(np.empty(0))), repr=False)  # at each rank from 0 up

    def __getstate__(self) -> dict[str, Any]:
        """With the figures themselves, since a function that finds them cannot be pickled."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @classmethod
    def from_factors(cls, left: Array, s: Any, right: Array, **rest: Any) -> Self:
        """From what the driver found. `rest` holds the figures, and the optional arrays."""
        raise TypeError(f"The form {cls.kind} is not made from Q and B.")

    @abstractmethod
    def product(self) -> tuple[Array, Array]:
        """The approximation of A less `offset`, as a tall factor and a wide one in double precision."""

    @abstractmethod
    def components(self) -> dict[str, list[Any]]:
        """What there is to report of each component."""

    def energies(self, B: Array) -> Array:
        """What each rank takes off the squared error, given a multiple of the product's wide factor."""
        return row_energies(B)

    @property
    def offset(self) -> Array | None:
        """What is added to each row of the product."""
        return None

    @classmethod
    def slots(cls) -> dict[str, Slot]:
        slots = {each.name: each.metadata["slot"] for each in fields(cls) if each.metadata}
        return dict(sorted(slots.items(), key=lambda item: not item[1].required))

    @classmethod
    def is_among(cls, names: Collection[str]) -> bool:
        required = (name for name, slot in cls.slots().items() if slot.required)
        return all(name in names or f"{name}_data" in names for name in required)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        """The inverse of `arrays`, which trusts nothing."""
        slots, lengths = cls.slots(), dict[str, int]()
        if unknown := [name for name in arrays if name not in slots]:
            raise Malformed(f"{unknown[0]} is no part of a result of the form {cls.kind}")
        for name, slot in slots.items():
            if name in arrays:
                _check(name, arrays[name], slot, lengths)
            elif slot.required:
                raise Malformed(f"{name} is not in it")
        form = cls(**dict[str, Any](arrays))
        if form.gaps and not all(isinstance(values, np.ndarray) for values in arrays.values()):
            raise Malformed("it lists gaps, which no sparse matrix has")
        return form

    def arrays(self) -> dict[str, Array]:
        return {name: values for name in self.slots() if (values := getattr(self, name)) is not None}

    @property
    def shape(self) -> tuple[int, int]:
        return self._length("m"), self._length("n")

    @property
    def rank(self) -> int:
        return self._length("k")

    @property
    def dtype(self) -> np.dtype[Any]:
        return next(iter(self.arrays().values())).dtype

    @property
    def product_dtype(self) -> np.dtype[Any]:
        return np.result_type(np.float64, self.dtype)

    @property
    def gaps(self) -> Gaps | None:
        if self.missing_rows is None and self.missing_columns is None:
            return None
        missing = self.missing_rows, self.missing_columns
        return Gaps(*(np.empty(0, int) if each is None else each for each in missing))

    def with_gaps(self, gaps: Gaps) -> Self:
        """The form of a matrix that has these gaps besides."""
        shape = self.shape[0] + len(gaps.rows), self.shape[1] + len(gaps.columns)
        places = tuple(zip(map(np.arange, self.shape), gaps.present(shape), shape, strict=True))
        return replace(self._moved(*places), missing_rows=gaps.rows, missing_columns=gaps.columns)

    def without_gaps(self) -> Self:
        present = self.gaps.present(self.shape) if self.gaps else map(np.arange, self.shape)
        whole = replace(self, missing_rows=None, missing_columns=None)
        return whole._moved(*((old, np.arange(len(old)), len(old)) for old in present))

    def _moved(self, rows: Move, columns: Move) -> Self:
        moves, arrays = {"m": rows, "n": columns}, dict[str, Any]()
        for name, values in self.arrays().items():
            slot = self.slots()[name]
            if slot.indices:
                old, new, _ = moves[slot.indices]
                arrays[name] = new[np.searchsorted(old, values).clip(max=len(new) - 1)]
            elif slot.axes[0] in moves:
                arrays[name] = _move_rows(values, *moves[slot.axes[0]])
            elif slot.axes[-1] in moves:
                arrays[name] = _move_rows(values.T, *moves[slot.axes[-1]]).T
        return replace(self, **arrays)

    def row_blocks(self, max_bytes: int, transposed: bool = False) -> Iterator[Array]:
        """The approximation or its transpose, in double precision so that rounding cannot spoil it."""
        (left, right), gaps = self.product(), self.gaps or Gaps(np.empty(0, int), np.empty(0, int))
        offset = np.broadcast_to(0.0 if self.offset is None else self.offset, self.shape)
        if transposed:
            left, right, offset, gaps = right.T, left.T, offset.T, Gaps(gaps.columns, gaps.rows)
        step = max(1, max_bytes // (right.shape[1] * self.product_dtype.itemsize))
        for start in range(0, len(left), step):
            rows = slice(start, start + step)
            block = left[rows] @ right + offset[rows]
            block[:, gaps.columns] = np.nan
            block[gaps.rows[(start <= gaps.rows) & (gaps.rows < rows.stop)] - start] = np.nan
            yield block
            release(right if transposed else left)

    def _length(self, axis: str) -> int:
        name, slot = next(item for item in self.slots().items() if item[1].required and axis in item[1].axes)
        return int(getattr(self, name).shape[slot.axes.index(axis)])


def _move_rows(values: Array, old: Array, new: Array, length: int) -> Array:
    if len(values) == length:
        return values
    zeros: Any = on_disk if isinstance(values, np.memmap) else np.zeros
    moved: Array = zeros((length, *values.shape[1:]), values.dtype)
    for rows in row_chunks(values[: len(old)], moved):
        moved[new[rows]] = values[old[rows]]
    return moved


def _check(name: str, values: Array, slot: Slot, lengths: dict[str, int]) -> None:
    """The first array to have an axis sets its length, in `lengths`."""
    if values.ndim != len(slot.axes):
        raise Malformed("its factors are not matrices" if len(slot.axes) == 2 else f"{name} is not a vector")
    if values.dtype.kind not in ("iu" if slot.indices else "fc"):
        raise Malformed(f"{name} holds {values.dtype}")
    if values.shape != (shape := tuple(map(lengths.setdefault, slot.axes, values.shape))):
        raise Malformed(f"{name} has shape {values.shape} where {shape} belongs")
    values = values if isinstance(values, np.ndarray) else values.data
    if slot.indices and len(values) and not 0 <= values.min() <= values.max() < lengths[slot.indices]:
        raise Malformed(f"{name} lists a position outside the matrix")
    if not all(np.isfinite(values[chunk]).all() for chunk in row_chunks(values)):
        raise Malformed(f"{name} holds NaN or infinity")
