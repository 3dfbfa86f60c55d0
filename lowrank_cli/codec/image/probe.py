"""Whether the whole layout is worth trying. Most pictures never load it, or the engine."""

from dataclasses import replace

import numpy as np

from lowrank_cli.formats.picture.samples import Picture, stacked_shape

BITS_EACH = 0.8  # what an entry of a singular vector typically takes
_PROBE = 256


def whole_might_beat(picture: Picture, tol: float, size: int) -> bool:
    """Whether the picture is near enough to low rank that the whole layout could take under `size` bytes.

    Charts and weaves are; photographs are not, and a random submatrix tells them apart at little cost.
    """
    pixels, shape = picture.pixels, stacked_shape(picture.pixels.shape)
    if pixels.size <= _PROBE**2 or min(shape) <= _PROBE // 4:
        return True
    rng = np.random.default_rng(0)
    rows, columns = (np.sort(rng.permutation(length)[:_PROBE]) for length in pixels.shape[:2])
    probe = replace(picture, pixels=pixels[rows][:, columns]).stacked().astype(float)
    tails = np.cumsum(np.linalg.eigvalsh(probe.T @ probe if len(probe) > probe.shape[1] else probe @ probe.T))
    rank = int(np.count_nonzero(tails > max(tol, 1e-6) ** 2 * tails[-1]))
    return rank <= _PROBE // 4 and (rank - 2) * sum(shape) * BITS_EACH <= 8 * size
