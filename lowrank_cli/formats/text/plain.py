"""SciPy's fast number parser, used only on text that is proved to give it no room for error.

scipy.io.mmread takes the longest prefix of a word that is a number and ignores the rest of the line.
It is right where every word is -?(D+.?D*|.D+)(e[+-]?D+)? for digits D, and where single
separators part the same number of words on every line.
"""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from lowrank_cli.runtime.threads import thread_limit
from lowrank_cli.runtime.types import Array

_CACHE_BYTES = 1 << 19
_LINE_FEED = ord("\n")
_RESPELLED = bytes.maketrans(b"\tdD", b" ee")


def plain_table(text: bytes, width: int, separator: bytes) -> Array | None:
    """The numbers of `text` as rows of `width`, or None if it is not plain or they are not finite."""
    if not (lines := plain_lines(text, width, separator)):
        return None
    header = f"array real general\n{lines * width} 1"
    values = _mmread(header, text.replace(separator, b"\n") if width > 1 else text)
    return values.reshape(lines, width) if values is not None and np.isfinite(values).all() else None


def plain_entries(text: bytes, width: int, shape: tuple[int, int]) -> Any:
    """Lines of two indices and `width` − 2 numbers as a COO array, or None as for `plain_table`."""
    if not (lines := plain_lines(text, width, b" ", integers=2)):
        return None
    field = ("pattern", "real", "complex")[width - 2]
    entries = _mmread(f"coordinate {field} general\n{shape[0]} {shape[1]} {lines}", text)
    return entries if entries is not None and np.isfinite(entries.data).all() else None


def plain_lines(text: bytes, width: int, separator: bytes, integers: int = 0) -> int:
    """The number of lines if each has `width` plain numbers, the first `integers` digits alone. Else 0."""
    total = 0
    for piece in pieces(text):
        if not (lines := _count_if_plain(piece, width, ord(separator), integers)):
            return 0
        total += lines
    return total if text.endswith(b"\n") else 0


def tidied(text: bytes) -> bytes:
    """The same numbers without padding, blank lines, leading plus signs, Fortran's D or typography."""
    if not text.isascii():
        text = text.replace("\xa0".encode(), b" ").replace("−".encode(), b"-")
    return b"".join(map(_tidy_lines, pieces(text.translate(_RESPELLED))))


def pieces(text: bytes, size: int = _CACHE_BYTES) -> Iterator[Array]:
    """The characters of whole lines, about `size` at a time."""
    characters = np.frombuffer(text, np.uint8)
    start = 0
    while start < len(text):
        stop = text.find(b"\n", start + size) + 1 or len(text)
        yield characters[start:stop]
        start = stop


def _tidy_lines(characters: Array) -> bytes:
    space = characters == ord(" ")
    after_gap = _previous(space | (characters == _LINE_FEED), True)
    opens_number = (characters - np.uint8(ord("0")) <= 9) | (characters == ord("."))
    plus = (characters == ord("+")) & after_gap & np.roll(opens_number, -1)
    characters = characters[~(plus | space & after_gap)]
    # What is left of padding is one space at the end of a line, and of a blank line its line feed.
    line_end = characters == _LINE_FEED
    surplus = (characters == ord(" ")) & np.roll(line_end, -1) | line_end & _previous(line_end, True)
    return bytes(characters[~surplus] if surplus.any() else characters)


def _count_if_plain(characters: Array, width: int, separator: int, integers: int) -> int:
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
    after_number = after_digit | _previous(point & after_digit, False)
    exponent &= after_number & ~after_exponent & ~_previous(exponent_sign, False)
    if not (end & after_number | sign | point | exponent | exponent_sign).all():
        return 0
    within_integers = _previous(line_end, True)
    for _ in range(integers):
        if (within_integers & ~end).any():
            return 0
        within_integers = _previous(within_integers, False)
    ends = line_end.compress(end)
    lines = int(np.count_nonzero(ends))
    return lines if len(ends) == width * lines and ends[width - 1 :: width].all() else 0


def _previous(flags: Array, first: bool) -> Array:
    shifted = np.empty_like(flags)
    shifted[:1], shifted[1:] = first, flags[:-1]
    return shifted


def scipy_io() -> Any:
    """With Matrix Market held to --threads. threadpoolctl could do that only after the first file."""
    import scipy.io

    if (limit := thread_limit()) and hasattr(scipy.io, "_fast_matrix_market"):
        scipy.io._fast_matrix_market.PARALLELISM = limit
    return scipy.io


def _mmread(header: str, text: bytes) -> Any:
    mmread = scipy_io().mmread
    try:
        return mmread(io.BytesIO(f"%%MatrixMarket matrix {header}\n".encode() + text), spmatrix=False)
    except (ValueError, OverflowError):  # something is out of range, and the slow path will say what
        return None
