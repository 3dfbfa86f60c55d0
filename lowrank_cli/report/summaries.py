"""Each kind of record as a title over a few named facts."""

from __future__ import annotations

from functools import singledispatch
from itertools import accumulate
from typing import TYPE_CHECKING, Any, TypeAlias

from lowrank_cli.report import arrays
from lowrank_cli.results import records
from lowrank_cli.runtime.wording import (
    bytes_in_and_out,
    dimensions,
    duration,
    error_against,
    error_curve,
    first_few,
    format_size,
    picture_kind,
)

if TYPE_CHECKING:
    from lowrank_cli.codec.image.target import Distortion, Target
    from lowrank_cli.formats.metadata import Metadata
    from lowrank_cli.formats.variable import Variable

Facts: TypeAlias = dict[str, str]


def title(record: records.Record) -> str:
    json = record.json
    if "file" in json:
        return f"{json['file']} against {json['input']}"
    return f"{json['input']} → {json['output']}" if "output" in json else str(json["input"])


@singledispatch
def facts(record: records.Record) -> Facts:
    raise TypeError(f"{type(record).__name__} has no summary")


@facts.register
def _(record: records.Factored) -> Facts:
    json, form = record.json, record.form
    power = "" if json["power"] is None else f", power {json['power']}"
    passes = f"{form.passes} pass" + ("" if form.passes == 1 else "es")
    shown = {
        "matrix": _matrix(record.variable, form.shape) + _preparation(json),
        "method": f"{form.method}{power}: {passes}, {duration(json['seconds'])}",
        "rank": str(form.rank),
        "error": error_against(form.error, json["tol"]),
    }
    if form.rank:
        shown |= {"curve": error_curve(form.errors.tolist())} | _components(json, record.variable.labels)
    return shown | {"size": bytes_in_and_out(json["input_bytes"], json["output_bytes"])}


@facts.register
def _(record: records.DatasetDescribed) -> Facts:
    variable = record.variable
    shown = {"format": f"{variable.format.name}, {format_size(record.json['input_bytes'])}"}
    return (
        shown
        | {"matrix" if len(variable.shape) == 2 else "array": _matrix(variable, variable.shape)}
        | _names(variable.metadata)
        | _labels(variable.labels)
        | _contents(record.json)
    )


@facts.register
def _(record: records.ContainerDescribed) -> Facts:
    return {"size": format_size(record.json["input_bytes"])} | _contents(record.json)


@facts.register
def _(record: records.FactorsDescribed) -> Facts:
    json = record.json
    shown = {
        name: f"{dimensions(array.shape)} {array.dtype}"
        + (f", sparse with {array.nnz:,} entries" if hasattr(array, "nnz") else "")
        for name, array in record.form.arrays().items()
    }
    shown |= {name: str(json[name]) for name in ("rank", "method", "seed") if name in json}
    if "error" in json:
        shown["error"] = error_against(json["error"], json.get("tol")) + ", as recorded"
    chosen = _components(record.form.components(), record.labels) if record.form.kind == "cur" else {}
    return shown | _labels(record.labels) | chosen


@facts.register
def _(record: records.FactorsEvaluated) -> Facts:
    json = record.json
    shown = {"rank": str(json["rank"]), "error": error_against(json["error"], json["tol"])}
    if json["orthogonality"] is not None:
        shown["orthogonality"] = f"{json['orthogonality']:.1e}"
    return shown | _optimum(json, f" for this {'tolerance' if json['tol'] else 'error'}")


@facts.register
def _(record: records.MatrixWritten) -> Facts:
    json = record.json
    matrix = f"{dimensions(json['shape'])} {record.dtype}, rank {json['rank']}"
    return {
        "matrix" if len(json["shape"]) == 2 else "array": matrix,
        "size": format_size(json["output_bytes"]),
    }


@facts.register
def _(record: records.ArrayCompressed) -> Facts:
    json = record.json
    size = f"{bytes_in_and_out(json['input_bytes'], json['output_bytes'])}, {duration(json['seconds'])}"
    return arrays.coding(record) | arrays.errors(record) | arrays.rows(record, arrays.FEW) | {"size": size}


