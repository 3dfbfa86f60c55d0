"""What each variable of a data set is for: the main one, those that place others, and labels."""

import math
import posixpath
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from lowrank_cli.errors import InputError
from lowrank_cli.formats.choose import find_key, is_companion, listing, main_array
from lowrank_cli.formats.conventions import cf
from lowrank_cli.formats.conventions.packing import Coding, coding_of
from lowrank_cli.formats.conventions.tree import Candidate, Tree, join
from lowrank_cli.formats.datasets.kinds import KINDS
from lowrank_cli.formats.datasets.model import LONE, DataSet
from lowrank_cli.formats.datasets.nodes import VariableNode, tree_of
from lowrank_cli.formats.io.source import translate_errors
from lowrank_cli.formats.variable import Variable

_SHORT, _NARROW = 1024, 8  # entries of a list, and columns of one such as the corners of a mesh's cells
_ANNOTATED = ("AnnData", "Loom", "Cell Ranger")  # all but their matrix is annotation
_LABEL_ATTRIBUTES = {"flag_values", "flag_masks", "flag_meanings", "axis", "calendar", "grid_mapping_name"}
_PLACE_UNITS = re.compile(r"degrees?_?(north|east|[NE])$|\w+ since \W*\d", re.IGNORECASE)
_PLACE_NAMES = ("latitude", "longitude", "time", "projection_x_coordinate", "projection_y_coordinate")
_TIME = re.compile(r"(^|[\W_]|^x|(?-i:[a-z](?=[TD])))(times?|timestamps?|dates?|datetimes?)$", re.IGNORECASE)
_CLASSES = re.compile(
    r"flag|mask|class|categ|label|status|quality|(^|[\W_])(q[ac]|ids?|index|type)($|[\W_])", re.I
)


