"""The entries of a Matrix Market file, parsed and checked a chunk at a time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.text import numbers
from lowrank_cli.formats.text.lines import Chunk, decode
from lowrank_cli.formats.text.market.header import Header
from lowrank_cli.formats.text.plain import pieces, plain_entries, plain_lines, plain_table, tidied
from lowrank_cli.runtime.threads import pipelined, thread_limit
from lowrank_cli.runtime.types import Array

_SMALLEST_FAST_CHUNK = 32 << 10
_SLOW_PATH_BYTES = 128 << 10  # few enough that the strings of their lines stay in the cache
# A mark that touches a number, as in 50% or 1.#INF, belongs to that number.
_COMMENTS = {mark: re.compile(mark + rb"(?<!\S.).*") for mark in (b"%", b"#", b"`")}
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


def read_entries(
    chunks: Iterator[Chunk], header: Header, context: ReadContext, most: int = 0
) -> Iterator[Entries]:
    """All entries, of which there must be `header.count`, or else `most` where that is given."""
    count, limit = 0, most or header.count
    for entries in _parsed(chunks, header, context):
        if count + len(entries.values) > limit:
            raise context.error(
                f"more entries follow than the {header.count} that the header promises. Correct the header.",
                entries.line_of(limit - count),
            )
        count += len(entries.values)
        if "int" in header.field and (entries.values != np.rint(entries.values)).any():
            context.warn("The banner says integer, but some values have fractions. They were read as real.")
        yield entries
    if count not in (header.count, limit):
        raise context.error(
            f"the header promises {header.count} entries for a {header.symmetry} matrix, and the file has "
            f"{count}. If it is cut off, copy it again; otherwise correct the header."
        )


def _parsed(chunks: Iterator[Chunk], header: Header, context: ReadContext) -> Iterator[Entries]:
    """Each chunk's entries. One chunk is proved plain while SciPy parses another and the next is read."""
    limit = thread_limit()
    workers, threads_each = min(limit or 2, 2), limit and limit // 2
    attempts = pipelined(lambda chunk: (chunk, _fast_path(chunk, header)), chunks, workers, 3, threads_each)
    for chunk, entries in attempts:
        yield entries or _slow_path(chunk, header, context)


def _fast_path(chunk: Chunk, header: Header) -> Entries | None:
    if len(chunk.text) < _SMALLEST_FAST_CHUNK:
        return None
    text = _without_comments(chunk.text)
    if entries := _plain(text, chunk, header):
        return entries
    # Tidying costs a pass, so the first lines must show that it helps.
    first_lines = text[: text.find(b"\n", 1000) + 1 or None]
    return (
        _plain(tidied(text), chunk, header) if plain_lines(tidied(first_lines), header.width, b" ") else None
    )


def _plain(text: bytes, chunk: Chunk, header: Header) -> Entries | None:
    if header.indices == 2 and (found := plain_entries(text, header.width, header.shape)) is not None:
        return Entries(chunk, found.data, *found.coords)
    table = plain_table(text, header.width, b" ")
    return None if table is None else _from_table(table, chunk, header)


def _slow_path(chunk: Chunk, header: Header, context: ReadContext) -> Entries:
    tables = []
    for piece in pieces(_without_comments(chunk.text), _SLOW_PATH_BYTES):
        text = numbers.respell(decode(bytes(piece)))
        table = numbers.parse_rows(text.split("\n"))
        if table is None:
            table = numbers.parse_rows(_BARE_EXPONENT.sub(r"\1e\2", text).split("\n"))
        if table is None or (len(table) and table.shape[1] != header.width):
            raise _first_fault(chunk, header, context)
        tables.append(table.reshape(-1, header.width))
    if entries := _from_table(np.concatenate(tables), chunk, header):
        return entries
    raise _first_fault(chunk, header, context)


def _from_table(table: Array, chunk: Chunk, header: Header) -> Entries | None:
    """None if an index is not a whole number within the matrix."""
    indices = np.zeros((2, len(table) if header.indices else 0), np.int64)
    for index, listed, side in zip(indices[: header.indices], table.T, header.shape, strict=False):
        whole = np.rint(listed.clip(1, side))
        if (whole != listed).any():
            return None
        index[:] = whole - 1
    values = np.ascontiguousarray(table[:, header.indices :]) if header.values else np.ones(len(table))
    return Entries(chunk, values.reshape(-1).view(header.dtype), *indices)


def _without_comments(text: bytes) -> bytes:
    for mark, comment in _COMMENTS.items():
        if mark in text:
            text = comment.sub(b"", text)
    return text


def _words(chunk: Chunk) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(decode(_without_comments(chunk.text)).split("\n"), chunk.first_line):
        if words := line.split():
            yield number, words


def _first_fault(chunk: Chunk, header: Header, context: ReadContext) -> Exception:
    for number, words in _words(chunk):
        if cause := _fault([_BARE_EXPONENT.sub(r"\1e\2", word) for word in words], header):
            return context.error(cause, number)
    return context.error("the entries from here on are not plain numbers. Save it again.", chunk.first_line)


def _fault(words: list[str], header: Header) -> str | None:
    if cause := next(filter(None, map(numbers.fault, words)), None):
        return cause
    if len(words) != header.width:
        return (
            f"there are {len(words)} numbers where a {header.field} entry has {header.width}. "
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
