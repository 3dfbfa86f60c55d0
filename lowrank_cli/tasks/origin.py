"""a.npy, a.png and each variable of a.nc all lead to a.lrk, which may be the only copy by now."""

from contextlib import suppress
from pathlib import Path

from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.array.header import Provenance
from lowrank_cli.codec.fields import holds_array
from lowrank_cli.errors import InputError, OutputError
from lowrank_cli.results.base import is_lrk
from lowrank_cli.tasks.requests import Destination


def check_same_origin(output: Path, new: Provenance | None, destination: Destination) -> None:
    """Refuse a default name that the result of something else has. `new` is None for a picture."""
    if destination.file or destination.force or not is_lrk(output):
        return
    with suppress(InputError), output.open("rb") as file:  # a damaged file is no loss
        old = FileReader(file, str(output)).header.provenance if holds_array(file.read(8)) else None
        if not (old.same_origin(new) if old and new else old is new):
            raise OutputError(
                f"{output} exists, and was made from another file or variable. "
                "Choose another name with -o, or replace it with --force."
            )
