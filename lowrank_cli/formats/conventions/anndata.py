"""AnnData, in its present encoding and those before: X is the matrix, and obs and var name its axes."""

from functools import partial

import numpy as np

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.conventions.node import Node, texts
from lowrank_cli.formats.conventions.tree import Candidate, Sparse, Tree, join
from lowrank_cli.formats.metadata import Axis, Metadata

# The tables that name the rows and the columns of an element, by the start of its path.
_AXES = {
    "X": ("obs", "var"),
    "layers/": ("obs", "var"),
    "obsm/": ("obs", None),
    "varm/": ("var", None),
    "obsp/": ("obs", "obs"),
    "varp/": ("var", "var"),
    "raw/X": ("obs", "raw/var"),
    "raw.X": ("obs", "raw.var"),
    "raw/varm/": ("raw/var", None),
}


def interpret(tree: Tree) -> None:
    for name, group in tree.groups():
        layout = (group.text("encoding-type") or group.text("h5sparse_format")).removesuffix("_matrix")
        if layout in ("csr", "csc"):
            shape = np.ravel(
                group.attributes.get("shape" if "shape" in group.attributes else "h5sparse_shape", ())
            )
            tree.merge(name, Candidate(group, tuple(map(int, shape)), sparse=Sparse(layout)))
    for root, group in tree.groups():
        tables = (tree.nodes.get(join(root, key)) for key in ("obs", "var"))
        if group.text("encoding-type") == "anndata" or all(map(_is_table, tables)):
            for name, variable in tree.below(root):
                element = name.removeprefix(root).lstrip("/")
                absent = variable.node.text("encoding-type") == "null"  # as some versions store X = None
                variable.auxiliary, variable.convention = element != "X" or absent, "AnnData"
                variable.describe = partial(_describe, tree, root, element, variable.shape or ())


def _is_table(node: Node | None) -> bool:
    return node is not None and ("_index" in node.attributes or bool(node.dtype.names))


def _describe(tree: Tree, root: str, element: str, shape: tuple[int, ...], context: ReadContext) -> Metadata:
    tables = next((tables for start, tables in _AXES.items() if element.startswith(start)), ())
    axes = [Axis()] * len(shape)
    for index, (table, count) in enumerate(zip(tables, shape, strict=False)):
        if table:
            axes[index] = Axis(table[-3:], _index(tree, join(root, table), count))
            if axes[index].labels is None:
                context.warn(f"The names in {table} were left out: they cannot be read, or are not {count}.")
    return Metadata(tuple(axes), element.rpartition("/")[2])


def _index(tree: Tree, table: str, count: int) -> list[str] | None:
    if not (node := tree.nodes.get(table)):
        return None
    if node.dtype.names:  # before version 0.7, a table was an array of records
        return texts(node.read()[node.dtype.names[0]]) if node.shape == (count,) else None
    key = node.text("_index") or "_index"
    codes, categories = (tree.nodes.get(f"{table}/{key}/{part}") for part in ("codes", "categories"))
    if codes and categories and codes.shape == (count,):
        return texts(categories.read()[codes.read()])
    return tree.labels(table, (key, f"{key}/values"), count)
