"""Orthonormal vectors, stored as Householder reflections of their coefficients in a free basis.

Vector j is orthogonal to those before it, so it needs j numbers fewer: in a smooth basis, the costliest
ones. Whatever numbers are stored, the vectors come back orthonormal.
"""

import numpy as np

from lowrank_cli.codec.slab import cosine, wavelet
from lowrank_cli.codec.slab.header import CoreAxis, FreeBasis
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.types import Array


def directions(U: Array, basis: FreeBasis) -> Array:
    """Row j is the unit vector, zero before entry j, that reflection j exchanges with −e_j."""
    packed, tau = np.linalg.qr(analyse_axis(U, 0, basis), mode="raw")
    rows: Array = np.triu(packed, 1) * tau[:, None]
    np.fill_diagonal(rows, np.abs(tau - 1))
    return rows


def as_bands(rows: Array, axis: CoreAxis) -> list[Array]:
    return wavelet.cut(rows, 1) if axis.vector_basis == "wavelet" else [rows]


def from_bands(bands: list[Array], axis: CoreAxis) -> Array:
    """The vectors, as columns, from rows in any scale along the `directions`."""
    Q = np.eye(axis.length, axis.rank)
    _reflect(np.hstack(bands), Q, np.empty(axis.rank))
    if axis.vector_basis == "cosine":
        return cosine.synthesise(Q, 0, axis.length)
    if axis.vector_basis == "wavelet":
        Q = wavelet.synthesise_axis(Q, 0)
        _gram_schmidt(Q, np.empty(axis.rank))  # the wavelets are only nearly orthonormal
    return Q


def analyse_axis(values: Array, axis: int, basis: FreeBasis) -> Array:
    if basis == "cosine":
        return cosine.analyse(values, axis)
    return wavelet.analyse_axis(values, axis) if basis == "wavelet" else values


@compiled(allocates=False)
def _reflect(rows: Array, Q: Array, sums: Array) -> None:
    for j in range(len(rows) - 1, -1, -1):
        v, squares = rows[j, j:], 0.0
        for i in range(len(v)):
            squares += v[i] * v[i]
        if squares:
            norm = np.sqrt(squares)
            v[0] = abs(v[0]) + norm
            _project_out(v, norm * v[0], Q[j:], j, sums)


@compiled(allocates=False)
def _gram_schmidt(Q: Array, sums: Array) -> None:
    for j in range(Q.shape[1]):
        v, squares = Q[:, j], 0.0
        for i in range(len(v)):
            squares += v[i] * v[i]
        for i in range(len(v)):
            v[i] /= np.sqrt(squares)
        _project_out(v, 1.0, Q, j + 1, sums)


@inlined
def _project_out(v: Array, divisor: float, Q: Array, first: int, sums: Array) -> None:
    """Subtract (v / divisor) vᵀq from each column q of Q from `first` on."""
    w = sums[first:]
    for k in range(len(w)):
        w[k] = 0
    for i in range(len(v)):
        weight, row = v[i], Q[i, first:]
        for k in range(len(w)):
            w[k] += weight * row[k]
    for i in range(len(v)):
        weight, row = v[i] / divisor, Q[i, first:]
        for k in range(len(w)):
            row[k] -= weight * w[k]
