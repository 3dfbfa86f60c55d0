"""The warning for integers that were too wide for the doubles that a table is read as."""

import re

import numpy as np

from lowrank_cli.codec.array.source import EXACT_INTEGERS
from lowrank_cli.formats.dataset import Dataset
from lowrank_cli.tasks.spread import sample

_READ_AS_DOUBLES = re.compile("table|list of|Matrix Market|Parquet|Feather|Arrow|spreadsheet")
_WIDEST = 2**64  # a larger number was hardly an integer


def rounding_warnings(dataset: Dataset, largest_error: float) -> list[str]:
    """Only where reading may have cost more than compressing did, as with ids and times in nanoseconds."""
    if dataset.values.dtype != float or not _READ_AS_DOUBLES.search(dataset.format):
        return []
    held_sparse = dataset.nonzeros is not None and not dataset.streamed
    sizes = np.abs(sample(dataset.values.data if held_sparse else dataset.values))
    wide = sizes[(sizes >= EXACT_INTEGERS) & (sizes <= _WIDEST)]
    if not len(wide) or largest_error >= (step := np.spacing(wide.max())):
        return []
    return [
        f"The numbers in {dataset.context.name} are read as doubles, which round integers as large as its "
        f"{wide.max():.3g} by up to {step / 2:.0f}. To keep them exactly, save them as integers in a .npy."
    ]
