"""A sample of the fibres along one axis, on which bases are compared."""

from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.slab import estimate, wavelet
from lowrank_cli.codec.slab.header import FreeBasis
from lowrank_cli.codec.slab.vectors import analyse_axis
from lowrank_cli.runtime.types import Array

_ENTRIES = 1 << 16
_FEWEST_FIBRES = 48
_UNIFORM_SHARE = 0.3
_WINDOW = 4096


class Sample(NamedTuple):
    fibres: Array  # one in each row
    weights: Array  # how many fibres each stands for

    def cost(self, basis: FreeBasis, step: float) -> float:
        """Of all the fibres, in a free basis."""
        counts = estimate.histogram(analyse_axis(self.fibres, 1, basis), self.weights)
        return float(estimate.cost(counts, step))


def draw(core: Array, step: float) -> Sample:
    """Along the middle one of three axes, where `core` has wavelet coefficients and the sample does not.

    A few fibres can hold most of the bits, so the strong ones have the better chance.
    """
    _, n, after = core.shape
    energies, wanted = np.einsum("ijk,ijk->ik", core, core).reshape(-1), max(_ENTRIES // n, _FEWEST_FIBRES)
    chances = np.ones(len(energies))
    if len(energies) > wanted:
        importance = np.log1p(energies / (n * step**2)) ** 2 + 1e-9
        shares = (1 - _UNIFORM_SHARE) * importance / importance.sum() + _UNIFORM_SHARE / len(energies)
        chances = np.minimum(1, wanted * shares)
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))
    fibres = wavelet.synthesise_axis(core[chosen // after, :, chosen % after], 1)
    sample = Sample(fibres, 1 / chances[chosen])
    return _windows(sample) if n > max(4 * _WINDOW, len(energies)) else sample


def _windows(sample: Sample) -> Sample:
    """Evenly spaced parts of fibres that are too long to have singular vectors."""
    count, n = sample.fibres.shape
    each = min(n // _WINDOW, max(2, 2 * _ENTRIES // (count * _WINDOW)))
    places = np.linspace(0, n - _WINDOW, each).astype(int)[:, None] + np.arange(_WINDOW)
    return Sample(
        sample.fibres[:, places].reshape(-1, _WINDOW), np.repeat(sample.weights, each) * n / (each * _WINDOW)
    )
