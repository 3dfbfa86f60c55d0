"""Reading a table of text."""

import io
import itertools
import re
from collections.abc import Iterator

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.text.lines import Chunk, decode, preview, read_chunks
from lowrank_cli.formats.text.table import lookalikes
from lowrank_cli.formats.text.table.cells import SAMPLE_ROWS, SEPARATORS, find_separator, split_rows
from lowrank_cli.formats.text.table.layout import find_layout
from lowrank_cli.formats.text.table.parser import Parser
from lowrank_cli.formats.text.triplets.matrix import listed_matrix
from lowrank_cli.formats.text.triplets.parser import ListParser
from lowrank_cli.formats.variable import Variable

_SAMPLE_BYTES = 1 << 18  # a wide table is judged by fewer rows,
_FEWEST_ROWS = 6  # but by this many at least
_MOVIELENS = re.compile(r"\w+::\w+::[\w.]+(::\d+)?$", re.MULTILINE)


def read_table(source: Source, context: ReadContext) -> Variable:
    chunks = lookalikes.one_octave_matrix(read_chunks(source, context), context)
    if colons := _MOVIELENS.match(preview(source.head)):
        if not context.options.triplets:
            raise context.error("this looks like a list of ratings, parted by '::'. Pass --triplets.")
        chunks = (Chunk(chunk.text.replace(b"::", b"\t"), chunk.first_line) for chunk in chunks)
    head, lines = _read_head(chunks)
    lookalikes.refuse_other_formats(lines, context)
    separator = find_separator(lines, context.options.triplets)
    sample = list(split_rows(lines, 1, separator, context))
    lookalikes.refuse_market(sample, separator, context)
    if context.options.triplets:
        parser: Parser = ListParser(sample, separator, context)
    else:
        parser = Parser(find_layout(sample, separator, context), context)
    if parser.layout.header or parser.layout.label is not None or context.options.triplets:
        _check_encoding(head.text[:_SAMPLE_BYTES], context)
    chunks = itertools.chain([head.after(parser.layout.first_line - 1)], chunks)
    del head, lines, sample
    word = "double colons" if colons else SEPARATORS[separator]
    name = f"table with {word}"
    if isinstance(parser, ListParser):
        return listed_matrix(map(parser.part, chunks), parser.edges, parser.dtype, name, context)
    return parser.variable(
        map(parser.parse, chunks), name, {"tabs": ".tsv", "spaces": ".txt"}.get(word, ".csv")
    )


def _read_head(chunks: Iterator[Chunk]) -> tuple[Chunk, list[str]]:
    """The first chunks as one, and the lines by which to judge it: the same whatever the chunks' size."""
    texts, lines = [], list[str]()
    rows = size = quotes = 0
    for chunk in chunks:
        texts.append(chunk.text)
        for line in io.BytesIO(chunk.text):
            lines.append(decode(line[:-1]))
            if re.match(rb"\s*[^\s#%]|#\w", line):
                rows, size, quotes = rows + 1, size + len(line), quotes + line.count(b'"')
            enough = rows >= SAMPLE_ROWS or (size >= _SAMPLE_BYTES and rows >= _FEWEST_ROWS)
            if enough and (quotes % 2 == 0 or rows > 2 * SAMPLE_ROWS):
                return Chunk(b"".join(texts), 1), lines
    return Chunk(b"".join(texts), 1), lines or [""]


def _check_encoding(text: bytes, context: ReadContext) -> None:
    if "\ufffd" in text.decode(errors="replace")[:-1]:
        context.warn(
            "The labels are not UTF-8 and were read as Windows-1252. If they look wrong, save as UTF-8."
        )
