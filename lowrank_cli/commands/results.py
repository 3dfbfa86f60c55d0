"""`lowrank reconstruct`, `evaluate` and `info`, which take a result of any kind."""

import sys
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from lowrank_cli.commands import options as shared
from lowrank_cli.commands.batch import run_on_each, run_side_by_side
from lowrank_cli.engine.criteria import check_tolerance
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import UsageError
from lowrank_cli.formats.options import parse_slice
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.tasks.destination import Destination
from lowrank_cli.tasks.inputs import find_inputs, place_for


def reconstruct(
    files: Annotated[
        list[Path],
        Argument(
            metavar="FILE...",
            help="What lowrank wrote, or folders of .lrk files; - for standard input.",
            readable=False,
        ),
    ],
    output: Annotated[
        str | None,
        Option(
            "-o",
            "--output",
            metavar="PATH",
            help="An .npy, .npz, .mat, .nc, .h5, .zarr, .tif, .mtx, .csv, .tsv or .txt, an image, a folder, "
            "or - for standard output. Default: beside FILE.",
        ),
    ] = None,
    keys: Annotated[
        list[str] | None,
        Option("--key", metavar="NAME", help="Only this variable, with its coordinates. Repeatable."),
    ] = None,
    part: Annotated[
        str | None, Option("--slice", metavar="INDEX", help="Only this part, as in NumPy: 10:20,:,5.")
    ] = None,
    memory: shared.Memory = None,
    threads: shared.Threads = None,
    force: shared.Force = False,
    *,
    reporter: shared.Reporting,
) -> None:
    """Write the array or image that FILE approximates.

    \b
    Examples:
      lowrank reconstruct samples/kernel.qb.npz -o kernel-again.npy
      lowrank reconstruct samples/hills.lrk -o hills-again.png

    Without -o, writes FILE's stem as the kind of file that was compressed, or else as .npy or .png.
    If that file exists, it is replaced only with --force. An array is written in parts, so it may be
    larger than memory. A folder of .lrk files is searched to any depth, and -o FOLDER gets the same tree.
    """
    options = Options(memory=shared.budget(memory), threads=threads)
    index = None if part is None else parse_slice(part)
    if Destination(Path(output or "")).is_standard_output:
        if reporter.as_json or sys.stdout.isatty():
            raise UsageError(
                "-o - needs standard output to itself. Pipe or redirect it, and leave out --json."
            )
        reporter.summarises = False
    shared.keep_apart(reporter, output)
    from lowrank_cli.tasks.results import Reconstructor, are_pictures, is_one_result

    inputs = find_inputs(files, (".lrk",), "results", [output], reporter, is_one_result)
    destination = Destination(place_for(output, "-o", inputs, (".npy", ".png", ".jpg")), force)

    def task(watcher: Watcher, threads: int | None) -> Reconstructor:
        return Reconstructor(
            inputs,
            destination,
            replace(options, threads=threads),
            watcher,
            list(dict.fromkeys(keys or ())),
            index,
        )

    if are_pictures(inputs.files):
        run_side_by_side(task, inputs, "files", threads, reporter)
    else:  # an array takes all the cores and the whole budget of memory
        run_on_each(task(reporter, threads), inputs, "files", reporter)


@wraps(reconstruct)
def decompress(**flags: Any) -> None:
    reconstruct(**flags)


decompress.__name__ = "decompress"
decompress.__doc__ = """Get back the array or picture that was compressed.

    \b
    Examples:
      lowrank decompress samples/plume.lrk -o plume-again.npy
      lowrank decompress samples/plume.lrk --slice 10:20,:,5 -o part.npy
      lowrank decompress samples/terms.lrk -o .

    This is `lowrank reconstruct` by another name. Without -o, it writes FILE's stem as the kind of file
    that was compressed. If that file exists, it is replaced only with --force.
    """


def evaluate(
    source: shared.Input,
    file: shared.ResultFile,
    *,
    tol: Annotated[
        float | None,
        Option(metavar="T", help="Exit with status 3 above this error, such as 1%. Default: FILE's own."),
    ] = None,
    optimal: Annotated[bool, Option("--optimal", help="Add the truncated SVD's rank and error.")] = False,
    plot: Annotated[
        Path | None, Option(metavar="IMAGE", help="Draw error against rank, or a picture beside its copy.")
    ] = None,
    reading: shared.ReadingSeveral,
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
    shared.keep_apart(reporter, plot)
    from lowrank_cli.tasks import results

    check = results.Check(source, reading[0], options, tol, optimal, plot, reading[1])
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
