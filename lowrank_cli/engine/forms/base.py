"""What every form of result can do, given a declaration of its arrays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from lowrank_cli.engine.memory import release, row_chunks
from lowrank_cli.engine.types import Array


class Malformed(ValueError):
    """The arrays do not make up a result of this form."""


class Slot(NamedTuple):
    """The place of one array in a form."""

    axes: str  # a letter for each: A is m × n, and the rank is k
    required: bool
    indices: bool  # it holds positions in A, from 0


def array(axes: str, *, required: bool = True, indices: bool = False) -> Any:
    """Declare a field of a form to be one of its arrays."""
    slot = Slot(axes, required, indices)
    return field(default=MISSING if required else None, repr=False, metadata={"slot": slot})


@dataclass(frozen=True, kw_only=True, eq=False)
class Form(ABC):
    kind: ClassVar[str]
    diagonal: ClassVar[bool]  # the driver is to turn Q B into singular triplets

    # The figures of the run. A form that is read from a file leaves them to the file's meta.
    error: float = math.nan  # ‖A − approximation‖_F / ‖A‖_F
    converged: bool = True
    method: str = ""
    passes: int = 0
    errors: Array = field(default_factory=lambda: np.empty(0), repr=False)  # at each rank from 0 up

    @classmethod
    @abstractmethod
    def from_factors(
        cls, left: Array, s: Array | None, right: Array, mean: Array | None, columns: Array | None, **run: Any
    ) -> Self:
        """From what the driver found. `run` holds the figures."""

    @abstractmethod
    def product(self) -> tuple[Array, Array]:
        """The approximation of A less `offset`, as a tall factor and a wide one in double precision."""

    @abstractmethod
    def components(self) -> dict[str, list[Any]]:
        """What there is to report of each component."""

    @property
    def offset(self) -> Array | None:
        """What is added to each row of the product."""
        return None

    @classmethod
    def slots(cls) -> dict[str, Slot]:
        return {each.name: each.metadata["slot"] for each in fields(cls) if each.metadata}

    @classmethod
    def is_among(cls, names: Collection[str]) -> bool:
        return all(name in names for name, slot in cls.slots().items() if slot.required)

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
        return cls(**dict[str, Any](arrays))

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
        return np.result_type(np.float64, *self.arrays().values())

    def row_blocks(self, max_bytes: int) -> Iterator[Array]:
        """The approximation, in double precision so that the product's rounding cannot spoil it."""
        left, right = self.product()
        step = max(1, max_bytes // (right.shape[1] * right.itemsize))
        for start in range(0, len(left), step):
            yield left[start : start + step] @ right + (0.0 if self.offset is None else self.offset)
            release(left)

    def _length(self, axis: str) -> int:
        name, slot = next(item for item in self.slots().items() if item[1].required and axis in item[1].axes)
        return int(getattr(self, name).shape[slot.axes.index(axis)])


def _check(name: str, values: Array, slot: Slot, lengths: dict[str, int]) -> None:
    """The first array to have an axis sets its length, in `lengths`."""
    if values.ndim != len(slot.axes):
        raise Malformed("its factors are not matrices" if len(slot.axes) == 2 else f"{name} is not a vector")
    if values.dtype.kind not in ("iu" if slot.indices else "fc"):
        raise Malformed(f"{name} holds {values.dtype}")
    if values.shape != (shape := tuple(map(lengths.setdefault, slot.axes, values.shape))):
        raise Malformed(f"{name} has shape {values.shape} where {shape} belongs")
    if not all(np.isfinite(values[chunk]).all() for chunk in row_chunks(values)):
        raise Malformed(f"{name} holds NaN or infinity")
