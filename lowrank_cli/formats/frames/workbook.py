"""The cells of one sheet of a workbook, as python-calamine reads them in a process of its own."""

import io
import pickle
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from lowrank_cli.errors import import_extra
from lowrank_cli.formats.choose import choice_error, listing
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.source import Source, translate_errors
from lowrank_cli.formats.text.table.store import SLACK
from lowrank_cli.runtime.machine import available_memory
from lowrank_cli.runtime.wording import format_size

_BATCH_CELLS = 1 << 14
# Cells take at most so many times their bytes in the file. A sheet that needs more is nearly all gaps.
_MOST_GROWTH, _ANY_SHEET_BYTES = 1000, 256 << 20


def sheet_rows(source: Source, context: ReadContext) -> Iterator[tuple[int, list[Any]]]:
    """The rows of the sheet that is meant, each with its number, from the first filled row and column on."""
    if source.rewinds:
        source.seek(0)
    content = source.read()
    _check_kind(content, context)
    import_extra("python_calamine", "excel", "Reading a spreadsheet")
    with _messages(content, context) as messages:
        _check_choice(next(messages), context)
        top, left = next(messages)
        if left:
            context.note(f"Columns are counted from the first that is filled, the sheet's column {left + 1}.")
        yield from enumerate((row for batch in iter(messages.__next__, []) for row in batch), top + 1)


def _check_kind(content: bytes, context: ReadContext) -> None:
    if content.startswith(b"PK"):
        with (
            translate_errors(context, ValueError, RuntimeError, OverflowError),
            zipfile.ZipFile(io.BytesIO(content)) as archive,
        ):
            names = archive.namelist()
            is_workbook = any(name.startswith("xl/") for name in names) or (
                "mimetype" in names and b"spreadsheet" in archive.read("mimetype")
            )
            if is_workbook and (member := archive.testzip()):  # calamine stops reading before the checksum
                raise context.damaged(f"{member} in it fails its checksum")
    elif "EncryptedPackage".encode("utf-16-le") in content:
        raise context.error("this office document is protected by a password. Save it without one.")
    else:
        is_workbook = any(f"{name}\0".encode("utf-16-le") in content for name in ("Workbook", "Book"))
    if not is_workbook:
        raise context.error(
            "this is an office document, such as Word's, and holds no workbook. "
            "Copy the table into a spreadsheet, or save it as CSV."
        )


def _check_choice(shapes: dict[str, tuple[int, int] | None], context: ReadContext) -> None:
    filled = {name: f"{name} ({shape[0]}×{shape[1]})" for name, shape in shapes.items() if shape}
    if context.key is not None and context.key not in shapes:
        raise context.error(f"there is no sheet {context.key!r} for --key. It has {listing(list(shapes))}.")
    if not filled:
        what = "every sheet" if context.key is None else f"the sheet {context.key!r}"
        raise context.error(f"{what} is empty. Check that it is the right one.")
    if len(filled) > 1:
        sheets = listing(list(filled.values()))
        context.log.arrays = shapes
        raise choice_error(context, f"it holds several sheets: {sheets}. Choose one with --key NAME.")
    if context.key is None and len(shapes) > 1:
        context.note(f"Took {next(iter(filled))}, the only sheet that is not empty.")
    context.log.used.add("key")


@contextmanager
def _messages(content: bytes, context: ReadContext) -> Iterator[Iterator[Any]]:
    plausible, budget = _ANY_SHEET_BYTES + _MOST_GROWTH * len(content), context.budget.memory
    limit = min(plausible, available_memory(), plausible if budget is None else budget + 2 * SLACK)
    remedy = "Remove any stray cell far from the table, or save the sheet as CSV."
    too_large = context.error(
        f"too large: a sheet is held whole, up to its farthest cell, and needs more than the limit of "
        f"{format_size(limit)} of memory. {remedy}{' Or raise --memory.' if limit < plausible else ''}"
    )
    script = Path(__file__).with_name("sheet_process.py")
    key = [] if context.key is None else [context.key]
    command = [sys.executable, "-P", str(script), str(limit), str(_BATCH_CELLS), *key]

    def received(output: IO[bytes], complaints: IO[bytes]) -> Iterator[Any]:
        with suppress(EOFError, pickle.UnpicklingError):
            while not isinstance(message := pickle.load(output), str):
                yield message
            if not message.startswith("MemoryError") and "limit exceeded" not in message:
                raise context.damaged(message.partition(": ")[2][:200])
            raise too_large
        complaints.seek(0)
        raise too_large if b"alloc" in complaints.read() else context.damaged("its reader stopped")

    with tempfile.TemporaryFile() as copy, tempfile.TemporaryFile() as complaints:
        copy.write(content)
        copy.seek(0)
        with subprocess.Popen(command, stdin=copy, stdout=subprocess.PIPE, stderr=complaints) as process:
            try:
                assert process.stdout is not None
                yield received(process.stdout, complaints)
            finally:
                process.kill()
