"""What the user asks of a compressed array. Loads no NumPy, so that a slip is reported at once."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal, TypeAlias

from lowrank_cli.engine.options import check_tolerance
from lowrank_cli.errors import UsageError
from lowrank_cli.sizes import parse_size

Kind: TypeAlias = Literal["tol", "max-error", "size"]
KINDS: tuple[Kind, ...] = ("tol", "max-error", "size")


@dataclass(frozen=True)
class Target:
    kind: Kind = "tol"
    value: float = 0.001

    def __post_init__(self) -> None:
        if self.kind == "tol":
            check_tolerance(self.value)
        if not (isinstance(self.value, Real) and 0 <= self.value < math.inf):
            raise UsageError(
                f"--{self.kind} {self.value} is out of range. Give a finite number, 0 or more, "
                "in the units of the entries."
            )
        object.__setattr__(self, "value", float(self.value))

    def __str__(self) -> str:
        return f"--{self.kind} {self.value:.12g}"

    @property
    def tol(self) -> float | None:
        return self.value if self.kind == "tol" else None

    @property
    def json(self) -> dict[str, float]:
        return {self.kind.replace("-", "_"): int(self.value) if self.kind == "size" else self.value}


def chosen(tol: float | None, max_error: float | None, size: int | str | None = None) -> Target | None:
    """The one target that is given, if any."""
    given = (tol, max_error, None if size is None else parse_size(str(size), "--size"))
    targets = [Target(kind, value) for kind, value in zip(KINDS, given, strict=True) if value is not None]
    if len(targets) > 1:
        raise UsageError(f"{targets[0]} and {targets[1]} are two targets. Give one of them.")
    return targets[0] if targets else None
