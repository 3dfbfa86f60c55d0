"""From bytes to an array, with the same bits on every machine."""

from typing import Any

import numpy as np

from lowrank_cli.codec.fields import Fields
from lowrank_cli.codec.problem import NO_ENDS, Ends
from lowrank_cli.codec.slab.ends import in_units, snapped
from lowrank_cli.codec.slab.header import Shape, step_of, unpack
from lowrank_cli.codec.slab.units import from_units
from lowrank_cli.runtime.types import Array


def describe(data: bytes, shape: Shape, dtype: np.dtype[Any]) -> tuple[tuple[str, ...], Shape]:
    """The basis and the rank of each axis, from the header alone."""
    axes = iter(unpack(data, shape, np.dtype(dtype))[0].axes)
    found = [next(axes) if length > 1 else None for length in shape]
    return tuple(a.basis if a else "none" for a in found), tuple(a.rank if a else 1 for a in found)


def decode(data: bytes, shape: Shape, dtype: np.dtype[Any], ends: Ends = NO_ENDS) -> Array:
    """Raises `Damaged`, or gives a finite array of this shape and type, whatever the bytes."""
    # These load Numba, which `describe` does without.
    from lowrank_cli.codec.slab import tucker, vectors
    from lowrank_cli.codec.slab.stream import Stream

    dtype = np.dtype(dtype)
    fields = Fields.of(data)
    reach = 0 if ends == NO_ENDS else fields.take(1)[0]
    header, coded = unpack(fields.rest(), shape, dtype)
    stream, axes = Stream(coded), header.axes
    if header.step:
        stored = [i for i, axis in enumerate(axes) if axis.basis == "singular"]
        factors = {i: vectors.from_bands(stream.vectors(axes[i]), axes[i]) for i in stored}
        real, scale = tucker.synthesise(stream.core(axes), axes, factors), step_of(header.step)
        snapped(real, scale, in_units(ends, header, dtype), reach)
    else:
        real, scale = np.zeros(header.shape), 1.0
    if header.correction:
        corrections = tucker.synthesise(stream.corrections(axes), tucker.plain(axes), {})
        real *= scale
        corrections *= step_of(header.correction)
        real += corrections
        scale = 1.0
    return from_units(real, scale, header, dtype).reshape(shape)
