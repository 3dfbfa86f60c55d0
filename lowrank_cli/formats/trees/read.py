"""From a container to the array that is meant."""

import math
import warnings
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from lowrank_cli.formats.choose import choose_array, find_key, listing
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.conventions.node import Node, Unreadable
from lowrank_cli.formats.conventions.packing import Coding, coding_of
from lowrank_cli.formats.conventions.table import CONVENTIONS
from lowrank_cli.formats.conventions.tree import Candidate, Tree
from lowrank_cli.formats.trees.chunked import ChunkedRows
from lowrank_cli.formats.trees.container import Container
from lowrank_cli.formats.variable import Format, Variable
from lowrank_cli.runtime.wording import format_size

# Entries in all, and for each stored byte: more than any compressor gives.
_HUGE, _HOLLOW = 10**9, 10**5


def read_tree(container: Container, context: ReadContext) -> Variable:
    with container.reading(), warnings.catch_warnings(action="ignore"), ExitStack() as stack:
        stack.callback(container.close)
        tree = Tree(root := container.node())
        for node in tree.nodes.values():
            container.keep(node)
        for interpret in CONVENTIONS:
            interpret(tree)
        variable = _choose({name or "/": tree.variables[name] for name in sorted(tree.variables)}, context)
        context.budget.require_shape(variable.shape or ())
        if variable.sparse:
            from lowrank_cli.formats.trees.compressed import read_sparse  # SciPy is slow to import

            if variable.sparse.data in variable.node.keys():  # noqa: SIM118 (a node is no mapping)
                require_written(container.node((*variable.node.path, variable.sparse.data)), context)
            values = read_sparse(container, variable, variable.sparse, context)
            metadata = variable.describe(context)
        else:
            context.log.stored_bytes = variable.node.stored_bytes if context.log.holds_others else None
            coding = coding_of(variable.node, context)
            values = _read_dense(container, variable, coding, context)
            metadata = replace(
                variable.describe(context),
                fill_value=coding.fill_value(values.dtype),
                integer_type=coding.integer_type(values.dtype),
            )
        name = f"{variable.convention} {root.format.name}".lstrip()
        dataset = Variable(
            values,
            Format(name, root.format.suffix, "AnnData" if variable.convention == "AnnData" else "array"),
            metadata,
            stored_shape=variable.shape if isinstance(values, ChunkedRows) else None,
            variables_in_rows=variable.variables_in_rows,
        )
        if dataset.streamed:
            stack.pop_all()
        return dataset


def _choose(variables: dict[str, Candidate], context: ReadContext) -> Candidate:
    """Points out where the array may be only a part of what was meant, or lies beside what was meant."""
    key = context.key
    asked = find_key(key, variables) if key is not None else None
    main = {name: each for name, each in variables.items() if not each.auxiliary}
    nothing_else = not any(each.shape for each in main.values())
    for name, each in variables.items():
        if isinstance(each.node, Unreadable):
            in_the_way = key is None and name in main and (each.node.decisive or nothing_else)
            if name == asked or in_the_way or (key or "").lstrip("/").startswith(f"{name}/"):
                raise context.error(f"{name} {each.node.cause}")
    shapes = {name: each.shape for name, each in variables.items()}
    name = choose_array(shapes, context, variables.keys() - main.keys())
    if objection := variables[name].objection:
        if key is None:
            raise context.error(" ".join(objection))
        context.warn(objection[0])
    unread = [other for other in main if isinstance(main[other].node, Unreadable) or other.endswith("indptr")]
    if unread and key is None:
        context.warn(
            f"Took {name}, but {listing(unread)} is a broken link, an array of an unknown type or part of "
            f"a sparse matrix of an unknown kind. If {name} is meant, say so with --key."
        )
    return variables[name]


def _read_dense(container: Container, variable: Candidate, coding: Coding, context: ReadContext) -> Any:
    node, budget = variable.node, context.budget
    require_written(node, context)
    node.warn_of_holes(context)
    # Beside the result: the stored values where they are converted, the marks of gaps, and the copy that
    # unfolds reversed axes.
    copies = (coding.dtype != node.dtype) + (variable.transposed and len(node.shape) > 2)
    count = math.prod(node.shape)
    extra = count * (copies * node.dtype.itemsize + coding.may_have_gaps)
    if budget.fits(budget.dense_bytes(count, coding.dtype) + extra):
        values = coding.decode(node.read(), keep_integers=True)
        return values.T if variable.transposed else values
    chunk = math.prod(node.chunks or ()) * node.dtype.itemsize
    if budget.memory and chunk > max(budget.memory, budget.work_bytes):
        context.warn(
            f"--memory cannot be kept to: the array is stored in chunks of {format_size(chunk)}, each of "
            "which is read whole. Save it with smaller chunks."
        )
    return ChunkedRows(container, variable, coding)


def require_written(node: Node, context: ReadContext) -> None:
    """A few bytes can declare an array whose unwritten chunks would take days to read."""
    count = math.prod(node.shape)
    if count > _HUGE and (stored := node.stored_bytes) is not None and count > _HOLLOW * stored:
        raise context.error(
            f"{node.name or 'the array'} is too large: it declares {'×'.join(map(str, node.shape))} values, "
            f"and only {format_size(stored)} were written. Check the program that wrote it."
        )
