"""What the user asks of a task. Loads no NumPy, so that a slip is reported at once."""

import math
from dataclasses import dataclass
from pathlib import Path

from lowrank_cli.errors import UsageError


@dataclass(frozen=True)
class Destination:
    path: Path | None = None  # None for the default name
    force: bool = False
    folder_format: str | None = None

    @property
    def file(self) -> Path | None:
        """The path, unless it is a folder that is to take the default names."""
        return None if self.path is None or self.path.is_dir() else self.path

    @property
    def is_standard_output(self) -> bool:
        return self.path == Path("-")

    def check_count(self, inputs: int) -> None:
        if inputs > 1 and self.file:
            raise UsageError("-o FILE is for one input. For several, give -o a folder that exists.")


@dataclass(frozen=True)
class PcaRequest:
    variance: float | None  # None where a rank is given
    fill: str | None
    plot: Path | None

    def __post_init__(self) -> None:
        if self.variance is not None and not 1e-9 < self.variance < 1:
            raise UsageError(
                f"--variance {self.variance:g} is out of range. It is a share between 0 and 1: for 80%, "
                "write 0.8. For a number of components, use --rank."
            )

    @property
    def tol(self) -> float | None:
        """The variance that is left out is the squared error."""
        return None if self.variance is None else math.sqrt(1 - self.variance)
