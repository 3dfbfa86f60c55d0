"""An array as a convention sees it in a node of a tree."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Variable:
    node: Any
    shape: tuple[int, ...] | None  # None if it holds no numbers
    transposed: bool = False  # its axes are stored in reverse order
    layout: str | None = None  # "csr" or "csc" if it is sparse,
    parts: Mapping[str, str] = field(default_factory=dict)  # and what it calls data, indices and indptr


def text_attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode() if isinstance(value, bytes) else str(value)
