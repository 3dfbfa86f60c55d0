"""The banner and the size line of a Matrix Market file."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.text.lines import Chunk, decode
from lowrank_cli.runtime.types import Array

_BANNER = re.compile(r'^[\s"]*(%%matrixmarket|%+\s*matrix ?market\W+(matrix|vector)\b)', re.I | re.M)
_VALUES = {"pattern": 0, "complex": 2} | dict.fromkeys(
    ("real", "double", "float", "single", "integer", "int", "unsigned-integer"), 1
)
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_COMMENT_MARKS = ("%", "#", "```")


@dataclass(frozen=True)
class Header:
    shape: tuple[int, int]
    count: int  # of entries that should follow
    indices: int  # on each line: 2, or 1 for a vector, or 0 for an array
    values: int  # on each line: 0 for a pattern, 1, or 2 for complex numbers
    field: str
    symmetry: str

    @property
    def width(self) -> int:
        return self.indices + self.values

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(complex if self.values == 2 else float)

    def mirror(self, values: Array) -> Array:
        """What these values imply on the other side of the diagonal."""
        if self.symmetry == "skew-symmetric":
            return -values
        return values.conj() if self.symmetry == "hermitian" else values


def is_market(start: str) -> bool:
    return bool(_BANNER.search(start))


def read_header(chunks: Iterator[Chunk], context: ReadContext) -> tuple[Header, Iterator[Chunk]]:
    """The header, and the chunks of the entries after it."""
    lines = _Lines(chunks)
    banner = next(filter(is_market, lines), "")
    kind, layout, field, symmetry = _parse_banner(banner, lines.number, context)
    sides = 2 if kind == "matrix" else 1
    indices = sides if layout == "coordinate" else 0
    sizes = _parse_sizes(_next_content(lines), sides + bool(indices), lines.number, context)
    shape = (sizes[0], sizes[1] if sides == 2 else 1)
    context.budget.require_shape(shape)
    if symmetry != "general" and shape[0] != shape[1]:
        raise context.error(
            f"a {symmetry} matrix must be square, not {shape[0]}×{shape[1]}. Correct the size or the banner.",
            lines.number,
        )
    count = sizes[-1] if indices else _array_count(shape, symmetry)
    first = _next_content(lines)
    values = _values_per_line(field, len(first.partition("%")[0].split()) - indices, indices, context)
    return Header(shape, count, indices, values, field, symmetry), lines.from_here() if first else iter(())


def _parse_banner(banner: str, line: int, context: ReadContext) -> list[str]:
    words = re.findall(r"[\w-]+", banner.lower().replace("_", "-").partition("market")[2])
    words = [*words, "general"] if len(words) == 3 else [*words, "", "", "", ""][:4]
    choices = (("matrix", "vector"), ("coordinate", "array"), tuple(_VALUES), _SYMMETRIES)
    for word, allowed in zip(words, choices, strict=True):
        if word not in allowed:
            found = f"has {word!r}" if word else "ends"
            raise context.error(f"the banner {found} where one of these belongs: {', '.join(allowed)}.", line)
    if words[1:3] == ["array", "pattern"]:
        raise context.error("an array cannot be a pattern. Correct the banner.", line)
    return words


def _parse_sizes(text: str, count: int, line: int, context: ReadContext) -> list[int]:
    words = text.partition("%")[0].split()
    if len(words) != count or not all(re.fullmatch(r"\+?[0-9]{1,30}(\.0*)?", word) for word in words):
        found = repr(text[:60]) if text else "the end of the file"
        raise context.error(
            f"expected a size line of {count} whole numbers, and found {found}. Correct it or the banner.",
            line,
        )
    return [int(word.partition(".")[0]) for word in words]


def _array_count(shape: tuple[int, int], symmetry: str) -> int:
    rows, columns = shape
    if symmetry == "general":
        return rows * columns
    return rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2


def _values_per_line(field: str, found: int, indices: int, context: ReadContext) -> int:
    """The data overrules the banner only where it leaves no doubt."""
    if found == 1 and field in ("pattern", "complex") and indices:
        context.warn(f"The banner says {field}, but the entries have one value each. They were read as real.")
        return 1
    return _VALUES[field]


def _next_content(lines: "_Lines") -> str:
    return next((line for line in lines if line and not line.startswith(_COMMENT_MARKS)), "")


class _Lines:
    """Stripped lines, one at a time, with a way back to whole chunks."""

    def __init__(self, chunks: Iterator[Chunk]) -> None:
        self._chunks = chunks
        self._text, self._start, self._stop = b"", 0, 0
        self.number = 0

    def __iter__(self) -> "_Lines":
        return self

    def __next__(self) -> str:
        if self._stop == len(self._text):
            self._text, self._stop = next(self._chunks).text, 0
        self._start, self._stop = self._stop, self._text.index(b"\n", self._stop) + 1
        self.number += 1
        return decode(self._text[self._start : self._stop]).replace("\xa0", " ").strip()

    def from_here(self) -> Iterator[Chunk]:
        """The line read last and all that follows it."""
        return itertools.chain([Chunk(self._text[self._start :], self.number)], self._chunks)
