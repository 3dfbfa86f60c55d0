"""What an encoding must achieve."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Bound:
    """A limit on the error of the entries that are not gaps, or on the size.

    norm: ‖values − decoded‖_F ≤ value.
    max: no entry is off by more than value, in modulus if it is complex.
    size: there are at most value bytes, with the least error.
    """

    kind: Literal["norm", "max", "size"]
    value: float

    def __post_init__(self) -> None:
        if self.kind not in ("norm", "max", "size") or not self.value >= 0:
            raise ValueError(f"{self} is not a limit that can be met")
