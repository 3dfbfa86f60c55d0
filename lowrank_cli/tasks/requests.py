"""Where the user asks for an output. Loads no NumPy, so that a slip is reported at once."""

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
