"""What every reader returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.engine.types import RowSource
from lowrank_cli.formats.budget import unfolded
from lowrank_cli.formats.context import ReadContext, ReadLog
from lowrank_cli.formats.metadata import Metadata


@dataclass(frozen=True)
class Dataset:
    # An array of any shape, a canonical CSR array, or a RowSource of the first axis against all the others.
    # Gaps hold NaN.
    values: Any
    format: str
    metadata: Metadata = field(default_factory=Metadata)
    stored_shape: tuple[int, ...] | None = None  # needed where a RowSource stands for other than two axes
    picture: dict[str, Any] | None = None  # how an image's planes were stacked
    variables_in_rows: bool = False  # as the format prescribes, so that a PCA needs --transpose
    context: ReadContext = field(default_factory=lambda: ReadContext.of(Path("-")))  # set by `load`

    @property
    def log(self) -> ReadLog:
        return self.context.log

    @property
    def streamed(self) -> bool:
        return isinstance(self.values, RowSource)

    @property
    def shape(self) -> tuple[int, ...]:
        if self.streamed:
            return self.stored_shape or (self.values.rows, self.values.columns)
        return tuple(map(int, self.values.shape))

    @property
    def nonzeros(self) -> int | None:
        """How many entries are stored, if the matrix is sparse."""
        return self.values.nonzeros if self.streamed else getattr(self.values, "nnz", None)

    @property
    def matrix(self) -> Any:
        """The first axis against all the others."""
        return (
            self.values.reshape(unfolded(self.shape)) if isinstance(self.values, np.ndarray) else self.values
        )

    @property
    def labels(self) -> dict[str, list[str]]:
        return self.metadata.labels

    @property
    def row_labels(self) -> list[str] | None:
        return self.labels.get("row_labels")

    @property
    def column_labels(self) -> list[str] | None:
        return self.labels.get("column_labels")
