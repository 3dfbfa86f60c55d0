"""Whole columns cut out of regular text, without a Python object for each cell."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from lowrank_cli.formats.text.lines import decode
from lowrank_cli.formats.text.table.cells import WHITE_SPACE, unquote
from lowrank_cli.runtime.types import Array

COMMENT_MARKS = "#%/`"
_LINE_FEED = ord("\n")
_MOST_DIGITS = 18  # that always fit 64 bits


@dataclass(frozen=True)
class Grid:
    characters: Array
    ends: Array  # of each cell: the place of the separator or line feed after it
    lengths: Array  # with that mark

    @classmethod
    def of(cls, text: bytes, separator: str, width: int) -> Self | None:
        """None unless every line that is not blank has `width` cells, and none begins like a comment."""
        if separator == WHITE_SPACE:
            text = _single_spaced(text)
        grid = cls._exact(text, separator, width)
        if grid is None and (b"\n\n" in text or text.startswith(b"\n")):
            return cls._exact(re.sub(rb"\n\n+", b"\n", text).lstrip(b"\n"), separator, width)
        return grid

    @classmethod
    def _exact(cls, text: bytes, separator: str, width: int) -> Self | None:
        characters = np.frombuffer(text, np.uint8)
        line_end, parting = characters == _LINE_FEED, characters == ord(separator)
        if b'"' in text:
            quoted = np.logical_xor.accumulate(characters == ord('"'))
            if (quoted & line_end).any():
                return None
            parting &= ~quoted
        ends, lines = np.flatnonzero(line_end | parting), np.count_nonzero(line_end)
        if not lines or len(ends) != lines * width or not line_end[ends[width - 1 :: width]].all():
            return None
        lengths = np.diff(ends, prepend=-1)
        firsts = characters[ends[::width] - lengths[::width] + 1].tobytes()
        if any(mark in firsts for mark in f"{COMMENT_MARKS} ".encode()):
            return None
        return cls(characters, ends.reshape(lines, width), lengths.reshape(lines, width))

    def __len__(self) -> int:
        return len(self.ends)

    def text(self, columns: Sequence[int]) -> str:
        """The lines of these columns alone."""
        wanted = np.zeros(self.ends.shape, bool)
        wanted[:, columns] = True
        characters = self.characters.copy()
        characters[self.ends[:, columns[-1]]] = _LINE_FEED
        return decode(characters[np.repeat(wanted.ravel(), self.lengths.ravel())].tobytes())

    def words(self, column: int) -> list[str]:
        text = self.text([column])
        if text[0] == text[-2:-1] == '"' and text.count('"') == 2 * len(self) == 2 * text.count('"\n"') + 2:
            text = text.replace('"', "")
        words = list(map(str.strip, text.split("\n")[:-1]))
        return list(map(unquote, words)) if '"' in text else words

    def integers(self, column: int) -> Array | None:
        """The column's numbers, if all are digits alone and without a leading zero."""
        ends, digits = self.ends[:, column].copy(), self.lengths[:, column] - 1
        if digits.min() < 1 or digits.max() > _MOST_DIGITS:
            return None
        if ((self.characters[ends - digits] == ord("0")) & (digits > 1)).any():
            return None
        values = np.zeros(len(ends), np.int64)
        for place in range(digits.max(), 0, -1):
            digit = (self.characters.take(ends - place, mode="clip") - np.uint8(ord("0"))) * (digits >= place)
            if digit.max() > 9:
                return None
            values *= 10
            values += digit
        return values


def _single_spaced(text: bytes) -> bytes:
    if b'"' in text:  # white space within quotes is part of a label
        return text
    characters = np.frombuffer(text.replace(b"\t", b" "), np.uint8)
    space = characters == ord(" ")
    if (surplus := space & np.roll(space | (characters == _LINE_FEED), -1)).any():
        characters = characters[~surplus]
    indent = (characters == ord(" ")) & np.roll(characters == _LINE_FEED, 1)
    return (characters[~indent] if indent.any() else characters).tobytes()
