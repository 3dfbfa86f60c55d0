"""Large eigenproblems, by SciPy's LAPACK. Importing this module loads SciPy.

NumPy has no band solver and no single precision. scipy.linalg's wrappers hold the GIL, which would
freeze the progress line and defer Ctrl-C for minutes. And both find every vector when a few are needed.
"""

import ctypes
from collections.abc import Callable

import numpy as np
from scipy.linalg import cython_lapack

from lowrank_cli.engine import kernels
from lowrank_cli.runtime.threads import threaded_lapack
from lowrank_cli.runtime.types import Array

_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def eigenpairs(gram: Array, single: bool, count: Callable[[Array], int] | None = None) -> tuple[Array, Array]:
    """A Gram matrix's eigenvalues, largest first, and as many vectors as `count` makes of them, or none."""
    A, unit = _scaled(gram, gram.diagonal(), single)
    n, (reduce, transform) = len(A), ("hetrd", "unmtr") if A.dtype.kind == "c" else ("sytrd", "ormtr")
    d, e, tau = np.empty(n, A.real.dtype), np.empty(n, A.real.dtype), np.empty(n, A.dtype)
    Z = np.empty((n, n if count else 0), d.dtype, order="F")
    try:
        with threaded_lapack(n):
            _call(reduce, A, b"L", n, A, n, d, e, tau, *_work(64 * n, A))
            spaces = _work(1 + 4 * n + Z.size, d) + _work(3 + 5 * n)
            _call("stedc", d, b"I" if count else b"N", n, d, e, Z, n, *spaces)
            values = _descending(d, unit)
            U = np.array(Z[:, ::-1][:, : count(values) if count else 0], A.dtype, order="F")
            _call(transform, A, b"L", b"L", b"N", *U.shape, A, n, tau, U, n, *_work(64 * n + 4160, A))
    except np.linalg.LinAlgError:
        U, values, _ = kernels.svd(gram)
        return values, U[:, : count(values) if count else 0]
    return values, U


def eigenvalues_of_band(band: Array, single: bool) -> Array:
    """Largest first, where `band[k]` is a Gram matrix's kth diagonal below the main one."""
    (width, n), (A, unit) = band.shape, _scaled(band, band[0], single)
    d, is_complex = np.empty(n, A.real.dtype), A.dtype.kind == "c"
    spaces = _work(2 * n, A) + (_work(n, d) if is_complex else ()) + _work(1)
    _call("hbevd" if is_complex else "sbevd", A, b"N", b"L", n, width - 1, A, width, d, A, 1, *spaces)
    return _descending(d, unit)


def _scaled(entries: Array, diagonal: Array, single: bool) -> tuple[Array, float]:
    """A copy for LAPACK to overwrite, whose largest entry is 1, and the factor that it was divided by."""
    unit = float(diagonal.real.max()) or 1.0
    dtype = kernels.with_precision(entries.dtype, np.float32 if single else np.float64)
    return np.divide(entries, unit, out=np.empty(entries.shape, dtype, order="F")), unit


def _descending(values: Array, unit: float) -> Array:
    return np.asarray(unit * kernels.as_double(values[::-1]).clip(min=0))


def _work(size: int, like: Array | None = None) -> tuple[Array | int, ...]:
    """WORK and LWORK; or IWORK and LIWORK."""
    return np.empty(size, np.int64 if like is None else like.dtype), size


def _call(name: str, like: Array, *arguments: bytes | int | Array) -> None:
    """The routine for this array's type, with INFO added."""
    name, info = _PREFIXES[like.dtype.char] + name, np.zeros(1, np.int64)
    # Integers go as 64 bits, whose low half comes first, and so suit a LAPACK of either width.
    arrays = [np.asarray(each, np.int64 if isinstance(each, int) else None) for each in (*arguments, info)]
    capsule = cython_lapack.__pyx_capi__[name]
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays))
    routine(_capsule_pointer(capsule, _capsule_name(capsule)))(*(array.ctypes.data for array in arrays))
    if info[0]:
        raise np.linalg.LinAlgError(f"LAPACK's {name} failed")
