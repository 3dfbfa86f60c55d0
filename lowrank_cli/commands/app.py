"""The `lowrank` command and its subcommands."""

from typing import Annotated

from typer import Exit, Option, Typer

from lowrank_cli import __version__
from lowrank_cli.commands.bench import bench
from lowrank_cli.commands.compress import compress
from lowrank_cli.commands.compress_image import compress_image
from lowrank_cli.commands.factor import cur, factor, svd
from lowrank_cli.commands.groups import with_groups
from lowrank_cli.commands.pca import pca, project
from lowrank_cli.commands.results import decompress, evaluate, info, reconstruct

app = Typer(
    name="lowrank",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"lowrank {__version__}")
        raise Exit


@app.callback()
def lowrank(
    version: Annotated[
        bool, Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Find the smallest low-rank approximation within the error you accept.

    \b
    Examples:
      lowrank compress samples/plume.npy --tol 0.01
      lowrank factor samples/kernel.npy --tol 1e-6
      lowrank pca samples/assays.csv --scale
      lowrank compress-image samples/hills.png --psnr 35
    """


for command in (
    compress,
    decompress,
    factor,
    svd,
    pca,
    project,
    cur,
    compress_image,
    reconstruct,
    evaluate,
    info,
    bench,
):
    app.command()(with_groups(command))
