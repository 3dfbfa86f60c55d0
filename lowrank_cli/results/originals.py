"""Loading what is to be compressed, or what a compressed file is to be measured against."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.array.tiling import LEAST_BUDGET, Workspace
from lowrank_cli.errors import UsageError
from lowrank_cli.formats.datasets.model import LONE, DataSet
from lowrank_cli.formats.datasets.roles import Roles
from lowrank_cli.formats.load import load_data_set, load_watched
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import first_few, format_size

_HELD_SHARE = 0.5  # of the workspace, for an input as stored and as doubles; a larger one is streamed


def workspace_within(memory: int | None, watcher: Watcher) -> Workspace:
    if memory and memory < LEAST_BUDGET:
        watcher.warn(f"--memory cannot be kept to: the codec takes up to about {format_size(LEAST_BUDGET)}.")
    return Workspace.within(memory)


def load_original(
    path: Path, reading: ReadOptions, keys: Sequence[str], memory: int | None, watcher: Watcher
) -> tuple[DataSet, Sequence[str]]:
    """All that the file holds, and the keys that are left to choose among its variables.

    The first may have chosen a sheet, or a file of an archive.
    """
    keys = keys or ([reading.key] if reading.key else [])
    with watcher.working(f"reading {path.name}"):
        reading = replace(reading, key=next(iter(keys), None))
        data_set = load_data_set(path, reading, _held(memory, watcher), watcher.transferred)
    context = data_set.context
    context.log.forward(watcher)
    if data_set.kind and context.key is not None:
        return replace(data_set, context=replace(context, options=replace(reading, key=None))), keys
    if not data_set.kind and len(keys) > 1:
        raise UsageError(
            f"--key is given for {first_few(keys)}, and {context.name} gives one array at a time. "
            "Run the command once for each, with a name of its own for any output."
        )
    return data_set, keys[1:]


def load_like(
    reader: FileReader,
    path: Path,
    reading: ReadOptions,
    keys: Sequence[str],
    memory: int | None,
    watcher: Watcher,
) -> tuple[DataSet, list[str]]:
    """The original of a file, under the file's names, and its variables that the file lacks."""
    description = reader.directory.description
    if not description.kind:
        variable = load_watched(path, reading, watcher, memory=_held(memory, watcher), keep_gaps=True)
        return DataSet("", variable.format, {LONE: variable}, context=variable.context), []
    if (member := description.reading.key) and keys and member != keys[0]:  # the file within an archive
        keys = (member, *keys)
    original, keys = load_original(path, reading, keys, memory, watcher)
    roles, main = Roles(original), description.main
    other = roles.main() or ""
    if not keys and main in description.members.keys() - original.variables and other in original.variables:
        # The main array alone, saved in another format.
        return replace(original, variables={main or "": original.variables[other]}, groups={}), []
    if keys := tuple(keys) or description.keys:
        original = roles.selected(keys)
    held = {name: each for name, each in original.variables.items() if name in description.members}
    if lacking := [name for name in description.members if name not in held and keys == description.keys]:
        raise original.context.error(
            f"it has no {first_few(lacking)}, which {reader.name} has. Give the file that was compressed."
        )
    return replace(original, variables=held), [name for name in original.variables if name not in held]


def _held(memory: int | None, watcher: Watcher) -> int:
    return max(int(_HELD_SHARE * workspace_within(memory, watcher).size), 1 << 22)
