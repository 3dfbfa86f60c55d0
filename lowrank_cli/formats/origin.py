"""The name by which messages call a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from lowrank_cli.errors import FileError, InputError


@dataclass(frozen=True)
class Origin:
    name: str

    @staticmethod
    def name_of(path: Path) -> str:
        return "standard input" if path == Path("-") else str(path)

    def error(self, message: str, line: int | None = None) -> FileError:
        return FileError(f"{self.name}{f', line {line}' if line else ''}: {message}")

    def damaged(self, cause: object) -> FileError:
        return self.error(f"the file is damaged or cut off ({cause}). Copy or save it again.")


@contextmanager
def with_filename(path: Path) -> Iterator[None]:
    """Put the file's name on the engine's complaints, since the engine knows no files."""
    try:
        yield
    except FileError:
        raise
    except InputError as error:
        raise Origin(Origin.name_of(path)).error(str(error)[0].lower() + str(error)[1:]) from error
