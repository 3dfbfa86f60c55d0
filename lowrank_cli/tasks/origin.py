"""Whether an earlier result came from this input, so that a default output may replace it.

a.npy, a.png, old/a.npy and each variable of a.nc all lead to a.lrk, which may be the only copy by now.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from lowrank_cli.codec.fields import holds_array
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import InputError, LowrankError, OutputError
from lowrank_cli.formats.io.atomic import is_device
from lowrank_cli.formats.io.source import peek
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.results.base import Check, is_lrk
from lowrank_cli.results.open import open_result
from lowrank_cli.results.single_file import stored_meta
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.tasks.destination import Destination

if TYPE_CHECKING:
    from lowrank_cli.codec.array.description import Description

# An extended attribute, so that a result's bytes do not depend on where its input lay.
_INPUT_ATTRIBUTE = "user.lowrank.input"


def record_input(output: Path, source: Path) -> None:
    if hasattr(os, "setxattr") and _is_stored(source) and not is_device(output):
        with suppress(OSError):  # not every file system has extended attributes
            os.setxattr(output, _INPUT_ATTRIBUTE, _path_from(output, source))


def has_input(output: Path, source: Path) -> bool | None:
    """None where no input is recorded."""
    if hasattr(os, "getxattr"):
        with suppress(OSError):
            return os.getxattr(output, _INPUT_ATTRIBUTE) == _path_from(output, source)
    return None


def check_same_origin(
    output: Path, source: Path, new: "Description | None", destination: Destination, options: Options
) -> None:
    """Refuse a default name that another file's or variable's .lrk has. `new` is None for a picture."""
    if destination.file or destination.force or not is_lrk(output):
        return
    with suppress(InputError):  # a damaged file is no loss
        old = _description(output)
        alike = old.may_give_way_to(new) if old and new else old is new
        if not (alike and _is_same_file(output, source, options)):
            raise _refusal(output, "another file or variable")


def check_same_variable(output: Path, key: str | None, name: str | None, destination: Destination) -> None:
    """Likewise for factors. `name` is that of the variable which `key` chose, if its file gives names."""
    if destination.path or destination.force or not (meta := stored_meta(output)):
        return
    described = meta.get("metadata")
    old_name = described.get("name") if isinstance(described, dict) else None
    keys = [each and str(each).strip("/") for each in (meta.get("key"), key)]
    if keys[0] != keys[1] and not (name and name == old_name and None in keys):
        raise _refusal(output, f"another variable, {keys[0] or old_name or 'the default one'}")


def _refusal(output: Path, origin: str) -> OutputError:
    return OutputError(
        f"{output} exists, and was made from {origin}. "
        "Choose another name with -o, or replace it with --force."
    )


def _description(path: Path) -> "Description | None":
    if not holds_array(peek(path)):
        return None
    from lowrank_cli.codec.array.file import FileReader  # slow to import, and not needed for pictures

    with FileReader(path, str(path)) as reader:
        return reader.directory.description


def _is_same_file(output: Path, source: Path, options: Options) -> bool:
    """Without a record, a result belongs to the file beside it, or to one whose error it bounds."""
    if (recorded := has_input(output, source)) is not None:
        return recorded
    if output.parent.resolve() == source.parent.resolve() or not _is_stored(source):
        return True
    check = Check(source, ReadOptions(), options, None, False, None)
    try:
        record = open_result(output).evaluate(check, Watcher())
    except LowrankError:
        return False
    # A file that was made to a size bounds no error, so it would pass for any input.
    target = getattr(record, "target", None)
    return not record.missed and target is not None and "size" not in record.json.get("target", ())


def _is_stored(source: Path) -> bool:
    """A pipe or a descriptor has no name by which to know it again."""
    return (source.is_file() or source.is_dir()) and source.parent not in (Path("/dev"), Path("/dev/fd"))


def _path_from(output: Path, source: Path) -> bytes:
    """Relative, so that it survives a move of the whole project."""
    return os.fsencode(os.path.relpath(source.parent.resolve() / source.name, output.resolve().parent))
