"""Loom: a matrix of genes × cells, layers of the same shape, and a table for each axis."""

from functools import partial

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.conventions.node import Node
from lowrank_cli.formats.conventions.tree import Tree
from lowrank_cli.formats.metadata import Axis, Metadata

# The format prescribes no names. These are loompy's, scanpy's and Seurat's.
_GENES = ("Gene", "var_names", "gene_names", "gene_name", "Accession")
_CELLS = ("CellID", "obs_names", "cell_names", "cell_id")


def interpret(tree: Tree) -> None:
    if not tree.has("", "matrix", "row_attrs", "col_attrs"):
        return
    for name, variable in tree.variables.items():
        variable.auxiliary, variable.convention = name != "matrix", "Loom"
        if (name == "matrix" or name.startswith("layers/")) and len(variable.node.shape) == 2:
            variable.variables_in_rows = True
            variable.describe = partial(_describe, tree, variable.node)


def _describe(tree: Tree, node: Node, context: ReadContext) -> Metadata:
    genes = tree.labels("row_attrs", _GENES, node.shape[0])
    cells = tree.labels("col_attrs", _CELLS, node.shape[1])
    return Metadata((Axis("gene", genes), Axis("cell", cells)), node.name)
