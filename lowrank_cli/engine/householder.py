"""The thin QR factorization of a tall matrix, in double precision.

NumPy holds the GIL for up to 500 columns, however long they are, which would defer Ctrl-C.
SciPy does not, and is quicker, but only a large factorization repays its import.
"""

from typing import Any

import numpy as np

from lowrank_cli.engine.kernels import as_double
from lowrank_cli.engine.threads import limit_threads
from lowrank_cli.engine.types import Array

LARGE = 1e8  # entries × columns, for which NumPy would hold it a tenth of a second or two
_MOST_COLUMNS_HELD = 500


def qr(X: Array) -> tuple[Array, Array]:
    Q, R = _by_scipy(X, "economic") if _is_long(X) else np.linalg.qr(as_double(X))
    return Q, R


def triangle(X: Array) -> Array:
    """R alone."""
    return np.asarray(_by_scipy(X, "raw")[1] if _is_long(X) else np.linalg.qr(as_double(X), mode="r"))


def _is_long(X: Array) -> bool:
    short: int = min(X.shape)
    return X.size * short >= LARGE and short <= _MOST_COLUMNS_HELD


def _by_scipy(X: Array, mode: str) -> Any:
    import scipy.linalg

    with limit_threads(1):  # keeps SciPy's own BLAS threads asleep
        return scipy.linalg.qr(as_double(X), mode=mode, check_finite=False)
