"""The default: block Lanczos, unless the storage, the options or the cost point to another method.

Costs are counted in flops at the full rate of a matrix product, with slower kinds of work weighted up.
"""

from lowrank_cli.engine import tuning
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
    spent = _krylov_cost(A, state.rank)
    # An early forecast can be far too high, so it counts only once Lanczos has had a fair trial.
    trusted = spent > tuning.FAIR_TRIAL * _exact_cost(state, state.rank)
    rank = min(short, state.options.rank or state.rank + _rows_to_go(state, trusted))
    columns = tuning.COLUMNS_PER_RANK * rank + tuning.SPARE_COLUMNS
    # Past the tolerance or the usual size of basis there is no forecast: expect half as much work again.
    refining = state.stop.met or state.rank >= columns
    ahead = spent / 2 if refining else _krylov_cost(A, min(short, columns)) - spent
    # The eigensolver holds about five copies of the Gram matrix. A matrix-free A is written out.
    entries = 5 * short**2 + (short * long if A.matrix_free else 0)
    allowed = min(tuning.EXACT_SPARE_BYTES + 2 * (short + long) * rank * 8, A.context.workspace_bytes)
    if 8 * entries > allowed or _exact_cost(state, rank) >= ahead:
        return None
    seen = f"after {state.rank} columns, the decay points to about {rank}, and " if state.rank else ""
    return Choice("exact", f"{seen}the shorter side is only {short}")


def _rows_to_go(state: State, trust_forecast: bool) -> int:
    """At least as many as the last rows' pace needs; with a trusted forecast, up to as many again."""
    if not state.rank:
        return 16
    forecast, pace = state.stop.rows_to_go(), float(state.indicator.energies[-16:].mean())
    at_this_pace = (state.indicator.E - state.stop.target) / pace if pace else forecast
    return int(min(forecast, max(at_this_pace, state.rank if trust_forecast else 0)))


def _product_cost(A: Operator) -> float:
    """Of one product of A with one column."""
    return 2 * (A.shape[0] * A.shape[1] if A.nonzeros is None else tuning.SPARSE_FLOP * A.nonzeros)


def _krylov_cost(A: Operator, columns: float) -> float:
    m, n = A.shape
    orthogonalising = 4 * min(m, n) if A.nonzeros is not None else 8 * m + 4 * n
    per_column = 3 * _product_cost(A) + tuning.COLUMN_FLOPS_PER_ROW * (m + n) + tuning.COLUMN_FLOPS
    return columns * per_column + columns**2 * orthogonalising + 2.5 * tuning.EIGENPROBLEM * columns**3


def _exact_cost(state: State, rank: int) -> float:
    A, (m, n), (short, long) = state.A, state.A.shape, sorted(state.A.shape)
    finish = rank * _product_cost(A) * (2 if m > n else 1) + 4 * m * rank**2
    if not gram_resolves(A, (state.options.tol or 1) ** 2):
        return finish + 10 * (long - short) * short**2 + tuning.SVD * short**3
    return finish + short * _product_cost(A) / 2 + tuning.EIGENPROBLEM * short**3
