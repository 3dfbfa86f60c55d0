"""The default: block Lanczos, unless or until a direct factorization looks cheaper.

Costs are counted in flops at the full rate of a matrix product, with slower kinds of work weighted up.
"""

from lowrank_cli.engine.basis import Basis
from lowrank_cli.engine.methods.exact import exact, gram_resolves
from lowrank_cli.engine.methods.krylov import krylov
from lowrank_cli.engine.operators.implicit import Implicit
from lowrank_cli.engine.types import Blocks

_SPARSE_FLOP = 15
_EIGENPROBLEM = 13  # × size³
_SVD = 45


class _ExactIsCheaper(Exception):
    pass


def auto(found: Basis) -> Blocks:
    try:
        _compare(found)
        _choose(found, "krylov", "the rank looks well below the matrix's size")
        yield from krylov(found, after_block=_compare)
        return
    except _ExactIsCheaper as reason:
        _choose(found, "exact", str(reason))
    found.clear()
    yield from exact(found)


def _choose(found: Basis, method: str, reason: str) -> None:
    found.method = method
    found.watcher.explain(f"auto chose {method}: {reason}")


def _compare(basis: Basis) -> None:
    short, long = sorted(basis.A.shape)
    spent = _krylov_cost(basis, basis.rank)
    # A forecast can be far too gloomy, so it counts only once Lanczos has had a fair try.
    trusted = spent > 0.25 * _exact_cost(basis, basis.rank)
    rank = min(short, basis.options.rank or basis.rank + _rows_to_go(basis, trusted))
    # Past the stop there is no forecast; the longer Lanczos has taken, the longer it may yet take.
    refining = basis.met or basis.rank >= 1.4 * rank + 32
    ahead = spent / 2 if refining else _krylov_cost(basis, min(short, 1.4 * rank + 32)) - spent
    # The eigensolver holds about five copies of the Gram matrix. An implicit A is written out.
    entries = 5 * short**2 + (short * long if isinstance(basis.A, Implicit) else 0)
    fits = 8 * entries <= min(150e6 + 2 * (short + long) * rank * 8, basis.A.room)
    if fits and _exact_cost(basis, rank) < ahead:
        seen = f"after {basis.rank} columns, the decay points to about {rank}, and " if basis.rank else ""
        raise _ExactIsCheaper(f"{seen}the shorter side is only {short}")


def _rows_to_go(basis: Basis, trust_forecast: bool) -> int:
    if not basis.rank:
        return 16
    forecast, pace = basis.rows_to_go(), float(basis.energies[-16:].mean())
    at_this_pace = (basis.E - basis.target) / pace if pace else forecast
    return int(min(forecast, max(at_this_pace, basis.rank if trust_forecast else 0)))


def _product_cost(basis: Basis) -> float:
    """Of one product of A with one column."""
    m, n = basis.A.shape
    return 2 * (m * n if basis.A.nonzeros is None else _SPARSE_FLOP * basis.A.nonzeros)


def _krylov_cost(basis: Basis, columns: float) -> float:
    m, n = basis.A.shape
    orthogonalising = 4 * min(m, n) if basis.A.nonzeros is not None else 8 * m + 4 * n
    per_column = 3 * _product_cost(basis) + 1000 * (m + n) + 5e6
    return columns * per_column + columns**2 * orthogonalising + 2.5 * _EIGENPROBLEM * columns**3


def _exact_cost(basis: Basis, rank: int) -> float:
    (m, n), (short, long) = basis.A.shape, sorted(basis.A.shape)
    finish = rank * _product_cost(basis) * (2 if m > n else 1) + 4 * m * rank**2
    if not gram_resolves(basis.A, (basis.options.tol or 1) ** 2):
        return finish + 10 * (long - short) * short**2 + _SVD * short**3
    return finish + short * _product_cost(basis) / 2 + _EIGENPROBLEM * short**3
