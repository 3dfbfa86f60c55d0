"""The entries of a Matrix Market file, parsed and checked a chunk at a time."""

import itertools
import re
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from lowrank_cli.engine.types import Array
from lowrank_cli.formats import numbers
from lowrank_cli.formats.job import Job
from lowrank_cli.formats.market.header import Header
from lowrank_cli.formats.plain import plain_entries, plain_table
from lowrank_cli.formats.text import Chunk, decode

_SMALLEST_FAST_CHUNK = 32 << 10
_COMMENT = re.compile(r"(?:[%#]|```).*")
# Fortran drops the letter from an exponent of three digits: 0.15-100.
_BARE_EXPONENT = re.compile(r"(\.\d+)([-+]\d{3})\b")


@dataclass
class Entries:
    chunk: Chunk
    values: Array
    rows: Array  # from 0; both are empty for an array file
    columns: Array

    def line_of(self, entry: int) -> int:
        return [number for number, _ in _words(self.chunk)][entry]


def read_entries(chunks: Iterator[Chunk], header: Header, job: Job, most: int = 0) -> Iterator[Entries]:
    """All entries, of which there must be `header.count`, or else `most` where that is given."""
    count, limit = 0, most or header.count
    for entries in _parsed(chunks, header, job):
        if count + len(entries.values) > limit:
            raise job.error(
                f"more entries follow than the {header.count} that the header promises. Correct the header.",
                entries.line_of(limit - count),
            )
        count += len(entries.values)
        if "int" in header.field and (entries.values != np.rint(entries.values)).any():
            job.warn("The banner says integer, but some values have fractions. They were read as real.")
        yield entries
    if count not in (header.count, limit):
        raise job.error(
            f"the header promises {header.count} entries for a {header.symmetry} matrix, and the file has "
            f"{count}. If it is cut off, copy it again; otherwise correct the header."
        )


def _parsed(chunks: Iterator[Chunk], header: Header, job: Job) -> Iterator[Entries]:
    """Each chunk's entries. One chunk is proved plain while SciPy parses another and the next is read."""
    with ThreadPoolExecutor(2) as pool:
        attempts = ((chunk, pool.submit(_fast, chunk, header)) for chunk in chunks)
        under_way = deque(itertools.islice(attempts, 2))
        while under_way:
            chunk, attempt = under_way.popleft()
            under_way.extend(itertools.islice(attempts, 1))
            yield attempt.result() or _careful(chunk, header, job)


def _fast(chunk: Chunk, header: Header) -> Entries | None:
    width = header.indices + header.values
    if len(chunk.text) < _SMALLEST_FAST_CHUNK or header.indices == 1:
        return None
    if header.indices:
        found = plain_entries(chunk.text, chunk.line_count, width, header.shape)
        entries = None if found is None else Entries(chunk, found.data, *found.coords)
    else:
        table = plain_table(chunk.text, chunk.line_count, width, b" ")
        entries = None if table is None else _from_table(table, chunk, header)
    return entries if entries and np.isfinite(entries.values).all() else None


def _careful(chunk: Chunk, header: Header, job: Job) -> Entries:
    width = header.indices + header.values
    text = _without_comments(chunk)
    table = numbers.parse_rows(numbers.respell(text).split("\n"))
    if table is None:
        table = numbers.parse_rows(numbers.respell(_BARE_EXPONENT.sub(r"\1e\2", text)).split("\n"))
    if table is None or (len(table) and table.shape[1] != width):
        raise _first_fault(chunk, header, job)
    table = table.reshape(-1, width)
    indices = table[:, : header.indices]
    if ((indices < 1) | (indices > header.shape[: header.indices]) | (indices != np.rint(indices))).any():
        raise _first_fault(chunk, header, job)
    return _from_table(table, chunk, header)


def _from_table(table: Array, chunk: Chunk, header: Header) -> Entries:
    indices = np.zeros((2, len(table) if header.indices else 0), np.int64)
    if header.indices:
        indices[: header.indices] = table[:, : header.indices].T - 1
    values = np.ascontiguousarray(table[:, header.indices :]) if header.values else np.ones(len(table))
    return Entries(chunk, values.reshape(-1).view(header.dtype), *indices)


def _without_comments(chunk: Chunk) -> str:
    text = decode(chunk.text)
    return _COMMENT.sub(_keep_values, text) if any(mark in text for mark in "%#`") else text


def _keep_values(comment: re.Match[str]) -> str:
    """A mark that touches a number, as in 50% or 1.#INF, belongs to that number."""
    return comment[0] if comment.string[comment.start() - 1 : comment.start()].strip() else ""


def _words(chunk: Chunk) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(_without_comments(chunk).split("\n"), chunk.first_line):
        if words := line.split():
            yield number, words


def _first_fault(chunk: Chunk, header: Header, job: Job) -> Exception:
    for number, words in _words(chunk):
        if cause := _fault([_BARE_EXPONENT.sub(r"\1e\2", word) for word in words], header):
            return job.error(cause, number)
    return job.error("the entries from here on are not plain numbers. Save it again.", chunk.first_line)


def _fault(words: list[str], header: Header) -> str | None:
    if cause := next(filter(None, map(numbers.fault, words)), None):
        return cause
    if len(words) != (width := header.indices + header.values):
        return (
            f"there are {len(words)} numbers where each entry of this {header.field} matrix has {width}. "
            "Correct the line, or the banner's choice of pattern, real or complex."
        )
    for word, name, side in zip(words[: header.indices], ("row", "column"), header.shape, strict=False):
        index = float(numbers.respell(word))
        if not index.is_integer():
            return f"the {name} index {word} is not a whole number. Correct the line."
        if index == 0:
            return f"the {name} index is 0, but Matrix Market counts from 1. Add 1 to every index."
        if not 1 <= index <= side:
            return f"the {name} index {word} is outside 1 to {side}. Correct it or the size line."
    return None
