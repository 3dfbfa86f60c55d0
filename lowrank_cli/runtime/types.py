"""What the engine accepts as a matrix."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Pair: TypeAlias = tuple[Array, Array]
# An Array or a SciPy CSR array. SciPy is slow to import, so it is not named here.
Block: TypeAlias = Any


class RowSource(ABC):
    """A matrix that stays outside memory and is read in blocks of rows."""

    rows: int | None  # None for a pipe, whose length shows only at its end
    columns: int
    dtype: np.dtype[Any]
    nonzeros: int | None = None  # set where the blocks are sparse
    rereadable = True  # False for a pipe
    portable = False  # True where a pickled copy reads the same rows on another machine

    @abstractmethod
    def blocks(self, max_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Block]:
        """Rows `start` to `stop` in order, as fresh blocks of at least one row.

        A block takes about `max_bytes` at most, counting 8 bytes for each real number.
        """

    def confirm(self, rows: int) -> bool:
        """Told how many rows a first pass saw. False if that was not the matrix, and must be read again."""
        return True
