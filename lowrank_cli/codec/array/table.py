"""A table as parts: its columns of whole numbers apart from the others, and those by their kinds of bound."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_cli.codec.array.description import Member
from lowrank_cli.codec.array.part import Part, columns_part
from lowrank_cli.codec.array.passes import Job, Passes, mark
from lowrank_cli.codec.bounds import DEFAULT, DEFAULT_FOR_EACH, EXACT, Bound, RelativeError, Size, Statistics
from lowrank_cli.codec.targets import Targets
from lowrank_cli.formats.variable import Variable
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.wording import first_few

_ALIKE = 10  # columns agree if their sizes do to this factor, and their spreads
_FEW_EXACT = 16  # so few exact columns are each coded alone, as they have little in common
_NUMBER = re.compile(r"\s*[-+−]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?\s*", re.IGNORECASE)


def is_table(variable: Variable) -> bool:
    if variable.format.family != "table" or variable.format.suffix == ".mtx" or variable.sparse:
        return False
    return len(variable.shape) == 2 and all(variable.shape) and variable.dtype.kind in "if"


def column_names(table: Variable) -> list[str]:
    return table.column_labels or [str(number + 1) for number in range(table.shape[1])]


def table_parts(name: str, table: Variable, targets: Targets, passes: Passes) -> tuple[list[Part], Member]:
    names, count = column_names(table), table.shape[1]
    targets.assign(
        [{each} for each in names], [False] * count, strict=False
    )  # a slip is told before any work
    everything = columns_part(
        name, table, np.arange(count), table.dtype, [EXACT] * count, True, passes.workspace
    )
    passes.survey([everything])
    whole = _whole_columns(everything, passes, signs_count=targets.rest == EXACT)
    named = targets.assign([{each} for each in names], whole)
    has_names = table.column_labels is not None and not all(map(_NUMBER.fullmatch, names))
    by_column = bool(targets.named.keys() - {"*"}) or (has_names and not _agree(everything.statistics))
    rest = targets.rest or (DEFAULT_FOR_EACH if by_column else DEFAULT)
    if isinstance(rest, Size) and all(whole):  # no name can be given with a size
        named = [own or rest for own in named]
    bounds = [own or (EXACT if is_whole else rest) for own, is_whole in zip(named, whole, strict=True)]
    kept = [each for each, own, is_whole in zip(names, named, whole, strict=True) if is_whole and not own]
    if kept and rest != EXACT:
        remedy = "'*=0.01'" if all(whole) else "NAME=0.01"
        passes.watcher.note(
            f"Kept the columns of whole numbers without loss: {first_few(kept)}. "
            f"A target that names them, such as --tol {remedy}, applies to them."
        )
    groups: dict[Any, int] = {}
    alone = bounds.count(EXACT) <= _FEW_EXACT and by_column
    columns = [
        groups.setdefault(_group(bound, is_whole, j if alone else 0), len(groups))
        for j, (bound, is_whole) in enumerate(zip(bounds, whole, strict=True))
    ]
    member = Member(table.metadata, table.dtype, columns=columns)
    dtypes = [
        np.dtype(np.int64) if is_whole and table.dtype.kind == "f" else table.dtype for is_whole, *_ in groups
    ]
    parts = split(
        name, table, columns, bounds, dtypes, [by_column and key[1] != EXACT for key in groups], passes
    )
    for part in parts:
        mark(part, everything.markers)
    if any(len(set(part.bounds)) > 1 for part in parts):
        member = replace(member, limits=[bound.value for bound in bounds])
    return parts, member


def split(
    name: str,
    table: Variable,
    columns: Sequence[int],
    bounds: Sequence[Bound],
    dtypes: Sequence[np.dtype[Any]],
    by_column: Sequence[bool],
    passes: Passes,
) -> list[Part]:
    """`columns` and `bounds` have an item for each column, and the others one for each part."""
    places = [np.flatnonzero(np.equal(columns, group)) for group in range(len(dtypes))]
    return [
        columns_part(name, table, own, dtype, [bounds[j] for j in own.tolist()], each, passes.workspace)
        for own, dtype, each in zip(places, dtypes, by_column, strict=True)
    ]


def _group(bound: Bound, is_whole: bool, place: int) -> tuple[Any, ...]:
    """Columns are coded together if a scale for each makes their bounds the same."""
    if not bound.value:
        return is_whole, EXACT, place
    return is_whole, bound if isinstance(bound, RelativeError) else type(bound)


def _whole_columns(everything: Part, passes: Passes, signs_count: bool) -> list[bool]:
    def are_whole(job: Job) -> Array:
        values = job.values
        if values.dtype.kind != "f":
            return np.ones(values.shape[1], bool)
        whole = (values == np.rint(values)) & (np.abs(values) < 2.0**63)
        whole &= ~(np.signbit(values) & (values == 0)) if signs_count else True
        return np.asarray((whole | np.isnan(values)).all(0))

    whole = np.array([each.entries > 0 for each in everything.statistics])
    for _, box, own in passes.each([everything], are_whole, "measuring"):
        whole[box[1]] &= own
    return list(map(bool, whole))


def _agree(columns: Sequence[Statistics]) -> bool:
    present = [each for each in columns if each.entries]
    sizes, spreads = (
        [each.energy / each.entries for each in present],
        [each.spread / each.entries for each in present],
    )
    return all(max(squares) <= _ALIKE**2 * min(squares) for squares in (sizes, spreads) if squares)
