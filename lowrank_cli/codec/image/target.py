"""What the user asks of a compressed picture. Loads no NumPy, so that a slip is reported at once."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from lowrank_cli.engine.options import check_tolerance
from lowrank_cli.errors import UsageError

DEFAULT_PSNR = 35.0
_LARGEST_PSNR = 300


@dataclass(frozen=True)
class Target:
    kind: Literal["tol", "psnr", "size", "rank"]
    value: float

    def __post_init__(self) -> None:
        if self.kind == "tol":
            check_tolerance(self.value)
        if self.kind == "psnr" and not 0 < self.value <= _LARGEST_PSNR:
            raise UsageError(
                f"--psnr {self.value:g} is out of range. Give decibels above 0 and up to {_LARGEST_PSNR}: "
                "30 is fair, and 40 is fine."
            )

    def __str__(self) -> str:
        return f"--{self.kind} {self.value:.12g}"

    @property
    def bounds_error(self) -> bool:
        return self.kind in ("tol", "psnr")


@dataclass(frozen=True)
class Distortion:
    """The distance of a picture from its original, over all colour samples."""

    squares: float  # the sum of the squared differences
    energy: float  # the sum of the original's squared samples
    samples: int
    peak: int

    @property
    def relative(self) -> float:
        return math.sqrt(self.squares / self.energy) if self.energy else math.inf if self.squares else 0.0

    @property
    def psnr(self) -> float:
        return 10 * math.log10(self.peak**2 * self.samples / self.squares) if self.squares else math.inf

    def __str__(self) -> str:
        return f"{self.relative:.4g}, PSNR {self.psnr:.2f} dB" if self.squares else "0, every sample exact"

    def allowed(self, target: Target) -> float:
        """The largest `squares` that meets the target, less a hair for the rounding of whoever checks."""
        if target.kind == "tol":
            return target.value**2 * self.energy * (1 - 1e-12)
        if target.kind == "psnr":
            return self.peak**2 * self.samples * math.pow(10, -target.value / 10) * (1 - 1e-12)
        return math.inf

    def tolerance(self, target: Target) -> float:
        """The relative error that a target amounts to."""
        return target.value if target.kind == "tol" else replace(self, squares=self.allowed(target)).relative

    def meets(self, target: Target) -> bool:
        return self.squares <= self.allowed(target)
