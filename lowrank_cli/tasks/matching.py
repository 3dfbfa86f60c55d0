"""Which column of new data is which variable of a model."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from lowrank_cli.formats.choose import listing
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.results.frame import Frame
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.wording import dimensions


def match_labels(wanted: Sequence[str], found: Sequence[str], context: ReadContext) -> Array:
    """For each wanted label its place among those found, or −1. Repeats pair off in their order."""
    if list(wanted) == list(found):
        return np.arange(len(wanted))
    places, counts = defaultdict[str, list[int]](list), Counter(wanted)
    for place, label in enumerate(found):
        places[label].append(place)
    if unclear := [label for label, count in counts.items() if len(places[label]) not in (0, count)]:
        raise context.error(
            f"its columns cannot be told apart: it has {listing(unclear)} more or less often than the model. "
            "Give every column its own label, in both."
        )
    if repeated := [label for label, count in counts.items() if count > 1 and places[label]]:
        context.warn(f"Columns that share a label were matched in their order: {listing(repeated)}.")
    return np.array([places[label].pop(0) if places[label] else -1 for label in wanted])


def check_grid(model: Frame, new: Frame, context: ReadContext) -> None:
    """Columns without labels are matched by position, which holds only on one grid."""
    ours, theirs = (range(len(frame.shape))[frame.axes(1)] for frame in (model, new))
    shapes = [frame.shape[frame.axes(1)] for frame in (model, new)]
    remedy = "Put it on the model's grid."
    if min(len(ours), len(theirs)) > 1 and shapes[0] != shapes[1]:
        raise context.error(
            f"its grid is {dimensions(shapes[1])}, and the model's {dimensions(shapes[0])}. {remedy}"
        )
    if shapes[0] != shapes[1]:
        return
    names = [list(map(frame.axis_name, axes)) for frame, axes in ((model, ours), (new, theirs))]
    if names[0] != names[1] and set(names[0]) == set(names[1]):
        raise context.error(
            f"its axes are {listing(names[1])}, and the model's {listing(names[0])}. {remedy}"
        )
    for one, other in zip(ours, theirs, strict=True):
        old, given = model.coordinate(one), new.coordinate(other)
        if old is not None and given is not None:
            step = np.abs(np.diff(old.astype(float))).min(initial=np.inf if len(old) > 1 else 0)
            if not np.allclose(old, given, rtol=0 if step else 1e-6, atol=step / 10, equal_nan=True):
                raise context.error(
                    f"its {new.axis_name(other)} has other coordinates than the model's. {remedy}"
                )
