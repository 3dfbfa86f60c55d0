"""What a task hands back. Each kind adds to its JSON what the summary needs besides."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lowrank_cli.codec.bounds import Bound
    from lowrank_cli.codec.image.target import Distortion, Target
    from lowrank_cli.engine.forms import Form
    from lowrank_cli.formats.datasets.model import DataSet
    from lowrank_cli.formats.variable import Variable


@dataclass
class Record:
    json: dict[str, Any]
    _: KW_ONLY
    warnings: Sequence[str] = ()  # about the result
    missed: str | None = None  # why the target is not met


@dataclass
class Factored(Record):
    variable: Variable
    form: Form


@dataclass
class DatasetDescribed(Record):
    variable: Variable


@dataclass
class ContainerDescribed(Record):
    pass


@dataclass
class FactorsDescribed(Record):
    form: Form
    labels: dict[str, list[str]]


@dataclass
class FactorsEvaluated(Record):
    pass


@dataclass
class MatrixWritten(Record):
    dtype: str


@dataclass
class ArrayRecord(Record):
    target: Bound
    data_set: DataSet  # as the file has it
    main: str | None


class ArrayCompressed(ArrayRecord):
    pass


class ArrayDescribed(ArrayRecord):
    pass


class ArrayEvaluated(ArrayRecord):
    pass


@dataclass
class ArrayWritten(Record):
    pass


@dataclass
class PictureCompressed(Record):
    depth: int
    distortion: Distortion
    target: Target
    preview: Distortion | None


@dataclass
class PictureDescribed(Record):
    target: Target | None


@dataclass
class PictureEvaluated(Record):
    size: int
    distortion: Distortion
    target: Target | None


@dataclass
class PictureWritten(Record):
    depth: int
    added: Distortion | None  # by a lossy format


@dataclass
class Analysed(Record):
    heaviest: list[list[tuple[str, complex]]]  # of each leading component: variables, with their weights
    shape: tuple[int, int]  # without the gaps


@dataclass
class Projected(Record):
    pass
