"""How the user asks for an input to be read. Loads no NumPy, so that a slip is reported at once."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

from lowrank_cli.errors import UsageError

LABELS = ("auto", "none", "rows", "columns", "both")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    key: str | None = None
    labels: str | None = None
    transpose: bool = False
    drop: tuple[str, ...] = ()
    triplets: bool = False
    raw: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "drop", (self.drop,) if isinstance(self.drop, str) else tuple(self.drop))
        if self.labels not in (None, *LABELS):
            raise UsageError(f"--labels must be one of {', '.join(LABELS)}, not {self.labels!r}.")

    def defaulting_to(self, meta: Mapping[str, Any]) -> Self:
        """What is not asked for here is taken from a result's record of how its input was read."""
        return type(self)(**{name: value or meta.get(name, value) for name, value in asdict(self).items()})
