"""`lowrank reconstruct`, `evaluate` and `info`, which take a result of any kind."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lowrank_cli.commands import options as shared
from lowrank_cli.engine.options import Options, check_tolerance


def reconstruct(
    file: shared.ResultFile,
    output: Annotated[
        Path,
        Option(
            "-o",
            "--output",
            metavar="PATH",
            help="An .npy, .npz, .mat, .nc, .h5, .tif, .mtx, .csv, .tsv or .txt file, or an image.",
            readable=False,
        ),
    ],
    memory: shared.Memory = None,
    force: shared.Force = False,
    *,
    reporter: shared.Reporting,
) -> None:
    """Write the array or image that FILE approximates.

    \b
    Examples:
      lowrank reconstruct samples/kernel.qb.npz -o kernel-again.npy
      lowrank reconstruct samples/hills.lrk -o hills-again.png

    A matrix is written in blocks of rows, so it may be larger than memory.
    """
    from lowrank_cli.tasks import results

    reporter.conclude(results.reconstruct(file, output, shared.budget(memory), reporter))


def evaluate(
    source: shared.Input,
    file: shared.ResultFile,
    *,
    tol: Annotated[
        float | None, Option(metavar="T", help="Exit with status 3 above this error. Default: FILE's own.")
    ] = None,
    optimal: Annotated[bool, Option("--optimal", help="Add the truncated SVD's rank and error.")] = False,
    plot: Annotated[
        Path | None, Option(metavar="IMAGE", help="Draw error against rank, or a picture beside its copy.")
    ] = None,
    reading: shared.Reading,
    memory: shared.Memory = None,
    threads: shared.Threads = None,
    force: shared.Force = False,
    reporter: shared.Reporting,
) -> None:
    """Measure the true error of FILE against INPUT.

    \b
    Examples:
      lowrank evaluate samples/kernel.npy samples/kernel.qb.npz --optimal
      lowrank evaluate samples/hills.png samples/hills.lrk --plot hills-error.png

    The error stored in FILE is never trusted. Flags for reading default to those that made FILE.
    FILE may also be an image, such as a reconstruction.
    """
    if tol is not None:
        check_tolerance(tol)
    options = Options(memory=shared.budget(memory), threads=threads)
    from lowrank_cli.tasks import results

    check = results.Check(source, reading, options, tol, optimal, plot)
    reporter.conclude(results.evaluate(file, check, reporter))


def info(
    file: Annotated[Path, Argument(metavar="FILE", help="A result, a matrix or an image.", readable=False)],
    *,
    reading: shared.Reading,
    memory: shared.Memory = None,
    reporter: shared.Reporting,
) -> None:
    """Show what a result file or a matrix file holds.

    \b
    Examples:
      lowrank info samples/terms.mtx
      lowrank info samples/kernel.qb.npz --json
    """
    from lowrank_cli.tasks import results

    reporter.conclude(results.describe(file, reading, Options(memory=shared.budget(memory)), reporter))
