"""B's squared singular values, which are the Ritz values of A Aᴴ on Q, and its left singular vectors."""

from functools import reduce
from operator import iadd

import numpy as np

from lowrank_cli.engine import kernels
from lowrank_cli.engine.kernels import adjoint, as_double
from lowrank_cli.engine.memory import row_chunks
from lowrank_cli.engine.orthogonal import orthonormalise
from lowrank_cli.engine.types import Array


def extend_gram(gram: Array, B: Array) -> Array:
    """B Bᴴ in double precision, given that of B's leading rows."""
    if (known := len(gram)) == len(B):
        return gram
    parts = (as_double(B[:, part]) for part in row_chunks(B.T))
    if not known:
        return reduce(iadd, (kernels.gram(adjoint(part)) for part in parts))
    new_rows = adjoint(reduce(iadd, (kernels.product(part, adjoint(part[known:])) for part in parts)))
    whole = np.empty((len(B), len(B)), new_rows.dtype)
    whole[:known, :known], whole[:, known:], whole[known:] = gram, adjoint(new_rows), new_rows
    return whole


def by_svd(B: Array) -> tuple[Array, Array]:
    """Through the R factor of Bᴴ, which is slower than B Bᴴ but does not square the condition number."""
    V = np.conjugate(B.T, dtype=kernels.with_precision(B.dtype, np.float64))
    U, s, _ = kernels.svd(adjoint(orthonormalise(V)[1] if len(B) < len(V) else V))
    return np.square(s), U
