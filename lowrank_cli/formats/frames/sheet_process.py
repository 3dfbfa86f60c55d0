"""A script that reads a workbook from standard input, and writes pickles of one sheet to standard output.

Calamine allocates the whole rectangle of a sheet's cells, and aborts its process if that fails. So it
runs here, apart, under a limit on memory. Nothing of lowrank is imported, which keeps the start quick.

Arguments: the limit in bytes, the cells in a batch, and perhaps a sheet's name. It writes the shapes of the
sheets that it opened, or the text of an error. If just one is filled, its corner and batches of rows follow.
"""

import io
import itertools
import pickle
import sys
from contextlib import suppress
from importlib import import_module
from typing import Any


def _send(message: object) -> None:
    pickle.dump(message, sys.stdout.buffer)


def _limit_memory(size: int) -> None:
    with suppress(ImportError, ValueError, OSError):  # not every system has limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (size, size))


def _send_sheet(cells: int, key: str | None) -> None:
    calamine = import_module("python_calamine")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    names = [each.name for each in book.sheets_metadata if each.typ == calamine.SheetTypeEnum.WorkSheet]
    shapes: dict[str, tuple[int, int] | None] = dict.fromkeys(names)
    chosen: Any = None
    for name in names:
        if key in (None, name) and (sheet := book.get_sheet_by_name(name)).start is not None:
            shapes[name], chosen = (sheet.height, sheet.width), sheet
    _send(shapes)
    if sum(map(bool, shapes.values())) == 1:
        _send(chosen.start)
        rows = itertools.islice(chosen.iter_rows(), chosen.start[0], None)  # it starts at the sheet's top
        while batch := list(itertools.islice(rows, max(1, cells // chosen.width))):
            _send(batch)
        _send([])


if __name__ == "__main__":
    _limit_memory(int(sys.argv[1]))
    try:
        _send_sheet(int(sys.argv[2]), sys.argv[3] if len(sys.argv) > 3 else None)
    except BaseException as error:  # a panic in Rust is no Exception
        _send(f"{type(error).__name__}: {error}")
