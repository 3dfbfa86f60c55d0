"""What `info`, `evaluate` and `reconstruct` may ask of any file that lowrank wrote."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lowrank_cli.engine.options import Options
from lowrank_cli.errors import UsageError
from lowrank_cli.formats.io.source import peek
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.signatures import LRK_MAGIC
from lowrank_cli.results.records import Record
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher


@dataclass(frozen=True)
class Check:
    """What a result is to be measured against."""

    source: Path
    reading: ReadOptions
    options: Options
    tol: float | None  # in place of the result's own target
    optimal: bool
    plot: Path | None
    keys: tuple[str, ...] = ()  # where --key is given more than once


class Result(ABC):
    def select(self, keys: Sequence[str], index: Sequence[Any] | None) -> None:
        """From now on only these variables, or this slice, are reconstructed."""
        if keys or index:
            raise UsageError("--key and --slice are for a compressed array or data set. Leave them out.")

    @abstractmethod
    def default_suffix(self) -> str:
        """Of the reconstruction, where the user names none."""

    def piped_suffix(self) -> str:
        """Of what goes to standard output."""
        return ".png" if self.default_suffix() == ".png" else ".npy"

    @abstractmethod
    def describe(self) -> Record: ...

    @abstractmethod
    def evaluate(self, check: Check, watcher: Watcher) -> Record: ...

    @abstractmethod
    def reconstruct(self, output: Path, memory: int | None, watcher: Watcher) -> Record: ...


def is_lrk(path: Path) -> bool:
    return peek(path).startswith(LRK_MAGIC)


def announcing_compilation(watcher: Watcher) -> AbstractContextManager[None]:
    """Encloses the use of a codec. This loads Numba."""
    from lowrank_cli.runtime.compiling import announcing

    return announcing(lambda: watcher.note("Compiling the codec for this machine. Later runs start at once."))


def optimum(least_errors: Array, error: float, rank: int | None) -> dict[str, Any]:
    """From the truncated SVD's error at each rank: its rank for this error, and its error at this rank."""
    best_rank = int((least_errors > error).sum())
    at = min(best_rank if rank is None else rank, len(least_errors) - 1)
    return {"optimal_rank": best_rank, "optimal_error": float(least_errors[at])}
