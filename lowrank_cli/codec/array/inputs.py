"""What a program hands to the codec, as a data set."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lowrank_cli.errors import InputError
from lowrank_cli.formats.datasets.model import LONE, DataSet
from lowrank_cli.formats.metadata import Axis, Metadata
from lowrank_cli.formats.variable import EXACT_INTEGERS, Format, Variable
from lowrank_cli.runtime.types import Array

MAPPING = Format("mapping", ".npz")


def as_data_set(given: Any) -> DataSet:
    """Anything that NumPy makes an array of, a SciPy sparse matrix, or a mapping from names to such."""
    if hasattr(given, "tocsr") or not isinstance(given, Mapping):
        return DataSet("", Format("array"), _variables(LONE, given, {LONE}))
    variables: dict[str, Variable] = {}
    for name, array in given.items():
        if not (isinstance(name, str) and name):
            raise InputError(f"The mapping has the key {name!r}. Name each array with some text.")
        variables |= _variables(name, array, {*given, *variables})
    return DataSet("npz", MAPPING, variables)


def _variables(name: str, array: Any, taken: set[str]) -> dict[str, Variable]:
    if hasattr(array, "tocsr"):
        from scipy.sparse import csr_array

        if array.ndim != 2:
            raise InputError(f"The sparse array has shape {array.shape}, not two dimensions. Reshape it.")
        matrix = csr_array(array)
        if not matrix.has_canonical_format:
            (matrix := matrix.copy()).sum_duplicates()
        return {name: Variable(matrix)}
    if hasattr(array, "columns") and np.ndim(values := np.asarray(array)) == 2:  # a data frame
        axes = Axis(), Axis(labels=list(map(str, array.columns)))
        _check_integers(array, values)
        return {name: Variable(values, Format("data frame", family="table"), Metadata(axes))}
    if not np.ma.is_masked(array):
        return {name: Variable(np.asarray(array))}
    if array.dtype.kind in "fc":
        return {name: Variable(array.filled(np.nan))}
    if array.dtype.kind not in "biumM":
        raise InputError(f"The masked array holds {array.dtype}, whose mask cannot be kept. Fill it first.")
    # Any value may be in use, so only a mask can tell the gaps. Formats without masks get the fill value.
    values, mask = array.filled(), f"{name}_mask"
    fill = values[array.mask][0]
    while mask in taken:
        mask += "_"
    metadata = Metadata(
        fill_value=None if (array.compressed() == fill).any() else fill.item(), masked_by=mask
    )
    return {
        name: Variable(values, metadata=metadata),
        mask: Variable(~array.mask, metadata=Metadata(exact=True)),
    }


def _check_integers(frame: Any, values: Array) -> None:
    """Columns of several types become floats, which round large integers such as times in nanoseconds."""
    if values.dtype.kind != "f":
        return
    for place in np.flatnonzero((np.abs(values) >= np.float64(EXACT_INTEGERS)).any(0)).tolist():
        column = np.asarray(frame[name := frame.columns[place]])
        if column.dtype.kind in "iu" and column.tolist() != values[:, place].tolist():
            raise InputError(
                f"The column {name} has integers that the floats of the other columns cannot hold. "
                "Give dict(frame), whose columns keep their own types."
            )
