"""From the root of a tree to the array that is meant."""

import math
import re
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from lowrank_cli.formats.binary import sparse
from lowrank_cli.formats.binary.npy import NUMERIC_KINDS
from lowrank_cli.formats.choose import choose_array, listing
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.conventions import anndata, matlab
from lowrank_cli.formats.conventions.variable import Variable
from lowrank_cli.formats.io.source import translate_errors
from lowrank_cli.formats.trees.chunked import ChunkedRows, Opener, Place, number_type, numbers

CONVENTIONS = (matlab.variable, anndata.variable)
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")


def read_tree(
    opener: Opener,
    place: Place,
    context: ReadContext,
    check: Callable[[Any, ReadContext], None] | None = None,
) -> Any:
    """`check` may refuse the dense array that is chosen."""
    # Neither library lists the errors that damage can cause.
    with translate_errors(context, Exception), warnings.catch_warnings(action="ignore"), ExitStack() as stack:
        root = opener(place, context)
        if hasattr(root, "close"):  # h5py crashes at exit if a file object of Python's is still open in it
            stack.callback(root.close)
        name, variable = _choose(dict(_variables(root, "")), context)
        if variable.layout:
            return _read_sparse(variable, context)
        context.budget.require_shape(variable.shape or ())
        if check:
            check(variable.node, context)
        if packing := [attribute for attribute in _PACKING if attribute in variable.node.attrs]:
            context.warn(f"The values were taken as stored, without applying {' or '.join(packing)}.")
        matrix = ChunkedRows(opener, place, name, variable, context)
        if context.budget.fits_dense(variable.node.shape, matrix.dtype):
            return matrix.tile(range(matrix.rows), range(matrix.columns))
        weakref.finalize(matrix, stack.pop_all().close)
        return matrix


def _variables(node: Any, name: str, ancestors: tuple[Any, ...] = ()) -> Iterator[tuple[str, Variable]]:
    """Every array below `node` with its name. A link that leads nowhere has the node None."""
    if variable := _variable(node):
        yield name or "/", variable
    elif hasattr(node, "keys") and not any(node == ancestor for ancestor in ancestors):
        for key in sorted(node.keys()):
            # MATLAB keeps the contents of cells and objects under #refs# and #subsystem#.
            if not key.startswith("#"):
                yield from _variables(node.get(key), f"{name}/{key}".lstrip("/"), (*ancestors, node))


def _variable(node: Any) -> Variable | None:
    if node is None or (hasattr(node, "shape") and number_type(node).kind not in NUMERIC_KINDS):
        return Variable(node, None)
    plain = Variable(node, tuple(node.shape or ())) if hasattr(node, "shape") else None
    return next(filter(None, (convention(node) for convention in CONVENTIONS)), plain)


def _choose(variables: dict[str, Variable], context: ReadContext) -> tuple[str, Variable]:
    """Points out where the array may be only a part of what was meant, or lies beside what was meant."""
    keyed = context.key is not None
    name = choose_array({name: variable.shape for name, variable in variables.items()}, context)
    group, _, leaf = name.rpartition("/")
    if re.fullmatch(r"block\d+_values", leaf) and f"{group}/block1_values" in variables:
        cause = f"{name} holds only the columns of one type of the pandas table {group}."
        if not keyed:
            raise context.error(f"{cause} Save the table after astype(float), or as CSV.")
        context.warn(cause)
    unread = [other for other, each in variables.items() if each.node is None or other.endswith("indptr")]
    if unread and not keyed:
        context.warn(
            f"Took {name}, but {listing(unread)} is a broken link or part of a sparse matrix of an unknown "
            f"kind. If {name} is meant, say so with --key."
        )
    return name, variables[name]


def _read_sparse(variable: Variable, context: ReadContext) -> Any:
    group, shape = variable.node, variable.shape or ()
    stored = {part: group[name] for part, name in variable.parts.items() if name in group}
    size = sum(math.prod(node.shape) * node.dtype.itemsize for node in stored.values())
    sparse.require_room(size, shape, context)
    parts = {"data": np.empty(0), "indices": np.empty(0, int)}  # MATLAB leaves these out of a zero matrix
    parts |= {part: numbers(node[...]) for part, node in stored.items()}
    return sparse.build_csr(variable.layout or "", shape, parts, context)
