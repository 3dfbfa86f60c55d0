"""The summaries of a PCA and of a projection."""

from itertools import accumulate

from lowrank_cli.report.summaries import Facts, facts, preparation
from lowrank_cli.results import analyses
from lowrank_cli.wording import duration


@facts.register
def _(record: analyses.Analysed) -> Facts:
    json, shares = record.json, record.json["explained_variance_ratio"]
    asked = "" if json["variance"] is None else f" ({100 * json['variance']:.10g}% was asked for)"
    told = {
        "data": f"{_counted(record.shape[0], 'observation')} of {_counted(record.shape[1], 'variable')}"
        + preparation(json),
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
        told[f"PC{index + 1}"] = f"{share:6.1%}  {total:6.1%}  {weights}"
    if rest := shares[len(record.heaviest) :]:
        told[f"{len(rest)} more"] = f"{sum(rest):6.1%}  {sum(shares):6.1%}"
    return told | ({"plot": json["plot"]} if json["plot"] else {})


@facts.register
def _(record: analyses.Projected) -> Facts:
    json = record.json
    explained = (
        "the rows do not vary" if json["explained"] is None else f"{json['explained']:.1%} of these rows"
    )
    if json["explained_in_model"] is not None:
        explained += f", against {json['explained_in_model']:.1%} of the model's own"
    return {
        "model": f"{json['model']}, with {_counted(json['rank'], 'component')}",
        "scores": _counted(json["shape"][0], "row"),
        "explained": explained,
    }


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
