"""What the user asks for, checked once. Loads no NumPy, so that a mistake is reported at once."""

from dataclasses import dataclass
from numbers import Integral

from lowrank_cli.engine.criteria import CRITERIA, Criterion, FixedRank
from lowrank_cli.engine.methods.table import METHODS
from lowrank_cli.errors import UsageError

DEFAULT_TOL = 0.1
# Below these, rounding alone can use up the tolerance.
SMALLEST_FLOAT32_TOL = 1e-5
SMALLEST_ONE_PASS_TOL = 1e-6
_LEAST = {"rank": 1, "max_rank": 1, "power": 0, "block_size": 1, "oversample": 0, "seed": 0, "threads": 1}


@dataclass(frozen=True, kw_only=True)
class Options:
    tol: float | None = None  # None only where `rank` is given
    rule: str = "relative"  # what `tol` means: a key of CRITERIA
    rank: int | None = None
    max_rank: int | None = None
    method: str = "auto"
    power: int | None = None
    block_size: int | None = None
    oversample: int | None = None
    trim: bool = True
    seed: int = 0
    dtype: str | None = None
    center: bool = False
    scale: bool = False
    memory: int | None = None
    threads: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.tol is None and self.rank is None:
            object.__setattr__(self, "tol", DEFAULT_TOL)
        self._check_ranges()
        for name, kind in {"tol": float, **dict.fromkeys(_LEAST, int)}.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, kind(value))  # NumPy's narrow scalars would overflow
        self._check_combinations()

    @property
    def criterion(self) -> Criterion:
        """A new one each time, since a criterion may remember what it has measured in a run."""
        return FixedRank(0.0) if self.tol is None else CRITERIA[self.rule](self.tol)

    @property
    def rank_cap(self) -> int | None:
        return self.rank or self.max_rank

    @property
    def power_steps(self) -> int:
        return 1 if self.power is None else self.power

    @property
    def extra_samples(self) -> int:
        return 10 if self.oversample is None else self.oversample

    @property
    def one_pass(self) -> bool:
        return self.power == 0 and METHODS[self.method].one_pass

    def check_shape(self, shape: tuple[int, int]) -> None:
        if self.rank and self.rank > min(shape):
            raise UsageError(
                f"--rank {self.rank} exceeds the matrix's shorter side. Use {min(shape)} or less."
            )

    def missed(self, error: float, rank: int, remedy: str) -> str:
        """One sentence on a missed tolerance, and one on the remedy: this one, unless the rank was capped."""
        verdict = "which misses" if error > (self.tol or 0) else "too near to be sure of"
        remedy = "Raise --max-rank or --tol." if self.max_rank and rank >= self.max_rank else remedy
        return f"The error is {error:.4g} at rank {rank}, {verdict} --tol {self.tol:g}. {remedy}"

    def _check_ranges(self) -> None:
        if self.tol is not None:
            CRITERIA[self.rule].check(self.tol)
        for name, least in _LEAST.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and int(value) >= least):
                flag = "--" + name.replace("_", "-")
                raise UsageError(f"{flag} {value} is out of range. Give a whole number, {least} or more.")
        if self.method not in METHODS:
            raise UsageError(f"There is no method {self.method!r}. Choose from {', '.join(METHODS)}.")
        if self.dtype not in (None, "float32", "float64"):
            raise UsageError(f"--dtype {self.dtype} is not offered. Choose float32 or float64.")

    def _check_combinations(self) -> None:
        if self.rank and (self.tol or self.max_rank):
            raise UsageError(
                "--rank fixes the rank, so it goes with neither --tol nor --max-rank. "
                "To cap the rank under a tolerance, use --tol with --max-rank."
            )
        if self.power is not None and not METHODS[self.method].has_power:
            raise UsageError(f"--method {self.method} has no power steps. Drop --power, or choose ei or fp.")
        if self.dtype == "float32" and self.criterion.finer_than(SMALLEST_FLOAT32_TOL):
            raise UsageError(
                f"--tol {self.tol:g} is below {SMALLEST_FLOAT32_TOL:g}, the limit for float32 factors. "
                "Use --dtype float64."
            )
