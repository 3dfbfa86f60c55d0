"""randQB_FP: the paper's Algorithm 4, which takes its blocks from one wide sketch.

Departures:
- A sketch that proves too narrow is followed by one of the residual.
- On streamed input the first sketch's power steps take one sweep each, not two.
- A sketch is dropped at the column where rounding begins to matter, by the model in `_SketchErrors`.
"""

import math

import numpy as np

from lowrank_cli.engine import bounds, kernels, tuning
from lowrank_cli.engine.criteria import rank_within
from lowrank_cli.engine.indicator import squared_errors
from lowrank_cli.engine.kernels import (
    adjoint,
    as_double,
    eps,
    gaussian,
    inner,
    product,
    row_energies,
    subtract,
)
from lowrank_cli.engine.methods.ei import Residual
from lowrank_cli.engine.orthogonal import orth, orthonormalise
from lowrank_cli.engine.run import Run, Step, Steps
from lowrank_cli.runtime.types import Array

_ONE_DIGIT = 0.1  # of a row must be right, for a first-order bound to hold
_FINAL_SHARE = 0.1  # of the final error, that the errors of the rows may take
_LEAST_ALLOWED = 100  # times the error of one product, so that a first row is always kept


def fp(run: Run) -> Steps:
    row_errors: list[float] = []
    while not run.done:
        start = run.rank
        yield from _blocks(run, *_sketch(run), row_errors)
        if run.rank == start or not run.A.rereadable:
            return


def _sketch(run: Run) -> tuple[Array, Array, Array]:
    """Steps 2 to 8: Ω, G = AΩ and H = AᴴG."""
    A, width = run.A, _width(run)
    run.watcher.explain(f"fp: a sketch of {width} columns, with {run.options.power_steps} power step(s)")
    omega = gaussian(run.rng, A.shape[1], width, A.dtype)
    for _ in range(run.options.power_steps):
        if A.streamed and not run.rank:
            omega = orth(A.sketch(omega, keep_G=False)[1])
        else:
            omega = Residual(run).power_step(omega).astype(A.dtype, copy=False)
    # A later sketch is of the residual, so that its rounding is as small as the residual is.
    return omega, *A.sketch(omega, (run.Q, product(run.basis.B, omega)) if run.rank else None)


def _blocks(run: Run, omega: Array, G: Array, H: Array, row_errors: list[float]) -> Steps:
    """Steps 10 to 21."""
    A, start, done, errors = run.A, run.rank, 0, _SketchErrors(run, G, row_errors)
    width = min(omega.shape[1], run.rows_allowed)  # a pipe may have had few rows
    end = width if A.squared_norm else 0
    while done < end:
        i = slice(done, min(done + (run.options.block_size or tuning.FP_BLOCK), end))  # step 11
        Q, B = run.Q, run.basis.B
        B_omega = product(B, omega[:, i])
        B_omega[:start] = 0  # G is a sketch of the residual that these rows left
        Y = kernels.copy(G[:, i], out=A.allocate_tall(i.stop - done))
        subtract(Y, Q, B_omega)  # step 12
        QhY, R = orthonormalise(Y, Q)  # steps 13 to 15; Y is now Qᵢ
        QhG = (B_omega + QhY).astype(A.dtype)
        with np.errstate(all="ignore"):  # R is singular where the sketch is exhausted
            R_inverse = np.linalg.inv(R)
            RhB = adjoint(H[:, i]) - product(B.T, QhG.conj()).T
            B_i = adjoint(R_inverse.astype(A.dtype)) @ RhB  # step 16
            kept, error_bound = errors.accept(i, QhG, R_inverse, B_i)
        if kept:
            yield Step(Y[:, :kept], B_i[:kept], error_bound)  # steps 17 to 19
        if kept < len(B_i):
            return
        done = i.stop
        if run.met and end == width:  # step 20; but further columns are paid for, and help the trim
            end = min(width, done + 16 + run.rank // 4) if run.options.trim else done


def _width(run: Run) -> int:
    """The paper leaves l open. A spare column costs less than another round, the more so from disk."""
    options, A = run.options, run.A
    if options.rank or (options.max_rank and not A.rereadable):
        width = run.rows_allowed
    elif run.rank:
        width = min(int(tuning.FP_FORECAST_MARGIN * run.rows_to_go()) + 32, 4 * run.rank + 32)
    elif A.streamed and (rank := _pilot_rank(run)):
        width = 16 * math.ceil((tuning.FP_PILOT_MARGIN * rank + 16) / 16)
    elif options.max_rank:
        width = tuning.FP_CAPPED_SKETCH
    else:
        width = tuning.FP_STREAMED_SKETCH if A.streamed else tuning.FP_SKETCH
    return min(width, run.widest_block, run.rows_allowed, A.shape[1])


def _pilot_rank(run: Run) -> int | None:
    """As samples of the rows foretell it, unless they are too small to."""
    share = 0.01 ** run.criterion.digits_needed(None)  # of ‖A‖², which is not known yet
    if share < bounds.gram(tuning.PILOT_ROWS) or not (spectra := run.A.pilot_spectra()):
        return None
    half, whole = (rank_within(squared_errors(0.0, each), share * each.sum()) for each in spectra)
    # A sample's rank falls short by about the inverse of its size.
    return max(whole, 3 * whole - 2 * half) if whole <= tuning.PILOT_GROWTH * half + 1 else None


class _SketchErrors:
    """The rounding of one sketch's rows. `row_errors` has that of B's rows so far, and is extended.

    Q's new columns are G W for a triangular W, so B's new rows are (H W)ᴴ and inherit H's errors through W.
    """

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
