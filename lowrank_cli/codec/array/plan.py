"""Which bound each variable of a data set gets, and the parts that it is coded as."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from lowrank_cli.codec.array.description import Description, Member
from lowrank_cli.codec.array.directory import MOST_TILES, MOST_VARIABLES
from lowrank_cli.codec.array.part import Part, is_lossy, whole_part
from lowrank_cli.codec.array.passes import Passes
from lowrank_cli.codec.array.table import is_table, table_parts
from lowrank_cli.codec.array.tiling import ENCODING_BYTES, Workspace
from lowrank_cli.codec.bounds import DEFAULT, DEFAULT_FOR_EACH, EXACT, Bound
from lowrank_cli.codec.targets import Targets
from lowrank_cli.errors import InputError
from lowrank_cli.formats.datasets.copies import in_memory, suited_to
from lowrank_cli.formats.datasets.model import LONE, DataSet
from lowrank_cli.formats.datasets.roles import Roles, is_numeric
from lowrank_cli.formats.datasets.single import masked
from lowrank_cli.formats.variable import LazyArray
from lowrank_cli.runtime.watcher import Watcher

_FEW_ENTRIES = 1 << 18  # below this, asking the system for its free memory is a good part of the work


def choose(data_set: DataSet, keys: Sequence[str]) -> tuple[DataSet, Description]:
    """The variables that --key asks for, or all, and their description as yet without members."""
    roles = Roles(data_set)
    main = roles.find(keys[0]) if len(keys) == 1 else roles.main()
    data_set = roles.selected(keys) if keys else data_set
    if roles.values_of(main or "") not in data_set.variables:
        main = None
    if len(data_set.variables) > MOST_VARIABLES:
        raise InputError(
            f"It has more than the limit of {MOST_VARIABLES:,} variables. Take fewer with --key."
        )
    members = {name: Member(variable.metadata) for name, variable in data_set.variables.items()}
    described = data_set.kind, data_set.groups, data_set.storage, tuple(keys), main
    return data_set, Description(data_set.format, members, data_set.context.options, *described)


def held(data_set: DataSet) -> DataSet:
    """With as many variables in memory as its budget allows, since each is read twice."""
    room, variables = data_set.context.budget.memory or 0, dict(data_set.variables)
    room -= sum(variable.held_bytes for variable in variables.values())
    for name, variable in variables.items():
        size = math.prod(variable.shape) * variable.dtype.itemsize
        if isinstance(variable.values, LazyArray) and is_numeric(variable) and 0 < size <= room:
            variables[name], room = in_memory(variable), room - size
    return replace(data_set, variables=variables)


def passes_for(data_set: DataSet, memory: int | None, watcher: Watcher) -> Passes:
    size = sum(variable.held_bytes for variable in data_set.variables.values())
    count = sum(math.prod(variable.shape) for variable in data_set.variables.values())
    small = not memory and count <= _FEW_ENTRIES
    workspace = Workspace(4 * ENCODING_BYTES * _FEW_ENTRIES) if small else Workspace.within(memory, size)
    return Passes(workspace, watcher, bool(data_set.kind))


def assign_bounds(data_set: DataSet, roles: Roles, targets: Targets) -> dict[str, Bound]:
    measured = roles.measured()
    numeric = [name for name, each in data_set.variables.items() if is_numeric(each)]
    if not data_set.kind and LONE not in numeric:
        raise InputError(
            f"The array holds {data_set.variables[LONE].dtype}, which is not compressed. Convert it to "
            "integers, or to floats or complex numbers of at most double precision."
        )
    names = [{name, f"/{name}", measured.get(name, name), name.rpartition("/")[2]} for name in numeric]
    # "*" is only the rest here, or it would take the coordinates of a file in which nothing is measured.
    by_name = Targets(named={name: bound for name, bound in targets.named.items() if name != "*"})
    named = dict(zip(numeric, by_name.assign(names, [name not in measured for name in numeric]), strict=True))
    arrays = sum(math.prod(data_set.variables[name].shape) > 1 for name in measured)
    rest = targets.rest or (DEFAULT_FOR_EACH if arrays > 1 else DEFAULT)
    return {name: named.get(name) or (rest if name in measured else EXACT) for name in data_set.variables}


def make_parts(data_set: DataSet, targets: Targets, passes: Passes) -> tuple[list[Part], dict[str, Member]]:
    if not data_set.kind and is_table(table := data_set.variables[LONE]):
        parts, member = table_parts(LONE, table, targets, passes)
        passes.survey(parts, markers=False)
        return parts, {LONE: member}
    roles, parts, members = Roles(data_set), [], {}
    for name, bound in assign_bounds(data_set, roles, targets).items():
        part, members[name] = variable_part(data_set, roles, name, bound, passes)
        parts.append(part)
    if parts and targets.rest not in (None, EXACT) and not any(map(is_lossy, parts)) and not roles.measured():
        largest = max(parts, key=lambda part: math.prod(part.entry.shape)).name
        passes.watcher.note(
            "Kept all without loss, as it is coordinates, classes, flags or text. "
            f"A target that names a variable, such as --tol '{largest}=0.01', applies to it."
        )
    if sum(part.entry.count for part in parts) > MOST_TILES:
        raise InputError(
            f"It needs more than the limit of {MOST_TILES:,} tiles. Raise --memory, or use --key."
        )
    passes.survey([part for part in parts if part.entry.bound != EXACT])
    return parts, members


def variable_part(
    data_set: DataSet, roles: Roles, name: str, bound: Bound, passes: Passes
) -> tuple[Part, Member]:
    variable, coding = data_set.variables[name], roles.coding(name)
    part, member = whole_part(name, variable, coding, bound, passes.workspace)
    if part.entry.tile and member.shape is None:
        suited = suited_to(variable, part.entry.tile, data_set.context.budget)
        part = part if suited is variable else whole_part(name, suited, coding, bound, passes.workspace)[0]
    if mask := data_set.variables.get(variable.metadata.masked_by or ""):
        part.kept = partial(masked, mask)
    part.both_ends = "actual_range" in variable.metadata.attributes  # which must stay true
    return part, member
