"""Flags that several commands share as a group, and that reach each of them as one object."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Any


@dataclass(frozen=True)
class Group:
    """Annotates a parameter whose value is what `make` returns. Its flags are `make`'s own parameters."""

    make: Callable[..., Any]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer must see it: with each group's flags in the place of the group."""
    flags, groups = list[Parameter](), {}
    for name, parameter in signature(command).parameters.items():
        marks = getattr(parameter.annotation, "__metadata__", ())
        if group := next((mark for mark in marks if isinstance(mark, Group)), None):
            groups[name] = group.make
        flags += signature(group.make).parameters.values() if group else [parameter]

    @wraps(command)
    def call(**given: Any) -> None:
        with _thread_limit(given.get("threads")):
            for name, make in groups.items():
                given[name] = make(**{flag: given.pop(flag) for flag in signature(make).parameters})
            command(**given)

    call.__signature__ = Signature([flag.replace(kind=flag.KEYWORD_ONLY) for flag in flags])  # type: ignore[attr-defined]
    call.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return call


def _thread_limit(threads: int | None) -> AbstractContextManager[None]:
    """For the whole command, its reading and writing too. The command refuses a count out of range."""
    if threads is None or threads < 1:
        return nullcontext()
    from lowrank_cli.runtime.threads import limit_threads

    return limit_threads(threads)
