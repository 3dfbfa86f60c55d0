"""From an input file to a file of factors."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from lowrank_cli.engine import cur, driver
from lowrank_cli.engine.forms import CUR, FORMS, Form
from lowrank_cli.engine.methods.table import METHODS, Method
from lowrank_cli.engine.options import SMALLEST_FLOAT32_TOL, Options
from lowrank_cli.errors import InputError, MissingEntry
from lowrank_cli.formats.choose import listing
from lowrank_cli.formats.gaps import Completion, fillable
from lowrank_cli.formats.guard import note_guarded
from lowrank_cli.formats.load import load_for_engine
from lowrank_cli.formats.matrix import as_matrix
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.origin import with_filename
from lowrank_cli.formats.suffixes import check_suffix
from lowrank_cli.formats.text.table.store import SLACK, label_bytes
from lowrank_cli.formats.variable import Variable
from lowrank_cli.results.factors import FactorFile
from lowrank_cli.results.frame import Frame
from lowrank_cli.results.records import Factored, Record
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import format_size
from lowrank_cli.tasks.destination import Destination, default_output
from lowrank_cli.tasks.forecast import RankForecast
from lowrank_cli.tasks.input_warnings import marker_warnings, offset_warnings
from lowrank_cli.tasks.origin import check_same_variable
from lowrank_cli.tasks.outputs import checked_result, missed_factors, remove_partial


def factor(
    source: Path,
    kind: str,
    reading: ReadOptions,
    options: Options,
    destination: Destination,
    watcher: Watcher,
    fill: str | None = None,
) -> Record:
    start = time.perf_counter()
    output = _checked_output(source, kind, destination)
    if options.max_rank:
        _checked_output(source, kind, destination, partial=True)
    frame, variable = read_matrix(source, reading, options, watcher, fill)
    check_same_variable(output, reading.key, frame.metadata.name, destination)
    # Judged now, since the engine may overwrite the matrix.
    remedy = ", or --center" if kind == "svd" else ""
    coarse = [] if options.center or options.scale else offset_warnings(variable, options.tol, remedy)
    forecast = RankForecast(watcher, variable, options, kind)
    result = decompose(source, frame, variable, kind, reading, options, forecast, fill)
    if not (form := result.form).converged:
        output = _checked_output(source, kind, destination, partial=True)
    if destination.folder_format:
        note_guarded(result.labels.values(), watcher)
    with watcher.working(f"writing {output.name}"):
        size = replace(result, path=output).write(destination.folder_format)
    if form.converged:
        remove_partial(output, [source], missed_factors, watcher)
    json = {
        "input": str(source),
        "output": str(output),
        **result.meta,
        "seconds": time.perf_counter() - start,
    }
    json |= {"input_bytes": variable.input_bytes, "output_bytes": size, **form.components()}
    missed = None
    if not form.converged:
        why = cur.why_missed(form, options) if isinstance(form, CUR) else driver.why_missed(form, options)
        missed = f"{why} The best result is in {output}."
    larger = [] if forecast.warned else _warnings(json)
    return Factored(json, variable, form, warnings=coarse + larger, missed=missed)


def read_matrix(
    source: Path, reading: ReadOptions, options: Options, watcher: Watcher, fill: str | None
) -> tuple[Frame, Variable]:
    variable = load_for_engine(source, reading, options, watcher, keep_gaps=bool(fill))
    frame, variable = Frame(variable.shape, reading.transpose, variable.metadata), as_matrix(variable)
    if variable.variables_in_rows and options.center and not reading.transpose:
        watcher.warn(f"The rows of {source} are genes. For a PCA of the cells, add --transpose.")
    for warning in marker_warnings(variable):
        watcher.warn(warning)
    return frame, variable


def decompose(
    source: Path,
    frame: Frame,
    variable: Variable,
    kind: str,
    reading: ReadOptions,
    options: Options,
    watcher: Watcher,
    fill: str | None,
) -> FactorFile:
    """The result, which has no path yet. The matrix may be overwritten."""
    # Half as much again, since memory that was freed between the labels cannot be given back.
    if options.memory and (held := 3 * sum(map(label_bytes, variable.labels.values())) // 2) > SLACK:
        options = replace(options, memory=max(1, options.memory - held))
    with watcher.working("factoring"), with_filename(source):
        form, filled = _factorize(variable, FORMS[kind], options, watcher, fill)
    if (constant := form.arrays().get("constant_columns")) is not None:
        names = frame.names(1, variable.labels)
        outcome = "have no weight" if options.center else "are not scaled"
        watcher.note(
            f"Constant columns {outcome} ({len(constant):,} of {len(names):,}): "
            f"{listing([names[j] for j in constant])}."
        )
    meta = _meta(form, options, reading, variable) | frame.figures
    if kind == "svd":
        meta |= {"scale": options.scale, "fill": fill, "filled": filled}
    return FactorFile(Path(), form, meta, variable.labels, frame)


def _factorize(
    variable: Variable, form: type[Form], options: Options, watcher: Watcher, fill: str | None
) -> tuple[Form, int]:
    """The result, and how many entries were filled."""
    complete = Completion(variable.values, bool(fill))
    try:
        if form is CUR:
            result: Form = cur.cur(complete.matrix, options, watcher)
        else:
            result = driver.factorize(complete.matrix, form, options, watcher, overwrite_a=True)
    except MissingEntry as error:
        if variable.nonzeros is not None:
            raise fillable(error) from None
        raise InputError(
            f"{error} Wholly missing rows and columns can be left out only in a second pass: "
            "name a file, or drop --power 0."
        ) from error
    finally:  # a refusal may speak of the smaller shape
        _note_gaps(complete, variable.shape, watcher)
    return result.with_gaps(complete.gaps) if complete.gaps else result, complete.filled


def _note_gaps(complete: Completion, shape: tuple[int, ...], watcher: Watcher) -> None:
    if gaps := complete.gaps:
        sides = zip(map(len, gaps), shape, gaps._fields, strict=True)
        counts = " and ".join(f"{count:,} of {side:,} {name}" for count, side, name in sides if count)
        watcher.note(f"Left out {counts}, which are wholly missing. The factors hold zeros there.")
    if complete.filled:
        watcher.note(f"Filled {complete.filled:,} missing entries with their columns' means.")


def _checked_output(source: Path, kind: str, destination: Destination, partial: bool = False) -> Path:
    folder = bool(destination.folder_format)
    path = destination.path or default_output(source, f".{kind}" if folder else f".{kind}.npz")
    if not folder:
        check_suffix(
            path, "factors", (".npz", ".mat"), has_default=True, remedy=", or add --format for a folder"
        )
    return checked_result(path, source, destination, folder=folder, partial=partial)


def _meta(form: Form, options: Options, reading: ReadOptions, variable: Variable) -> dict[str, Any]:
    """The settings and figures of the run. Nothing here varies from one run to the next."""
    method = METHODS.get(form.method, Method("a CUR's own"))
    meta = {
        "kind": form.kind,
        "shape": list(form.shape),
        "dtype": form.dtype.name,
        "method": form.method,
        "seed": options.seed,
        "tol": options.tol,
        "max_rank": options.max_rank,
        "power": options.power_steps if method.has_power else None,
        "block_size": options.block_size,
        "oversample": options.oversample,
        "trim": options.trim and method.trims,
        "center": options.center,
        "key": reading.key,
        "labels": reading.labels,
        "transpose": reading.transpose,
        "drop": reading.drop,
        "triplets": reading.triplets,
        "raw": reading.raw,
        "streamed": variable.streamed,
        "rank": form.rank,
        "error": form.error,
        "converged": form.converged,
        "passes": form.passes,
    }
    return meta | ({"picture": variable.picture} if variable.picture else {})


def _warnings(json: dict[str, Any]) -> list[str]:
    if json["output_bytes"] <= json["input_bytes"]:
        return []
    remedy = "A larger --tol" if json["tol"] else "A smaller --rank"
    double = json["dtype"] in ("float64", "complex128") and json["kind"] != "cur"
    if double and (json["tol"] or 1) >= SMALLEST_FLOAT32_TOL:
        remedy += " or --dtype float32"
    return [
        f"The factors ({format_size(json['output_bytes'])}) are larger than the input "
        f"({format_size(json['input_bytes'])}). {remedy} would shrink them. "
        "For the smallest file, use `lowrank compress`."
    ]
