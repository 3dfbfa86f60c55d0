"""Octave's `save -hdf5`: each variable is a group of a type and a value, whose axes are in reverse order."""

from lowrank_cli.formats.conventions.node import texts
from lowrank_cli.formats.conventions.tree import Candidate, Sparse, Tree, join


def interpret(tree: Tree) -> None:
    names: dict[str, str] = {}  # the fields of a struct lie under its value, which their names leave out
    for path, group in tree.groups():
        if "OCTAVE_NEW_FORMAT" in group.attributes and tree.has(path, "type", "value"):
            parent = path.rpartition("/")[0]
            name = names[join(path, "value")] = join(names.get(parent, parent), group.name)
            variable = _variable(tree, path)
            for part in ("type", "value", "value/dims"):
                tree.variables.pop(join(path, part), None)
            if variable:
                variable.convention = "Octave"
                tree.merge(path, variable)
                tree.variables[name] = tree.variables.pop(path)


def _variable(tree: Tree, path: str) -> Candidate | None:
    """None for a struct or a cell, whose members are variables themselves."""
    (kind,), value = texts(tree.nodes[join(path, "type")].read()), tree.nodes[join(path, "value")]
    if "OCTAVE_EMPTY_MATRIX" in tree.nodes[path].attributes:
        return Candidate(value, (0, 0))
    if kind.startswith("sparse"):
        shape = tuple(int(tree.nodes[join(path, f"value/{side}")].read().item()) for side in ("nr", "nc"))
        return Candidate(value, shape, sparse=Sparse("csc", "data", "ridx", "cidx"))
    if not value.is_array:
        return None
    numeric = "string" not in kind and tree.variables[join(path, "value")].shape is not None
    return Candidate(value, value.shape[::-1] if numeric else None, transposed=True)
