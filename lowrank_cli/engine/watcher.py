"""The events by which the engine tells of its progress."""


class Watcher:
    """Ignores every event. A display overrides those that it shows."""

    def grew(self, rank: int, error: float, final_rank: int) -> None:
        """A block was added. `final_rank` is a forecast of where the growth will stop."""

    def swept(self, pass_number: int, done_bytes: int, total_bytes: int | None) -> None:
        """More of a streamed matrix was read."""

    def explain(self, text: str) -> None:
        """A choice was made."""
