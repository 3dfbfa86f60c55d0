"""pandas' `to_hdf`, which stores a table as one block for each type of column."""

import re
from functools import partial

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.conventions.tree import Tree, join
from lowrank_cli.formats.metadata import Axis, Metadata


def interpret(tree: Tree) -> None:
    for name, variable in tree.variables.items():
        group, _, key = name.rpartition("/")
        if not (block := re.fullmatch(r"(block\d+)_values", key)) or len(variable.shape or ()) != 2:
            continue
        variable.describe = partial(_describe, tree, group, block[1], variable.node.shape)
        if tree.has(group, "block1_values"):
            variable.objection = (
                f"{name} holds only the columns of one type of the pandas table {group}.",
                "Save the table after astype(float), or as CSV.",
            )


def _describe(tree: Tree, group: str, block: str, shape: tuple[int, ...], context: ReadContext) -> Metadata:
    def axis(key: str, count: int) -> Axis:
        node = tree.nodes.get(join(group, key))
        return Axis(labels=tree.labels(group, (key,), count) if node and node.dtype.kind == "S" else None)

    return Metadata((axis("axis1", shape[0]), axis(f"{block}_items", shape[1])))