@facts.register
def _(record: records.ArrayDescribed) -> Facts:
    json, shown = record.json, arrays.coding(record)
    if record.main:
        metadata = record.data_set.variables[record.main].metadata
        shown |= _names(metadata) | _labels(metadata.labels)
    if record.main or "size" in json["target"]:  # else the rows tell
        shown["made for"] = str(arrays.bound(record))
    shown |= arrays.errors(record) | arrays.rows(record)
    return shown | {"size": f"{format_size(json['input_bytes'])}, format version {json['format_version']}"}


@facts.register
def _(record: records.ArrayEvaluated) -> Facts:
    return arrays.errors(record) | arrays.kept(record) | arrays.rows(record)


@facts.register
def _(record: records.ArrayWritten) -> Facts:
    json = record.json
    shown = {"array": f"{dimensions(json['shape'])} {json['dtype']}"} if json["dtype"] else {}
    shown |= {"variables": first_few(json["variables"], 8)} if len(json["variables"]) > 1 else {}
    return shown | {"size": format_size(json["output_bytes"])}


def _preparation(json: dict[str, Any]) -> str:
    done = [word for key, word in (("center", "centred"), ("scale", "scaled")) if json.get(key)]
    return f", {' and '.join(done)}" if done else ""


def _matrix(variable: Variable, shape: tuple[int, ...]) -> str:
    storage = "dense" if variable.nonzeros is None else f"sparse with {variable.nonzeros:,} entries"
    return f"{dimensions(shape)} {variable.values.dtype}, {storage}" + (
        ", streamed" if variable.streamed else ""
    )


def _components(json: dict[str, Any], labels: dict[str, list[str]]) -> Facts:
    shown = {}
    for side, texts in (("columns", labels.get("column_labels")), ("rows", labels.get("row_labels"))):
        if json.get(side):
            names = first_few([texts[j] if texts else str(j) for j in json[side]])
            shown[side] = names if texts else f"{names} (counting from 0)"
    if "singular_values" in json:
        shown["s"] = first_few([f"{value:.5g}" for value in json["singular_values"]])
    if shares := json.get("explained_variance_ratio"):
        shown["variance"] = f"{first_few([f'{share:.1%}' for share in shares])} ({sum(shares):.1%} in all)"
    return shown


def _names(metadata: Metadata) -> Facts:
    units = f" in {metadata.attributes['units']}" if "units" in metadata.attributes else ""
    axes = ", ".join(axis.name for axis in metadata.axes if axis.name)
    return (
        {"variable": f"{metadata.name}{units}" + (f", over {axes}" if axes else "")} if metadata.name else {}
    )


def _contents(json: dict[str, Any]) -> Facts:
    """A line for each thing that --key can choose."""
    shapes = {name: each["shape"] for name, each in json.get("variables", {}).items()}
    lines = {
        name: "not numeric" if shape is None else dimensions(shape) or "scalar"
        for name, shape in shapes.items()
    }
    return {
        f"--key {name}": line
        for name, line in (dict.fromkeys(json.get("members", ()), "file") | lines).items()
    }


def _labels(labels: dict[str, list[str]]) -> Facts:
    return {name.replace("_labels", "s"): first_few(texts) for name, texts in labels.items() if texts}


def _optimum(json: dict[str, Any], remark: str) -> Facts:
    if "optimal_rank" not in json:
        return {}
    rank = json["optimal_rank"] if json["rank"] is None else json["rank"]
    error = f"{json['optimal_error']:.4g} at rank {rank}"
    return {"optimal rank": f"{json['optimal_rank']}{remark}", "optimal error": error}