class Roles:
    def __init__(self, data_set: DataSet) -> None:
        self._data_set, self._not_understood = data_set, set[str]()

    @cached_property
    def tree(self) -> Tree | None:
        if not (self._data_set.kind and KINDS[self._data_set.kind].is_tree):
            return None
        with translate_errors(self._data_set.context, Exception):  # a convention meets any attributes
            return tree_of(self._data_set)

    @cached_property
    def candidates(self) -> dict[str, Candidate]:
        """What --key can name as one array: a variable, or a group that stands for a sparse matrix."""
        if self.tree:
            return self.tree.variables
        return {
            name: Candidate(VariableNode(self._data_set, name), each.shape if is_numeric(each) else None)
            for name, each in self._data_set.variables.items()
        }

    @cached_property
    def is_annotated(self) -> bool:
        return any(each.convention in _ANNOTATED for each in self.candidates.values())

    def main(self) -> str | None:
        """The array that a command for one array takes without --key, if there is one."""
        if self._data_set.kind in ("", "tiff"):
            return LONE if LONE in self._data_set.variables else None
        shapes = {name: each.shape for name, each in self.candidates.items() if not each.auxiliary}
        return None if (name := main_array(shapes)) is None or self.candidates[name].objection else name

    def values_of(self, name: str) -> str:
        """The variable that holds a candidate's values."""
        if not (candidate := self.candidates.get(name)):
            return name
        path = "/".join(candidate.node.path)  # Octave's names leave out parts of it
        return join(path, candidate.sparse.data) if candidate.sparse else path

    def coding(self, name: str, strict: bool = False) -> Coding:
        """Unless it is `strict`, a variable whose packing makes no sense is taken as stored."""
        variable = self._data_set.variables[name]
        if self._data_set.kind and is_numeric(variable) and not variable.sparse:
            with suppress(*() if strict else [InputError]):
                return coding_of(VariableNode(self._data_set, name), self._data_set.context)
            self._data_set.context.warn(f"{name} is kept without loss, since its packing is not understood.")
            self._not_understood.add(name)
        return Coding(variable.dtype, () if variable.fill is None else (variable.fill,))

    def measured(self) -> dict[str, str]:
        """The variables that may be coded with loss unasked, each with the name of its candidate."""
        variables = self._data_set.variables
        if not self._data_set.kind:
            return {LONE: LONE}
        placing = {other for name in variables for other in self._placing(name, cf.PLACING[:-1])}
        # Of a vertical coordinate's terms, the surface pressure is a field like any other.
        terms = (other for name in variables for other in self._placing(name, cf.PLACING[-1:]))
        placing |= {other for other in terms if len(variables[other].shape) < 3}
        measured = {}
        for key, each in self.candidates.items():
            name = self.values_of(key)
            if (
                each.shape is None
                or name not in variables
                or name in placing
                or variables[name].metadata.exact
            ):
                continue
            if (
                (each.convention and not each.auxiliary)
                if self.is_annotated
                else not self._is_label(name, each)
            ):
                measured[name] = key
        return measured

    def _is_label(self, name: str, candidate: Candidate) -> bool:
        node, coding = candidate.node, self.coding(name)
        if name in self._not_understood:
            return True
        if node.is_axis or coding.stored.kind == "b" or not _LABEL_ATTRIBUTES.isdisjoint(node.attributes):
            return True
        if _PLACE_UNITS.match(node.text("units")) or node.text("standard_name") in _PLACE_NAMES:
            return True
        if not coding.packed and _CLASSES.search(f"{node.name} {node.text('standard_name')}"):
            # Models write their land classes as floats.
            blocks = self._data_set.variables[name].blocks() if coding.stored.kind == "f" else ()
            if coding.stored.kind != "c" and all(map(_is_whole, blocks)):
                return True
        if len(self._data_set.variables) == 1:
            return False
        sides = sorted(side for side in candidate.shape or () if side > 1)
        if len(sides) < 2 and math.prod(sides) <= min(_SHORT, self._most_entries // 100):
            return True  # levels, weights or coefficients, and hardly any bytes
        is_mesh = len(sides) == 2 and sides[0] <= _NARROW and coding.stored.itemsize > 2
        if coding.stored.kind in "iu" and not coding.packed and (len(sides) < 2 or is_mesh):
            return True
        return is_companion(node.name) or bool(_TIME.search(node.name))

    @cached_property
    def _most_entries(self) -> int:
        return max(math.prod(each.shape) for each in self._data_set.variables.values())

    def _placing(self, name: str, attributes: tuple[str, ...]) -> Iterator[str]:
        if self.tree and name in self.tree.nodes:
            yield from (each for each in cf.referred(self.tree, name, attributes) if each != name)

    def find(self, key: str) -> str:
        """The variable or the group that --key names."""
        data_set = self._data_set
        names = dict.fromkeys((*data_set.variables, *self.candidates, *filter(None, data_set.groups)))
        if (name := find_key(key, names)) is None:
            raise data_set.context.error(
                f"there is no variable {key!r} for --key. It holds {listing(list(data_set.variables))}."
            )
        return name

    def selected(self, keys: Sequence[str]) -> DataSet:
        """Only these variables or groups, with the coordinates and the masks that they need."""
        data_set, named = self._data_set, [self.find(key) for key in keys]
        inside = tuple(f"{name}/" for name in named)
        queue = [name for name in data_set.variables if name in named or name.startswith(inside)]
        if any(self.candidates[name].convention in _ANNOTATED for name in named if name in self.candidates):
            queue += self._annotations()
        for each in filter(None, map(self.candidates.get, named)):
            if each.convention == "Octave":  # each of the groups around it has its type beside it
                path = "/".join(each.node.path)
                types = {join("/".join(each.node.path[:end]), "type") for end in range(len(each.node.path))}
                queue += [
                    name for name in data_set.variables if name in types or f"{name}/".startswith(f"{path}/")
                ]
        wanted = set(queue)
        for name in queue:  # grows by the bounds of those that are taken
            needed = [*self._placing(name, cf.PLACING), data_set.variables[name].metadata.masked_by]
            needed += cf.on_axes(self.tree, name) if self.tree and name in self.tree.nodes else []
            queue += (new := {each for each in needed if each in data_set.variables and each} - wanted)
            wanted |= new
        homes = {
            "",
            *(name for name in named if name not in self.candidates),
            *(name[:end] for name in wanted for end, letter in enumerate(name) if letter == "/"),
        }
        return replace(
            data_set,
            variables={name: each for name, each in data_set.variables.items() if name in wanted},
            groups={
                name: each
                for name, each in data_set.groups.items()
                if name in homes or name.startswith(inside)
            },
        )

    def _annotations(self) -> list[str]:
        """The tables that name the rows and the columns of a matrix of cells."""
        tables = {"obs", "var", "raw.var", "row_attrs", "col_attrs"}
        return [name for name in self._data_set.variables if not tables.isdisjoint(name.split(posixpath.sep))]


def _is_whole(block: Any) -> bool:
    return isinstance(block, np.ndarray) and np.array_equal(block, np.rint(block), equal_nan=True)


def is_numeric(variable: Variable) -> bool:
    return variable.dtype.kind in "biufc" and variable.dtype.itemsize <= (
        16 if variable.dtype.kind == "c" else 8
    )
