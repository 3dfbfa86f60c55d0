"""Two eigensolvers of SciPy's LAPACK, called without the GIL. Importing this module loads SciPy.

scipy.linalg's own wrappers hold it, which would freeze the progress line and defer Ctrl-C for minutes.
"""

import ctypes

import numpy as np
from scipy.linalg import cython_lapack

from lowrank_cli.engine.types import Array

_PREFIXES = {"f": "ss", "d": "ds", "F": "ch", "D": "zh"}  # the precision, and symmetric or Hermitian
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues in ascending order and eigenvectors, from the lower triangle: xSYEVD or xHEEVD."""
    n, vectors = len(matrix), np.array(matrix, order="F")
    values, is_complex = np.empty(n, matrix.real.dtype), matrix.dtype.kind == "c"
    most = 1 + 6 * n + 2 * n**2
    sizes = (2 * n + n**2 if is_complex else most, most, 3 + 5 * n)
    _solve("eevd" if is_complex else "yevd", vectors, [b"V", b"L", n, vectors, n, values], sizes)
    return values, vectors


def eigvals_banded(band: Array) -> Array:
    """In ascending order, where `band[k]` is the kth diagonal below the main one: xSBEVD or xHBEVD."""
    (width, n), band = band.shape, np.array(band, order="F")
    values, no_vectors = np.empty(n, band.real.dtype), np.empty(1, band.dtype)
    _solve("bevd", band, [b"N", b"L", n, width - 1, band, width, values, no_vectors, 1], (2 * n, n, 1))
    return values


def _solve(name: str, matrix: Array, leading: list[bytes | int | Array], sizes: tuple[int, int, int]) -> None:
    """After its `leading` arguments, each routine takes WORK, RWORK if complex, IWORK and INFO."""
    name, info = _PREFIXES[matrix.dtype.char] + name, np.zeros(1, np.int64)
    work: list[int | Array] = [np.empty(sizes[0], matrix.dtype), sizes[0]]
    if matrix.dtype.kind == "c":
        work += [np.empty(sizes[1], matrix.real.dtype), sizes[1]]
    work += [np.empty(sizes[2], np.int64), sizes[2]]
    # Integers go as 64 bits, whose low half comes first, and so suit a LAPACK of either width.
    arrays = [
        np.asarray(each, np.int64 if isinstance(each, int) else None) for each in (*leading, *work, info)
    ]
    capsule = cython_lapack.__pyx_capi__[name]
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays))
    routine(_capsule_pointer(capsule, _capsule_name(capsule)))(*(array.ctypes.data for array in arrays))
    if info[0]:
        raise np.linalg.LinAlgError(f"LAPACK's {name} failed")