@facts.register
def _(record: records.Analysed) -> Facts:
    json, shares = record.json, record.json["explained_variance_ratio"]
    asked = "" if json["variance"] is None else f" ({100 * json['variance']:.10g}% was asked for)"
    shown = {
        "data": f"{_counted(record.shape[0], 'observation')} of {_counted(record.shape[1], 'variable')}"
        + _preparation(json),
        "kept": f"{_counted(json['rank'], 'component')}, with {sum(shares):.1%} of the variance{asked}, "
        f"in {duration(json['seconds'])}",
        "": " share   total  the variables that weigh most",
    }
    for index, (share, total, heaviest) in enumerate(
        zip(shares, accumulate(shares), record.heaviest, strict=False)
    ):
        weights = ", ".join(
            f"{name if len(name) < 50 else name[:46] + '...'} ({weight:+.2g})" for name, weight in heaviest
        )
        shown[f"PC{index + 1}"] = f"{share:6.1%}  {total:6.1%}  {weights}"
    if rest := shares[len(record.heaviest) :]:
        shown[f"{len(rest)} more"] = f"{sum(rest):6.1%}  {sum(shares):6.1%}"
    return shown | ({"plot": json["plot"]} if json["plot"] else {})


@facts.register
def _(record: records.Projected) -> Facts:
    json = record.json
    shown = {
        "model": f"{json['model']}, with {_counted(json['rank'], 'component')}",
        "scores": _counted(json["shape"][0], "row"),
    }
    if (error := json["error"]) is None:
        return shown | {"explained": "the rows do not vary"}
    shown |= {"explained": f"{_explained(error)} of these rows", "error": f"{error:.4g}"}
    if (own := json["error_in_model"]) is not None:
        shown["explained"] += f", against {_explained(own)} of the model's own"
        shown["error"] += f", against {own:.4g}"
    return shown


def _explained(error: float) -> str:
    """With the digits that tell it from 100%."""
    shares = (f"{max(0, 1 - error**2):.{digits}%}" for digits in range(1, 7))
    return next((share for share in shares if not (error and share.startswith("100"))), "over 99.999999%")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@facts.register
def _(record: records.PictureCompressed) -> Facts:
    json = record.json
    shown = {
        "picture": picture_kind(json["shape"], record.depth),
        "layout": f"{json['layout']}, rank {json['rank']}, {duration(json['seconds'])}",
        "error": _quality(record.distortion, record.target),
        **_worst_tile(record.distortion),
        "size": f"{bytes_in_and_out(json['input_bytes'], json['output_bytes'])}, {_rate(json)}",
    }
    shown |= {"metadata": f"{' and '.join(json['metadata'])} kept"} if json["metadata"] else {}
    return shown | ({"preview": f"{json['preview']}: error {record.preview}"} if record.preview else {})


@facts.register
def _(record: records.PictureDescribed) -> Facts:
    json = record.json
    names = [name for name in ("alpha", "profile") if json[name]] + json["metadata"]
    kept = "".join(f", with {name}" for name in names)
    return {
        "picture": picture_kind(json["shape"], json["depth"]) + kept,
        "layout": f"{json['layout']}, rank {json['rank']}",
        **({"made for": str(record.target)} if record.target else {}),
        "size": f"{format_size(json['input_bytes'])}, format version {json['format_version']}",
    }


@facts.register
def _(record: records.PictureEvaluated) -> Facts:
    json = record.json
    shown = {"error": _quality(record.distortion, record.target), **_worst_tile(record.distortion)}
    shown["SSIM"] = f"{json['ssim']:.4f}"
    shown["size"] = f"{format_size(record.size)}, {_rate(json)}"
    return shown | _optimum(json, ", of the stacked planes")


@facts.register
def _(record: records.PictureWritten) -> Facts:
    shown = {"picture": picture_kind(record.json["shape"], record.depth)}
    shown["size"] = format_size(record.json["output_bytes"])
    return shown | ({"added error": str(record.added)} if record.added else {})


def _quality(distortion: Distortion, target: Target | None) -> str:
    if target is None or not target.bounds_error:
        return str(distortion)
    return f"{distortion} ({'meets' if distortion.meets(target) else 'misses'} {target})"


def _worst_tile(distortion: Distortion) -> Facts:
    return {"worst tile": f"PSNR {distortion.worst_psnr:.2f} dB"} if distortion.squares else {}


def _rate(json: dict[str, Any]) -> str:
    return f"{json['bits_per_pixel']:.3g} bits a pixel"
