"""The paper's form."""

from dataclasses import dataclass
from typing import Any, Self

from lowrank_cli.engine.forms.base import Form, array
from lowrank_cli.engine.kernels import as_double
from lowrank_cli.runtime.types import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class QB(Form):
    """A ≈ Q B, where Q has orthonormal columns."""

    kind = "qb"

    Q: Array = array("mk")
    B: Array = array("kn")
    columns: Array | None = array("k", required=False, indices="n")  # `qrcp`: the columns of A that Q spans

    @classmethod
    def from_factors(cls, left: Array, s: Any, right: Array, **rest: Any) -> Self:
        return cls(Q=left, B=right, **rest)

    def product(self) -> tuple[Array, Array]:
        return self.Q, as_double(self.B)

    def components(self) -> dict[str, list[Any]]:
        return {} if self.columns is None else {"columns": self.columns.tolist()}
