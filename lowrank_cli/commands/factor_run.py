"""One run of `factor` or `svd`: check the output, read, factor, write, report."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lowrank_cli.commands.inputs import blamed_on, describe, read_matrix, tell_choices
from lowrank_cli.engine.driver import factorize, why_missed
from lowrank_cli.engine.forms import QB, SVD
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import ToleranceNotMet, UsageError
from lowrank_cli.formats.io.atomic import check_output, namesake, partial_name
from lowrank_cli.formats.load import MatrixFile
from lowrank_cli.formats.picture.samples import SUFFIXES
from lowrank_cli.formats.writers.export import MATRIX_SUFFIXES
from lowrank_cli.report import wording
from lowrank_cli.report.reporter import Reporter
from lowrank_cli.results.factor_file import Factors, write_factors, written_by_lowrank
from lowrank_cli.sizes import format_size

_WRAPPINGS = (".gz", ".bz2", ".xz", ".zip")
_OTHER_FORMATS = (
    ".lrk",
    ".h5",
    ".hdf5",
    ".h5ad",
    ".nc",
    ".zarr",
    ".xlsx",
    ".parquet",
    ".json",
    ".pkl",
    ".rds",
)
_NOT_FOR_FACTORS = {*MATRIX_SUFFIXES, *SUFFIXES, *_WRAPPINGS, *_OTHER_FORMATS} - {".npz", ".mat"}


@dataclass(frozen=True)
class Request:
    kind: str  # "qb" or "svd"
    source: Path
    key: str | None
    labels: str | None
    output: Path | None
    folder_format: str | None
    force: bool

    def checked_output(self, partial: bool = False) -> Path:
        path = self.output or self._default_output()
        if not self.folder_format and (path.suffix.lower() in _NOT_FOR_FACTORS or str(path) == "-"):
            raise UsageError(
                f"Factors cannot go to {path}. Name an .npz or .mat file, or a folder with --format."
            )
        path = partial_name(path) if partial else path
        replaceable = self.force or (self.output is not None and not partial) or written_by_lowrank(path)
        check_output(path, inputs=[self.source], replaceable=replaceable, folder=bool(self.folder_format))
        return path

    def _default_output(self) -> Path:
        source = namesake(self.source)
        if source.name in ("", ".."):
            source = source.resolve()
        elif source.suffix.lower() in _WRAPPINGS:
            source = source.with_suffix("")
        return source.parent / (f"{source.stem}.{self.kind}" + ("" if self.folder_format else ".npz"))


def run(request: Request, options: Options, reporter: Reporter) -> None:
    start = time.perf_counter()
    output = request.checked_output()
    if options.max_rank:
        request.checked_output(partial=True)
    file = read_matrix(request.source, request.key, request.labels, options, reporter)
    reporter.tol = options.tol
    with reporter.working("factoring"), blamed_on(request.source):
        result = factorize(
            file.matrix, SVD if request.kind == "svd" else QB, options, reporter, overwrite_a=True
        )
    tell_choices(file, reporter)
    if not result.converged:
        output = request.checked_output(partial=True)
    meta = _meta(request, options, file, result)
    with reporter.working(f"writing {output.name}"):
        factors = Factors(result.arrays(), meta, file.row_labels, file.column_labels)
        output_bytes = write_factors(output, factors, request.folder_format)
    record = {"input": str(request.source), "output": str(output)} | meta
    record |= {
        "seconds": time.perf_counter() - start,
        "input_bytes": file.input_bytes,
        "output_bytes": output_bytes,
    }
    _report(record, file, result, reporter)
    if not result.converged:
        raise ToleranceNotMet(f"{why_missed(result, options)} The best result is in {output}.")


def _meta(request: Request, options: Options, file: MatrixFile, result: QB | SVD) -> dict[str, Any]:
    """The settings and figures of the run. Nothing here varies from one run to the next."""
    meta = {
        "kind": request.kind,
        "shape": list(result.shape),
        "dtype": next(iter(result.arrays().values())).dtype.name,
        "method": result.method,
        "seed": options.seed,
        "tol": options.tol,
        "max_rank": options.max_rank,
        "power": options.power_steps if result.method in ("ei", "fp") else None,
        "block_size": options.block_size,
        "oversample": options.oversample,
        "trim": options.trim and result.method != "qrcp",
        "center": options.center,
        "key": request.key,
        "labels": request.labels,
        "streamed": not hasattr(file.matrix, "shape"),
        "rank": result.rank,
        "error": result.error,
        "converged": result.converged,
        "passes": result.passes,
    }
    return meta | ({"picture": file.picture} if file.picture else {})


def _report(record: dict[str, Any], file: MatrixFile, result: QB | SVD, reporter: Reporter) -> None:
    power = "" if record["power"] is None else f", power {record['power']}"
    passes = f"{result.passes} pass" + ("" if result.passes == 1 else "es")
    facts = [
        ("matrix", describe(file.matrix, result.shape) + (", centred" if record["center"] else "")),
        ("method", f"{result.method}{power}: {passes}, {wording.duration(record['seconds'])}"),
        ("rank", str(result.rank)),
        ("error", wording.error_against(result.error, record["tol"])),
    ]
    if result.rank:
        facts += [("curve", wording.error_curve(result.errors.tolist())), *_components(record, file, result)]
    facts.append(("size", wording.bytes_in_and_out(record["input_bytes"], record["output_bytes"])))
    reporter.result(record, f"{record['input']} → {record['output']}", facts)
    if record["output_bytes"] > record["input_bytes"]:
        remedy = "A larger --tol" if record["tol"] else "A smaller --rank"
        remedy += " or --dtype float32" if record["dtype"] in ("float64", "complex128") else ""
        reporter.warn(
            f"The factors ({format_size(record['output_bytes'])}) are larger than the input "
            f"({format_size(record['input_bytes'])}). {remedy} would shrink them."
        )


def _components(record: dict[str, Any], file: MatrixFile, result: QB | SVD) -> list[tuple[str, str]]:
    """What each component holds: all of it for the record, the first few for the summary."""
    if isinstance(result, QB):
        if result.columns is None:
            return []
        record["columns"] = chosen = result.columns.tolist()
        names = [file.column_labels[j] if file.column_labels else str(j) for j in chosen]
        return [("columns", wording.first_few(names) + ("" if file.column_labels else " (counting from 0)"))]
    record["singular_values"] = values = result.s.tolist()
    facts = [("s", wording.first_few([f"{value:.5g}" for value in values]))]
    if result.mean is not None:
        record["explained_variance"] = result.explained_variance.tolist()
        record["explained_variance_ratio"] = shares = result.explained_variance_ratio.tolist()
        each = wording.first_few([f"{share:.1%}" for share in shares])
        facts.append(("variance", f"{each} ({sum(shares):.1%} in all)"))
    return facts
