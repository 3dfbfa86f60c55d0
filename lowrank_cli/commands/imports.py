"""Importing SciPy runs `from numpy import *`, which loads parts of NumPy that take as long as a small job."""

from importlib import import_module
from types import ModuleType
from typing import Any

_SELDOM_USED = ("f2py", "testing", "ma", "polynomial", "fft")


class _Deferred(ModuleType):
    """Stands in for a module until something of it is asked for."""

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self.__name__), name)


def defer_seldom_used() -> None:
    import numpy

    for name in _SELDOM_USED:
        vars(numpy).setdefault(name, _Deferred(f"numpy.{name}"))
