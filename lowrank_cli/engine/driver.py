"""The paper's Algorithm 1: add blocks until the error indicator meets the tolerance, then finish."""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from lowrank_cli.engine.basis import Basis
from lowrank_cli.engine.finish import finish
from lowrank_cli.engine.forms import Form
from lowrank_cli.engine.kernels import eps
from lowrank_cli.engine.methods.auto import auto
from lowrank_cli.engine.methods.ei import ei
from lowrank_cli.engine.methods.exact import exact
from lowrank_cli.engine.methods.fp import fp
from lowrank_cli.engine.methods.krylov import krylov
from lowrank_cli.engine.methods.qrcp import qrcp
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.operators.build import as_operator
from lowrank_cli.engine.operators.entries import check_centring
from lowrank_cli.engine.options import DEFAULT_TOL, SMALLEST_ONE_PASS_TOL, Options
from lowrank_cli.engine.orthogonal import orth
from lowrank_cli.engine.threads import limit_threads
from lowrank_cli.engine.types import Blocks
from lowrank_cli.engine.watcher import Watcher
from lowrank_cli.errors import UsageError

F = TypeVar("F", bound=Form)
METHODS: dict[str, Callable[[Basis], Blocks]] = {
    method.__name__: method for method in (auto, ei, fp, krylov, qrcp, exact)
}


def factorize(
    matrix: Any, form: type[F], options: Options, watcher: Watcher | None = None, *, overwrite_a: bool = False
) -> F:
    """The best approximation found. Its `converged` says whether it meets the tolerance."""
    watcher = watcher or Watcher()
    with limit_threads(options.threads):
        double = False
        while True:
            with closing(as_operator(matrix, options, watcher, overwrite_a=overwrite_a, double=double)) as A:
                found = Basis(A, _with_method(A, options, watcher), watcher)
                grow(found)
                if not _drowned(found):
                    return _result(found, form)
            watcher.explain("the smallest singular values are lost in float32; starting again in float64")
            double = True


def _drowned(found: Basis) -> bool:
    """Whether a fixed rank reaches down to where single-precision arithmetic is mostly rounding."""
    rank, A = found.options.rank, found.A
    if not rank or eps(A.dtype) < 1e-10:
        return False
    return bool(found.spectrum(found.rank)[rank - 1] < 1e-8 * A.squared_norm)


def grow(found: Basis) -> None:
    A = found.A
    # `fp` learns a streamed matrix's norm in its first pass; it must not cost one of its own.
    if (A.streamed and found.method == "fp") or A.squared_norm:
        for Q_i, B_i in METHODS[found.method](found):
            found.append(Q_i, B_i)
    _check_rank(A, found.options)
    if (missing := (found.options.rank or 0) - found.rank) > 0:
        # A has lower rank than was asked for, and any directions will do for the rest.
        Q_i = A.tall(missing)
        Q_i[:] = 0
        found.append(orth(Q_i, found.Q), np.zeros((missing, A.shape[1]), A.dtype))


def _with_method(A: Operator, options: Options, watcher: Watcher) -> Options:
    """Settle what follows from the options and the storage, and refuse what cannot work."""
    _check_rank(A, options)
    method = options.method
    if method == "auto" and A.streamed:
        method = "fp"
        watcher.explain("auto chose fp: the matrix is streamed, so passes are what counts")
    elif method == "auto" and (options.power is not None or not options.trim):
        method = "ei"
        watcher.explain("auto chose ei: --power and --no-trim belong to the paper's scheme")
    if method == "exact" and A.streamed:
        raise UsageError("--method exact needs the whole matrix in memory. Raise --memory, or use fp.")
    if not A.rereadable and options.tol and options.tol < SMALLEST_ONE_PASS_TOL:
        raise UsageError(
            f"--tol {options.tol:g} is below {SMALLEST_ONE_PASS_TOL:g}, the limit for a single pass. "
            "Use --power 1, which keeps a copy on disk for a second look, or give a file."
        )
    return replace(options, method=method, trim=options.trim and method != "qrcp")


def _check_rank(A: Operator, options: Options) -> None:
    if options.rank and options.rank > min(A.shape):
        raise UsageError(
            f"--rank {options.rank} exceeds the matrix's shorter side. Use {min(A.shape)} or less."
        )


def _result(found: Basis, form: type[F]) -> F:
    A = found.A
    if A.mean is not None:
        allowed = (found.options.tol or DEFAULT_TOL) * math.sqrt(A.squared_norm) / A.scale
        check_centring(A.stored_dtype, A.mean, allowed, A.shape[0])
    factors = finish(found, form.diagonal)
    E, rank = float(factors.errors[-1]), len(factors.right)
    figures: dict[str, Any] = {
        "error": found.relative(E),
        "errors": np.sqrt(factors.errors / (A.squared_norm or math.inf)),
        "converged": found.options.tol is None or bool(E + factors.doubt <= found.target),
        "method": "exact" if found.method == "auto" else found.method,  # a zero matrix needs no method
        "passes": A.passes,
    }
    columns = np.array(found.columns[:rank], np.int64) if found.method == "qrcp" else None
    return form.from_factors(factors.left, factors.s, factors.right, A.mean, columns, **figures)


def why_missed(result: Form, options: Options) -> str:
    """One sentence on a missed tolerance, and one on the remedy."""
    if options.max_rank and result.rank >= options.max_rank:
        remedy = "Raise --max-rank or --tol."
    elif options.one_pass and result.passes == 1:
        remedy = "The sketch was too narrow for one pass: raise --max-rank (and --memory with it), or --tol."
    else:
        remedy = "Rounding allows no better for this matrix: raise --tol, or try --method exact."
    verdict = "which misses" if result.error > (options.tol or 0) else "too near to be sure of"
    return f"The error is {result.error:.4g} at rank {result.rank}, {verdict} --tol {options.tol:g}. {remedy}"
