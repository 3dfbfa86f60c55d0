"""The rounding error of randQB_FP's rows, which the paper does not bound.

Step 16 divides by R, which magnifies the rounding in H. Q's new columns are G W for a triangular W,
so B's new rows are (H W)ᴴ, and inherit the errors of H's columns through W.
"""

import numpy as np

from lowrank_cli.engine import bounds, kernels
from lowrank_cli.engine.kernels import as_double, eps, inner, row_energies
from lowrank_cli.engine.run import Run
from lowrank_cli.runtime.types import Array

_ONE_DIGIT = 0.1  # of a row must be right, for a first-order bound to hold
_FINAL_SHARE = 0.1  # of the final error, that the errors of the rows may take
_LEAST_ALLOWED = 100  # times the error of one product, so that a first row is always kept


class SketchErrors:
    """Of the rows that come of one sketch. `row_errors` has those of B so far, and is extended."""

    def __init__(self, run: Run, G: Array, row_errors: list[float]) -> None:
        unit, width = bounds.product(run.A.dtype, run.A.squared_norm), G.shape[1]
        self._row_errors, self._start = row_errors, run.rank
        self._inherited, self._allowed = np.linalg.norm(row_errors), _allowed_error(run, G, unit)
        self._H_errors = bounds.sketch(unit, np.sqrt(row_energies(G.T)))
        self._W = np.zeros((width, width), np.result_type(G, np.float64))

    def accept(self, i: slice, QhG: Array, R_inverse: Array, B_i: Array) -> tuple[int, float]:
        """How many leading rows of block i are accurate enough to keep, and the error bound of their ‖·‖²."""
        W, H_errors, earlier = self._W, self._H_errors, slice(i.start)
        # Step 16 also subtracts the rows from earlier sketches, errors and all.
        H_errors[i] += self._inherited * np.linalg.norm(QhG[: self._start], axis=0)
        W[i, i] = R_inverse
        W[earlier, i] = -W[earlier, earlier] @ (QhG[self._start :] @ R_inverse)
        errors = np.linalg.norm(H_errors[: i.stop, None] * W[: i.stop, i], axis=0)
        norms = np.sqrt(row_energies(B_i))
        accurate = (errors < _ONE_DIGIT * norms) & (errors < self._allowed)
        kept = len(B_i) if accurate.all() else int(accurate.argmin())
        self._row_errors += errors[:kept].tolist()
        return kept, bounds.perturbed_rows(norms[:kept], errors[:kept])


def _allowed_error(run: Run, G: Array, unit: float) -> float:
    """A row's error stays in the residual for good, so it must be small beside the final error."""
    if not run.A.rereadable:
        return np.inf  # there is no second sketch to do better with
    if not run.options.rank:  # the squared errors of min(m, n) rows add up
        return float(np.sqrt(_FINAL_SHARE * run.target / min(run.A.shape)))
    # At a fixed rank, the sketch's smallest singular value stands for the final error.
    squares = kernels.eigenvalues(as_double(inner(G, G)))
    smallest = max(0.0, squares[-1] - 10 * eps(G.dtype) * squares[0])
    return float(max(_FINAL_SHARE * np.sqrt(smallest), _LEAST_ALLOWED * unit))
