"""Where an output goes. Loads no NumPy, so that a slip is reported at once."""

from dataclasses import dataclass
from pathlib import Path

from lowrank_cli.errors import UsageError
from lowrank_cli.formats.io.atomic import is_device

_WRAPPINGS = (".gz", ".bz2", ".xz", ".zip")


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


def default_output(source: Path, suffix: str, folder: Path | None = None) -> Path:
    """The input's stem with this suffix, beside it or in `folder`. A pipe has no name of its own."""
    if str(source) == "-" or source.is_fifo() or source.parent == Path("/dev"):
        source = Path("stdin")
    elif source.name in ("", ".."):
        source = source.resolve()
    elif source.suffix.lower() in _WRAPPINGS:
        source = source.with_suffix("")
    return (folder or source.parent) / f"{source.stem}{suffix}"


def partial_name(path: Path) -> Path:
    """Where a result that missed its target goes, so that Make does not take it for done."""
    if is_device(path):
        return path
    path = path if path.name not in ("", "..") else path.resolve()
    return path.with_name(f"{path.stem}.partial{path.suffix}")
