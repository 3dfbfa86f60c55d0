"""The default: block Lanczos, unless the storage, the options or the cost point to another method."""

from lowrank_cli.engine import cost, footprint, tuning
from lowrank_cli.engine.methods.exact import gram_resolves
from lowrank_cli.engine.methods.krylov import krylov
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.run import Choice, Run, State, Steps


def auto(run: Run) -> Steps:
    if choice := _at_the_outset(run):
        yield choice
    else:
        yield Choice("krylov", "the rank looks well below the matrix's size", krylov(run, _exact_if_cheaper))


def _at_the_outset(run: Run) -> Choice | None:
    if run.A.streamed:
        return Choice("fp", "the matrix is streamed, so passes are what counts")
    if run.options.power is not None or not run.options.trim:
        return Choice("ei", "--power and --no-trim belong to the paper's scheme")
    return _exact_if_cheaper(run) if run.A.squared_norm else Choice("exact", "the matrix is zero")


def _exact_if_cheaper(state: State) -> Choice | None:
    A, (short, long) = state.A, sorted(state.A.shape)
    spent = _growth_cost(A, state.rank)
    # An early forecast can be far too high, so it counts only once Lanczos has had a fair trial.
    trusted = spent > tuning.FAIR_TRIAL * _exact_cost(state, state.rank)
    rank = min(short, state.options.rank or state.rank + _rows_to_go(state, trusted))
    columns = cost.lanczos_columns(rank) * (tuning.FIXED_RANK_COLUMNS if state.options.rank else 1)
    # Past the tolerance or the usual size of basis there is no forecast: expect a quarter as many again.
    columns = min(short, 1.25 * state.rank if state.met or state.rank >= columns else columns)
    ahead = _growth_cost(A, columns) - spent + _eigenproblems_cost(state, columns)
    # An eigensolver holds about five copies of its matrix. A matrix-free A is written out.
    entries = 5 * short**2 + (short * long if A.matrix_free else 0)
    lanczos_entries = 2 * (short + long) * rank + 5 * columns**2
    allowed = min(tuning.EXACT_SPARE_BYTES + 8 * lanczos_entries, A.context.workspace_bytes)
    needed = A.dtype.itemsize * footprint.exact_entries(short, state.options)
    if 8 * entries > allowed or needed > A.context.workspace_bytes or _exact_cost(state, rank) >= ahead:
        return None
    seen = f"after {state.rank} columns, the decay points to about {rank}, and " if state.rank else ""
    return Choice("exact", f"{seen}the shorter side is only {short}")


def _rows_to_go(state: State, trust_forecast: bool) -> int:
    """At least as many as the last rows' pace needs; with a trusted forecast, up to as many again."""
    if not state.rank:
        return 16
    forecast, pace = state.rows_to_go(), float(state.indicator.energies[-16:].mean())
    at_this_pace = (state.indicator.E - state.target) / pace if pace else forecast
    return int(min(forecast, max(at_this_pace, state.rank if trust_forecast else 0)))


def _growth_cost(A: Operator, columns: float) -> float:
    m, n = A.shape
    orthogonalising = 2 * min(m, n) if A.nonzeros is not None else 6 * m + 2 * n
    overhead = tuning.COLUMN_FLOPS_PER_ROW * (m + n) + tuning.COLUMN_FLOPS
    return columns * (2.5 * cost.product(A.shape, A.nonzeros) + overhead) + columns**2 * orthogonalising


def _eigenproblems_cost(state: State, columns: float) -> float:
    """The last, and those of the convergence test, which are banded if A is sparse."""
    if not gram_resolves(state):
        return 2.5 * tuning.SVD * columns**3
    return (2.5 if state.A.nonzeros is None else 1.3) * tuning.EIGENPROBLEM * columns**3


def _exact_cost(state: State, rank: int) -> float:
    A, (m, n), (short, long) = state.A, state.A.shape, sorted(state.A.shape)
    product = cost.product(A.shape, A.nonzeros)
    # Lanczos on a sparse matrix ends in the same way, and on a dense one with a rotation.
    finish = rank * product * (2 if m > n else 1) if A.nonzeros is None else 0
    if not gram_resolves(state):
        return finish + 10 * (long - short) * short**2 + tuning.SVD * short**3
    return finish + short * product / 2 + tuning.EIGENPROBLEM * short**3
