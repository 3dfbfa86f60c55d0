"""What --key and --slice leave of a compressed array or data set, and how that is written."""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lowrank_cli.codec.array.description import MALFORMED
from lowrank_cli.errors import InputError, LowrankError, UsageError
from lowrank_cli.formats.datasets.kinds import KINDS, kind_for, write_data_set
from lowrank_cli.formats.datasets.model import LONE, DataSet
from lowrank_cli.formats.datasets.roles import Roles, is_numeric
from lowrank_cli.formats.datasets.single import single_variable, unpacked, with_coordinates
from lowrank_cli.formats.datasets.slices import cuts_of, sliced_data_set
from lowrank_cli.formats.variable import Variable
from lowrank_cli.formats.writers.export import left_out, write_variable
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import dimensions, first_few


class Selection:
    """`main` is the array that is meant where only one can be, if there is one."""

    def __init__(
        self, data_set: DataSet, main: str | None, keys: Sequence[str], index: Sequence[Any] | None
    ) -> None:
        self._source, self._keys, roles = data_set.context.name, keys, Roles(data_set)
        self._is_map = bool(data_set.storage.get("map"))
        own = data_set.variables[LONE].metadata.name if not data_set.kind else None
        names = [LONE if key.strip("/") == own else roles.find(key) for key in keys]
        main = main if not names else names[0] if len(names) == 1 else None
        self.data_set = roles.selected(names) if names else data_set
        self.main = main if main in roles.candidates or main in data_set.variables else None
        if index:
            self._cut(names or ([self.main] if self.main else []), index, roles)

    def _cut(self, names: list[str], index: Sequence[Any], roles: Roles) -> None:
        if not names:
            raise UsageError(f"{self._source} holds several variables. Say with --key which --slice is for.")
        if roles.is_annotated and len(names) > 1:
            raise UsageError(f"{self._source} has annotations, so --slice takes one --key at a time.")
        candidates = roles.candidates
        if self.main in candidates and (roles.is_annotated or self.main not in self.data_set.variables):
            # Its indices and its tables would no longer fit, so only the matrix and its labels are taken.
            whole, lone = self.data_set, {LONE: single_variable(self.data_set, names[0])}
            self.data_set = DataSet("", whole.format, lone, context=whole.context)
            names, self.main, candidates = [LONE], LONE, {}
        cuts = {}
        for name in names:
            if name not in self.data_set.variables:
                raise UsageError(f"--slice is for a variable, and {name} is a group. Name one with --key.")
            order = -1 if name in candidates and candidates[name].transposed else 1
            shape = self.data_set.variables[name].shape[::order]
            try:
                cuts[name] = cuts_of(index, shape)[::order]
            except IndexError as error:
                what = dimensions(shape) or "a scalar"
                raise UsageError(f"--slice does not fit {name}, which is {what}: {error}.") from None
        self.data_set = sliced_data_set(self.data_set, cuts)

    def write(self, output: Path, watcher: Watcher) -> dict[str, Any]:
        """Returns the figures of what was written."""
        stored = self.data_set.variables.get(self.main or "")
        has_main = is_numeric(stored) if stored else self.main is not None
        if kind := kind_for(output, self.data_set, has_main):
            size, names = self._write_whole(output, kind, watcher), list(self.data_set.variables)
            shape, dtype = self._as_stored()
        else:
            variable = self._only_array(output)
            size, names = write_variable(output, variable, watcher), [self.main or ""]
            shape, dtype = variable.shape, variable.dtype.name
            self._tell_of_the_rest(output, variable, watcher)
        return {"shape": shape, "dtype": dtype, "rank": None, "variables": names, "output_bytes": size}

    def _as_stored(self) -> tuple[Any, Any]:
        if self.main is None:
            return None, None
        roles = Roles(self.data_set)
        variable, candidate = (
            self.data_set.variables[roles.values_of(self.main)],
            roles.candidates.get(self.main),
        )
        return (candidate and candidate.shape) or variable.shape, variable.dtype.name

    def _write_whole(self, output: Path, kind: str, watcher: Watcher) -> int:
        data_set, lost = self.data_set, ""
        if not data_set.kind and kind == "zarr":
            data_set = with_coordinates(data_set)
        elif not data_set.kind:
            lost = left_out(output, data_set.variables[LONE].metadata)
        elif kind != data_set.kind and not KINDS[kind].is_tree:  # it could not say that they are packed
            data_set = unpacked(data_set)
            lost = "dimensions and the attributes" if KINDS[data_set.kind].is_tree else ""
        as_text = [name for name, each in data_set.variables.items() if _is_json(each)]
        if as_text and kind != data_set.kind:
            watcher.warn(f"Sequences and references are written as JSON text, in {first_few(as_text)}")
        self._note_lost(lost or ("map's position" if kind != "tiff" and self._is_map else ""), watcher)
        try:
            return write_data_set(output, data_set, kind, watcher)
        except LowrankError:
            raise
        except (*MALFORMED, RuntimeError, struct.error) as error:
            raise InputError(
                f"{self._source} cannot be written as {output.suffix}: its structure does not fit that "
                f"format ({error}). Choose another with -o, or one variable with --key."
            ) from error

    def _only_array(self, output: Path) -> Variable:
        own = self.data_set.format.suffix
        if self.main is None:
            names = [
                name
                for name, each in Roles(self.data_set).candidates.items()
                if each.shape and not each.auxiliary
            ]
            raise UsageError(
                f"{self._source} holds {first_few(names) or 'no variable'}, and {output.suffix or output} "
                f"is not written with several. Choose one with --key, or end the name in {own}."
            )
        if output.suffix.lower() == own and own in (".h5ad", ".loom"):
            raise UsageError(
                f"A slice is written without the annotations, so it cannot be {own}. "
                "Name an .npz, .h5 or .csv file with -o, which keep the labels."
            )
        if not is_numeric(variable := single_variable(self.data_set, self.main)):
            raise UsageError(
                f"{self.main} holds no numbers, so it cannot go to {output}. End the name in {own}."
            )
        return variable

    def _tell_of_the_rest(self, output: Path, variable: Variable, watcher: Watcher) -> None:
        data_set, main = self.data_set, self.main or ""
        self._note_lost("map's position" if self._is_map else left_out(output, variable.metadata), watcher)
        taken = {*variable.metadata.coordinates, main.rpartition("/")[2]}
        if main in data_set.variables and variable.dtype.kind == "f":  # its gaps show the mask
            taken.add(data_set.variables[main].metadata.masked_by or "")
        others = [
            name
            for name in data_set.variables
            if name.rpartition("/")[2] not in taken and not name.startswith(f"{main}/")
        ]
        if others and data_set.kind and not self._keys:
            watcher.warn(
                f"{output} holds only {main}. -o NAME{data_set.format.suffix} also writes {first_few(others)}"
            )

    def _note_lost(self, lost: str, watcher: Watcher) -> None:
        keeping = "NAME.tif keeps it" if self._is_map else "NAME.h5 or NAME.nc keeps them"
        if lost:
            watcher.note(f"The output has no place for the {lost}. -o {keeping}.")


def _is_json(variable: Variable) -> bool:
    stored = variable.metadata.storage.get("type", ["text"])  # as HDF5's reader describes it
    return variable.dtype.hasobject and not (isinstance(stored, list) and stored[:1] == ["text"])
