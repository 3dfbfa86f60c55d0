"""The state of Algorithm 1. Methods read it and yield steps; only the driver records them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from lowrank_cli.engine import bounds, cost, footprint, kernels, precision, tuning, vector
from lowrank_cli.engine.basis import Basis, most_rows, ritz_pairs_by_svd
from lowrank_cli.engine.criteria import Criterion
from lowrank_cli.engine.indicator import Indicator, forecast
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.options import Options
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher


class Step(NamedTuple):
    Q: Array  # orthonormal, and orthogonal to the Q so far
    B: Array  # QᴴA
    error_bound: float = 0.0  # of ‖B‖², if B was not computed as that product
    columns: Sequence[int] = ()  # of A, if Q spans them
    singular: bool = False  # Q holds the next singular vectors, so that no rotation is needed
    rounding: float = 0.0  # like the operator's, if B was computed in a lower precision


class Choice(NamedTuple):
    """Ends the steps: another method takes over, and starts from nothing."""

    method: str
    reason: str
    steps: "Steps | None" = None  # if not the method's usual ones


Steps: TypeAlias = Iterator[Step | Choice]


class State(ABC):
    """All that can be known without keeping B."""

    indicator: Indicator
    criterion: Criterion

    def __init__(self, A: Operator, options: Options, watcher: Watcher) -> None:
        self.A, self.options, self.watcher = A, options, watcher
        self.rng = np.random.default_rng(options.seed)

    @property
    @abstractmethod
    def Q(self) -> Array: ...

    @abstractmethod
    def ritz_values(self, rank: int) -> Array:
        """The squared singular values of B[:rank], largest first."""

    @property
    def rank(self) -> int:
        return len(self.indicator.energies)

    @property
    def target(self) -> float:
        return self.criterion.target(self.A)

    @property
    def error_bound(self) -> float:
        """How far the squared error of the factors, as they will be returned, may exceed E."""
        if not self.indicator.rigorous:
            return 0.0
        A, result_dtype = self.A, precision.result_dtype(self.A, self.options)
        output = bounds.output_rounding(A.dtype, result_dtype, A.squared_norm, self.target)
        return self.indicator.error_bound + output

    @property
    def met(self) -> bool:
        return self.rank > 0 and self.criterion.met(self.A, self.Q, self.indicator.E + self.error_bound)

    @property
    def rows_allowed(self) -> int:
        """How many more rows may be added: up to the rank cap, with oversampling if it is trimmed away."""
        cap, spare = self.options.rank_cap, self.options.extra_samples if self.options.trim else 0
        return (min(cap + spare, *self.A.shape) if cap else most_rows(self.A)) - self.rank

    @property
    def done(self) -> bool:
        return self.met or self.rows_allowed <= 0

    def rows_to_go(self) -> int:
        rows: float = min(self.rows_allowed, min(self.A.shape) - self.rank)
        if self.rank and not self.options.rank:
            rows = min(rows, forecast(self.indicator.energies, self.indicator.E, self.target))
        return max(0, math.ceil(rows))

    def rank_within(self, errors: Array) -> int:
        """The criterion's choice among these squared errors, up to the rank cap."""
        return min(self.criterion.rank_within(self.A, errors), self.options.rank_cap or len(errors))

    @property
    def gram_bound(self) -> float:
        return bounds.gram(self.rank) * self.A.squared_norm

    @property
    def widest_block(self) -> int:
        return footprint.widest_block(self.A, self.rank)

    def check_room(self, rank: int) -> None:
        """Refuse a rank that the memory budget cannot see through to the end."""
        footprint.check_basis(self.A, rank, self.options)

    def report(self) -> None:
        self.check_room(self.rank)
        rank = self.rank + self.rows_to_go()
        if not (vector.is_on() or self.A.streamed):
            sure = self.options.rank or min(rank, 4 * self.rank)  # an early forecast can be far too high
            cost.consider_vectors(self.A.shape, self.A.nonzeros, self.A.dtype, sure, self.rank)
        error = self.indicator.relative(self.indicator.E)
        self.watcher.grew(self.rank, error, rank)


class Run(State):
    def __init__(self, A: Operator, options: Options, watcher: Watcher, diagonal: bool = False) -> None:
        super().__init__(A, options, watcher)
        self.diagonal = diagonal  # the result is to be an SVD
        self.start(options.method)

    def start(self, method: str) -> None:
        self.method, self.indicator = method, Indicator(self.A, rigorous=True)
        self.criterion = self.options.criterion
        self.columns: list[int] = []
        self.singular_rank = 0  # this many columns of Q are singular vectors
        self.release()

    def check_room(self, rank: int) -> None:
        footprint.check_rank(self.A, rank, self.options, self.diagonal)

    def release(self) -> None:
        """Let go of the factors' memory."""
        self.basis = Basis(self.A)

    @property
    def Q(self) -> Array:
        return self.basis.Q

    @property
    def gram_is_safe(self) -> bool:
        """B Bᴴ squares the condition number, which loose tolerances can afford."""
        final_error = max(self.target, self.indicator.E - self.indicator.error_bound)
        return self.gram_bound <= tuning.GRAM_SHARE * final_error

    def ritz_values(self, rank: int) -> Array:
        if self.gram_is_safe:
            return kernels.eigenvalues(self.basis.gram()[:rank, :rank])
        return ritz_pairs_by_svd(self.basis.B[:rank])[0]

    def ritz_pairs(self) -> tuple[Array, Array]:
        """B's squared singular values and left singular vectors."""
        return kernels.eigenpairs(self.basis.gram()) if self.gram_is_safe else ritz_pairs_by_svd(self.basis.B)
