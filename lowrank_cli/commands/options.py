"""Options that several commands share, so that each is spelt and explained once."""

import os
from inspect import signature
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

from typer import Argument, Option

from lowrank_cli.commands.groups import Group
from lowrank_cli.commands.help import MESSAGES, METHOD, READING, RESOURCES, RESULT
from lowrank_cli.engine.methods.table import METHODS
from lowrank_cli.errors import UsageError
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.report.reporter import Reporter
from lowrank_cli.runtime.wording import first_few, parse_size

TOL_HELP = "The relative Frobenius error that you accept, such as 0.01 or 1%."

Input: TypeAlias = Annotated[
    Path, Argument(metavar="INPUT", help="A matrix or an image; - for standard input.", readable=False)
]
ResultFile: TypeAlias = Annotated[Path, Argument(metavar="FILE", help="What lowrank wrote.", readable=False)]
Output: TypeAlias = Annotated[
    str | None, Option("-o", "--output", metavar="PATH", help="Where to write. Default: beside the input.")
]
Force: TypeAlias = Annotated[
    bool,
    Option(
        "-f", "--force", help="Replace a default output that lowrank did not write.", rich_help_panel=RESULT
    ),
]
Json: TypeAlias = Annotated[
    bool, Option("--json", help="Print each result as one line of JSON.", rich_help_panel=MESSAGES)
]
Quiet: TypeAlias = Annotated[
    bool, Option("-q", "--quiet", help="Print only warnings and errors.", rich_help_panel=MESSAGES)
]
Verbose: TypeAlias = Annotated[
    bool, Option("-v", "--verbose", help="Say what is chosen, and why.", rich_help_panel=MESSAGES)
]

_METHODS = "\n".join(f"{name}: {method.summary}" for name, method in METHODS.items())
Method: TypeAlias = Annotated[
    str, Option(metavar="M", help=_METHODS, rich_help_panel=METHOD, autocompletion=lambda: list(METHODS))
]
Power: TypeAlias = Annotated[
    int | None,
    Option(
        metavar="P",
        help="Power steps for ei and fp; more lower the rank. With auto, selects one of them. Default: 1.",
        rich_help_panel=METHOD,
    ),
]
BlockSize: TypeAlias = Annotated[
    int | None,
    Option(metavar="B", help="Columns added at each step. Default: it adapts.", rich_help_panel=METHOD),
]
Seed: TypeAlias = Annotated[
    int, Option(metavar="N", help="The same seed gives the same bytes. Default: 0.", rich_help_panel=METHOD)
]
Threads: TypeAlias = Annotated[
    int | None,
    Option(
        metavar="N", help="The most threads to use. Default: one for each core.", rich_help_panel=RESOURCES
    ),
]
Memory: TypeAlias = Annotated[
    str | None,
    Option(
        metavar="SIZE",
        help="A budget such as 512M; larger input is streamed. Default: 80% of what is free.",
        rich_help_panel=RESOURCES,
    ),
]
Scale: TypeAlias = Annotated[
    bool, Option("--scale", help="Divide each column by its standard deviation, as mixed units need.")
]
FillMethod: TypeAlias = Literal["mean"] | None
Fill: TypeAlias = Annotated[
    FillMethod,
    Option(metavar="mean", help="Fill missing entries with their columns' means.", rich_help_panel=READING),
]
Keys: TypeAlias = Annotated[
    list[str] | None,
    Option(
        "--key",
        metavar="NAME",
        help="Which array, variable or sheet of a file that holds several. compress takes more than one.",
        rich_help_panel=READING,
    ),
]
Labels: TypeAlias = Annotated[
    Literal["auto", "none", "rows", "columns", "both"] | None,
    Option(
        metavar="WHERE",
        help="A table's labels: auto, none, rows (first column), columns (header) or both.",
        rich_help_panel=READING,
    ),
]


def _reading(
    keys: Keys = None,
    labels: Labels = None,
    transpose: Annotated[
        bool, Option("--transpose", help="Swap rows and columns.", rich_help_panel=READING)
    ] = False,
    drop: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="Leave out a table's column, by its header. Repeatable.",
            rich_help_panel=READING,
        ),
    ] = None,
    triplets: Annotated[
        bool,
        Option(
            "--triplets",
            help="The table lists row, column and value, or the edges of a graph.",
            rich_help_panel=READING,
        ),
    ] = False,
    raw: Annotated[
        str | None,
        Option(
            metavar="TYPE:SHAPE",
            help="Headerless little-endian binary, as in float32:41x128x128.",
            rich_help_panel=READING,
        ),
    ] = None,
) -> ReadOptions:
    return ReadOptions(
        key=one_key(keys),
        labels=labels,
        transpose=transpose,
        drop=tuple(drop or ()),
        triplets=triplets,
        raw=raw,
    )


def one_key(keys: list[str] | None) -> str | None:
    if len(distinct := list(dict.fromkeys(keys or ()))) > 1:
        raise UsageError(
            f"--key is given for {first_few(distinct)}, and this command takes one array. "
            "Run it once for each, with a name of its own for any output."
        )
    return distinct[0] if distinct else None


def _reporter(as_json: Json = False, quiet: Quiet = False, verbose: Verbose = False) -> Reporter:
    return Reporter(as_json, quiet, verbose)


Reading: TypeAlias = Annotated[ReadOptions, Group(_reading)]
Reporting: TypeAlias = Annotated[Reporter, Group(_reporter)]


def budget(memory: str | None) -> int | None:
    return None if memory is None else parse_size(memory, "--memory")


def output_path(text: str | None, makes_folder: bool = False) -> Path | None:
    """A Path forgets a final slash, which says that a folder is meant."""
    if text and text.endswith("/") and not (makes_folder or Path(text).is_dir()):
        raise UsageError(f"There is no folder {text}. Create it first, or name a file.")
    return None if text is None else Path(text)


def keep_apart(reporter: Reporter, *outputs: str | Path | None) -> None:
    """Where a file's bytes go to standard output, under whatever name, nothing else may."""
    for output in outputs:
        if output is not None and _is_standard_output(Path(output)):
            if reporter.as_json:
                raise UsageError(
                    f"{output} is standard output, which --json needs to itself. "
                    "Name another file, or leave out --json."
                )
            reporter.summarises = False


def _is_standard_output(path: Path) -> bool:
    try:
        status = path.stat()
        return os.path.samestat(status, os.fstat(1)) and not os.path.samestat(status, Path(os.devnull).stat())
    except OSError:
        return False


def _reading_several(**flags: Any) -> tuple[ReadOptions, tuple[str, ...]]:
    """For the commands that take a whole data set. The keys are set apart where there are several."""
    keys = tuple(dict.fromkeys(flags.pop("keys") or ()))
    return _reading(list(keys[:1]), **flags), keys if len(keys) > 1 else ()


_reading_several.__signature__ = signature(_reading)  # type: ignore[attr-defined]
ReadingSeveral: TypeAlias = Annotated[tuple[ReadOptions, tuple[str, ...]], Group(_reading_several)]
