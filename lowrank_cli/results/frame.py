"""How a factored matrix stands for the user's array, so that the array can be given back."""

from dataclasses import dataclass, replace
from typing import Any, Self

from lowrank_cli.formats.budget import unfolded
from lowrank_cli.formats.metadata import Axis, Metadata

_LABEL_NAMES = ("row_labels", "column_labels")


@dataclass(frozen=True)
class Frame:
    shape: tuple[int, ...]
    transposed: bool
    metadata: Metadata

    @property
    def is_plain(self) -> bool:
        return len(self.shape) == 2 and not self.transposed

    @property
    def figures(self) -> dict[str, Any]:
        return {"array_shape": list(self.shape)} if len(self.shape) > 2 else {}

    def to_meta(self) -> dict[str, Any]:
        """The labels of the matrix are left out, since a result holds them as arrays."""
        axes, labelled = self.metadata.axes, 2 if len(self.shape) == 2 else 1
        bare = (*(Axis(axis.name) for axis in axes[:labelled]), *axes[labelled:])
        description = replace(self.metadata, axes=bare).to_json()
        return self.figures | ({"metadata": description} if description else {})

    @classmethod
    def from_meta(
        cls, meta: dict[str, Any], matrix_shape: tuple[int, int], labels: dict[str, list[str]]
    ) -> Self:
        transposed = bool(meta.get("transpose"))
        step = -1 if transposed else 1
        shape = tuple(map(int, meta.get("array_shape", matrix_shape[::step])))
        metadata = Metadata.from_json(meta.get("metadata", {}))
        axes = list(metadata.axes or [Axis()] * len(shape))
        if len(axes) != len(shape) or len(shape) < 2 or unfolded(shape) != matrix_shape[::step]:
            raise ValueError(f"its factors do not make an array of shape {shape}")
        for axis, name in enumerate(_LABEL_NAMES[::step][: 2 if len(shape) == 2 else 1]):
            axes[axis] = replace(axes[axis], labels=labels.get(name))
        return cls(shape, transposed, replace(metadata, axes=tuple(axes)))
