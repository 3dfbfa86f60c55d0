"""`lowrank evaluate`: the true error of a result, recomputed from the input."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from lowrank_cli.commands import options as shared
from lowrank_cli.engine.options import Options, check_tolerance
from lowrank_cli.errors import ToleranceNotMet
from lowrank_cli.report import wording
from lowrank_cli.report.reporter import Reporter

if TYPE_CHECKING:
    from lowrank_cli.engine.evaluation import Evaluation


def evaluate(
    source: shared.Input,
    file: shared.ResultFile,
    tol: Annotated[
        float | None, Option(metavar="T", help="Exit with status 3 above this error. Default: FILE's own.")
    ] = None,
    optimal: Annotated[bool, Option("--optimal", help="Add the truncated SVD's rank and error.")] = False,
    plot: Annotated[
        Path | None, Option(metavar="IMAGE", help="Draw error against rank, or a picture beside its copy.")
    ] = None,
    key: shared.Key = None,
    labels: shared.Labels = None,
    memory: shared.Memory = None,
    threads: shared.Threads = None,
    force: shared.Force = False,
    as_json: shared.Json = False,
    quiet: shared.Quiet = False,
    verbose: shared.Verbose = False,
) -> None:
    """Measure the true error of FILE against INPUT.

    \b
    Examples:
      lowrank evaluate samples/kernel.npy samples/kernel.qb.npz --optimal
      lowrank evaluate samples/hills.png samples/hills.lrk --plot hills-error.png

    The error stored in FILE is never trusted. --key and --labels default to those that made FILE.
    FILE may also be an image, such as a reconstruction.
    """
    if tol is not None:
        check_tolerance(tol)
    options = Options(memory=shared.budget(memory), threads=threads)
    reporter = Reporter(as_json, quiet, verbose)
    from lowrank_cli.commands import pictures

    if plot:
        from lowrank_cli.report.plots import check_plot

        check_plot(plot, inputs=[source, file])
    if pictures.is_lrk(file) or pictures.is_picture_name(file):
        return pictures.evaluate_picture(source, file, tol, optimal, plot, reporter)

    from lowrank_cli.commands.inputs import blamed_on, read_matrix, read_result
    from lowrank_cli.engine.evaluation import evaluate_factors
    from lowrank_cli.engine.forms import FORMS

    factors = read_result(file, options.memory, reporter)
    tol = tol or factors.meta.get("tol")
    key, labels = key or factors.meta.get("key"), labels or factors.meta.get("labels")
    matrix = read_matrix(source, key, labels, options, reporter).matrix
    with reporter.working("measuring"), blamed_on(source):
        found = evaluate_factors(
            matrix,
            FORMS["qb" if "Q" in factors.arrays else "svd"].from_arrays(factors.arrays),
            tol,
            options,
            reporter,
            optimal=optimal,
            curve=bool(plot),
        )
    if plot:
        from lowrank_cli.report.plots import plot_errors

        plot_errors(plot, source.name, found.errors, found.optimal_errors, tol)
    return _report(source, file, tol, found, reporter)


def _report(source: Path, file: Path, tol: float | None, found: "Evaluation", reporter: Reporter) -> None:
    converged = tol is None or found.error <= tol
    record: dict[str, Any] = {
        "input": str(source),
        "file": str(file),
        "rank": found.rank,
        "error": found.error,
    }
    record |= {"tol": tol, "converged": converged, "orthogonality": found.orthogonality}
    facts = [
        ("rank", str(found.rank)),
        ("error", wording.error_against(found.error, tol)),
        ("orthogonality", f"{found.orthogonality:.1e}"),
    ]
    if found.optimal_errors is not None:
        best_error = float(found.optimal_errors[min(found.rank, len(found.optimal_errors) - 1)])
        best_rank = int((found.optimal_errors > (tol or found.error * (1 + 1e-9))).sum())
        record |= {"optimal_rank": best_rank, "optimal_error": best_error}
        facts += [
            ("optimal rank", f"{best_rank} for this {'tolerance' if tol else 'error'}"),
            ("optimal error", f"{best_error:.4g} at rank {found.rank}"),
        ]
    reporter.result(record, f"{file} against {source}", facts)
    if not converged:
        raise ToleranceNotMet(
            f"{file} misses the tolerance {tol:g} against {source}. Check the input, or factor it again."
        )
