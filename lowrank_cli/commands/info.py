"""`lowrank info`: what a file holds."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from lowrank_cli.commands import options as shared
from lowrank_cli.engine.options import Options
from lowrank_cli.report import wording
from lowrank_cli.report.reporter import Reporter
from lowrank_cli.sizes import format_size


def info(
    file: Annotated[Path, Argument(metavar="FILE", help="A result, a matrix or an image.", readable=False)],
    key: shared.Key = None,
    labels: shared.Labels = None,
    memory: shared.Memory = None,
    as_json: shared.Json = False,
    quiet: shared.Quiet = False,
    verbose: shared.Verbose = False,
) -> None:
    """Show what a result file or a matrix file holds.

    \b
    Examples:
      lowrank info samples/terms.mtx
      lowrank info samples/kernel.qb.npz --json
    """
    reporter, options = Reporter(as_json, quiet, verbose), Options(memory=shared.budget(memory))
    from lowrank_cli.commands import pictures
    from lowrank_cli.results.factor_file import written_by_lowrank

    if pictures.is_lrk(file):
        pictures.describe_picture(file, reporter)
    elif key is None and written_by_lowrank(file):
        _describe_result(file, reporter)
    else:
        _describe_matrix(file, key, labels, options, reporter)


def _describe_result(path: Path, reporter: Reporter) -> None:
    from lowrank_cli.results.factor_file import read_factors

    factors = read_factors(path)
    meta, shapes = factors.meta, {name: array.shape for name, array in factors.arrays.items()}
    facts = [
        (name, f"{wording.dimensions(array.shape)} {array.dtype}") for name, array in factors.arrays.items()
    ]
    facts += [(name, str(meta[name])) for name in ("rank", "method", "seed") if name in meta]
    if "error" in meta:
        facts.append(("error", wording.error_against(meta["error"], meta.get("tol")) + ", as recorded"))
    facts += _label_facts(factors.row_labels, factors.column_labels)
    reporter.result({"input": str(path)} | meta | {"arrays": shapes}, str(path), facts)


def _describe_matrix(
    path: Path, key: str | None, labels: str | None, options: Options, reporter: Reporter
) -> None:
    from lowrank_cli.commands.inputs import describe, nonzeros_of, read_matrix, shape_of

    file = read_matrix(path, key, labels, options, reporter)
    shape = shape_of(file.matrix)
    record = {"input": str(path), "kind": "matrix", "format": file.format, "shape": shape}
    record |= {"dtype": file.matrix.dtype.name, "nonzeros": nonzeros_of(file.matrix)}  # type: ignore[dict-item]
    facts = [
        ("format", f"{file.format}, {format_size(file.input_bytes)}"),
        ("matrix", describe(file.matrix, shape)),
    ]
    facts += _label_facts(file.row_labels, file.column_labels)
    reporter.result(record | {"input_bytes": file.input_bytes}, str(path), facts)


def _label_facts(rows: list[str] | None, columns: list[str] | None) -> list[tuple[str, str]]:
    named = {"rows": rows, "columns": columns}
    return [(name, wording.first_few(labels)) for name, labels in named.items() if labels]
