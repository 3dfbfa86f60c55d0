"""Reading a Matrix Market file, whatever its kind."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from lowrank_cli.formats.context import Job
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.text import lines as text
from lowrank_cli.formats.text.market.array import read_array
from lowrank_cli.formats.text.market.entries import read_entries
from lowrank_cli.formats.text.market.header import read_header


def read_market(chunks: Iterator[text.Chunk], source: Source, job: Job) -> Any:
    job.found.format = "Matrix Market"
    header, body = read_header(chunks, job)
    if not header.indices:
        return read_array(body, header, job)
    from lowrank_cli.formats.text.market.coordinate import read_coordinates  # SciPy is slow to import

    return read_coordinates(read_entries(body, header, job), header, job, partial(_find_line, source, job))


def _find_line(source: Source, job: Job, row: int, column: int) -> int | None:
    """Where an entry is listed. Lines are not kept for every entry, so the file is read again."""
    if source.rewinds:
        source.seek(0)
        header, body = read_header(text.chunks(source, job), job)
        for entries in read_entries(body, header, job):
            if len(matches := np.flatnonzero((entries.rows == row) & (entries.columns == column))):
                return entries.line_of(int(matches[0]))
    return None
