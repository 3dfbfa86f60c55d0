"""What the tasks of PCA hand back."""

from dataclasses import dataclass

from lowrank_cli.results.records import Record


@dataclass
class Analysed(Record):
    heaviest: list[list[tuple[str, complex]]]  # of each leading component: variables, with their weights
    shape: tuple[int, int]  # without the gaps


@dataclass
class Projected(Record):
    pass
