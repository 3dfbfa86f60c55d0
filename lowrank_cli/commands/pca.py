"""`lowrank pca`, and `lowrank project`, which places new rows in its components."""

import math
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lowrank_cli.commands import options as shared
from lowrank_cli.commands.help import READING
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import UsageError
from lowrank_cli.tasks.destination import Destination


def pca(
    source: Annotated[
        Path,
        Argument(metavar="INPUT", help="A row for each observation; - for standard input.", readable=False),
    ],
    *,
    variance: Annotated[
        float | None,
        Option(metavar="F", help="The share of the variance to keep, such as 0.99 or 99%. Default: 0.9."),
    ] = None,
    rank: Annotated[
        int | None, Option(metavar="K", help="A number of components, in place of a share.")
    ] = None,
    scale: shared.Scale = False,
    fill: shared.Fill = None,
    plot: Annotated[
        Path | None, Option(metavar="IMAGE", help="Draw the scree plot and the scores; on a grid, maps too.")
    ] = None,
    output: Annotated[
        str | None,
        Option(
            "-o",
            "--output",
            metavar="PATH",
            help="A folder, or an .h5ad or .nc file. Default: beside the input.",
        ),
    ] = None,
    force: shared.Force = False,
    seed: shared.Seed = 0,
    memory: shared.Memory = None,
    threads: shared.Threads = None,
    reading: shared.Reading,
    reporter: shared.Reporting,
) -> None:
    """Find the principal components of a table or a field.

    \b
    Examples:
      lowrank pca samples/assays.csv --scale --plot assays.png
      lowrank pca samples/plume.npy --variance 0.99

    Rows are observations and columns are variables; if yours are the other way, add --transpose.
    Writes scores.csv, loadings.csv, variance.csv and model.npz to the folder INPUT's stem + .pca.
    -o OUT.h5ad writes a copy of an AnnData input with scanpy's keys, and -o OUT.nc writes the
    components on the input's grid.
    """
    if rank is not None and variance is not None:
        raise UsageError("--rank and --variance each set the number of components. Give one of them.")
    variance = 0.9 if variance is None and rank is None else variance
    if variance is not None and not 1e-9 < variance < 1:
        raise UsageError(
            f"--variance {variance:g} is out of range. It is a share between 0 and 1: for 80%, "
            "write 0.8. For a number of components, use --rank."
        )
    options = Options(
        tol=None if variance is None else math.sqrt(1 - variance),  # what is left out is the squared error
        rank=rank,
        center=True,
        scale=scale,
        seed=seed,
        memory=shared.budget(memory),
        threads=threads,
    )
    shared.keep_apart(reporter, output, plot)
    from lowrank_cli.tasks.pca import pca

    destination = Destination(shared.output_path(output, makes_folder=True), force)
    reporter.conclude(pca(source, reading, options, destination, reporter, variance, fill, plot))


def project(
    model: Annotated[Path, Argument(metavar="MODEL", help="What pca or svd wrote.", readable=False)],
    source: Annotated[Path, Argument(metavar="NEW", help="New rows; - for standard input.", readable=False)],
    *,
    fill: Annotated[
        shared.FillMethod,
        Option(
            metavar="mean",
            help="Fill missing entries and columns with the model's means.",
            rich_help_panel=READING,
        ),
    ] = None,
    output: shared.Output = None,
    force: shared.Force = False,
    memory: shared.Memory = None,
    threads: shared.Threads = None,
    reading: shared.Reading,
    reporter: shared.Reporting,
) -> None:
    """Give the scores of new rows in the components of MODEL.

    \b
    Examples:
      lowrank pca samples/assays.csv --scale
      lowrank project samples/assays.pca samples/new-assays.csv -o scores.csv

    The rows are centred and scaled as the model's were. Columns are matched by label where both have
    labels. Flags for reading default to those that made MODEL. Writes NEW's stem + .scores.csv.
    """
    options = Options(memory=shared.budget(memory), threads=threads)
    shared.keep_apart(reporter, output)
    from lowrank_cli.tasks.project import project

    destination = Destination(shared.output_path(output), force)
    reporter.conclude(project(model, source, bool(fill), reading, options, destination, reporter))
