"""What work costs, in flops at the full rate of a matrix product, with slower kinds weighted up."""

from typing import Any

import numpy as np

from lowrank_cli.engine import tuning, vector


def product(shape: tuple[int, int], nonzeros: int | None) -> float:
    """Of a matrix with one column."""
    return 2 * (shape[0] * shape[1] if nonzeros is None else tuning.SPARSE_FLOP * nonzeros)


def lanczos_columns(rank: int) -> float:
    return tuning.COLUMNS_PER_RANK * rank + tuning.SPARE_COLUMNS


def consider_vectors(
    shape: tuple[int, int], nonzeros: int | None, dtype: np.dtype[Any], rank: int, so_far: int = 0
) -> None:
    """Switch the vector kernels on if a job of this rank, or of the columns so far, will repay them."""
    columns = min(max(lanczos_columns(rank), so_far), *shape)
    narrow_products = columns * (3 * product(shape, nonzeros) + 4 * columns * min(shape))
    if dtype.kind != "c" and narrow_products >= tuning.VECTOR_JOB_FLOPS:
        vector.switch_on()
