"""`lowrank reconstruct`: multiply a result out again."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from lowrank_cli.commands import options as shared
from lowrank_cli.errors import UsageError
from lowrank_cli.report.reporter import Reporter
from lowrank_cli.report.wording import dimensions
from lowrank_cli.sizes import format_size

if TYPE_CHECKING:
    from lowrank_cli.engine.types import Array

_BLOCK_BYTES = 16 << 20


def reconstruct(
    file: shared.ResultFile,
    output: Annotated[
        Path,
        Option(
            "-o",
            "--output",
            metavar="PATH",
            help="An .npy, .npz, .mtx, .mat, .csv, .tsv or .txt file, or an image.",
            readable=False,
        ),
    ],
    memory: shared.Memory = None,
    force: shared.Force = False,
    as_json: shared.Json = False,
    quiet: shared.Quiet = False,
    verbose: shared.Verbose = False,
) -> None:
    """Write the matrix or image that FILE approximates.

    \b
    Examples:
      lowrank reconstruct samples/kernel.qb.npz -o kernel-again.npy
      lowrank reconstruct samples/hills.lrk -o hills-again.png

    A matrix is written in blocks of rows, so it may be larger than memory.
    """
    reporter, budget = Reporter(as_json, quiet, verbose), shared.budget(memory)
    from lowrank_cli.commands import pictures
    from lowrank_cli.formats.io.atomic import check_output

    check_output(output, inputs=[file], replaceable=True)
    if pictures.is_lrk(file):
        return pictures.reconstruct_picture(file, output, reporter)

    from lowrank_cli.commands.inputs import read_result
    from lowrank_cli.engine.forms import FORMS
    from lowrank_cli.formats.writers.export import write_matrix

    factors = read_result(file, budget, reporter)
    Q, B = FORMS["qb" if "Q" in factors.arrays else "svd"].from_arrays(factors.arrays).product()
    shape = (len(Q), B.shape[1])
    blocks = _row_blocks(
        Q, B, factors.arrays.get("mean", 0.0), min(_BLOCK_BYTES, (budget or 1 << 40) // 64), reporter
    )
    if pictures.is_picture_name(output):
        if "picture" not in factors.meta:
            raise UsageError(f"{file} was not made from an image. Name a matrix file with -o, such as A.npy.")
        return pictures.reconstruct_stacked(blocks, factors.meta["picture"], output, reporter)
    with reporter.working(f"writing {output.name}"):
        size = write_matrix(output, shape, B.dtype, blocks, factors.row_labels, factors.column_labels)
    record = {"input": str(file), "output": str(output), "shape": shape, "rank": len(B), "output_bytes": size}
    facts = [("matrix", f"{dimensions(shape)} {B.dtype}, rank {len(B)}"), ("size", format_size(size))]
    return reporter.result(record, f"{file} → {output}", facts)


def _row_blocks(
    Q: "Array", B: "Array", mean: "Array | float", max_bytes: int, reporter: Reporter
) -> "Iterator[Array]":
    """In double precision, so that the rounding of the product cannot spoil the tolerance."""
    from lowrank_cli.engine.memory import release

    row_bytes = B.shape[1] * B.itemsize
    step = max(1, max_bytes // row_bytes)
    for start in range(0, len(Q), step):
        yield Q[start : start + step] @ B + mean
        release(Q)
        reporter.transferred(start * row_bytes, len(Q) * row_bytes)
