"""MATLAB's v7.3 files, in which the axes are stored in reverse order."""

from lowrank_cli.formats.conventions.tree import Candidate, Sparse, Tree, join


def interpret(tree: Tree) -> None:
    for name, variable in tree.variables.items():
        node = variable.node
        if variable.shape is None or "MATLAB_class" not in node.attributes:
            continue
        if node.text("MATLAB_class") == "char" or "MATLAB_object_decode" in node.attributes:
            tree.variables[name] = Candidate(node, None)
        else:
            shape = (0, 0) if "MATLAB_empty" in node.attributes else node.shape[::-1]
            tree.variables[name] = Candidate(node, shape, transposed=True)
    for name, group in tree.groups():
        if "MATLAB_sparse" in group.attributes:
            shape = int(group.attributes["MATLAB_sparse"]), tree.nodes[join(name, "jc")].shape[0] - 1
            tree.merge(name, Candidate(group, shape, sparse=Sparse("csc", "data", "ir", "jc")))
