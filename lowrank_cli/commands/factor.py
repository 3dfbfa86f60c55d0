"""`lowrank factor`, `svd` and `cur`, which differ mainly in the form of the result."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, TypeAlias

from typer import Option

from lowrank_cli.commands import options as shared
from lowrank_cli.commands.groups import Group
from lowrank_cli.commands.help import METHOD, RESOURCES, RESULT
from lowrank_cli.engine.options import DEFAULT_TOL, Options
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.report.reporter import Reporter
from lowrank_cli.tasks.destination import Destination

Tol: TypeAlias = Annotated[
    float | None, Option(metavar="T", help=f"{shared.TOL_HELP} Default: {DEFAULT_TOL}.")
]
Rank: TypeAlias = Annotated[int | None, Option(metavar="K", help="A fixed rank, in place of a tolerance.")]
MaxRank: TypeAlias = Annotated[
    int | None, Option(metavar="K", help="A cap on the rank under --tol.", rich_help_panel=RESULT)
]


def _options(
    tol: Tol = None,
    rank: Rank = None,
    max_rank: MaxRank = None,
    dtype: Annotated[
        Literal["float32", "float64"] | None,
        Option(
            metavar="TYPE",
            help="float32 or float64. Default: float32 for such input, if --tol allows.",
            rich_help_panel=RESULT,
        ),
    ] = None,
    method: shared.Method = "auto",
    power: shared.Power = None,
    block_size: shared.BlockSize = None,
    oversample: Annotated[
        int | None,
        Option(
            metavar="S",
            help="Columns sampled beyond --rank or --max-rank. Default: 10.",
            rich_help_panel=METHOD,
        ),
    ] = None,
    no_trim: Annotated[
        bool,
        Option(
            "--no-trim",
            help="Stop where the tolerance is met, as the paper does; shed no rank.",
            rich_help_panel=METHOD,
        ),
    ] = False,
    seed: shared.Seed = 0,
    memory: shared.Memory = None,
    threads: shared.Threads = None,
    scheduler: Annotated[
        str | None,
        Option(
            metavar="ADDRESS",
            help="A Dask scheduler whose workers can read INPUT.",
            rich_help_panel=RESOURCES,
        ),
    ] = None,
) -> Options:
    return Options(
        tol=tol,
        rank=rank,
        max_rank=max_rank,
        method=method,
        power=power,
        block_size=block_size,
        oversample=oversample,
        trim=not no_trim,
        seed=seed,
        dtype=dtype,
        memory=shared.budget(memory),
        threads=threads,
        scheduler=scheduler,
    )


def _destination(
    output: shared.Output = None,
    folder_format: Annotated[
        Literal["mtx", "npy", "csv"] | None,
        Option(
            "--format",
            metavar="F",
            help="Write a folder of mtx, npy or csv files, one for each factor.",
            rich_help_panel=RESULT,
        ),
    ] = None,
    force: shared.Force = False,
) -> Destination:
    return Destination(shared.output_path(output, makes_folder=bool(folder_format)), force, folder_format)


Engine: TypeAlias = Annotated[Options, Group(_options)]
Writing: TypeAlias = Annotated[Destination, Group(_destination)]


def factor(
    source: shared.Input,
    options: Engine,
    writing: Writing,
    reading: shared.Reading,
    reporter: shared.Reporting,
) -> None:
    """Find the smallest A ≈ Q B within a tolerance.

    \b
    Examples:
      lowrank factor samples/kernel.npy --tol 1e-6
      lowrank factor samples/terms.mtx --tol 0.7 --power 1
      lowrank factor samples/terms.mtx --rank 20 -o factors --format csv

    Writes Q (orthonormal columns) and B to INPUT's stem + .qb.npz. Exit status 0 means that
    they meet the tolerance as written.
    """
    _run(source, "qb", reading, options, writing, reporter)


def svd(
    source: shared.Input,
    *,
    center: Annotated[bool, Option("--center", help="Remove the column means first: PCA.")] = False,
    scale: shared.Scale = False,
    fill: shared.Fill = None,
    options: Engine,
    writing: Writing,
    reading: shared.Reading,
    reporter: shared.Reporting,
) -> None:
    """Find the smallest A ≈ U diag(s) Vt within a tolerance.

    \b
    Examples:
      lowrank svd samples/kernel.npy --rank 10
      lowrank svd samples/terms.mtx --center --tol 0.7 -o pca.mat

    Writes U, s (descending), Vt, and mean and scale where used, to INPUT's stem + .svd.npz.
    For a share of the variance, labelled tables and a plot, use `lowrank pca`.
    """
    _run(source, "svd", reading, replace(options, center=center, scale=scale), writing, reporter, fill)


def cur(
    source: shared.Input,
    *,
    tol: Tol = None,
    rank: Rank = None,
    max_rank: MaxRank = None,
    seed: shared.Seed = 0,
    memory: shared.Memory = None,
    threads: shared.Threads = None,
    writing: Writing,
    reading: shared.Reading,
    reporter: shared.Reporting,
) -> None:
    """Find A ≈ C U R, from columns and rows of A itself.

    \b
    Examples:
      lowrank cur samples/terms.mtx --tol 0.9
      lowrank cur samples/assays.csv --rank 3 -o cur.mat

    Writes C, U, R and the positions of the rows and columns to INPUT's stem + .cur.npz. C and R
    are sparse if INPUT is. Exit status 0 means that their product meets the tolerance as written.
    """
    options = Options(
        tol=tol, rank=rank, max_rank=max_rank, seed=seed, memory=shared.budget(memory), threads=threads
    )
    _run(source, "cur", reading, options, writing, reporter)


def _run(
    source: Path,
    kind: str,
    reading: ReadOptions,
    options: Options,
    writing: Destination,
    reporter: Reporter,
    fill: str | None = None,
) -> None:
    shared.keep_apart(reporter, writing.path)
    from lowrank_cli.tasks.factor import factor

    reporter.tol = options.tol
    reporter.conclude(factor(source, kind, reading, options, writing, reporter, fill))
