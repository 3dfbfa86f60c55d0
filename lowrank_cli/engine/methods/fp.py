"""randQB_FP: the paper's Algorithm 4, which takes its blocks from one wide sketch.

Departures:
- A sketch that proves too narrow is followed by one of the residual.
- On streamed input the first sketch's power steps take one sweep each, not two.
- B comes of a division by R, which magnifies the rounding in H. That error is tracked,
  and a sketch is dropped at the column where it begins to matter.
"""

import numpy as np

from lowrank_cli.engine.basis import Basis
from lowrank_cli.engine.kernels import (
    adjoint,
    as_double,
    copy,
    eigenvalues,
    eps,
    gaussian,
    inner,
    row_energies,
    subtract,
)
from lowrank_cli.engine.orthogonal import orth, orthonormalise
from lowrank_cli.engine.types import Array, Blocks


def fp(found: Basis) -> Blocks:
    errors: list[float] = []  # an estimate for each row of B
    while not found.done:
        start = found.rank
        yield from _blocks(found, *_sketch(found), errors)
        if found.rank == start or not found.A.rereadable:
            return


def _sketch(found: Basis) -> tuple[Array, Array, Array]:
    """Steps 2 to 8: Ω, G = AΩ and H = AᴴG."""
    A, width = found.A, _width(found)
    found.watcher.explain(f"fp: a sketch of {width} columns, with {found.options.power_steps} power step(s)")
    omega = gaussian(found.rng, A.shape[1], width, A.dtype)
    for _ in range(found.options.power_steps):
        if A.streamed and not found.rank:
            omega = orth(A.normal_times(omega))
        else:
            omega = orth(found.residual_adjoint_times(orth(found.residual_times(omega))))
    # A later sketch is of the residual, so that its rounding is as small as the residual is.
    return omega, *A.sketch(omega, (found.Q, found.B @ omega) if found.rank else None)


def _width(found: Basis) -> int:
    """The paper leaves l open. A spare column costs less than another round, the more so from disk."""
    options, A = found.options, found.A
    if options.rank or (options.max_rank and not A.rereadable):
        width = found.rows_allowed
    elif found.rank:
        width = min(int(1.25 * found.rows_to_go()) + 32, 4 * found.rank + 32)
    else:
        width = 512 if options.max_rank else 256 if A.streamed else 128
    return min(width, found.widest_block, found.rows_allowed, A.shape[1])


def _blocks(found: Basis, omega: Array, G: Array, H: Array, errors: list[float]) -> Blocks:
    """Steps 10 to 21."""
    A, start, done = found.A, found.rank, 0
    width = min(omega.shape[1], found.rows_allowed)  # a pipe may have had few rows
    # Q's new columns are G W, so B's new rows are (H W)ᴴ and inherit H's rounding through W.
    W = np.zeros((width, width), np.result_type(A.dtype, np.float64))
    H_errors, unit = np.empty(width), eps(A.dtype) * np.sqrt(A.squared_norm)
    inherited, allowed = np.linalg.norm(errors), _allowed_error(found, G, unit)
    end = width if A.squared_norm else 0
    while done < end:
        i = slice(done, min(done + (found.options.block_size or 64), end))
        Q, B = found.Q, found.B
        B_omega = B @ omega[:, i]
        B_omega[:start] = 0  # G is clear of these rows already
        Y = copy(G[:, i], out=A.tall(i.stop - done))
        H_errors[i] = 4 * unit * np.maximum(np.sqrt(inner(Y, Y).diagonal().real), unit)
        subtract(Y, Q, B_omega)
        overlap, R = orthonormalise(Y, Q)  # steps 13 to 15; Y is now Qᵢ, and the overlap is QᴴYᵢ
        QhG = (B_omega + overlap).astype(A.dtype)
        H_errors[i] += inherited * np.linalg.norm(QhG[:start], axis=0)  # step 16 uses earlier sketches' rows
        with np.errstate(all="ignore"):  # R is singular where the sketch is exhausted
            R_inverse = np.linalg.inv(R)
            W[i, i] = R_inverse
            W[:done, i] = -W[:done, :done] @ (QhG[start:] @ R_inverse)
            row_errors = np.linalg.norm(H_errors[: i.stop, None] * W[: i.stop, i], axis=0)
            B_i = adjoint(R_inverse.astype(A.dtype)) @ (adjoint(H[:, i]) - adjoint(QhG) @ B)  # step 16
            sound = _sound_rows(found, B_i, row_errors, allowed)
        if sound:
            errors += row_errors[:sound].tolist()
            yield Y[:, :sound], B_i[:sound]
        if sound < len(B_i):
            return
        done = i.stop
        if found.met and end == width:  # further columns are paid for, and help the trim
            end = min(width, done + found.options.trim * (16 + found.rank // 4))


def _allowed_error(found: Basis, G: Array, unit: float) -> float:
    """A row's error stays in the residual for good, so it must be small beside the final error."""
    if not found.A.rereadable:
        return np.inf  # there is no second sketch to do better with
    if found.options.tol:
        return float(np.sqrt(0.1 * found.target / min(found.A.shape)))
    # At a fixed rank, the sketch's smallest singular value stands for the final error.
    squares = eigenvalues(as_double(inner(G, G)))
    smallest = max(0.0, squares[-1] - 10 * eps(G.dtype) * squares[0])
    return float(max(0.1 * np.sqrt(smallest), 100 * unit))


def _sound_rows(found: Basis, B_i: Array, row_errors: Array, allowed: float) -> int:
    """How many leading rows of Bᵢ to keep. Their errors are added to the indicator's doubt."""
    sizes = np.sqrt(row_energies(B_i))
    sound = int(np.cumprod((row_errors < 0.1 * sizes) & (row_errors < allowed)).sum())
    # Only the part of an error that lies along its row changes ‖Bᵢ‖², and these parts add at random.
    found.drift += 2 * float(np.linalg.norm(sizes[:sound] * row_errors[:sound]))
    found.drift += 2 * float(np.square(row_errors[:sound]).sum())
    return sound
