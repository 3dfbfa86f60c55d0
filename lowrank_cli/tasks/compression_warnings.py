"""What a user must know of a compressed file, though it meets its target."""

from collections.abc import Callable

from lowrank_cli.codec.array.encode import Written
from lowrank_cli.codec.array.part import Part, joined_error
from lowrank_cli.codec.bounds import Tolerance
from lowrank_cli.formats.datasets.model import LONE, DataSet, recorded_loss
from lowrank_cli.formats.markers import named_markers
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import first_few
from lowrank_cli.tasks.input_warnings import coarse_tolerance, rounding_warnings

_FEW = 3  # warnings of one kind; the other variables are only named


def compression_warnings(data_set: DataSet, written: Written, watcher: Watcher) -> list[str]:
    """Notes go to the watcher at once."""

    def subject(name: str) -> str:
        return f"{name} of {data_set.context.name}" if data_set.kind else data_set.context.name

    for note in _marker_notes(written, subject):
        watcher.note(note)
    offsets = {
        part.name: found
        for part in written.parts
        if (found := _offset_warning(part, data_set, subject(part.name)))
    }
    remedy = "--relative-error '{}=1%'" if len(data_set.variables) > 1 else "--relative-error 1%"
    warnings = _few(offsets) + _level_warnings(data_set, written, subject, remedy)
    if earlier := [name for name, each in data_set.variables.items() if any(recorded_loss(each.metadata))]:
        warnings.append(
            f"{data_set.context.name} has been compressed with loss before, in {first_few(earlier)}. "
            "The errors add up, and the result records their sum. Compress the original, if you have it."
        )
    if not data_set.kind:
        warnings += rounding_warnings(
            data_set.variables[LONE], joined_error(written.parts).largest * (len(written.parts) == 1)
        )
    return warnings


def value_warnings(data_set: DataSet, written: Written) -> list[str]:
    """For a caller in Python."""

    def subject(name: str) -> str:
        return name if data_set.kind else "the array"

    remedy = "relative_error={{{!r}: 0.01}}" if data_set.kind else "relative_error=0.01"
    return _marker_notes(written, subject) + _level_warnings(data_set, written, subject, remedy)


def _marker_notes(written: Written, subject: Callable[[str], str]) -> list[str]:
    marked: dict[str, set[float]] = {}
    for part in written.parts:
        marked.setdefault(part.name, set()).update(part.markers)
    return [
        f"Took {named_markers(sorted(markers))} in {subject(name)} for a marker of gaps, though no attribute "
        "declares it. It comes back exactly, and counts in no bound."
        for name, markers in marked.items()
        if markers
    ]


def _offset_warning(part: Part, data_set: DataSet, subject: str) -> str | None:
    if part.entry.tile is None:
        return None
    for place, (bound, error) in enumerate(part.verdicts()):
        if isinstance(bound, Tolerance) and error.squares:
            if part.entry.by_column and part.columns is not None:
                labels = data_set.variables[part.name].column_labels
                column = int(part.columns[place])
                own = f"the column {labels[column] if labels else column + 1} of {subject}"
            if warning := coarse_tolerance(
                own if part.entry.by_column else subject, error.original, bound.value
            ):
                return warning
    return None


def _level_warnings(
    data_set: DataSet, written: Written, subject: Callable[[str], str], remedy: str
) -> list[str]:
    """`remedy` may have a field for the variable's name."""
    warnings = {}
    for name, lost in written.lost_levels.items():
        variable = data_set.variables[name]
        axis = variable.metadata.axes[lost.axis].name if variable.metadata.axes else None
        error = f"{lost.error:.0%} of" if lost.error < 100 else f"{lost.error:.3g} times"
        warnings[name] = (
            f"In {subject(name)}, {lost.levels:,} of the {variable.shape[lost.axis]:,} places along "
            f"{axis or f'axis {lost.axis}'} are far smaller than the rest, and the norm lets them be lost: "
            f"at {lost.worst} the error is {error} the values there. To keep them, use {remedy.format(name)}."
        )
    return _few(warnings)


def _few(warnings: dict[str, str]) -> list[str]:
    names, texts = list(warnings), list(warnings.values())
    return texts[:_FEW] + ([f"The same holds for {first_few(names[_FEW:])}."] if names[_FEW:] else [])
