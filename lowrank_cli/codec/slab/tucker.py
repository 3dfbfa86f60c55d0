"""An array as a core with a basis for each axis. The core is held as the bands of its wavelet pyramid."""

import numpy as np

from lowrank_cli.codec.slab import cosine, wavelet
from lowrank_cli.codec.slab.header import Axes, CoreAxis, Shape
from lowrank_cli.codec.slab.products import Multiply, mode_product, product
from lowrank_cli.runtime.types import Array

_LONG = 64  # a format constant
Factors = dict[int, Array]  # the singular vectors of each axis that has them, as columns


def plain(axes: Axes) -> Axes:
    """With no transform."""
    return tuple(CoreAxis(axis.length, "none", axis.length) for axis in axes)


def order(axes: Axes) -> list[int]:
    """Short axes go first, since the coder is quickest along long rows. Most others stay in order."""
    return sorted(range(len(axes)), key=lambda i: (min(axes[i].rank, _LONG), axes[i].basis != "singular"))


def layout(axes: Axes) -> tuple[Shape, tuple[int, ...]]:
    """The core's shape, and those of its axes that have wavelets."""
    ordered = [axes[i] for i in order(axes)]
    return tuple(a.rank for a in ordered), tuple(i for i, a in enumerate(ordered) if a.basis == "wavelet")


def _expansions(axes: Axes) -> list[int]:
    """The axes with singular vectors or cosines, in the order that keeps the array small for longest."""
    dense = [i for i, axis in enumerate(axes) if axis.basis in ("singular", "cosine")]
    return sorted(dense, key=lambda i: 256 * axes[i].length // axes[i].rank)


def project(values: Array, axes: Axes, factors: Factors) -> Array:
    """Onto the singular vectors and the cosines."""
    for i in reversed(_expansions(axes)):
        if i in factors:
            values = mode_product(factors[i].T, values, i, np.matmul)
        else:
            values = cosine.analyse(values, i, axes[i].rank)
    return values


def to_bands(values: Array, axes: Axes) -> list[Array]:
    """Of an array that has been projected."""
    return wavelet.analyse(values.transpose(order(axes)), layout(axes)[1])


def synthesise(bands: list[Array], axes: Axes, factors: Factors, multiply: Multiply = product) -> Array:
    """The array, by default with the same bits on every machine. It empties the list of bands."""
    values = wavelet.synthesise(bands, *layout(axes)).transpose(np.argsort(order(axes)))
    for i in _expansions(axes):
        if i in factors:
            values = mode_product(factors[i], values, i, multiply)
        else:
            values = cosine.synthesise(values, i, axes[i].length, multiply)
    return np.ascontiguousarray(values)
