"""Columns and rows of the matrix itself, and the small matrix that joins them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_cli.engine.forms.base import Form, array
from lowrank_cli.engine.kernels import adjoint, as_double
from lowrank_cli.engine.orthogonal import qr
from lowrank_cli.runtime.types import Array, Block


@dataclass(frozen=True, kw_only=True, eq=False)
class CUR(Form):
    """A ≈ C U R, where C = A[:, columns] and R = A[rows], as CSR arrays if A is sparse."""

    kind = "cur"
    orthonormal = False

    C: Block = array("mk", sparse=True)
    U: Array = array("kk")
    R: Block = array("kn", sparse=True)
    rows: Array = array("k", indices="m")
    columns: Array = array("k", indices="n")

    def product(self) -> tuple[Array, Array]:
        """By way of an orthonormal basis of C, so that whoever multiplies these meets no cancellation."""
        Q, triangle = qr(dense(self.C))
        return Q, (triangle @ self.U) @ as_double(self.R)

    def energies(self, B: Array) -> Array:
        return shell_energies(B @ qr(adjoint(dense(self.R)))[0])

    def components(self) -> dict[str, list[Any]]:
        return {"rows": self.rows.tolist(), "columns": self.columns.tolist()}


def dense(block: Block) -> Array:
    return block if isinstance(block, np.ndarray) else np.asarray(block.toarray())


def shell_energies(M: Array) -> Array:
    """What each leading square of M holds beyond the one before."""
    squares = np.abs(M) ** 2
    return np.asarray(np.tril(squares).sum(axis=1) + np.triu(squares, 1).sum(axis=0))
