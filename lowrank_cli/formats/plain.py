"""SciPy's fast number parser, used only on text that is proved to give it no room for error.

scipy.io.mmread takes the longest prefix of a word that is a number and ignores the rest of the line.
It is right where every word is -?D*(.D+)?(e[+-]?D+)? with a digit before any e, and where single
separators part the same number of words on every line.
"""

import io
from typing import Any

import numpy as np

from lowrank_cli.engine.types import Array

_CACHE_BYTES = 1 << 19
_LINE_FEED = ord("\n")


def plain_table(text: bytes, lines: int, width: int, separator: bytes) -> Array | None:
    """The numbers of `text` as `lines` rows of `width`, or None if it is not plain."""
    if not is_plain(text, width, separator):
        return None
    header = f"array real general\n{lines * width} 1"
    values = _mmread(header, text.replace(separator, b"\n") if width > 1 else text)
    return None if values is None else values.reshape(lines, width)


def plain_entries(text: bytes, lines: int, width: int, shape: tuple[int, int]) -> Any:
    """Lines of two indices and `width` − 2 numbers as a COO array, or None if they are not plain."""
    if not is_plain(text, width, b" ", integers=2):
        return None
    field = ("pattern", "real", "complex")[width - 2]
    return _mmread(f"coordinate {field} general\n{shape[0]} {shape[1]} {lines}", text)


def is_plain(text: bytes, width: int, separator: bytes, integers: int = 0) -> bool:
    """Whether each line has `width` plain numbers, of which the first `integers` are digits alone."""
    characters = np.frombuffer(text, np.uint8)
    start = 0
    while start < len(text):
        stop = text.find(b"\n", start + _CACHE_BYTES) + 1 or len(text)
        if not _are_plain_lines(characters[start:stop], width, ord(separator), integers):
            return False
        start = stop
    return text.endswith(b"\n")


def _are_plain_lines(characters: Array, width: int, separator: int, integers: int) -> bool:
    # The grammar is checked on the marks, which are all that is not a digit, each against the one before.
    is_mark = characters - np.uint8(ord("0")) > 9
    places = np.flatnonzero(is_mark)
    marks = characters.take(places)
    after_digit = ~_previous(is_mark, True).take(places)
    line_end = marks == _LINE_FEED
    end = line_end | (marks == separator)
    minus, exponent = marks == ord("-"), marks | 0x20 == ord("e")
    opens_word, after_exponent = _previous(end, True), _previous(exponent, False)
    sign = minus & opens_word & ~after_digit
    exponent_sign = (minus | (marks == ord("+"))) & after_exponent & ~after_digit
    point = (marks == ord(".")) & (opens_word | _previous(sign, False))
    exponent &= after_digit & ~after_exponent & ~_previous(exponent_sign, False)
    if not (end & after_digit | sign | point | exponent | exponent_sign).all():
        return False
    within_integers = _previous(line_end, True)
    for _ in range(integers):
        if (within_integers & ~end).any():
            return False
        within_integers = _previous(within_integers, False)
    ends = line_end.compress(end)
    return bool(len(ends) == width * np.count_nonzero(ends) and ends[width - 1 :: width].all())


def _previous(flags: Array, first: bool) -> Array:
    shifted = np.empty_like(flags)
    shifted[:1], shifted[1:] = first, flags[:-1]
    return shifted


def _mmread(header: str, text: bytes) -> Any:
    from scipy.io import mmread

    try:
        return mmread(io.BytesIO(f"%%MatrixMarket matrix {header}\n".encode() + text), spmatrix=False)
    except (ValueError, OverflowError):  # something is out of range, and the careful reader will say what
        return None
