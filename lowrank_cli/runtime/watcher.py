"""The events by which work tells of its progress, so that it never has to print."""

from contextlib import AbstractContextManager, nullcontext


class Watcher:
    """Ignores every event. A display overrides those that it shows."""

    def working(self, activity: str) -> AbstractContextManager[None]:
        """Encloses one phase of a task."""
        return nullcontext()

    def grew(self, rank: int, error: float, final_rank: int) -> None:
        """A block was added. `final_rank` is a forecast of where the growth will stop."""

    def swept(self, pass_number: int, done_bytes: int, total_bytes: int | None) -> None:
        """More of a streamed matrix was read."""

    def transferred(self, done_bytes: int, total_bytes: int | None) -> None:
        """More of a file was read or written."""

    def reached(self, variable: str) -> None:
        """The work has come to this variable of a data set."""

    def explain(self, text: str) -> None:
        """A choice of method was made."""

    def note(self, text: str) -> None:
        """A choice was made that is unlikely to be wrong."""

    def warn(self, text: str) -> None:
        """The result may not be what the user wants."""


class Relay(Watcher):
    """Passes every event on, for a subclass that listens to some of them."""

    def __init__(self, watcher: Watcher) -> None:
        self._watcher = watcher

    def working(self, activity: str) -> AbstractContextManager[None]:
        return self._watcher.working(activity)

    def grew(self, rank: int, error: float, final_rank: int) -> None:
        self._watcher.grew(rank, error, final_rank)

    def swept(self, pass_number: int, done_bytes: int, total_bytes: int | None) -> None:
        self._watcher.swept(pass_number, done_bytes, total_bytes)

    def transferred(self, done_bytes: int, total_bytes: int | None) -> None:
        self._watcher.transferred(done_bytes, total_bytes)

    def reached(self, variable: str) -> None:
        self._watcher.reached(variable)

    def explain(self, text: str) -> None:
        self._watcher.explain(text)

    def note(self, text: str) -> None:
        self._watcher.note(text)

    def warn(self, text: str) -> None:
        self._watcher.warn(text)
