"""What the user asks of a compressed picture. Loads no NumPy, so that a slip is reported at once."""

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from lowrank_cli.engine.criteria import check_tolerance
from lowrank_cli.errors import UsageError

Kind: TypeAlias = Literal["tol", "psnr", "size", "rank", "tiles"]  # the last is a PSNR for every tile
TILE = 64  # pixels a side, on a grid from the top left corner
_LARGEST_PSNR = 300


@dataclass(frozen=True)
class Target:
    kind: Kind
    value: float

    def __post_init__(self) -> None:
        if self.kind == "tol":
            check_tolerance(self.value)
        if self.kind in ("psnr", "tiles") and not 0 < self.value <= _LARGEST_PSNR:
            raise UsageError(
                f"--psnr {self.value:g} is out of range. Give decibels above 0 and up to {_LARGEST_PSNR}: "
                "30 is fair, and 40 is fine."
            )

    def __str__(self) -> str:
        return (
            f"{self.value:g} dB in every tile" if self.kind == "tiles" else f"--{self.kind} {self.value:.12g}"
        )

    def as_json(self) -> dict[str, float]:
        """What holds in every tile holds overall too."""
        return {"psnr" if self.kind == "tiles" else self.kind: self.value}

    @property
    def bounds_error(self) -> bool:
        return self.kind in ("tol", "psnr", "tiles")


DEFAULT = Target("tiles", 35.0)


@dataclass(frozen=True)
class Distortion:
    """The distance of a picture from its original, over all colour samples."""

    squares: float  # the sum of the squared differences
    energy: float  # the sum of the original's squared samples
    samples: int
    peak: int
    worst: float = 0  # the largest mean squared difference in a tile

    @property
    def relative(self) -> float:
        return math.sqrt(self.squares / self.energy) if self.energy else math.inf if self.squares else 0.0

    @property
    def psnr(self) -> float:
        return 10 * math.log10(self.peak**2 * self.samples / self.squares) if self.squares else math.inf

    @property
    def worst_psnr(self) -> float:
        return 10 * math.log10(self.peak**2 / self.worst) if self.worst else math.inf

    def __str__(self) -> str:
        return f"{self.relative:.4g}, PSNR {self.psnr:.2f} dB" if self.squares else "0, every sample exact"

    def allowed(self, target: Target) -> float:
        """The largest `squares` that meets the target, less a hair for the rounding of whoever checks."""
        if target.kind == "tol":
            return target.value**2 * self.energy * (1 - 1e-12)
        if target.kind in ("psnr", "tiles"):
            return self.peak**2 * self.samples * math.pow(10, -target.value / 10) * (1 - 1e-12)
        return math.inf

    def tolerance(self, target: Target) -> float:
        """The relative error that a target amounts to."""
        return target.value if target.kind == "tol" else replace(self, squares=self.allowed(target)).relative

    def judged(self, target: Target) -> float:
        """The `squares` that count: for a target in every tile, as if each were the worst."""
        return self.worst * self.samples if target.kind == "tiles" else self.squares

    def meets(self, target: Target) -> bool:
        return self.judged(target) <= self.allowed(target)
