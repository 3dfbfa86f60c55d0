"""What may be asked of a compressed array, how that is shared among its tiles, and the one verdict.

Loads no NumPy, so that a slip is reported at once.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from numbers import Real
from typing import ClassVar, NamedTuple

from lowrank_cli.engine.criteria import check_tolerance
from lowrank_cli.errors import UsageError

# Margins for rounding. Only the last is lenient, and the first leaves room for it.
SHARE_MARGIN = 1 - Fraction(1, 10**9)  # of a tile's squared error, for whoever checks the norm
NORM_AIM, MAX_AIM = 1 - 1e-6, 1 - 1e-12  # of a search, which measures a long sum or one subtraction
SINGLE_AIM, _SINGLE_SUM_AIM = 1 - 1e-6, 1 - 1e-4  # for whoever checks an entry, or a sum, in single precision
_SUMMATION = 1 + Fraction(1, 10**11)  # two ways to add up the same squares differ by less
_ABOVE_SPREAD = Fraction(11, 10)  # what it takes to code a tile as little more than its mean


class Statistics(NamedTuple):
    """Of an original's entries that are not gaps. Fractions neither overflow nor vanish."""

    entries: int = 0
    energy: Fraction = Fraction(0)  # their sum of squares
    spread: Fraction = Fraction(0)  # the same about their mean
    span: Fraction = Fraction(0)  # the largest less the smallest; of complex numbers, in the wider part
    whole: bool = False  # they are integers


class Distance(NamedTuple):
    """The distance of a copy from its original, over the entries that are not gaps."""

    squares: Fraction = Fraction(0)
    largest: float = 0
    largest_relative: float = 0  # measured only where a bound or the user asks
    same_gaps: bool = True
    in_range: bool = True
    same_ends: bool = True  # the entries at an end of the range, where many hold it
    original: Statistics = Statistics()  # set for a whole variable or column

    def joined(self, other: "Distance") -> "Distance":
        return Distance(
            self.squares + other.squares,
            max(self.largest, other.largest),
            max(self.largest_relative, other.largest_relative),
            self.same_gaps and other.same_gaps,
            self.in_range and other.in_range,
            self.same_ends and other.same_ends,
            self.original._replace(energy=self.original.energy + other.original.energy),
        )

    @property
    def relative(self) -> float:
        energy = self.original.energy
        return root(self.squares / energy) if energy else math.inf if self.squares else 0.0


@dataclass(frozen=True)
class Bound(ABC):
    value: float
    keyword: ClassVar[str] = ""
    metavar: ClassVar[str] = ""  # set, with `help`, if users may ask for it
    help: ClassVar[str] = ""
    is_share: ClassVar[bool] = False  # it may be written as a percentage, and is below 1
    is_norm: ClassVar[bool] = False  # it says nothing of any one entry

    def __post_init__(self) -> None:
        is_number = isinstance(self.value, Real) and not isinstance(self.value, bool)
        if not (is_number and 0 <= self.value < (1 if self.is_share else math.inf)):
            wanted = "a finite number, 0 or more, in the units of the entries"
            wanted = "a share from 0 to under 1, such as 0.001 or 0.1%" if self.is_share else wanted
            raise UsageError(f"{self.flag()} {self.value} is out of range. Give {wanted}.")
        object.__setattr__(self, "value", float(self.value))

    def __str__(self) -> str:
        return f"{self.flag()} {self.value:.12g}"

    @classmethod
    def flag(cls) -> str:
        return "--" + cls.keyword.replace("_", "-")

    @property
    def json(self) -> dict[str, float]:
        return {self.keyword: self.value}

    def met(self, error: Distance, size: int) -> bool:
        """The verdict, on a tile or on a variable in a file of `size` bytes."""
        return error.same_gaps and error.in_range and error.same_ends and self.holds(error, size)

    @abstractmethod
    def holds(self, error: Distance, size: int) -> bool: ...

    def share(self, whole: Statistics, tiles: Sequence[Statistics]) -> list["Bound"]:
        """For each tile a Norm, a MaxError or a RelativeError. Together they imply this."""
        return [self] * len(tiles)


class Norm(Bound):
    """‖A − Â‖_F ≤ value."""

    def holds(self, error: Distance, size: int) -> bool:
        return error.squares <= Fraction(self.value) ** 2 * _SUMMATION


