"""One call of `load` as the readers see it: what was asked, how much may be held, and what to tell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from lowrank_cli.formats.budget import Budget
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.origin import Origin
from lowrank_cli.runtime.watcher import Watcher


@dataclass
class ReadLog:
    """What happened while an input was read. For a pipe it goes on growing until the last row has passed."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # where a choice was made
    used: set[str] = field(default_factory=set)  # the options that a reader has acted on
    input_bytes: int = 0
    arrays: Mapping[str, tuple[int, ...] | None] = field(default_factory=dict)  # a container's, by name
    members: Sequence[str] = ()  # an archive's files, where none of them stands out
    holds_others: bool = False  # matrices besides the one that was read
    stored_bytes: int | None = None  # of that one, where its container tells
    watcher: Watcher = field(default_factory=Watcher)

    def forward(self, watcher: Watcher) -> None:
        """Tell what has been logged so far, and from now on each entry as it comes."""
        self.watcher = watcher
        for note in self.notes:
            watcher.note(note)
        for warning in self.warnings:
            watcher.warn(warning)


@dataclass(frozen=True)
class ReadContext(Origin):
    options: ReadOptions
    budget: Budget
    one_pass: bool  # the input is a pipe, which is not to be copied to disk
    keep_gaps: bool  # a table may have missing and infinite cells anywhere
    whole: bool = False  # a file of several variables is read as a data set
    log: ReadLog = field(default_factory=ReadLog)

    @classmethod
    def of(
        cls,
        path: Path,
        options: ReadOptions | None = None,
        memory: int | None = None,
        one_pass: bool = False,
        keep_gaps: bool = False,
    ) -> Self:
        name, is_pipe = Origin.name_of(path), path == Path("-") or not path.resolve().is_file()
        return cls(name, options or ReadOptions(), Budget(name, memory), one_pass and is_pipe, keep_gaps)

    @property
    def key(self) -> str | None:
        """--key, until an archive or a container has used it."""
        return None if "key" in self.log.used else self.options.key

    @property
    def labels(self) -> str:
        return self.options.labels or "auto"

    def note(self, message: str) -> None:
        self.log.notes.append(message)
        self.log.watcher.note(message)

    def warn(self, message: str) -> None:
        if message not in self.log.warnings:
            self.log.warnings.append(message)
            self.log.watcher.warn(message)
