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
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import first_few

_ALIKE = 10  # columns agree if their sizes do to this factor, and their spreads
_FEW_COLUMNS, _SAMPLE_ROWS = 16, 4096  # so few columns may each be coded alone, as these rows decide
_WORTH_SHARING = 0.25  # bits for each entry
_PLACING = re.compile(r"\W*(time|timestamp|date|datetime|lat|latitude|lon|longitude)($|[\W_])", re.IGNORECASE)
_NUMBER = re.compile(r"\s*[-+−]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?\s*", re.IGNORECASE)


def is_table(variable: Variable) -> bool:
    if variable.format.family != "table" or variable.format.suffix == ".mtx" or variable.sparse:
        return False
    return len(variable.shape) == 2 and all(variable.shape) and variable.dtype.kind in "biuf"


def column_names(table: Variable) -> list[str]:
    return table.column_labels or [str(number + 1) for number in range(table.shape[1])]


def table_parts(name: str, table: Variable, targets: Targets, passes: Passes) -> tuple[list[Part], Member]:
    names, count = column_names(table), table.shape[1]
    targets.assign([{each} for each in names], [False] * count, strict=False)  # tells of a slip at once
    (everything,) = split(name, table, [0] * count, [EXACT] * count, [table.dtype], [True], passes)
    passes.survey([everything])
    whole, integers, stuck = _whole_columns(everything, passes, signs_count=targets.rest == EXACT)
    has_names = table.column_labels is not None and not all(map(_NUMBER.fullmatch, names))
    by_column = bool(targets.named.keys() - {"*"}) or (has_names and not _agree(everything.statistics))
    rest = targets.rest or (DEFAULT_FOR_EACH if by_column else DEFAULT)
    bounds = _column_bounds(names, whole, replace(targets, rest=rest), passes.watcher)
    bounds = [EXACT if is_stuck else bound for bound, is_stuck in zip(bounds, stuck, strict=True)]
    sets = _coded_together(table, bounds, integers, by_column)
    columns = [number for _, number in sorted((j, number) for number, own in enumerate(sets) for j in own)]
    dtypes = [np.dtype(np.int64) if integers[own[0]] else table.dtype for own in sets]
    each_bounded = [by_column and bounds[own[0]] != EXACT for own in sets]
    parts = split(name, table, columns, bounds, dtypes, each_bounded, passes)
    for part in parts:
        mark(part, everything.markers)
        part.both_ends = len(parts) > 1 and not by_column  # an end may be common in the other parts
    limits = [bound.value for bound in bounds] if any(len(set(part.bounds)) > 1 for part in parts) else None
    return parts, Member(table.metadata, table.dtype, columns=columns, limits=limits)


def _column_bounds(names: list[str], whole: list[bool], targets: Targets, watcher: Watcher) -> list[Bound]:
    protected = [is_whole or bool(_PLACING.match(name)) for name, is_whole in zip(names, whole, strict=True)]
    named, rest = targets.assign([{name} for name in names], protected), targets.rest or DEFAULT
    if isinstance(rest, Size) and all(protected):  # no name can be given with a size
        return [own or rest for own in named]
    kept = [name for name, own, keeps in zip(names, named, protected, strict=True) if keeps and not own]
    if kept and rest != EXACT:
        watcher.note(
            f"Kept without loss the columns of whole numbers, times or places: {first_few(kept)}. A target "
            f"that names them, such as --tol '{'*' if all(protected) else kept[0]}=0.01', applies to them."
        )
    return [own or (EXACT if keeps else rest) for own, keeps in zip(named, protected, strict=True)]


def _coded_together(
    table: Variable, bounds: list[Bound], integers: list[bool], by_column: bool
) -> list[list[int]]:
    """Sets of columns of one type, whose bounds become the same under a scale for each."""
    groups: dict[tuple[bool, Any], list[int]] = {}
    for j, bound in enumerate(bounds):
        kind = bound if bound == EXACT or isinstance(bound, RelativeError) else type(bound)
        groups.setdefault((integers[j], kind), []).append(j)
    return [
        each
        for (_, kind), own in groups.items()
        for each in ([[j] for j in own] if by_column and _are_better_apart(table, own, kind) else [own])
    ]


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


def _are_better_apart(table: Variable, columns: list[int], kind: Any) -> bool:
    """Alone, a column gets its own coder and all of its bound. Together, they gain by their correlation."""
    if kind is Size or not 1 < len(columns) <= _FEW_COLUMNS:
        return False
    if kind == EXACT:
        return True
    rows = table.read((slice(0, min(table.shape[0], _SAMPLE_ROWS)), slice(columns[0], columns[-1] + 1)))
    with np.errstate(all="ignore"):
        steps = np.diff(rows[:, np.subtract(columns, columns[0])].astype(float), axis=0)
        steps[~np.isfinite(steps)] = 0
        steps = steps[:, steps.any(0)]
        steps /= np.abs(steps).max(0, initial=0)
        steps /= np.linalg.norm(steps, axis=0)
        # The bits that decorrelating saves on a row of Gaussian entries.
        saved = -np.linalg.slogdet(steps.T @ steps)[1] / np.log(4)
    return bool(saved < _WORTH_SHARING * len(columns))


def _whole_columns(everything: Part, passes: Passes, signs_count: bool) -> list[list[bool]]:
    """Three masks: the columns of whole numbers and gaps, those of them that go from floats to integers, and
    those that stay whole only without loss, since neither integers nor their own type would round them.
    """
    count, dtype, extent = len(everything.bounds), everything.entry.dtype, everything.rules.extent
    if dtype.kind != "f" or extent is None:
        return [[True] * count, [False] * count, [False] * count]
    coarse = 2 ** np.finfo(dtype).nmant  # from here on, every float is whole

    def tests(job: Job) -> Array:
        values, gaps = job.values, job.tile().gaps
        whole = (values == np.rint(values)) & (np.abs(values) < np.float64(2**63))
        # The type must hold every integer that the column may decode to.
        fits = whole & (np.abs(values) <= 2 * coarse)
        fits &= ~(np.signbit(values) & (values == 0)) if signs_count else True
        return np.array([(whole if gaps is None else whole | gaps).all(0), (fits | np.isnan(values)).all(0)])

    found = np.ones((2, count), bool)
    for _, box, own in passes.each([everything], tests, "measuring"):
        found[:, box[1]] &= own
    stuck = found[0] & ~found[1] & (extent.low < coarse) & (extent.high > -coarse)
    return [each.tolist() for each in (*found, stuck)]


def _agree(columns: Sequence[Statistics]) -> bool:
    present = [each for each in columns if each.entries]
    sizes, spreads = (
        [each.energy / each.entries for each in present],
        [each.spread / each.entries for each in present],
    )
    return all(max(squares) <= _ALIKE**2 * min(squares) for squares in (sizes, spreads) if squares)
