"""Imports point down, with no circle. Those inside functions and for type checking count too."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGE = "lowrank_cli"


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in (ROOT / PACKAGE).rglob("*.py")}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                # The package's own __init__ loads nothing until one of its functions is asked for.
                if name != f"{PACKAGE}.__version__":
                    yield name if name in MODULES else node.module


IMPORTS = {name: set(imported_by(path)) & MODULES.keys() for name, path in MODULES.items()}


def test_imports_point_down_the_manuals_table_of_layers():
    table = (
        (ROOT / "man/architecture.md").read_text().partition("| in `lowrank_cli/` |")[2].partition("\n\n")[0]
    )
    rows = [re.findall(r"`(\w+)", line.split("|")[1]) for line in table.splitlines()[2:]]
    depths = {name: depth for depth, names in enumerate(rows) for name in names}

    def depth(module):
        return depths[[*module.split("."), "__init__"][1]]

    assert sum(map(len, IMPORTS.values())) > 300
    assert [(user, used) for user in IMPORTS for used in IMPORTS[user] if depth(used) < depth(user)] == []


def test_imports_make_no_circle():
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(MODULES)
