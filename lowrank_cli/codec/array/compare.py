"""The errors of a file against an original, measured afresh."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_cli.codec.array.decode import Decoder
from lowrank_cli.codec.array.directory import Entry
from lowrank_cli.codec.array.measure import measure
from lowrank_cli.codec.array.part import WHOLE_GAP, Part, whole_part
from lowrank_cli.codec.array.passes import Job, Passes, mark
from lowrank_cli.codec.array.plan import held, passes_for, variable_part
from lowrank_cli.codec.array.table import split
from lowrank_cli.codec.array.tiling import DECODING_BYTES, Box
from lowrank_cli.codec.bounds import Bound, Distance
from lowrank_cli.codec.fields import FIRST_ARRAY_VERSION
from lowrank_cli.errors import InputError
from lowrank_cli.formats.conventions.packing import Coding
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.datasets.roles import Roles, is_numeric
from lowrank_cli.formats.variable import Variable
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.wording import dimensions


def compare(decoder: Decoder, original: DataSet, instead: Bound | None, memory: int | None) -> list[Part]:
    """The parts of the original's variables, with their errors. `instead` replaces the file's bounds."""
    copy, original = decoder.data_set(), held(original)
    passes = passes_for(original, memory, decoder.watcher)
    roles, copy_roles, markers = Roles(original), Roles(copy), decoder.reader.version > FIRST_ARRAY_VERSION
    decode: Callable[[Array], Array]
    parts, sources = [], dict[Part, tuple[Entry, Callable[[Array], Array]]]()
    for name in original.variables:
        member, entries = decoder.reader.directory.members[name]
        variable, coding = original.variables[name], copy_roles.coding(name)
        _check_alike(name if copy.kind else "", variable, copy.variables[name], decoder.reader.name)
        if member.columns is not None:
            own = _table_parts(name, variable, member.columns, member.limits, entries, instead, passes)
            decode = _nan_for_whole_gaps
        else:
            own, decode = (
                [variable_part(original, roles, name, instead or entries[0].bound, passes)[0]],
                _same,
            )
            if (
                is_numeric(variable)
                and not variable.sparse
                and own[0].rules.coding != replace(coding, stored=entries[0].dtype)
            ):
                own, decode = [_unpacked_part(own[0], variable, passes)], _unpacking(coding)
        for part, entry in zip(own, entries, strict=True):
            if part.entry.shape != entry.shape:  # text of another length
                part.errors = [Distance(largest=np.inf, largest_relative=np.inf, same_gaps=False)]
            else:
                part.entry = replace(entry, dtype=part.entry.dtype, bands=part.entry.bands or entry.bands)
                sources[part] = entry, decode
        parts += own
    dense, sparse = (
        [part for part in sources if (part.entry.tile is None) == kind] for kind in (False, True)
    )
    passes.survey([part for part in sources if part.columns is None], markers)
    passes.survey([part for part in sources if part.columns is not None], False)
    for part in sparse:  # the original was surveyed in its own bands, and is compared in the file's
        part.entry = replace(part.entry, bands=sources[part][0].bands)

    def errors_of(job: Job) -> list[Distance]:
        entry, decode = sources[job.part]
        values = decoder.tile(job.part.name, entry, job.number, job.box)
        if entry.tile is not None:
            return measure(job.tile(), decode(values), relative=True)
        from lowrank_cli.codec.array.sparse import measure_band  # SciPy is loaded only when it is needed

        return measure_band(job.values, values, job.part.rules, relative=True)

    for part, box, errors in passes.each(dense + sparse, errors_of, "measuring", DECODING_BYTES):
        part.add_errors(box, errors)
    return parts


def _table_parts(
    name: str,
    table: Variable,
    columns: list[int],
    limits: list[float] | None,
    entries: list[Entry],
    instead: Bound | None,
    passes: Passes,
) -> list[Part]:
    bounds = [instead or entries[group].bound for group in columns]
    if limits and not instead:
        bounds = [replace(bound, value=limit) for bound, limit in zip(bounds, limits, strict=True)]
    (everything,) = split(name, table, [0] * len(columns), bounds, [table.dtype], [True], passes)
    passes.survey([everything])
    parts = split(
        name,
        table,
        columns,
        bounds,
        [table.dtype] * len(entries),
        [each.by_column for each in entries],
        passes,
    )
    for part in parts:
        mark(part, everything.markers)
    return parts


def _unpacked_part(stored: Part, variable: Variable, passes: Passes) -> Part:
    """For an original that is stored otherwise than its copy. Both are compared as what they stand for."""
    assert stored.rules.coding is not None
    coding, decode = stored.rules.coding, _unpacking(stored.rules.coding)

    def read(box: Box) -> Array:
        return decode(stored.read(box))

    part, _ = whole_part(stored.name, variable, Coding(variable.dtype), stored.bounds[0], passes.workspace)
    part.entry.dtype, part.read, part.kept = coding.dtype, read, stored.kept
    part.rules = replace(part.rules, coding=Coding(coding.dtype))
    return part


def _unpacking(coding: Coding) -> Callable[[Array], Array]:
    return lambda values: coding.decode(np.array(values))


def _same(values: Array) -> Array:
    return values


def _nan_for_whole_gaps(values: Array) -> Any:
    return (
        np.where(values == WHOLE_GAP, np.nan, values)
        if values.dtype == np.int64 and (values == WHOLE_GAP).any()
        else values
    )


def _check_alike(name: str, original: Variable, copy: Variable, file: str) -> None:
    theirs, mine = (
        f"{'sparse' if each.sparse else 'dense'} {dimensions(each.shape)}"
        + ("" if is_numeric(each) else f" {each.dtype}")
        for each in (original, copy)
    )
    if mine != theirs:
        subject = f"Its {name} is" if name else "It is"
        raise InputError(f"{subject} {theirs}, and {file} is {mine}. Give the array that was compressed.")
