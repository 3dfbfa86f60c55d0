"""`lowrank compress`: any array, or a picture, to the smallest file within a bound."""

from inspect import Parameter, Signature
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lowrank_cli.codec.targets import Targets, offered
from lowrank_cli.commands import options as shared
from lowrank_cli.commands.batch import run_on_each
from lowrank_cli.commands.groups import Group
from lowrank_cli.engine.options import Options
from lowrank_cli.tasks.destination import Destination
from lowrank_cli.tasks.inputs import Inputs, match_wildcards, place_for


def _targets(**flags: list[str] | None) -> Targets:
    return Targets.parse(**flags)


_targets.__signature__ = Signature(  # type: ignore[attr-defined]
    [
        Parameter(
            keyword,
            Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[list[str] | None, Option(kind.flag(), metavar=kind.metavar, help=kind.help)],
        )
        for keyword, kind in offered().items()
    ]
)


def compress(
    sources: Annotated[
        list[Path],
        Argument(
            metavar="INPUT...", help="Arrays, data sets or pictures; - for standard input.", readable=False
        ),
    ],
    *,
    targets: Annotated[Targets, Group(_targets)],
    fast: Annotated[bool, Option("--fast", help="Trade some bytes for speed.")] = False,
    output: shared.Output = None,
    reading: shared.ReadingSeveral,
    memory: shared.Memory = None,
    threads: shared.Threads = None,
    force: shared.Force = False,
    reporter: shared.Reporting,
) -> None:
    """Compress arrays and whole data sets within an error or a size.

    \b
    Examples:
      lowrank compress samples/plume.npy --tol 1%
      lowrank compress samples/plume.npy --range-error 0.1% --fast
      lowrank compress samples/kernel.npy --max-error 1e-9 -v
      lowrank compress samples/terms.mtx --size 40k

    Writes INPUT's stem + .lrk, with every variable and attribute. The target holds for each variable, or
    each column, as it decodes. Gaps and the range are kept, and coordinates, classes and text are exact.
    A target but --size may be repeated as NAME=VALUE, where NAME may hold *. The default is --tol 0.001 for
    one array, and 0.1% of the standard deviation for each of several. A picture is compressed as
    compress-image does it. -o FOLDER/ takes several results.
    """
    options = Options(memory=shared.budget(memory), threads=threads)
    shared.keep_apart(reporter, output)
    inputs = Inputs(match_wildcards(sources))
    destination = Destination(place_for(output, "-o", inputs, ()), force)
    from lowrank_cli.codec.problem import FAST, THOROUGH
    from lowrank_cli.tasks.compress import Compressor

    run_on_each(
        Compressor(
            inputs.files, targets, FAST if fast else THOROUGH, *reading, options, destination, reporter
        ),
        inputs,
        "files",
        reporter,
    )
