"""The figures of a compressed array or data set, as JSON has them."""

from collections.abc import Sequence
from typing import Any

from lowrank_cli.codec.array.contents import composition
from lowrank_cli.codec.array.decode import Decoder, variable_loss
from lowrank_cli.codec.array.directory import Entry
from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.array.part import Part, joined_error
from lowrank_cli.codec.array.table import column_names
from lowrank_cli.codec.bounds import EXACT, Bound, Distance
from lowrank_cli.formats.datasets.model import recorded_loss
from lowrank_cli.formats.datasets.roles import Roles

Json = dict[str, Any]


class Figures:
    def __init__(self, reader: FileReader) -> None:
        self._reader, self.data_set = reader, Decoder(reader).data_set()
        self._roles, self._main = Roles(self.data_set), reader.directory.description.main
        self.main = self._main and self._roles.values_of(self._main)  # the variable with its values
        self.main = self.main if self.main in self.data_set.variables else None

    def coding(self, most_tiles: int | None = None) -> Json:
        """Of the main variable, and of the whole file's target."""
        target = self._reader.directory.target.json
        json: Json = dict.fromkeys(("shape", "dtype", "sparse", "bases", "ranks"))
        json |= {"slabs": sum(entry.count for entry in self._reader.directory.entries), "lossy_slabs": None}
        if self.main:
            variable, entries = self.data_set.variables[self.main], self._entries(self.main)
            coded = [composition(self._reader, entry, most_tiles) for entry in entries]
            largest = max(
                zip(entries, coded, strict=True), key=lambda pair: (pair[0].bound != EXACT, pair[0].size)
            )[1]
            json |= {"shape": variable.shape, "dtype": variable.dtype.name, "sparse": variable.sparse}
            json |= {
                "bases": largest.bases,
                "ranks": largest.ranks,
                "slabs": sum(each.tiles for each in coded),
            }
            if all(each.lossy_tiles is not None for each in coded):
                json["lossy_slabs"] = sum(each.lossy_tiles or 0 for each in coded)
            json |= self._as_read()
        return json | {"tol": target.get("tol"), "target": target}

    def _as_read(self) -> Json:
        """A convention may turn the main variable, or make it the entries of a sparse matrix."""
        candidate = self._roles.candidates.get(self._main or "")
        if not (candidate and (candidate.sparse or candidate.transposed)):
            return {}
        untransformed = {"sparse": True, "bases": ("none", "none"), "ranks": candidate.shape}
        return {"shape": candidate.shape} | (untransformed if candidate.sparse else {})

    def recorded(self) -> Json:
        """The errors as the file records them."""
        variables = {}
        for name, variable in self.data_set.variables.items():
            loss, total = variable_loss(self._entries(name)), recorded_loss(variable.metadata)
            errors = {"error": loss and loss.relative, "max_error": loss and loss.largest}
            earlier = (
                {"total_max_error": total[0], "total_error": total[1]} if loss and total != list(loss) else {}
            )
            variables[name] = self._variable(name) | errors | earlier
        return self._headline(variables, ("error", "max_error"))

    def measured(self, parts: Sequence[Part], verdict: bool, keeps: bool = True) -> Json:
        """With `verdict`, each kept property too. Without `keeps`, the range and its ends decide nothing."""
        by_name: dict[str, list[Part]] = {}
        for part in parts:
            by_name.setdefault(part.name, []).append(part)
        variables, size = {}, self._reader.size

        def errors(error: Distance, met: bool) -> Json:
            json = {"error": error.relative, "max_error": error.largest}
            kept = {name: getattr(error, name) for name in ("same_gaps", "in_range", "same_ends")}
            return json | (
                {"max_relative_error": error.largest_relative, **kept, "converged": met} if verdict else {}
            )

        def is_met(bound: Bound, error: Distance) -> bool:
            return bound.met(error if keeps else error._replace(in_range=True, same_ends=True), size)

        for name, own in by_name.items():
            met = all(is_met(*pair) for part in own for pair in part.verdicts())
            json = self._variable(name) | _bound(own[0].bounds[0] if len(own) == 1 else _usual(own))
            json |= errors(joined_error(own), met)
            if markers := sorted({marker.item() for part in own for marker in part.markers}):
                json["markers"] = markers
            if own[0].columns is not None and any(part.entry.by_column for part in own):
                names = column_names(self.data_set.variables[name])
                columns = [
                    (place, {"name": names[place]} | _bound(bound) | errors(error, is_met(bound, error)))
                    for part in own
                    for places, (bound, error) in zip(_places(part), part.verdicts(), strict=True)
                    for place in places
                ]
                json["columns"] = [column for _, column in sorted(columns, key=lambda pair: pair[0])]
            variables[name] = json
        return self._headline(variables, ("error", "max_error", "max_relative_error"))

    def _variable(self, name: str) -> Json:
        variable, entries = self.data_set.variables[name], self._entries(name)
        json = {
            "shape": variable.shape,
            "dtype": "text" if variable.dtype.kind in "OSU" else variable.dtype.name,
        }
        json |= _bound(max(entries, key=lambda entry: (entry.bound != EXACT, entry.shape)).bound)
        if self._reader.directory.members[name][0].columns is not None:
            json["bound_for"] = "each column" if any(entry.by_column for entry in entries) else "the table"
        return json | {"bytes": sum(entry.size for entry in entries)}

    def _headline(self, variables: dict[str, Json], keys: Sequence[str]) -> Json:
        """The main variable's figures, or else the worst."""
        chosen = [variables[self.main]] if self.main in variables else list(variables.values())
        figures = {key: [each[key] for each in chosen if each.get(key) is not None] for key in keys}
        return {key: float(max(own)) for key, own in figures.items() if own} | {"variables": variables}

    def _entries(self, name: str) -> list[Entry]:
        return self._reader.directory.members[name][1]


def _bound(bound: Bound) -> Json:
    return {"target": bound.json}


def _usual(parts: Sequence[Part]) -> Bound:
    return max(parts, key=lambda part: (part.bounds[0] != EXACT, part.entry.shape)).bounds[0]


def _places(part: Part) -> list[list[int]]:
    """The columns that each of its bounds covers."""
    assert part.columns is not None
    return [[place] for place in part.columns.tolist()] if part.entry.by_column else [part.columns.tolist()]
