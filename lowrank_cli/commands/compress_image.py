"""`lowrank compress-image`: pictures to small files of a known quality."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from lowrank_cli.codec.image.target import DEFAULT, TILE, Target
from lowrank_cli.commands import options as shared
from lowrank_cli.commands.batch import run_side_by_side
from lowrank_cli.commands.help import METHOD, RESULT
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import UsageError
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import parse_size
from lowrank_cli.tasks.destination import Destination
from lowrank_cli.tasks.inputs import find_inputs, place_for


def compress_image(
    images: Annotated[
        list[Path],
        Argument(
            metavar="IMAGE...", help="Pictures, or folders of them; - for standard input.", readable=False
        ),
    ],
    psnr: Annotated[
        float | None,
        Option(
            metavar="DB",
            help=f"The least PSNR overall. Default: {DEFAULT.value:g} in every {TILE} x {TILE} tile.",
        ),
    ] = None,
    tol: Annotated[
        float | None, Option(metavar="T", help="Or the largest relative error, such as 0.02 or 2%.")
    ] = None,
    size: Annotated[str | None, Option(metavar="BYTES", help="Or the largest file, such as 50k.")] = None,
    rank: Annotated[
        int | None,
        Option(
            metavar="K",
            help="A fixed rank in the whole layout, in place of a target.",
            rich_help_panel=METHOD,
        ),
    ] = None,
    layout: Annotated[
        Literal["auto", "whole", "patches"],
        Option(
            metavar="L",
            help="patches, whole (the stacked colour planes), or by default auto, the smaller.",
            rich_help_panel=METHOD,
        ),
    ] = "auto",
    output: shared.Output = None,
    preview: Annotated[
        str | None,
        Option(
            metavar="PATH",
            help="Write the reconstruction as well, to an image or a folder.",
            rich_help_panel=RESULT,
        ),
    ] = None,
    strip: Annotated[
        bool,
        Option("--strip", help="Drop EXIF and XMP, such as the date and the place.", rich_help_panel=RESULT),
    ] = False,
    method: shared.Method = "auto",
    power: shared.Power = None,
    block_size: shared.BlockSize = None,
    seed: shared.Seed = 0,
    threads: shared.Threads = None,
    force: shared.Force = False,
    *,
    reporter: shared.Reporting,
) -> None:
    """Compress pictures to a quality or a size.

    \b
    Examples:
      lowrank compress-image samples/hills.png
      lowrank compress-image samples/hills.png --psnr 40 --strip
      lowrank compress-image samples/hills.png --size 4k --preview hills-4k.png
      lowrank compress-image samples/hills.png --rank 20 -o hills-rank-20.png

    Writes IMAGE's stem + .lrk. The target holds for the pixels that the file decodes to. With none, the
    bits go where they show. An -o with an image suffix writes only the reconstruction. A folder is
    searched to any depth, and -o FOLDER/ gets the same tree; `lowrank decompress` is the way back.
    --method, --power and --block-size steer the whole layout.
    """
    options = Options(
        rank=rank, method=method, power=power, block_size=block_size, seed=seed, threads=threads
    )
    target = _target(psnr, tol, size, rank)
    if rank and layout == "patches":
        raise UsageError(
            "--rank is for the whole layout. With --layout patches, give --psnr, --tol or --size."
        )
    if (method != "auto" or power is not None or block_size) and layout != "whole" and not rank:
        reporter.warn("--method, --power and --block-size steer only the whole layout. Add --layout whole.")
    shared.keep_apart(reporter, output, preview)
    from lowrank_cli.formats.picture.samples import SUFFIXES
    from lowrank_cli.tasks.compress_image import ImageCompressor

    inputs = find_inputs(images, SUFFIXES, "pictures", [output, preview], reporter)
    destination = Destination(place_for(output, "-o", inputs, (".lrk", *SUFFIXES)), force)
    shown = place_for(preview, "--preview", inputs, SUFFIXES)

    def task(watcher: Watcher, threads: int | None) -> ImageCompressor:
        limited = replace(options, threads=threads)
        return ImageCompressor(inputs, target, layout, limited, destination, shown, watcher, strip)

    run_side_by_side(task, inputs, "images", threads, reporter)


def _target(psnr: float | None, tol: float | None, size: str | None, rank: int | None) -> Target:
    budget = None if size is None else parse_size(size, "--size")
    given: dict[Literal["tol", "psnr", "size", "rank"], float | None]
    given = {"psnr": psnr, "tol": tol, "size": budget, "rank": rank}
    targets = [Target(kind, value) for kind, value in given.items() if value is not None]
    if len(targets) > 1:
        raise UsageError(f"{targets[0]} and {targets[1]} are two targets. Give one of them.")
    return targets[0] if targets else DEFAULT
