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

    def explain(self, text: str) -> None:
        """A choice of method was made."""

    def note(self, text: str) -> None:
        """A choice was made that is unlikely to be wrong."""

    def warn(self, text: str) -> None:
        """The result may not be what the user wants."""
