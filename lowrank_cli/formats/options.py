"""How the user asks for an input to be read. Loads no NumPy, so that a slip is reported at once."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

from lowrank_cli.errors import UsageError
from lowrank_cli.runtime.watcher import Watcher

LABELS = ("auto", "none", "rows", "columns", "both")
_RAW_TYPES = (
    *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)),
    *("float16", "float32", "float64", "complex64", "complex128"),
)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    key: str | None = None
    labels: str | None = None
    transpose: bool = False
    drop: Sequence[str] = ()
    triplets: bool = False
    raw: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "drop", (self.drop,) if isinstance(self.drop, str) else tuple(self.drop))
        if self.labels not in (None, *LABELS):
            raise UsageError(f"--labels must be one of {', '.join(LABELS)}, not {self.labels!r}.")
        if self.raw is not None:
            parse_raw(self.raw)

    def defaulting_to(self, meta: Mapping[str, Any], watcher: Watcher) -> Self:
        """What is not asked for here is taken from a result's record of how its input was read."""
        given = asdict(self)
        recorded = {name: meta[name] for name in given if meta.get(name) and not given[name]}
        if recorded.keys() - {"key", "labels"}:
            watcher.note(f"Reading the input as for the result, with --{', --'.join(recorded)}.")
        return type(self)(**given | recorded)


def parse_raw(text: str) -> tuple[str, tuple[int, ...]]:
    kind, _, sides = text.lower().partition(":")
    if kind not in _RAW_TYPES or not re.fullmatch(r"([1-9][0-9]{0,17}[x×,])*[1-9][0-9]{0,17}", sides):
        raise UsageError(
            f"--raw {text} is not TYPE:SHAPE, such as float32:41x128x128. "
            f"The types are {', '.join(_RAW_TYPES)}."
        )
    return kind, tuple(map(int, re.split("[x×,]", sides)))


def parse_slice(text: str) -> tuple[Any, ...]:
    """Integers, slices and Ellipsis, as NumPy takes them between brackets."""
    index: list[Any] = []
    try:
        for part in text.strip().removeprefix("[").removesuffix("]").removesuffix(",").split(","):
            if ":" not in part:
                index.append(Ellipsis if part.strip() == "..." else int(part))
            else:
                index.append(slice(*(int(end) if end.strip() else None for end in part.split(":"))))
                index[-1].indices(0)  # which refuses a step of 0
    except (ValueError, TypeError):
        raise UsageError(
            f"--slice {text!r} is not a slice. Write one as in NumPy, counting from 0, such as 10:20,:,5."
        ) from None
    return tuple(index)
