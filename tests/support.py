"""Planted matrices, and checks that share no code with the engine."""

import math
from itertools import accumulate

import numpy as np
from scipy import sparse

from lowrank_cli.runtime.types import RowSource


def planted(spectrum, shape, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)

    def orthonormal(height):
        X = rng.standard_normal((height, len(spectrum)))
        return np.linalg.qr(X + 1j * rng.standard_normal(X.shape) if np.dtype(dtype).kind == "c" else X)[0]

    return ((orthonormal(shape[0]) * spectrum) @ orthonormal(shape[1]).conj().T).astype(dtype)


def optimal_rank(singular_values, tol):
    """By Eckart and Young: the fewest values whose tail is within the tolerance."""
    squares = sorted(float(value) ** 2 for value in singular_values)
    allowed = tol**2 * math.fsum(squares)
    return sum(tail > allowed for tail in accumulate(squares))


def extended_error(A, result):
    """The relative error of the arrays as returned, computed in extended precision."""
    wide = np.clongdouble if np.iscomplexobj(A) else np.longdouble
    arrays = {name: values.astype(wide) for name, values in result.arrays().items()}
    A = A.astype(wide) - arrays.get("mean", 0)
    product = arrays["Q"] @ arrays["B"] if "Q" in arrays else (arrays["U"] * arrays["s"]) @ arrays["Vt"]
    return np.sqrt(np.square(np.abs(A - product)).sum() / np.square(np.abs(A)).sum())


def _in_double(values):
    return values.astype(complex if np.iscomplexobj(values) else float)


def true_error(A, result):
    arrays = result.arrays() if hasattr(result, "arrays") else result
    arrays = {
        name: _in_double(arrays[name])
        for name in arrays
        if name in ("Q", "B", "U", "s", "Vt", "mean", "scale")
    }
    A = _in_double(A.toarray() if sparse.issparse(A) else A) - arrays.get("mean", 0)
    A = A / arrays.get("scale", 1)
    product = arrays["Q"] @ arrays["B"] if "Q" in arrays else (arrays["U"] * arrays["s"]) @ arrays["Vt"]
    size = np.abs(A).max()
    return (
        np.linalg.norm((A - product) / size) / np.linalg.norm(A / size) if size else np.linalg.norm(product)
    )


def assert_meets(A, result, tol):
    error = true_error(A, result)
    assert error <= tol
    assert abs(result.error - error) <= 0.05 * tol
    Q = result.Q if hasattr(result, "Q") else result.U
    assert np.abs(Q.conj().T @ Q - np.eye(result.rank)).max(initial=0) < 200 * np.finfo(Q.dtype).eps


def spy(monkeypatch, owner, name):
    """The list to which each later call of `owner.name` adds its arguments."""
    calls, original = [], getattr(owner, name)

    def recorded(*arguments, **keywords):
        calls.append(arguments)
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, recorded)
    return calls


class Rows(RowSource):
    """A matrix served a few rows at a time, as from a file or a pipe."""

    def __init__(self, matrix, pipe=False, height=37):
        self.matrix, self.height, self.sweeps = matrix, height, 0
        self.rows, self.columns = None if pipe else matrix.shape[0], matrix.shape[1]
        self.dtype, self.rereadable = matrix.dtype, not pipe
        self.nonzeros = matrix.nnz if sparse.issparse(matrix) else None

    def blocks(self, max_bytes, start=0, stop=None):
        self.sweeps += 1
        part = self.matrix[start:stop]
        return (part[first : first + self.height].copy() for first in range(0, part.shape[0], self.height))
