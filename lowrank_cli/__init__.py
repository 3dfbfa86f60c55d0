"""The smallest low-rank approximation within the error you accept."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lowrank_cli.errors import ToleranceNotMet

if TYPE_CHECKING:
    from lowrank_cli.api import compress, cur, decompress, load_matrix, open_lrk, qb, svd

__version__ = "0.1.0"
__all__ = ["ToleranceNotMet", "compress", "cur", "decompress", "load_matrix", "open_lrk", "qb", "svd"]


def __getattr__(name: str) -> Any:
    # Resolved on first use, so that `lowrank --help` does not wait for NumPy.
    if name in __all__:
        return getattr(import_module("lowrank_cli.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
