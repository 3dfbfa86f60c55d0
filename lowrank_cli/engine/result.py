"""What the engine hands back."""

from dataclasses import dataclass, field

from lowrank_cli.engine.types import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    shape: tuple[int, int]
    rank: int
    error: float  # ‖A − approximation‖_F / ‖A‖_F
    converged: bool
    method: str
    passes: int
    errors: Array = field(repr=False)  # at each rank from 0 up


@dataclass(frozen=True, kw_only=True, eq=False)
class QB(Result):
    """A ≈ Q B, where Q has orthonormal columns."""

    Q: Array = field(repr=False)
    B: Array = field(repr=False)
    columns: Array | None = field(default=None, repr=False)  # `qrcp`: the columns of A that Q spans

    def arrays(self) -> dict[str, Array]:
        return {"Q": self.Q, "B": self.B} | ({} if self.columns is None else {"columns": self.columns})


@dataclass(frozen=True, kw_only=True, eq=False)
class SVD(Result):
    """A ≈ U diag(s) Vt, plus `mean` on each row if A was centred."""

    U: Array = field(repr=False)
    s: Array = field(repr=False)
    Vt: Array = field(repr=False)
    mean: Array | None = field(default=None, repr=False)

    def arrays(self) -> dict[str, Array]:
        return {"U": self.U, "s": self.s, "Vt": self.Vt} | ({} if self.mean is None else {"mean": self.mean})

    @property
    def explained_variance(self) -> Array:
        """The sample variance along each component."""
        variances: Array = self.s.astype(float) ** 2 / max(1, len(self.U) - 1)
        return variances

    @property
    def explained_variance_ratio(self) -> Array:
        """Each component's share of the whole variance."""
        shares: Array = (self.s.astype(float) / (self.s.max(initial=0) or 1)) ** 2
        return shares * (1 - self.error**2) / float(shares.sum() or 1)
