"""The facts of a compressed array or data set: its main array, and a row for each variable or column."""

from typing import Any

from lowrank_cli.codec.bounds import EXACT, Bound, MaxError, bound_of
from lowrank_cli.results.records import ArrayRecord
from lowrank_cli.runtime.wording import dimensions, error_against, format_size

FEW = 40  # rows, where the summary is not the point of the command
_KEPT = {
    "same_gaps": ("gaps", "the same", "differ"),
    "in_range": ("range", "kept", "left"),
    "same_ends": ("its ends", "kept", "changed"),
}


def bound(record: ArrayRecord) -> Bound:
    """The main variable's, or else the file's."""
    main = record.json["variables"].get(record.main)
    return bound_of(main["target"]) if main else record.target


def coding(record: ArrayRecord) -> dict[str, str]:
    if not record.main:
        return {}
    json = record.json
    kind = f"{dimensions(json['shape'])} {json['dtype']}" + (", sparse" if json["sparse"] else "")
    tiles = (
        f", in {json['slabs']:,} tiles"
        if json["slabs"] > 1 and "bound_for" not in json["variables"][record.main]
        else ""
    )
    axes = (f"{basis} (rank {rank})" for basis, rank in zip(json["bases"], json["ranks"], strict=True))
    return {"array": kind + tiles, "bases": ", ".join(axes) if set(json["bases"]) - {"none"} else "none"}


def errors(record: ArrayRecord) -> dict[str, str]:
    if not (main := record.json["variables"].get(record.main)) or main["error"] is None:
        return {}
    own, largest = bound(record), f"{main['max_error']:.4g}"
    if isinstance(own, MaxError) and "columns" not in main:
        largest += f" ({'within' if main['max_error'] <= own.value else 'above'} {own})"
    elif not own.is_norm and main.get("converged", True):
        largest += f" (within {own})"
    shown = {"error": error_against(main["error"], own.json.get("tol")), "largest error": largest}
    if "total_error" in main:
        shown["with earlier loss"] = f"error {main['total_error']:.4g}, largest {main['total_max_error']:.4g}"
    return shown | ({"bound": f"{own}, for {main['bound_for']}"} if "bound_for" in main else {})


def kept(record: ArrayRecord) -> dict[str, str]:
    return {name: yes if record.json[key] else no for key, (name, yes, no) in _KEPT.items()}


def rows(record: ArrayRecord, most: int | None = None) -> dict[str, str]:
    """The names are indented, which also keeps them apart from those of the other facts."""
    variables = record.json["variables"]
    if columns := variables.get(record.main, {}).get("columns"):
        title, most = "columns", FEW
        table = [(each["name"], _loss(each)) for each in columns]
    elif record.data_set.kind and (len(variables) > 1 or not record.main):
        title = "variables"
        table = [
            (
                name,
                [
                    f"{dimensions(each['shape'])} {each['dtype']}".lstrip(),
                    *_loss(each),
                    format_size(each["bytes"]),
                ],
            )
            for name, each in variables.items()
        ]
    else:
        return {}
    heads = ["bound", "error", "largest"] if columns else ["shape", "bound", "error", "largest", "bytes"]
    lines = [(title, heads), *((f"  {name}", cells) for name, cells in table[:most])]
    widths = [max(len(cells[place]) for _, cells in lines) for place in range(len(heads))]
    shown = {name: "  ".join(map(str.ljust, cells, widths)).rstrip() for name, cells in lines}
    return shown | (
        {"  ...": f"{len(table) - most:,} more; --json lists them"} if most and len(table) > most else {}
    )


def _loss(figures: dict[str, Any]) -> list[str]:
    own = bound_of(figures["target"])
    verdict = "" if figures.get("converged", True) else " (missed)"
    earlier = f" ({figures['total_max_error']:.3g} in all)" if "total_max_error" in figures else ""
    return [
        ("exact" if own == EXACT else str(own)) + verdict,
        f"{figures['error']:.3g}",
        f"{figures['max_error']:.3g}{earlier}",
    ]
