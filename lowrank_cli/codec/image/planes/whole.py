"""The paper's layout: the colour planes are stacked into one matrix, A ≈ U diag(s) Vt.

Singular vectors of a picture are themselves smooth, so they are stored as planes, one vector a row.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from lowrank_cli.codec.image.planes.plane import SAMPLE_BITS, Plane, Pyramid, tiers
from lowrank_cli.codec.image.planes.transform import cosine_basis
from lowrank_cli.codec.image.probe import BITS_EACH
from lowrank_cli.codec.image.quality import tile_squares
from lowrank_cli.codec.search import Guess
from lowrank_cli.engine.criteria import SMALLEST_TOL
from lowrank_cli.engine.driver import factorize
from lowrank_cli.engine.forms import SVD
from lowrank_cli.engine.options import Options
from lowrank_cli.formats.picture.samples import Picture, sample_type, stacked_shape, to_samples, unstack
from lowrank_cli.runtime.chunks import in_pieces
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher

_UNIT = 1 << 16
_SEGMENT = 32
_TRUNCATION = 0.75  # the share of the error, in norm, that is left to truncation


@dataclass(frozen=True)
class Whole:
    """A = Σ leftⱼ rightⱼᵀ / weightⱼ. Both vectors carry the weight, so that one step suits every j."""

    layout: ClassVar[str] = "whole"
    weights: Array
    planes: list[Plane]  # left, right

    @property
    def rank(self) -> int:
        return len(self.weights)

    def pixels(self, shape: tuple[int, int, int], depth: int) -> Array:
        left, right = (plane.samples().astype(float) for plane in self.planes)
        right = np.rint(right * _UNIT / self.weights[:, None]) / (_UNIT << (SAMPLE_BITS - depth))
        matrix = np.empty(stacked_shape(shape), sample_type(depth))

        def multiply(rows: slice) -> None:
            matrix[rows] = to_samples(left[:, rows].T @ right, depth)

        in_pieces(multiply, len(matrix), matrix.shape[1], least=64)
        return unstack(matrix, shape)


class UnquantisedWhole:
    """The factors before quantisation. `options` give their rank or tolerance."""

    def __init__(self, picture: Picture, options: Options, watcher: Watcher) -> None:
        single = picture.depth <= 8 and (options.tol or 1) > 1e-3
        matrix = picture.stacked().astype(np.float32 if single else np.float64)
        svd = factorize(matrix, SVD, options, watcher, overwrite_a=True)
        self._picture = picture
        self._shape = height, width = svd.shape
        scale = 1 << (SAMPLE_BITS - picture.depth)
        s = scale * svd.s.astype(float) if svd.rank else np.zeros(1)
        U, Vt = (svd.U, svd.Vt) if svd.rank else (np.zeros((height, 1)), np.zeros((1, width)))
        self._weights = np.maximum(1, np.rint(s / math.sqrt(height * width))).astype(np.int64)
        # The right vectors carry the weights as rounded, so that the rounding cancels.
        self._pyramids = [
            _pyramid(U.T * (s / math.sqrt(width))[:, None]),
            _pyramid(Vt * (self._weights * math.sqrt(width))[:, None]),
        ]
        # At this step, quantisation adds about 1% to the squared error of truncation.
        truncation = svd.error * np.linalg.norm(s) / math.sqrt(max(1e-9, 1 - svd.error**2))
        entries = len(s) * (height + width)
        self.fine_step = max(1, int(max(truncation * math.sqrt(0.12 / entries), scale / 4)))
        self.guess = Guess(10 * self.fine_step, 0.6)

    def quantised(self, step: int) -> Whole:
        lengths = self._shape[::-1]  # an error in one vector is spread along the other
        steps = [max(1, round(step / math.sqrt(length))) for length in lengths]
        return Whole(self._weights, list(map(Pyramid.quantised, self._pyramids, steps)))

    def errors(self, step: int) -> Array:
        """The squared error of each tile."""
        pixels = self._picture.pixels
        return tile_squares(pixels, self.quantised(step).pixels(pixels.shape, self._picture.depth))


def _pyramid(vectors: Array) -> Pyramid:
    _, side = next(tiers(vectors.shape, (1, _SEGMENT))).patch
    return Pyramid(vectors.astype(np.float32), (cosine_basis(1), cosine_basis(side)))


def options_for_error(options: Options, squares: float, energy: float, samples: int) -> Options:
    """A tolerance that leaves room for quantisation, and for the worst that rounding to samples can do."""
    error = math.sqrt(squares)
    before_rounding = max(error - math.sqrt(samples) / 2, error / 2)
    tol = min(_TRUNCATION * error, 0.95 * before_rounding) / math.sqrt(energy or 1)
    return replace(options, tol=min(max(tol, SMALLEST_TOL), 0.99), rank=None)


def options_for_size(options: Options, size: float, shape: tuple[int, int]) -> Options:
    """As many vectors as the bytes can pay for, unless fewer leave next to no error."""
    rank = min(max(1, round(8 * size / (BITS_EACH * sum(shape)))), *shape)
    return replace(options, tol=1e-5, rank=None, max_rank=rank)
