"""Byte counts as people write them. Units are decimal: 1k is 1000 bytes, 1Ki is 1024."""

import re

from lowrank_cli.errors import UsageError

_PREFIXES = "kmgtpe"


def parse_size(text: str, flag: str) -> int:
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
