"""Compiled kernels that hold a row of a narrow block in vector registers, and whether a job uses them.

That depends on the job alone, and never on what the process has loaded, so that a seed gives one result.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from lowrank_cli.runtime.memory import LLVM_BYTES

RUN = 64  # terms of a dense product that are summed in registers
CHUNK = 4096  # and by one call, whose rows of the block stay in the L2 cache
_on: ContextVar[bool | None] = ContextVar("vector kernels", default=None)  # None where they are not allowed


@contextmanager
def allowed(allow: bool = True) -> Iterator[None]:
    """Encloses a job, which starts with the kernels off."""
    token = _on.set(False if allow else None)
    try:
        yield
    finally:
        _on.reset(token)


def switch_on() -> bool:
    """For the rest of the job, if it allows them and the system lets a process make machine code."""
    if _on.get() is False:
        try:
            from lowrank_cli.runtime.llvm import processor

            _on.set(bool(processor()))
        except (ImportError, OSError):
            _on.set(None)
    return is_on()


def is_on() -> bool:
    return bool(_on.get())


def reserved_bytes() -> int:
    """What LLVM takes of a memory budget, if this job may load it."""
    return 0 if _on.get() is None else LLVM_BYTES


def reads(entries: Any) -> bool:
    """Whether the kernels are on, and can take this array's entries as they are stored."""
    return is_on() and entries.dtype.isnative and (entries.dtype.kind in "biu" or entries.dtype.char in "fd")


def reads_dense(matrix: Any) -> bool:
    """Whether they can take every product with this contiguous matrix, in either direction."""
    return reads(matrix) and min(matrix.shape) >= 64


def reads_sparse(matrix: Any) -> bool:
    """The same for a CSR matrix, whose arrays SciPy lets be views with gaps."""
    return all(
        reads(array) and array.flags.c_contiguous for array in (matrix.data, matrix.indices, matrix.indptr)
    )
