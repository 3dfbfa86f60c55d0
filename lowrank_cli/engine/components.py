"""A PCA is read one component at a time, so it asks for more than a small error in all."""

from dataclasses import replace

from lowrank_cli.engine.footprint import exact_entries
from lowrank_cli.engine.memory import working_memory
from lowrank_cli.engine.options import Options

_UNNOTICED_FLOPS = 1e10


def exact_if_small(options: Options, shape: tuple[int, ...]) -> Options:
    """Lanczos leaves its last components slightly mixed. For a small matrix, exactness costs little."""
    short, long = sorted(shape)
    small = short**2 * (long + 10 * short) <= _UNNOTICED_FLOPS
    # The entries may be complex, and the matrix may have taken most of the workspace.
    fits = 16 * exact_entries(short, options) <= working_memory(options.memory) // 3
    return replace(options, method="exact") if small and fits else options
