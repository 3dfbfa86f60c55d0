"""A table as parts: its columns of whole numbers apart from the others, and those by their kinds of bound."""

import re
from collections.abc import Sequence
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
_FEW_COLUMNS, _SAMPLE_ROWS = 16, 4096  # so few columns may each be coded alone, as these rows decide
_WORTH_SHARING = 0.25  # bits for each entry
_NUMBER = re.compile(r"\s*[-+−]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?\s*", re.IGNORECASE)


def is_table(variable: Variable) -> bool:
    if variable.format.family != "table" or variable.format.suffix == ".mtx" or variable.sparse:
        return False
    return len(variable.shape) == 2 and all(variable.shape) and variable.dtype.kind in "biuf"


def column_names(table: Variable) -> list[str]:
    return table.column_labels or [str(number + 1) for number in range(table.shape[1])]


def table_parts(name: str, table: Variable, targets: Targets, passes: Passes) -> tuple[list[Part], Member]:
    names, count = column_names(table), table.shape[1]
    spellings = [{each} for each in names]
    targets.assign(spellings, [False] * count, strict=False)  # so that a slip is told before any work
    (everything,) = split(name, table, [0] * count, [EXACT] * count, [table.dtype], [True], passes)
    passes.survey([everything])
    whole, integers = _whole_columns(everything, passes, signs_count=targets.rest == EXACT)
    has_names = table.column_labels is not None and not all(map(_NUMBER.fullmatch, names))
    by_column = bool(targets.named.keys() - {"*"}) or (has_names and not _agree(everything.statistics))
    rest, named = (
        targets.rest or (DEFAULT_FOR_EACH if by_column else DEFAULT),
        targets.assign(spellings, whole),
    )
    if isinstance(rest, Size) and all(whole):  # no name can be given with a size
        named = [own or rest for own in named]
    bounds = [own or (EXACT if is_whole else rest) for own, is_whole in zip(named, whole, strict=True)]
    if table.dtype.kind == "f":
        extent, coarse = everything.rules.extent, 2.0 ** np.finfo(table.dtype).nmant
        assert extent is not None
        # Those that can be neither coded as integers nor rounded to them by their type stay whole only so.
        for j in np.flatnonzero(
            np.greater(whole, integers) & (extent.low < coarse) & (extent.high > -coarse)
        ).tolist():
            bounds[j] = EXACT
    kept = [each for each, own, is_whole in zip(names, named, whole, strict=True) if is_whole and not own]
    if kept and rest != EXACT:
        passes.watcher.note(
            f"Kept the columns of whole numbers without loss: {first_few(kept)}. A target that names them, "
            f"such as --tol '{'*' if all(whole) else kept[0]}=0.01', applies to them."
        )
    # Columns can be coded together if a scale for each makes their bounds the same.
    groups: dict[tuple[bool, Any], list[int]] = {}
    for j, bound in enumerate(bounds):
        kind = bound if bound == EXACT or isinstance(bound, RelativeError) else type(bound)
        groups.setdefault((integers[j], kind), []).append(j)
    sets = [
        each
        for (_, kind), own in groups.items()
        for each in ([[j] for j in own] if by_column and _are_better_apart(table, own, kind) else [own])
    ]
    columns = np.empty(count, int)
    for number, own in enumerate(sets):
        columns[own] = number
    dtypes = [np.dtype(np.int64) if integers[own[0]] else table.dtype for own in sets]
    each_bounded = [by_column and bounds[own[0]] != EXACT for own in sets]
    parts = split(name, table, columns.tolist(), bounds, dtypes, each_bounded, passes)
    for part in parts:
        mark(part, everything.markers)
        part.both_ends = len(parts) > 1 and not by_column  # an end may be common in the other parts
    limits = [bound.value for bound in bounds] if any(len(set(part.bounds)) > 1 for part in parts) else None
    return parts, Member(table.metadata, table.dtype, columns=columns.tolist(), limits=limits)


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


def _whole_columns(everything: Part, passes: Passes, signs_count: bool) -> tuple[list[bool], list[bool]]:
    """Those that hold only whole numbers and gaps, and those of them that go from floats to integers."""
    count, dtype = len(everything.bounds), everything.entry.dtype
    if dtype.kind != "f":
        return [True] * count, [False] * count

    def tests(job: Job) -> Array:
        values, gaps = job.values, job.tile().gaps
        whole = (values == np.rint(values)) & (np.abs(values) < np.float64(2**63))
        # The type must hold every integer that the column may decode to.
        fits = whole & (np.abs(values) <= 2 ** (np.finfo(dtype).nmant + 1))
        fits &= ~(np.signbit(values) & (values == 0)) if signs_count else True
        return np.array([(whole if gaps is None else whole | gaps).all(0), (fits | np.isnan(values)).all(0)])

    found = np.array([[each.entries > 0 for each in everything.statistics]] * 2)
    for _, box, own in passes.each([everything], tests, "measuring"):
        found[:, box[1]] &= own
    return found[0].tolist(), found[1].tolist()


def _agree(columns: Sequence[Statistics]) -> bool:
    present = [each for each in columns if each.entries]
    sizes, spreads = (
        [each.energy / each.entries for each in present],
        [each.spread / each.entries for each in present],
    )
    return all(max(squares) <= _ALIKE**2 * min(squares) for squares in (sizes, spreads) if squares)
