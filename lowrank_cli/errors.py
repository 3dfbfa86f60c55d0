"""Failures that a user can mend. Each message gives the place, the cause and the remedy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any


class LowrankError(Exception):
    exit_status = 1


class InputError(LowrankError, ValueError):
    """The input is missing, damaged, ambiguous or too large."""


class FileError(InputError):
    """An InputError whose message names its file."""


class MissingEntry(InputError):
    """The engine has met a NaN."""


class OutputError(LowrankError):
    """The output cannot be written, or must not be."""


class UsageError(LowrankError, ValueError):
    """The options are out of range or contradict each other."""

    exit_status = 2


class ToleranceNotMet(LowrankError):
    """The target was missed. `result` is the best approximation found."""

    exit_status = 3

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise LowrankError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed. "
            f"Install the '{extra}' extra: pip install '.[{extra}]' in lowrank's source folder."
        ) from error


@contextmanager
def reworded(change: Callable[[str], str]) -> Iterator[None]:
    """Messages name the flags of `lowrank factor`. This puts them in the words of another caller."""
    try:
        yield
    except LowrankError as error:
        error.args = (change(str(error)), *error.args[1:])
        raise
