"""The paper's Algorithm 1: add blocks until the error indicator meets the tolerance, then finish."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any, TypeVar

import numpy as np

from lowrank_cli.engine import footprint, precision, tuning, vector
from lowrank_cli.engine.finish import deferred_errors, finish
from lowrank_cli.engine.forms import Form
from lowrank_cli.engine.kernels import inner, product, row_energies, squared_norm
from lowrank_cli.engine.methods.table import METHODS
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.operators.build import as_operator
from lowrank_cli.engine.operators.entries import check_centring
from lowrank_cli.engine.options import DEFAULT_TOL, SMALLEST_ONE_PASS_TOL, Options
from lowrank_cli.engine.orthogonal import orth
from lowrank_cli.engine.run import Choice, Run, Step, Steps
from lowrank_cli.errors import UsageError
from lowrank_cli.runtime.chunks import chunks_within
from lowrank_cli.runtime.machine import available_memory
from lowrank_cli.runtime.threads import limit_threads, sharing_products
from lowrank_cli.runtime.watcher import Watcher

F = TypeVar("F", bound=Form)


def factorize(
    matrix: Any, form: type[F], options: Options, watcher: Watcher | None = None, *, overwrite_a: bool = False
) -> F:
    """The best approximation found. Its `converged` says whether it meets the tolerance."""
    watcher = watcher or Watcher()
    options = replace(options, trim=options.trim and METHODS[options.method].trims)
    with _resources(matrix, options):
        double = isinstance(matrix, Operator)  # whose precision cannot be raised
        while True:
            A = as_operator(
                matrix, options, watcher, overwrite_a=overwrite_a, double=double, probe=bool(options.rank)
            )
            with closing(A), chunks_within(A.context.workspace_bytes):
                _check_request(A, options)
                run = Run(A, options, watcher, form.diagonal)
                _grow(run)
                if double or not precision.needs_double(A, options.rank, partial(run.ritz_values, run.rank)):
                    result = _result(run, form)
                    watcher.explain(f"products: {_kernels_used(A)}")
                    return result
            watcher.explain("the smallest singular values are lost in float32; starting again in float64")
            double = True
            del A, run  # before their successors are made


@contextmanager
def _resources(matrix: Any, options: Options) -> Iterator[None]:
    """A LinearOperator's products are its own affair, and need BLAS's threads."""
    ours = not (hasattr(matrix, "rmatmat") or isinstance(matrix, Operator))
    room = min(options.memory or math.inf, available_memory()) >= tuning.VECTOR_LEAST_BUDGET
    with (
        limit_threads(options.threads),
        sharing_products() if ours else nullcontext(),
        vector.allowed(ours and room),
    ):
        yield


def _kernels_used(A: Operator) -> str:
    if vector.is_on():
        from lowrank_cli.runtime.llvm import processor

        name, _, vector_bytes, _ = processor()
        return f"vector kernels ({name}, {8 * vector_bytes} bits), and BLAS for wide blocks"
    libraries = "BLAS" if A.nonzeros is None else "SciPy and BLAS"
    return f"{libraries}; vector kernels are for large jobs on real entries, with --memory 600M or more"


def _grow(run: Run) -> None:
    A, steps = run.A, _steps(run)
    while step := next(steps, None):
        if isinstance(step, Choice):
            run.watcher.explain(f"{run.options.method} chose {step.method}: {step.reason}")
            run.start(step.method)
            steps = step.steps or _steps(run)
        else:
            _record(run, step)
    _check_request(A, run.options)  # a pipe has shown its height only now
    if (missing := (run.options.rank or 0) - run.rank) > 0:
        # A has lower rank than was asked for, and any directions will do for the rest.
        Q_i = A.allocate_tall(missing)
        Q_i[:] = 0
        _record(run, Step(orth(Q_i, run.Q), np.zeros((missing, A.shape[1]), A.dtype)))


def _steps(run: Run) -> Steps:
    method = METHODS[run.method]
    run.check_room(run.options.rank or 0)
    footprint.check_method(run.A, run.method, run.options)
    # A zero matrix has no steps. But asking for a streamed one's norm would cost a pass of its own.
    if method.delegates or (method.one_pass and run.A.streamed) or run.A.squared_norm:
        yield from getattr(import_module(f"lowrank_cli.engine.methods.{run.method}"), run.method)(run)


def _record(run: Run, step: Step) -> None:
    rank, indicator = run.rank + len(step.B), run.indicator
    run.check_room(rank)
    run.basis.append(step.Q, step.B, adopt=step.singular)
    indicator.add(row_energies(step.B), step.error_bound, step.rounding)
    run.columns += step.columns
    if step.singular:
        run.singular_rank = rank
    if (G := run.A.probes) is not None:  # ‖A‖² − ‖B‖² would magnify the estimate's error
        indicator.restart(squared_norm(G - product(run.Q, inner(run.Q, G))))
    elif not run.options.rank and run.A.rereadable:
        bound, target = indicator.error_bound, run.target
        if bound > tuning.RESTART_SHARE * target and indicator.E - bound <= target:
            indicator.restart(run.A.squared_residual(run.Q, run.basis.B))
            run.watcher.explain(
                f"rank {rank}: the indicator has run out of digits; restarted from the measured "
                f"error, {indicator.relative(indicator.E):.3g}"
            )
    run.report()


def _check_request(A: Operator, options: Options) -> None:
    options.check_shape(A.shape)
    if A.streamed and not METHODS[options.method].streams:
        raise UsageError(
            f"--method {options.method} needs the whole matrix in memory. Raise --memory, or use fp."
        )
    if not A.rereadable and options.criterion.finer_than(SMALLEST_ONE_PASS_TOL):
        raise UsageError(
            f"--tol {options.tol:g} is below {SMALLEST_ONE_PASS_TOL:g}, the limit for a single pass. "
            "Use --power 1, which keeps a copy on disk for a second look, or give a file."
        )


def _result(run: Run, form: type[F]) -> F:
    A, mean, rescaling = run.A, run.A.context.mean, run.A.context.rescaling
    if mean is not None:
        allowed = math.sqrt(run.target or DEFAULT_TOL**2 * A.squared_norm) / rescaling
        check_centring(A.context.stored_dtype, mean, allowed, A.shape[0], A.context.scale)
    factors = finish(run)
    E, constant = float(factors.errors[-1]), A.context.constant
    rest: dict[str, Any] = {
        "error": run.indicator.relative(E),
        "errors": np.sqrt(factors.errors / (A.squared_norm or math.inf)),
        "method": run.method,
        "passes": A.context.passes,
    }
    if A.probes is not None:
        errors = deferred_errors(factors, A, run.options.threads)
        rest |= {"errors": errors, "error": lambda: float(errors()[-1])}
    if mean is not None:
        rest["mean"] = mean
    if constant is not None:
        rest |= {"scale": A.context.scale, "constant_columns": constant if len(constant) else None}
    if METHODS[run.method].selects_columns and "columns" in form.slots():
        rest["columns"] = np.array(run.columns[: len(factors.right)], np.int64)
    result = form.from_factors(factors.left, factors.s, factors.right, **rest)
    return result if run.criterion.verify(A, result, E + factors.bound) else replace(result, converged=False)


def why_missed(result: Form, options: Options) -> str:
    if options.one_pass and result.passes == 1:
        remedy = "The sketch was too narrow for one pass: raise --max-rank (and --memory with it), or --tol."
    else:
        remedy = "Rounding allows no better for this matrix: raise --tol, or try --method exact."
    return options.missed(result.error, result.rank, remedy)
