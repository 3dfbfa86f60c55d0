"""Sizes, figures and names as people write them."""

import math
import re
from collections.abc import Sequence

from lowrank_cli.errors import UsageError

_BARS = "▁▂▃▄▅▆▇█"
_PREFIXES = "kmgtpe"


def parse_size(text: str, flag: str) -> int:
    """Units are decimal: 1k is 1000 bytes, 1Ki is 1024."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(?:([kmgt])(i?))?b?", text.strip().lower())
    if match:
        number, prefix, binary = match.groups()
        power = _PREFIXES.index(prefix) + 1 if prefix else 0
        if (size := int(float(number) * (1024 if binary else 1000) ** power)) > 0:
            return size
    raise UsageError(f"{flag} {text!r} is not a size. Write a positive one, such as 50k, 512M or 4G.")


def format_size(size: float) -> str:
    unit = "B"
    for prefix in "k" + _PREFIXES[1:].upper():
        if size < 999.5:
            break
        size, unit = size / 1000, prefix + "B"
    return f"{size:.3g} {unit}"


def printable(text: str) -> str:
    """Control characters in a name or label are spelt out, so that they cannot drive the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda match: ascii(match[0])[1:-1], text)


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def dimensions(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))


def picture_kind(shape: Sequence[int], depth: int) -> str:
    return f"{shape[1]} × {shape[0]}, {depth}-bit {'RGB' if shape[2] == 3 else 'grey'}"


def error_against(error: float, tol: float | None) -> str:
    if tol is None:
        return f"{error:.4g}"
    # Enough digits to tell the two apart.
    digits = next((digits for digits in range(4, 12) if float(f"{error:.{digits}g}") != tol), 4)
    return f"{error:.{digits}g} ({'within' if error <= tol else 'above'} the tolerance {tol:g})"


def bytes_in_and_out(input_bytes: int, output_bytes: int) -> str:
    share = f" ({100 * output_bytes / input_bytes:.3g}%)" if 0 < output_bytes < input_bytes else ""
    return f"{format_size(input_bytes)} in, {format_size(output_bytes)} out{share}"


def error_curve(errors: Sequence[float], width: int = 24) -> str:
    """The error against the rank, on a logarithmic scale."""
    count = min(width, len(errors))
    picked = [errors[round(i * (len(errors) - 1) / max(1, count - 1))] for i in range(count)]
    levels = [math.log(max(error, 1e-16)) for error in picked]
    span = (levels[0] - levels[-1]) or 1
    bars = "".join(_BARS[min(max(round(7 * (level - levels[-1]) / span), 0), 7)] for level in levels)
    return f"{errors[0]:.2g} {bars} {errors[-1]:.2g}  over ranks 0 to {len(errors) - 1}"


def first_few(texts: Sequence[str], count: int = 5) -> str:
    return ", ".join(texts[:count]) + (", ..." if len(texts) > count else "")


def alternatives(texts: Sequence[str]) -> str:
    return " or ".join(filter(None, [", ".join(texts[:-1]), texts[-1]]))
