"""The values of flags, converted without Pydantic, which Typer would import and which takes as long as NumPy.

Anything doubtful is left to Typer, which words the refusal.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin


def convert_plainly(command: Any, annotations: dict[str, Any]) -> None:
    def get_params(context: Any) -> Any:
        parameters = declared(context)  # with --help, which is made only now
        for each in parameters:
            by_typer = partial(type(each).process_value, each)
            each.process_value = partial(_process, by_typer, each, annotations.get(each.name))
        return parameters

    declared, command.get_params = command.get_params, get_params


def _process(by_typer: Callable[[Any, Any], Any], parameter: Any, kind: Any, context: Any, value: Any) -> Any:
    try:
        if value is None and not parameter.required:
            converted = () if parameter.multiple or parameter.nargs == -1 else None
        else:
            converted = _convert(kind, value)
    except ValueError:
        return by_typer(context, value)
    return parameter.callback(context, parameter, converted) if parameter.callback else converted


def _convert(kind: Any, value: Any) -> Any:
    origin, parts = get_origin(kind), [part for part in get_args(kind) if part is not NoneType]
    if origin is Annotated or (origin in (Union, UnionType) and len(parts) == 1):
        return _convert(parts[0], value)
    if origin is list and isinstance(value, list | tuple) and value:
        return [_convert(parts[0], each) for each in value]
    if origin is Literal and value in parts:
        return value
    if kind in (str, int, float, Path) and isinstance(value, str | kind):
        return kind(value)
    raise ValueError
