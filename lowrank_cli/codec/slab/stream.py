"""The coded part of a slab: pyramids of bands, from coarse to fine so that each band guides the next."""

from itertools import accumulate

import numpy as np

from lowrank_cli.codec import range_coder
from lowrank_cli.codec.slab import tucker, wavelet
from lowrank_cli.codec.slab.band_coder import Mode, code_band, first_models
from lowrank_cli.codec.slab.header import Axes, CoreAxis, Shape
from lowrank_cli.runtime.types import Array

_TRIAL = 1 << 14  # entries, which are coded with and without prediction
_SPARE_BITS = 16  # for each entry beyond those of the largest: far more than the models ever waste


class Stream:
    """Reads `data`, or without it writes. Each method writes the bands given, or reads and returns them."""

    def __init__(self, data: bytes | None = None) -> None:
        self._writing = data is None
        self._coder = range_coder.writer(0) if data is None else range_coder.reader(data)
        self._models = first_models()

    def vectors(self, axis: CoreAxis, bands: list[Array] | None = None) -> list[Array]:
        wavelets = (1,) if axis.vector_basis == "wavelet" else ()
        return self._pyramid(bands, (axis.rank, axis.length), wavelets, triangular=True)

    def core(self, axes: Axes, bands: list[Array] | None = None) -> list[Array]:
        return self._pyramid(bands, *tucker.layout(axes))

    def corrections(self, axes: Axes, bands: list[Array] | None = None) -> list[Array]:
        return self._pyramid(bands, *tucker.layout(tucker.plain(axes)), trellis=False)

    def finish(self) -> bytes:
        return range_coder.finish(self._coder)

    def _flag(self, flag: bool) -> bool:
        symbols, context, halves = np.array([int(flag)]), np.zeros(1, np.int64), np.array([[0, 1, 2]]) << 23
        if self._writing:
            self._coder = range_coder.with_room(self._coder, 1)
        range_coder.code_symbols(self._coder, self._writing, symbols, context, halves)
        return bool(symbols[0])

    def _pyramid(
        self,
        bands: list[Array] | None,
        shape: Shape,
        axes: tuple[int, ...],
        triangular: bool = False,
        trellis: bool = True,
    ) -> list[Array]:
        low, scales = wavelet.pyramid(shape, axes)
        shapes = [low, *(band for scale in scales for _, band in scale.bands()[1:])]
        bands = bands or [np.zeros(band) for band in shapes]
        predicting = self._flag(self._writing and (len(bands) > 1 or _prediction_pays(bands[0], trellis)))
        queue = zip(bands, accumulate((band[-1] for band in shapes), initial=0), strict=False)
        # Bands that are high-pass along the same axes are alike, and share their predictor of levels.
        tap_weights: dict[tuple[int, ...], Array] = {}

        def code_next(high: tuple[int, ...], parent: Array | None, siblings: Array | None) -> Array:
            band, first_column = next(queue)
            mode = Mode(self._writing, trellis, predicting, -first_column if triangular else -max(shape))
            weights = tap_weights.setdefault(high, np.zeros_like(self._models.tap_weights))
            if self._writing:
                bits = int(max(band.max(), -band.min())).bit_length() + _SPARE_BITS
                self._coder = range_coder.with_room(self._coder, band.size * bits // 32 + 256)
            models = self._models._replace(tap_weights=weights)
            residuals = code_band(self._coder, mode, models, band, parent, siblings)
            range_coder.check(self._coder)
            return residuals

        code_next((), None, None)
        parents: dict[tuple[int, ...], Array] = {}
        for scale in scales:
            (_, low), *others = scale.bands()
            siblings = np.zeros(low, np.int32)
            for count, (high, band) in enumerate(others):
                parent = _stretched(parents.pop(high), band) if high in parents else None
                window = siblings[tuple(map(slice, band))]
                parents[high] = code_next(high, parent, window if count else None)
                if count + 1 < len(others):
                    window += (parents[high] - window) >> min(count, 1)
        return bands


def _prediction_pays(band: Array, trellis: bool) -> bool:
    """It may not where most entries have one sign: such a distribution is seldom symmetric about its mean."""
    middle = band.reshape(-1, band.shape[-1])[band.size // band.shape[-1] // 2 :]
    sample = np.ascontiguousarray(middle[: 1 + _TRIAL // band.shape[-1], :_TRIAL])
    if band.size < _TRIAL // 16 or abs(np.sign(sample).sum()) <= np.count_nonzero(sample) / 2:
        return True

    def size(predicting: bool) -> int:
        coder, mode = (
            range_coder.writer(3 * sample.size + 256),
            Mode(True, False, predicting, -sample.size),
        )
        code_band(coder, mode, first_models(), np.rint(sample / (1 + trellis)), None, None)
        return len(range_coder.finish(coder))

    return size(True) < size(False)


def _stretched(parent: Array, shape: Shape) -> Array:
    for axis in reversed(range(len(shape))):
        if (n := shape[axis]) != parent.shape[axis]:
            parent = parent.take(np.arange(n) // (2 if n > parent.shape[axis] + 1 else 1), axis, mode="clip")
    return parent
