"""The truncated singular value decomposition, which of a centred matrix is a PCA."""

from dataclasses import dataclass
from typing import Any, Self

from lowrank_cli.engine.forms.base import Form, array
from lowrank_cli.engine.kernels import as_double
from lowrank_cli.engine.types import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class SVD(Form):
    """A ≈ U diag(s) Vt, with its columns times `scale` and plus `mean` if A was scaled and centred."""

    kind = "svd"
    diagonal = True

    U: Array = array("mk")
    s: Array = array("k")
    Vt: Array = array("kn")
    mean: Array | None = array("n", required=False)
    scale: Array | None = array("n", required=False)
    constant_columns: Array | None = array("z", required=False, indices="n")  # whose scale is taken as 1

    @classmethod
    def from_factors(
        cls, left: Array, s: Array | None, right: Array, mean: Array | None, columns: Array | None, **run: Any
    ) -> Self:
        assert s is not None
        return cls(U=left, s=s, Vt=right, mean=mean, **run)

    def product(self) -> tuple[Array, Array]:
        right = as_double(self.s)[:, None] * self.Vt
        return self.U, right if self.scale is None else right * self.scale

    def components(self) -> dict[str, list[Any]]:
        values = {"singular_values": self.s}
        if self.mean is not None:
            values["explained_variance"] = self.explained_variance
            values["explained_variance_ratio"] = self.explained_variance_ratio
        return {name: each.tolist() for name, each in values.items()}

    @property
    def offset(self) -> Array | None:
        return self.mean

    @property
    def explained_variance(self) -> Array:
        """The sample variance along each component."""
        observations = len(self.U) - (len(self.gaps.rows) if self.gaps else 0)
        variances: Array = self.s.astype(float) ** 2 / max(1, observations - 1)
        return variances

    @property
    def explained_variance_ratio(self) -> Array:
        """Each component's share of the whole variance."""
        shares: Array = (self.s.astype(float) / (self.s.max(initial=0) or 1)) ** 2
        return shares * (1 - self.error**2) / float(shares.sum() or 1)
