"""What every reader returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lowrank_cli.engine.types import RowSource
from lowrank_cli.formats.context import ReadLog


@dataclass(frozen=True)
class Axis:
    name: str | None = None
    labels: list[str] | None = None


@dataclass(frozen=True)
class Dataset:
    values: Any  # an array with NaN in its gaps, a canonical CSR array, or a RowSource
    format: str
    axes: tuple[Axis, ...] = ()  # one for each, or none
    attributes: Mapping[str, Any] = field(default_factory=dict)
    picture: dict[str, Any] | None = None  # how an image's planes were stacked
    log: ReadLog = field(default_factory=ReadLog)

    @property
    def streamed(self) -> bool:
        return isinstance(self.values, RowSource)

    @property
    def shape(self) -> tuple[int, ...]:
        values = self.values
        return (values.rows, values.columns) if self.streamed else tuple(map(int, values.shape))

    @property
    def nonzeros(self) -> int | None:
        """How many entries are stored, if the matrix is sparse."""
        return self.values.nonzeros if self.streamed else getattr(self.values, "nnz", None)

    @property
    def matrix(self) -> Any:
        """The first axis against all the others."""
        if not isinstance(self.values, np.ndarray) or self.values.ndim == 2:
            return self.values
        return self.values.reshape(self.shape[0], math.prod(self.shape[1:]))

    @property
    def row_labels(self) -> list[str] | None:
        return self.axes[0].labels if self.axes else None

    @property
    def column_labels(self) -> list[str] | None:
        return self.axes[1].labels if len(self.axes) == 2 else None

    @property
    def labels(self) -> dict[str, list[str]]:
        """Under the names that they have in files."""
        both = {"row_labels": self.row_labels, "column_labels": self.column_labels}
        return {name: texts for name, texts in both.items() if texts is not None}
