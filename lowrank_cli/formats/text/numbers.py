"""What counts as a number in text, and what to say of a word that does not."""

import math
import re
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from lowrank_cli.runtime.types import Array

_UNSIGNED = r"(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[ed][-+−]?\d+)?"
_REAL = re.compile(rf"[-+−]?{_UNSIGNED}", re.ASCII | re.IGNORECASE)
_COMPLEX = re.compile(
    rf"\(?(?:[-+]?{_UNSIGNED}(?:\+-|[-+])|[-+]?){_UNSIGNED}[ij]\)?", re.ASCII | re.IGNORECASE
)
_MISSING = re.compile(
    r"[-+]?(?:nan|inf|infinity)|n/?a|<na>|nat|null|none|missing|#[\w/]+[!?]|#n/a|[-–—.?*#]*", re.I
)
_GROUPED = r"\d{1,3}(?:[.,'’\s]\d{3})+(?:[.,]\d+)?"
_DECORATED = re.compile(rf"[^\w#]*(?:{_GROUPED}|{_UNSIGNED})\W*|true|false", re.IGNORECASE)


def is_number(word: str) -> bool:
    """Whether the word is a real number, with a decimal point or a decimal comma, or a complex one."""
    return bool(_REAL.fullmatch(word)) or is_complex(word)


def is_complex(word: str) -> bool:
    return bool(_COMPLEX.fullmatch(word))


def is_missing(word: str) -> bool:
    return bool(_MISSING.fullmatch(word))


def is_name(word: str) -> bool:
    """Whether the word is text in its own right: not a number, however formatted, nor the gap left by one."""
    return not (is_number(word) or is_missing(word) or _DECORATED.fullmatch(word))


def respell(text: str) -> str:
    """Fortran's exponents and the typographic minus, as Python writes them."""
    return text.replace("D", "e").replace("d", "e").replace("−", "-")


def parse_rows(lines: Sequence[str], separator: str | None = None, dtype: DTypeLike = float) -> Array | None:
    """Lines of equally many finite numbers as an array, or None. Blank lines are passed over."""
    try:
        with warnings.catch_warnings(action="ignore"):  # NumPy warns when there are only blank lines
            each = (line for line in lines)  # NumPy holds the GIL; a generator lets Ctrl-C in
            values = np.loadtxt(each, dtype, comments=None, delimiter=separator, ndmin=2)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def fault(word: str) -> str | None:
    """Why a word is not a finite real number, with the remedy, or None if it is one."""
    shown = repr(word if len(word) < 40 else word[:37] + "...")
    if _REAL.fullmatch(word) and "," not in word:
        finite = math.isfinite(float(respell(word)))
        return None if finite else f"{shown} is too large for double precision. Scale the matrix down."
    if not word:
        return "a value is missing. Fill it in, or remove its row or column."
    if word.startswith("##") and is_missing(word):
        return f"{shown} hides a number too wide for its cell. Widen the column, and save the sheet again."
    if is_missing(word):
        return f"{shown} is a missing or infinite value. Replace it with a finite number."
    if word.lower() in ("true", "false"):
        return f"{shown} is a truth value. Save it as 1 or 0: astype(int) in pandas, or times 1 in R."
    if re.search(_GROUPED, word) and not is_name(word):
        return f"{shown} has a comma or other mark that may group thousands. Save it without grouping."
    if "," in word and not re.search(r"[^-+.,\de]", word, re.IGNORECASE):
        return f"{shown} has a comma. Write a decimal point, and separate numbers as on the other lines."
    return f"{shown} is not a plain number. Write digits only, as in -1234.5 or 1.2e-3."
