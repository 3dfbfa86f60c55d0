"""Every variable, group and attribute of a file, as stored."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.metadata import Attributes, Metadata
from lowrank_cli.formats.variable import Format, Variable

LONE = "data"  # the name of an array that has none
# Of a variable that was coded with loss: its largest error, and its relative error in the Frobenius norm.
LOSS_ATTRIBUTES = ("lowrank_max_error", "lowrank_error")
Contents: TypeAlias = Iterator[tuple[str, Iterable[Any]]]


@dataclass(frozen=True)
class DataSet:
    """Nothing is unpacked or masked. A path joins names with "/", and has none at its start."""

    kind: str  # in KINDS, or empty for a lone array
    format: Format
    variables: dict[str, Variable]  # by path, in the file's order
    groups: dict[str, Attributes] = field(default_factory=dict)  # by path, parents first; the root's is empty
    storage: dict[str, Any] = field(default_factory=dict)  # what else this kind's writer needs
    context: ReadContext = field(default_factory=lambda: ReadContext.of(Path("-")))
    stream: Callable[[dict[str, Variable]], Contents] | None = None  # a quicker way to `contents`

    def contents(self) -> Contents:
        """Each variable's path and its `blocks`, in order. These must be used up before the next path."""
        if self.stream:
            return self.stream(self.variables)
        return ((path, variable.blocks()) for path, variable in self.variables.items())


def recorded_loss(metadata: Metadata) -> list[float]:
    """Each of LOSS_ATTRIBUTES, or 0."""
    found = (metadata.attributes.get(name) for name in LOSS_ATTRIBUTES)
    return [float(each) if isinstance(each, Real) and float(each) > 0 else 0.0 for each in found]


def error_texts(metadata: Metadata) -> dict[str, str]:
    """The record of a lossy variable's error, for a format whose attributes are text."""
    attributes = metadata.attributes
    return {name: repr(float(attributes[name])) for name in LOSS_ATTRIBUTES if name in attributes}
