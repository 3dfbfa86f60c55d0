"""Messages name the command's flags. In Python they name the keywords instead."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ParamSpec, TypeVar, get_args

from lowrank_cli.codec.targets import offered
from lowrank_cli.engine.methods.table import METHODS
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import reworded
from lowrank_cli.formats.options import LABELS, ReadOptions

P = ParamSpec("P")
R = TypeVar("R")
# A flag and the next word. "See --memory" sends the reader to the command.
_FLAG = re.compile(r"(?<![\w/.'-])(?<!see )--([a-z][\w-]*)( [-+]?\w+(?:[.:+-]\w+)*)?")
_TEXT_VALUES = {*METHODS, *LABELS, "float32", "float64", "NAME", "TYPE:SHAPE"}


def naming_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Decorates a public function, so that its errors name keywords, its own included."""
    return reworded(partial(in_keywords, own=function.__annotations__))(function)


def in_keywords(message: str, own: Mapping[str, Any] | None = None) -> str:
    """The keywords are the fields of the options, and those whose types are in `own`."""
    types = {**Options.__annotations__, **ReadOptions.__annotations__, **(own or {})}
    types |= dict.fromkeys(offered(), float) if "targets" in types else {}
    return _FLAG.sub(partial(_as_keyword, types), message)


def _as_keyword(types: Mapping[str, Any], match: re.Match[str]) -> str:
    name, rest = match[1].replace("-", "_"), match[2] or ""
    if name not in types:
        return match[0]
    if types[name] is bool:
        return f"{name}=True{rest}"
    if {int, float} & {types[name], *get_args(types[name])} and re.fullmatch(r" [-+]?(\d.*|nan|inf)", rest):
        return f"{name}={rest[1:]}"
    return f'{name}="{rest[1:]}"' if rest[1:] in _TEXT_VALUES else f"`{name}`{rest}"
