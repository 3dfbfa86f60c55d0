"""What a coder is given: one slab's numbers, the bound on them, and the effort to spend."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from lowrank_cli.codec.bounds import Bound
from lowrank_cli.runtime.types import Array


@dataclass(frozen=True)
class Effort:
    """All that differs between the default and --fast."""

    adaptive: bool  # the contexts of the predictor and of masks adapt, which is slower and saves bytes
    searches: bool  # transforms and repeats are looked for; otherwise only low rank, by a cheap test
    decodes: bool  # the verdict is on the decoded bytes; otherwise on the values before entropy coding


THOROUGH = Effort(adaptive=True, searches=True, decodes=True)
FAST = Effort(adaptive=False, searches=False, decodes=False)


class Ends(NamedTuple):
    """The least and the greatest entry, each only if the entries that hold it must come back exactly.

    The caller clamps to these, so such an entry may decode to anything beyond. It patches those that fall
    short, which costs some bytes each.
    """

    low: Any = None
    high: Any = None


NO_ENDS = Ends()


@dataclass(frozen=True)
class Problem:
    values: Array  # of one to six axes
    bound: Bound  # a Norm, a MaxError or a Size
    free: Array | None = None  # where the error does not count. Unless the bound is 0, all else is finite.
    ends: Ends = NO_ENDS
    by_column: bool = False  # a Norm, as a root mean square, holds in each column of this matrix
    effort: Effort = THOROUGH
