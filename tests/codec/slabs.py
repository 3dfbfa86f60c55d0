"""The slab codec with a verdict, as its caller in the package gives one."""

from typing import Any, NamedTuple

import numpy as np

from lowrank_cli.codec.array.measure import measure
from lowrank_cli.codec.array.tile import Tile
from lowrank_cli.codec.bounds import MaxError, Norm, Size
from lowrank_cli.codec.problem import Problem
from lowrank_cli.codec.slab.decode import decode, describe
from lowrank_cli.codec.slab.encode import candidates

KINDS = {"norm": Norm, "max": MaxError, "size": Size}


class Encoded(NamedTuple):
    data: bytes
    decoded: Any
    bases: tuple
    ranks: tuple


def encode(values, bound, gaps=None):
    for data in candidates(Problem(values, bound, gaps)):
        decoded = decode(data, values.shape, values.dtype)
        if bound.met(measure(Tile(values, unused=gaps), decoded)[0], len(data)):
            return Encoded(data, decoded, *describe(data, values.shape, np.dtype(values.dtype)))
    return None
