"""The `lowrank` command and its subcommands."""

from collections.abc import Iterable
from importlib import import_module
from typing import Annotated, Any

from typer import Exit, Option, Typer
from typer.main import get_command

from lowrank_cli import __version__
from lowrank_cli.commands.groups import with_groups
from lowrank_cli.commands.values import convert_plainly

# Each command, in the order of the help, and the file here that defines it.
COMMANDS = {
    "compress": "compress",
    "decompress": "results",
    "factor": "factor",
    "svd": "factor",
    "pca": "pca",
    "project": "pca",
    "cur": "factor",
    "compress-image": "compress_image",
    "reconstruct": "results",
    "evaluate": "results",
    "info": "results",
    "bench": "bench",
}


def command_line(names: Iterable[str] = COMMANDS) -> Any:
    """`lowrank` with these commands. A run starts sooner with only the one that it names."""
    app = Typer(
        name="lowrank",
        no_args_is_help=True,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(lowrank)
    functions = {}
    for name in names:
        module = import_module(f"lowrank_cli.commands.{COMMANDS[name]}")
        functions[name] = app.command(name)(with_groups(getattr(module, name.replace("-", "_"))))
    group: Any = get_command(app)
    convert_plainly(group, {})
    for name, function in functions.items():
        convert_plainly(group.commands[name], function.__annotations__)
    return group


def _print_version(asked: bool) -> None:
    if asked:
        print(f"lowrank {__version__}")
        raise Exit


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