class Tolerance(Bound):
    """‖A − Â‖_F ≤ value ‖A‖_F."""

    keyword, metavar, is_share, is_norm = "tol", "T", True, True
    help = "The relative Frobenius error that you accept, such as 0.01 or 1%."

    def __post_init__(self) -> None:
        check_tolerance(self.value)
        super().__post_init__()

    def holds(self, error: Distance, size: int) -> bool:
        return error.squares <= Fraction(self.value) ** 2 * error.original.energy

    def share(self, whole: Statistics, tiles: Sequence[Statistics]) -> list[Bound]:
        return share_squares(tiles, Fraction(self.value * _SINGLE_SUM_AIM) ** 2 * whole.energy)


class SpreadError(Bound):
    """The root mean square of the error is at most the value times the standard deviation."""

    keyword, is_share, is_norm = "spread_error", True, True

    def __str__(self) -> str:
        return f"{100 * self.value:g}% of the deviation"

    def holds(self, error: Distance, size: int) -> bool:
        return error.squares <= Fraction(self.value) ** 2 * error.original.spread

    def share(self, whole: Statistics, tiles: Sequence[Statistics]) -> list[Bound]:
        return share_squares(tiles, Fraction(self.value * _SINGLE_SUM_AIM) ** 2 * whole.spread)


class MaxError(Bound):
    """No entry is off by more than the value, in modulus if it is complex."""

    keyword, metavar = "max_error", "E"
    help = "Or the most that any entry may be off; 0 is lossless."

    def holds(self, error: Distance, size: int) -> bool:
        return error.largest <= self.value


class RangeError(Bound):
    keyword, metavar, is_share = "range_error", "R", True
    help = "Or that as a share of the largest entry less the smallest, such as 0.1%."

    def holds(self, error: Distance, size: int) -> bool:
        return error.largest <= Fraction(self.value) * error.original.span

    def share(self, whole: Statistics, tiles: Sequence[Statistics]) -> list[Bound]:
        most = min(Fraction(self.value) * whole.span, Fraction(sys.float_info.max))
        most = Fraction(math.floor(most)) if whole.whole else most * Fraction(SINGLE_AIM)
        return [MaxError(float(most) if float(most) <= most else math.nextafter(most, 0))] * len(tiles)


class RelativeError(Bound):
    keyword, metavar, is_share = "relative_error", "R", True
    help = "Or that as a share of each entry's own magnitude, which keeps zeros and signs."

    def holds(self, error: Distance, size: int) -> bool:
        return error.largest_relative <= self.value


class Size(Bound):
    """At most so many bytes, with the least error. It is a whole file's, so `share_size` shares it."""

    keyword, metavar, is_norm = "size", "BYTES", True
    help = "Or the largest file, such as 50k."

    @property
    def json(self) -> dict[str, float]:
        return {"size": int(self.value)}

    def holds(self, error: Distance, size: int) -> bool:
        return size <= self.value


# A file records a bound's place in this list. The flags, keywords and Zarr settings are made from it.
BOUNDS: list[type[Bound]] = [Tolerance, MaxError, Size, RangeError, RelativeError, SpreadError]
DEFAULT, DEFAULT_FOR_EACH, EXACT = Tolerance(0.001), SpreadError(0.001), MaxError(0)


def bound_of(json: dict[str, float]) -> Bound:
    return next(kind(json[kind.keyword]) for kind in BOUNDS if kind.keyword in json)


def share_size(tiles: Sequence[Statistics], least: Sequence[int], room: int) -> list[Bound]:
    """To each tile the least that it can do with, and the rest by the entries of the tiles that vary."""
    weights = [each.entries * bool(each.spread) for each in tiles]
    spare, total = max(0, room - sum(least)), max(1, sum(weights))
    return [Size(own + spare * weight // total) for own, weight in zip(least, weights, strict=True)]


def share_squares(tiles: Sequence[Statistics], left: Fraction) -> list[Bound]:
    """The same squared error for each entry. What a quiet tile cannot use goes to the others."""
    count, bounds = sum(tile.entries for tile in tiles), dict[int, Bound]()
    for index, tile in sorted(enumerate(tiles), key=lambda pair: pair[1].spread / max(1, pair[1].entries)):
        own = (
            min(_ABOVE_SPREAD * tile.spread, left * tile.entries / max(1, count)) if len(tiles) > 1 else left
        )
        bounds[index] = Norm(math.nextafter(root(own * SHARE_MARGIN), 0))  # down, for the smallest doubles
        left, count = left - Fraction(bounds[index].value) ** 2 / SHARE_MARGIN, count - tile.entries
    return [bounds[index] for index in range(len(tiles))]


def root(squares: Fraction) -> float:
    """The square root, or the largest double if it is larger."""
    shift = (squares.numerator.bit_length() - squares.denominator.bit_length()) // 2
    try:
        return math.ldexp(math.sqrt(squares / Fraction(4) ** shift), shift)
    except OverflowError:
        return sys.float_info.max
