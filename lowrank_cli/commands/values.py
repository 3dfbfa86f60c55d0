"""The values of flags, converted and refused here.

Typer would import Pydantic for it, which takes as long as NumPy and has words of its own.
"""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from lowrank_cli.errors import UsageError
from lowrank_cli.runtime.wording import alternatives

_SHARES = ("--tol", "--variance")  # which may be written as percentages


def convert_plainly(command: Any, annotations: dict[str, Any]) -> None:
    def get_params(context: Any) -> Any:
        parameters = declared(context)  # with --help, which is made only now
        for each in parameters:
            by_typer = partial(type(each).process_value, each)
            each.process_value = partial(_process, by_typer, each, annotations.get(each.name))
        return parameters

    declared, command.get_params = command.get_params, get_params


def _process(by_typer: Callable[[Any, Any], Any], parameter: Any, kind: Any, context: Any, value: Any) -> Any:
    given = type(value) in (str, int) or (isinstance(value, list | tuple) and len(value) > 0)
    if given and kind:
        return _convert(kind, value, parameter.opts[-1])
    if parameter.required:
        raise UsageError(
            f"{parameter.metavar.rstrip('.')} is missing. Write `{context.command.usage}`, "
            "or add --help for examples."
        )
    if value is None:
        return () if parameter.multiple or parameter.nargs == -1 else None
    return by_typer(context, value)  # a switch, for which it loads nothing


def _convert(kind: Any, value: Any, flag: str) -> Any:
    origin, parts = get_origin(kind), [part for part in get_args(kind) if part is not NoneType]
    if origin in (Annotated, Union, UnionType):
        return _convert(parts[0], value, flag)
    if origin is list:
        return [_convert(parts[0], each, flag) for each in value]
    if origin is Literal:
        if value not in parts:
            raise UsageError(f"{flag} {value!r} is not offered. Choose {alternatives(parts)}.")
        return value
    if kind in (str, Path):
        return kind(value)
    return _whole_number(str(value), flag) if kind is int else _number(value, flag)


def _whole_number(text: str, flag: str) -> int:
    try:
        return int(re.sub(r"\.0+\s*$", "", text))
    except ValueError:
        raise UsageError(f"{flag} {text!r} is not a whole number. Write one in digits, such as 8.") from None


def _number(text: str, flag: str) -> float:
    try:
        if flag in _SHARES and text.endswith("%"):
            from decimal import Decimal

            return float(Decimal(text[:-1]) / 100)  # so that 0.7% is the same float as 0.007
        return float(text)
    except (ValueError, ArithmeticError):
        examples = "0.05, 5e-2 or 5%" if flag in _SHARES else "35, 0.5 or 1e-3"
        raise UsageError(f"{flag} {text!r} is not a number. Write one such as {examples}.") from None
