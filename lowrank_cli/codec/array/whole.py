"""A file's arrays, decoded into memory for a program."""

import math
from typing import Any

import numpy as np

from lowrank_cli.codec.array.decode import Decoder
from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.array.inputs import MAPPING
from lowrank_cli.formats.budget import Budget
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.datasets.roles import Roles
from lowrank_cli.formats.datasets.single import single_variable
from lowrank_cli.formats.variable import Variable

_REMEDY = "`lowrank decompress` writes it to a file in parts, and open_lrk reads a slice."


def from_bytes(data: bytes) -> Any:
    """The main array if there is one, or else a mapping of all."""
    reader = FileReader(data, "The data")
    data_set, main = Decoder(reader).data_set(), reader.directory.description.main
    if main and data_set.format != MAPPING:
        return _whole(data_set, main)
    masks = {variable.metadata.masked_by for variable in data_set.variables.values()}
    budget = Budget(reader.name, None)
    budget.require(sum(map(_bytes, data_set.variables.values())), _REMEDY)
    roles = Roles(data_set)
    return {name: _whole(data_set, name, roles) for name in data_set.variables if name not in masks}


def in_memory(variable: Variable) -> Any:
    """An array, or a CSR array."""
    variable.context.budget.require(_bytes(variable), _REMEDY)
    if not variable.sparse:
        return variable.read(tuple(slice(0, side) for side in variable.shape))
    from scipy.sparse import csr_array, vstack

    bands = list(variable.blocks()) or [csr_array(variable.shape, dtype=variable.dtype)]
    return bands[0] if len(bands) == 1 else vstack(bands, format="csr")


def _whole(data_set: DataSet, name: str, roles: Roles | None = None) -> Any:
    values = in_memory(single_variable(data_set, name, roles))
    mask = (
        data_set.variables.get(data_set.variables[name].metadata.masked_by or "")
        if name in data_set.variables
        else None
    )
    if mask and values.dtype.kind in "biu":
        return np.ma.MaskedArray(values, np.broadcast_to(in_memory(mask) == 0, values.shape))
    return values


def _bytes(variable: Variable) -> int:
    if variable.nonzeros is None:
        return math.prod(variable.shape) * variable.dtype.itemsize
    return 2 * variable.nonzeros * (variable.dtype.itemsize + 8) + 16 * variable.shape[0]
