"""What work costs, in flops at the full rate of a matrix product, with slower kinds weighted up."""

from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_cli.engine import tuning, vector
from lowrank_cli.engine.footprint import exact_entries
from lowrank_cli.engine.options import Options
from lowrank_cli.runtime.memory import working_memory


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


def exact_if_small(options: Options, shape: tuple[int, ...]) -> Options:
    """For a PCA, which is read one component at a time: Lanczos leaves the last ones slightly mixed."""
    short, long = sorted(shape)
    small = short**2 * (long + 10 * short) <= tuning.UNNOTICED_FLOPS
    # The entries may be complex, and the matrix may have taken most of the workspace.
    fits = 16 * exact_entries(short, options) <= working_memory(options.memory) // 3
    return replace(options, method="exact") if small and fits else options
