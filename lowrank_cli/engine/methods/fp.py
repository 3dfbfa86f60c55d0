"""randQB_FP: the paper's Algorithm 4, which takes its blocks from one wide sketch.

Departures:
- A sketch that proves too narrow is followed by one of the residual.
- On streamed input the first sketch's power steps take one sweep each, not two.
- A sketch is dropped at the column where rounding begins to matter, as `fp_errors.py` finds it.
"""

import math

import numpy as np

from lowrank_cli.engine import bounds, kernels, tuning
from lowrank_cli.engine.criteria import rank_within
from lowrank_cli.engine.indicator import squared_errors
from lowrank_cli.engine.kernels import adjoint, gaussian, product, subtract
from lowrank_cli.engine.methods.fp_errors import SketchErrors
from lowrank_cli.engine.methods.residual import Residual
from lowrank_cli.engine.orthogonal import orth, orthonormalise
from lowrank_cli.engine.run import Run, Step, Steps
from lowrank_cli.runtime.types import Array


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
    A, start, done, errors = run.A, run.rank, 0, SketchErrors(run, G, row_errors)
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
