"""Cell Ranger's counts. They are stored as genes × cells, and read as cells × genes."""

from collections import Counter
from functools import partial

from lowrank_cli.formats.choose import listing
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.conventions.tree import Candidate, Sparse, Tree, join
from lowrank_cli.formats.metadata import Axis, Metadata


def interpret(tree: Tree) -> None:
    """Version 3 has one group, "matrix". Version 2 has one for each genome."""
    for name, group in tree.groups():
        if tree.has(name, "barcodes", "data", "indices", "indptr", "shape"):
            if (shape := tree.nodes[join(name, "shape")]).shape != (2,):
                continue
            genes, cells = map(int, shape.read())
            # The compressed columns of a matrix are the compressed rows of its transpose.
            variable = Candidate(group, (cells, genes), sparse=Sparse("csr"), convention="Cell Ranger")
            variable.describe = partial(_describe, tree, name, cells, genes)
            tree.merge(name, variable)


def _describe(tree: Tree, group: str, cells: int, genes: int, context: ReadContext) -> Metadata:
    if (barcodes := tree.labels(group, ("barcodes",), cells)) is None:
        raise context.damaged(f"its barcodes are not those of {cells} cells")
    names = tree.labels(group, ("features/name", "gene_names", "features/id", "genes"), genes)
    return describe_counts(barcodes, names, tree.labels(group, ("features/feature_type",), genes), context)


def describe_counts(
    barcodes: list[str], genes: list[str] | None, feature_types: list[str] | None, context: ReadContext
) -> Metadata:
    context.note("Cell Ranger stores genes × cells. The cells were taken as the rows.")
    if len(counts := Counter(feature_types or ())) > 1:
        kinds = listing([f"{kind} ({count})" for kind, count in counts.items()])
        context.warn(
            f"The columns mix feature types, whose counts may differ in scale: {kinds}. "
            "To use one type, select it and save it as AnnData."
        )
    return Metadata((Axis("cell", barcodes), Axis("gene", genes)), "counts")
