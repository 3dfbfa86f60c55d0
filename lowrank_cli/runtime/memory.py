"""The memory budget: what `--memory` leaves for data, once Python and the libraries have had their share."""

import sys
from collections.abc import Iterable

from lowrank_cli.runtime.machine import available_memory

_INTERPRETER_BYTES = 70_000_000  # Python with NumPy and SciPy loaded
# What other libraries keep resident once they are at work. Numba's figure is without its llvmlite.
_LIBRARY_MEGABYTES = {"llvmlite": 80, "numba": 40, "pyarrow": 50, "distributed": 35, "zarr": 35}
LLVM_BYTES = 10**6 * _LIBRARY_MEGABYTES["llvmlite"]
_CODEC_BYTES = LLVM_BYTES + 10**6 * _LIBRARY_MEGABYTES["numba"] + 30_000_000  # and the codec's kernels
_LEAST_WORKSPACE = 16_000_000
# A run may take this much however small its budget is.
LEAST_BUDGET = 110_000_000
LEAST_CODEC_BUDGET = LEAST_BUDGET + _CODEC_BYTES


def working_memory(budget: int | None, held: int = 0, coming: int = 0) -> int:
    """What a budget for the whole process leaves for data, or the machine if that is less.

    `held` bytes are loaded already, and so are not among those available. `coming` bytes will be.
    """
    left = min(budget - held, available_memory()) if budget else int(0.8 * available_memory())
    return max(left - coming - _INTERPRETER_BYTES, _LEAST_WORKSPACE)


def codec_memory(budget: int | None, held: int = 0) -> int:
    """The same for the array codec, which needs Numba whether that is loaded yet or not."""
    held += library_bytes(besides=("numba", "llvmlite"))
    return max(0, working_memory(budget, held) - _CODEC_BYTES)


def library_bytes(besides: Iterable[str] = ()) -> int:
    """What the heavy libraries that are loaded take of a budget."""
    return 10**6 * sum(
        size for name, size in _LIBRARY_MEGABYTES.items() if name in sys.modules and name not in besides
    )
