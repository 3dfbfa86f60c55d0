"""Messages name the command's flags. In Python they name the keywords instead."""

import re

_VALUES = {
    "method": "auto|ei|fp|krylov|qrcp|exact",
    "dtype": "float32|float64",
    "labels": "auto|none|rows|columns|both",
}
_SWITCHES = ("center", "scale", "transpose", "triplets")
_NUMBERS = (
    "tol",
    "rank",
    "max-rank",
    "power",
    "block-size",
    "oversample",
    "seed",
    "threads",
    "max-error",
    "size",
)
_NAMES = (*_VALUES, *_SWITCHES, *_NUMBERS, "memory", "key", "drop", "raw")
# "See --memory" sends the reader to the command.
_FLAG = re.compile(
    rf"(?<![\w/.'-])(?<!see )--({'|'.join(_NAMES)})(?![\w-])"
    r"( [-+]?\w+(?:[.:+-]\w+)*)?"
)


def in_keywords(message: str) -> str:
    return _FLAG.sub(_spelt, message)


def _spelt(match: re.Match[str]) -> str:
    flag, rest = match[1], match[2] or ""
    name, word = flag.replace("-", "_"), rest[1:]
    if flag in _SWITCHES:
        return f"{name}=True{rest}"
    if flag in _NUMBERS and re.fullmatch(r"[-+]?(\d.*|nan|inf)", word):
        return f"{name}={word}"
    if word in ("NAME", "TYPE:SHAPE") or (word and re.fullmatch(_VALUES.get(flag, ""), word)):
        return f'{name}="{word}"'
    return f"`{name}`{rest}"
