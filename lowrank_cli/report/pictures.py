"""The summaries of pictures."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from lowrank_cli.report.summaries import Facts, facts, optimum
from lowrank_cli.results import records
from lowrank_cli.sizes import format_size
from lowrank_cli.wording import bytes_in_and_out, duration, picture_kind

if TYPE_CHECKING:
    from lowrank_cli.codec.image.target import Distortion, Target


@facts.register
def _(record: records.PictureCompressed) -> Facts:
    json = record.json
    told = {
        "picture": picture_kind(json["shape"], record.depth),
        "layout": f"{json['layout']}, rank {json['rank']}, {duration(json['seconds'])}",
        "error": _quality(record.distortion, record.target),
        **_worst_tile(record.distortion),
        "size": f"{bytes_in_and_out(json['input_bytes'], json['output_bytes'])}, {_rate(json)}",
    }
    told |= {"metadata": f"{' and '.join(json['metadata'])} kept"} if json["metadata"] else {}
    return told | ({"preview": f"{json['preview']}: error {record.preview}"} if record.preview else {})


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
    told = {"error": _quality(record.distortion, record.target), **_worst_tile(record.distortion)}
    told["SSIM"] = f"{json['ssim']:.4f}"
    told["size"] = f"{format_size(record.size)}, {_rate(json)}"
    return told | optimum(json, ", of the stacked planes")


@facts.register
def _(record: records.PictureWritten) -> Facts:
    told = {"picture": picture_kind(record.json["shape"], record.depth)}
    told["size"] = format_size(record.json["output_bytes"])
    return told | ({"added error": str(record.added)} if record.added else {})


def _quality(distortion: Distortion, target: Target | None) -> str:
    if target is None or not target.bounds_error:
        return str(distortion)
    return f"{distortion} ({'meets' if distortion.meets(target) else 'misses'} {target})"


def _worst_tile(distortion: Distortion) -> Facts:
    return {"worst tile": f"PSNR {distortion.worst_psnr:.2f} dB"} if distortion.squares else {}


def _rate(json: dict[str, Any]) -> str:
    return f"{json['bits_per_pixel']:.3g} bits a pixel"
