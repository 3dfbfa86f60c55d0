"""The `lowrank` command and its subcommands."""

from collections.abc import Iterable
from importlib import import_module
from typing import Annotated, Any

from typer import Exit, Option, Typer
from typer.main import get_command

from lowrank_cli import __version__
from lowrank_cli.commands.groups import with_groups
from lowrank_cli.commands.parsing import Command, Commands
from lowrank_cli.commands.values import convert_plainly

# Under each heading of the help, its commands and the files here that define them.
_SECTIONS = {
    "Make a small file, and get the data back": {
        "compress": "compress",
        "compress-image": "compress_image",
        "decompress": "results",
    },
    "Find principal components": {"pca": "pca", "project": "pca"},
    "Find low-rank factors": {"factor": "factor", "svd": "factor", "cur": "factor", "reconstruct": "results"},
    "Inspect and measure": {"info": "results", "evaluate": "results", "bench": "bench"},
}
COMMANDS = {name: heading for heading, files in _SECTIONS.items() for name in files}


def command_line(names: Iterable[str] = COMMANDS) -> Any:
    """`lowrank` with these commands. A run starts sooner with only the one that it names."""
    app = Typer(
        name="lowrank",
        cls=Commands,
        no_args_is_help=True,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(lowrank)
    functions = {}
    for name in names:
        module = import_module(f"lowrank_cli.commands.{_SECTIONS[COMMANDS[name]][name]}")
        functions[name] = with_groups(getattr(module, name.replace("-", "_")))
        app.command(name, cls=Command, rich_help_panel=COMMANDS[name])(functions[name])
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
    version: Annotated[bool, Option("--version", callback=_print_version, is_eager=True)] = False,
) -> None:
    """Find the smallest low-rank approximation within the error you accept.

    \b
    Examples:
      lowrank compress samples/plume.npy --tol 1%
      lowrank factor samples/kernel.npy --tol 1e-6
      lowrank pca samples/assays.csv --scale
      lowrank compress-image samples/hills.png --psnr 35
    """
