"""What may be asked of a compressed array, how that is shared among its slabs, and the one verdict.

Loads no NumPy, so that a slip is reported at once.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Protocol

from lowrank_cli.engine.criteria import check_tolerance
from lowrank_cli.errors import UsageError
from lowrank_cli.runtime.wording import parse_size

# Margins for rounding. Only the last is lenient, and the first leaves room for it.
SHARE_MARGIN = 1 - Fraction(1, 10**9)  # of a slab's squared error, for whoever checks the norm
NORM_AIM, MAX_AIM = 1 - 1e-6, 1 - 1e-12  # of a search, which measures a long sum or one subtraction
_SUMMATION = 1 + Fraction(1, 10**11)  # two ways to add up the same squares differ by less


@dataclass(frozen=True)
class Distance:
    """The distance of a copy from its original, over the entries that are not gaps."""

    squares: Fraction = Fraction(0)  # fractions neither overflow nor vanish
    energy: Fraction = Fraction(0)  # the original's sum of squares
    largest: float = 0
    same_gaps: bool = True

    def __add__(self, other: "Distance") -> "Distance":
        sums = self.squares + other.squares, self.energy + other.energy
        return Distance(*sums, max(self.largest, other.largest), self.same_gaps and other.same_gaps)

    @property
    def relative(self) -> float:
        return root(self.squares / self.energy) if self.energy else math.inf if self.squares else 0.0


class Moments(NamedTuple):
    count: int  # type: ignore[assignment]  # of a slab's entries that are not gaps
    energy: Fraction  # their sum of squares
    most: Fraction  # the squared error beyond which the slab gets no smaller


class Slabs(Protocol):
    """What a bound may ask before it is shared out. Each method takes a pass over the array."""

    def __len__(self) -> int: ...
    def moments(self) -> Sequence[Moments]: ...
    def least_bytes(self) -> Sequence[int]: ...
    def room(self, size: int) -> int:
        """What a file of this size leaves for its slabs."""


@dataclass(frozen=True)
class Bound(ABC):
    value: float
    keyword: ClassVar[str] = ""

    def __post_init__(self) -> None:
        if not (isinstance(self.value, Real) and 0 <= self.value < math.inf):
            raise UsageError(
                f"{self.flag} {self.value} is out of range. Give a finite number, 0 or more, "
                "in the units of the entries."
            )
        object.__setattr__(self, "value", float(self.value))

    def __str__(self) -> str:
        return f"{self.flag} {self.value:.12g}"

    @property
    def flag(self) -> str:
        return "--" + self.keyword.replace("_", "-")

    @property
    def json(self) -> dict[str, float]:
        return {self.keyword: self.value}

    def met(self, error: Distance, size: int) -> bool:
        """The verdict, on a slab or on a whole file of `size` bytes."""
        return error.same_gaps and self.holds(error, size)

    @abstractmethod
    def holds(self, error: Distance, size: int) -> bool: ...

    def share(self, slabs: Slabs) -> list["Bound"]:
        """For each slab a Norm, a MaxError or a Size, which the coders search for, and which imply this."""
        return [self] * len(slabs)


class Norm(Bound):
    """‖A − Â‖_F ≤ value."""

    def holds(self, error: Distance, size: int) -> bool:
        return error.squares <= Fraction(self.value) ** 2 * _SUMMATION


class MaxError(Bound):
    """No entry is off by more than the value, in modulus if it is complex."""

    keyword = "max_error"

    def holds(self, error: Distance, size: int) -> bool:
        return error.largest <= self.value


class Tolerance(Bound):
    """‖A − Â‖_F ≤ value ‖A‖_F."""

    keyword = "tol"

    def __post_init__(self) -> None:
        check_tolerance(self.value)
        super().__post_init__()

    def holds(self, error: Distance, size: int) -> bool:
        return error.squares <= Fraction(self.value) ** 2 * error.energy

    def share(self, slabs: Slabs) -> list[Bound]:
        moments = slabs.moments()
        return share_squares(moments, Fraction(self.value) ** 2 * sum(each.energy for each in moments))


class Size(Bound):
    """At most so many bytes, with the least error."""

    keyword = "size"

    @property
    def json(self) -> dict[str, float]:
        return {"size": int(self.value)}

    def holds(self, error: Distance, size: int) -> bool:
        return size <= self.value

    def share(self, slabs: Slabs) -> list[Bound]:
        """To each slab the least that it can do with, and the rest by the entries of the slabs that vary."""
        room = slabs.room(math.floor(self.value))
        if len(slabs) <= 1:
            return [Size(room)] * len(slabs)
        least, weights = slabs.least_bytes(), [each.count * bool(each.most) for each in slabs.moments()]
        spare, total = max(0, room - sum(least)), max(1, sum(weights))
        return [Size(own + spare * weight // total) for own, weight in zip(least, weights, strict=True)]


BOUNDS: list[type[Bound]] = [Tolerance, MaxError, Size]  # a file records its bound's place in this list
DEFAULT, EXACT = Tolerance(0.001), MaxError(0)


def chosen(**given: Any) -> Bound | None:
    """The one bound among these keywords that is not None, if any."""
    if given.get("size") is not None:
        given["size"] = parse_size(str(given["size"]), "--size")
    bounds = [kind(given[kind.keyword]) for kind in BOUNDS if given.get(kind.keyword) is not None]
    if len(bounds) > 1:
        raise UsageError(f"{bounds[0]} and {bounds[1]} are two targets. Give one of them.")
    return bounds[0] if bounds else None


def share_squares(slabs: Sequence[Moments], left: Fraction) -> list[Bound]:
    """The same squared error for each entry. What a quiet slab cannot use goes to the others."""
    count, bounds = sum(moments.count for moments in slabs), dict[int, Bound]()
    for index, moments in sorted(enumerate(slabs), key=lambda pair: pair[1].most / max(1, pair[1].count)):
        own = min(moments.most, left * moments.count / max(1, count)) if len(slabs) > 1 else left
        bounds[index] = Norm(math.nextafter(root(own * SHARE_MARGIN), 0))  # down, for the smallest doubles
        left, count = left - Fraction(bounds[index].value) ** 2 / SHARE_MARGIN, count - moments.count
    return [bounds[index] for index in range(len(slabs))]


def root(squares: Fraction) -> float:
    """The square root, or the largest double if it is larger."""
    shift = (squares.numerator.bit_length() - squares.denominator.bit_length()) // 2
    try:
        return math.ldexp(math.sqrt(squares / Fraction(4) ** shift), shift)
    except OverflowError:
        return sys.float_info.max
