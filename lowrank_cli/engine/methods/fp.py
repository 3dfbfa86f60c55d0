"""randQB_FP: the paper's Algorithm 4, which takes its blocks from one wide sketch.

Departures:
- A sketch that proves too narrow is followed by one of the residual.
- On streamed input the first sketch's power steps take one sweep each, not two.
- B comes of a division by R, which magnifies the rounding in H. That error is tracked,
  and a sketch is dropped at the column where it begins to matter.
"""

import math

import numpy as np

from lowrank_cli.engine import bounds, kernels, tuning
from lowrank_cli.engine.indicator import rank_within, squared_errors
from lowrank_cli.engine.kernels import adjoint, as_double, eps, gaussian, inner, product, subtract
from lowrank_cli.engine.methods.residual import Residual
from lowrank_cli.engine.orthogonal import orth, orthonormalise
from lowrank_cli.engine.run import Run, Step, Steps
from lowrank_cli.engine.types import Array


def fp(run: Run) -> Steps:
    errors: list[float] = []  # an estimate for each row of B
    while not run.stop.done:
        start = run.rank
        yield from _blocks(run, *_sketch(run), errors)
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


def _width(run: Run) -> int:
    """The paper leaves l open. A spare column costs less than another round, the more so from disk."""
    options, A = run.options, run.A
    if options.rank or (options.max_rank and not A.rereadable):
        width = run.stop.rows_allowed
    elif run.rank:
        width = min(int(tuning.FP_FORECAST_MARGIN * run.stop.rows_to_go()) + 32, 4 * run.rank + 32)
    elif A.streamed and (rank := _pilot_rank(run)):
        width = 16 * math.ceil((tuning.FP_PILOT_MARGIN * rank + 16) / 16)
    elif options.max_rank:
        width = tuning.FP_CAPPED_SKETCH
    else:
        width = tuning.FP_STREAMED_SKETCH if A.streamed else tuning.FP_SKETCH
    return min(width, run.widest_block, run.stop.rows_allowed, A.shape[1])


def _pilot_rank(run: Run) -> int | None:
    """As samples of the rows foretell it, unless they are too small to."""
    tol = run.options.tol or 0.0
    if tol**2 < bounds.gram(tuning.PILOT_ROWS) or not (spectra := run.A.pilot_spectra()):
        return None
    half, whole = (rank_within(squared_errors(0.0, each), tol**2 * each.sum()) for each in spectra)
    # A sample's rank falls short by about the inverse of its size. One that grows faster is counting noise.
    return max(whole, 3 * whole - 2 * half) if whole <= tuning.PILOT_GROWTH * half + 1 else None


def _blocks(run: Run, omega: Array, G: Array, H: Array, errors: list[float]) -> Steps:
    """Steps 10 to 21."""
    A, start, done = run.A, run.rank, 0
    width = min(omega.shape[1], run.stop.rows_allowed)  # a pipe may have had few rows
    # Q's new columns are G W, so B's new rows are (H W)ᴴ and inherit H's rounding through W.
    W = np.zeros((width, width), np.result_type(A.dtype, np.float64))
    H_errors, unit = np.empty(width), bounds.product(A.dtype, A.squared_norm)
    inherited, allowed = np.linalg.norm(errors), _allowed_error(run, G, unit)
    end = width if A.squared_norm else 0
    while done < end:
        i = slice(done, min(done + (run.options.block_size or tuning.FP_BLOCK), end))
        Q, B = run.Q, run.basis.B
        B_omega = product(B, omega[:, i])
        B_omega[:start] = 0  # G is a sketch of the residual that these rows left
        Y = kernels.copy(G[:, i], out=A.allocate_tall(i.stop - done))
        H_errors[i] = bounds.sketch(unit, np.sqrt(inner(Y, Y).diagonal().real))
        subtract(Y, Q, B_omega)
        overlap, R = orthonormalise(Y, Q)  # steps 13 to 15; Y is now Qᵢ, and the overlap is QᴴYᵢ
        QhG = (B_omega + overlap).astype(A.dtype)
        H_errors[i] += inherited * np.linalg.norm(QhG[:start], axis=0)  # step 16 uses earlier sketches' rows
        with np.errstate(all="ignore"):  # R is singular where the sketch is exhausted
            R_inverse = np.linalg.inv(R)
            W[i, i] = R_inverse
            W[:done, i] = -W[:done, :done] @ (QhG[start:] @ R_inverse)
            row_errors = np.linalg.norm(H_errors[: i.stop, None] * W[: i.stop, i], axis=0)
            B_i = adjoint(R_inverse.astype(A.dtype)) @ (
                adjoint(H[:, i]) - product(B.T, QhG.conj()).T
            )  # step 16
            norms = np.sqrt(kernels.row_energies(B_i))
            accurate = (row_errors < 0.1 * norms) & (row_errors < allowed)  # a digit, for first order to hold
        if kept := len(B_i) if accurate.all() else int(accurate.argmin()):
            errors += row_errors[:kept].tolist()
            yield Step(Y[:, :kept], B_i[:kept], bounds.perturbed_rows(norms[:kept], row_errors[:kept]))
        if kept < len(B_i):
            return
        done = i.stop
        if run.stop.met and end == width:  # further columns are paid for, and help the trim
            end = min(width, done + 16 + run.rank // 4) if run.options.trim else done


def _allowed_error(run: Run, G: Array, unit: float) -> float:
    """A row's error stays in the residual for good, so it must be small beside the final error."""
    if not run.A.rereadable:
        return np.inf  # there is no second sketch to do better with
    if run.options.tol:  # the errors of min(m, n) rows then add up to a tenth of the target
        return float(np.sqrt(0.1 * run.stop.target / min(run.A.shape)))
    # At a fixed rank, the sketch's smallest singular value stands for the final error.
    squares = kernels.eigenvalues(as_double(inner(G, G)))
    smallest = max(0.0, squares[-1] - 10 * eps(G.dtype) * squares[0])
    return float(max(0.1 * np.sqrt(smallest), 100 * unit))
