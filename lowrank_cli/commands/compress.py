"""`lowrank compress`: any array, or a picture, to the smallest file within a bound."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lowrank_cli.codec.bounds import DEFAULT, chosen
from lowrank_cli.commands import options as shared
from lowrank_cli.commands.batch import run_on_each
from lowrank_cli.engine.options import Options
from lowrank_cli.tasks.destination import Destination
from lowrank_cli.tasks.inputs import Inputs, match_wildcards, place_for


def compress(
    sources: Annotated[
        list[Path],
        Argument(metavar="INPUT...", help="Arrays or pictures; - for standard input.", readable=False),
    ],
    *,
    tol: Annotated[
        float | None,
        Option(metavar="T", help=f"{shared.TOL_HELP} Default: {DEFAULT.value}."),
    ] = None,
    max_error: Annotated[
        float | None, Option(metavar="E", help="Or the most that any entry may be off; 0 is lossless.")
    ] = None,
    size: Annotated[str | None, Option(metavar="BYTES", help="Or the largest file, such as 50k.")] = None,
    output: shared.Output = None,
    reading: shared.Reading,
    memory: shared.Memory = None,
    threads: shared.Threads = None,
    force: shared.Force = False,
    reporter: shared.Reporting,
) -> None:
    """Compress arrays of any shape within an error or a size.

    \b
    Examples:
      lowrank compress samples/plume.npy --tol 1%
      lowrank compress samples/kernel.npy --max-error 1e-9 -v
      lowrank compress samples/terms.mtx --size 40k

    Writes INPUT's stem + .lrk, which keeps the shape, the type, labels, coordinates and gaps. The target
    holds for the array that the file decodes to. A sparse matrix stays sparse. A picture is compressed
    as compress-image does it. -o FOLDER/ takes several results.
    """
    target = chosen(tol=tol, max_error=max_error, size=size)
    options = Options(memory=shared.budget(memory), threads=threads)
    shared.keep_apart(reporter, output)
    inputs = Inputs(match_wildcards(sources))
    destination = Destination(place_for(output, "-o", inputs, ()), force)
    from lowrank_cli.tasks.compress import Compressor

    run_on_each(
        Compressor(inputs.files, target, reading, options, destination, reporter), inputs, "files", reporter
    )
