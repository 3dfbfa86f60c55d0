"""Perceptual quantisation with a least PSNR per tile, which is met by raising the floor of its weights."""

import math

import numpy as np

from lowrank_cli.codec.image.blocks import perception
from lowrank_cli.codec.image.blocks.encoder import Encoder
from lowrank_cli.codec.image.blocks.pyramid import Blocks
from lowrank_cli.codec.image.blocks.tier import FLOOR, LARGEST_CONTROL, SIDE, grid
from lowrank_cli.codec.image.blocks.weights import OCTAVE, STEP_BITS
from lowrank_cli.codec.image.quality import tile_samples
from lowrank_cli.codec.image.target import TILE
from lowrank_cli.formats.picture.samples import Picture
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher

_SPAN = TILE // SIDE
_NOISE = 0.3  # the squared error of a busy tile, in squared steps
_FREE_TRIALS, _TRIALS = 3, 24  # in the first few, a floor may fall as well as rise
_FEW = 0.05  # of the tiles, whose waste is not worth another trial
_AIM, _WASTEFUL = 0.985, 0.95  # shares of the limit


def within_every_tile(picture: Picture, limit: float, watcher: Watcher) -> Blocks:
    """`limit` is on the mean squared error."""
    pixels, channels = picture.pixels, picture.pixels.shape[2]
    weighting, regions = perception.weighting(channels), perception.regions(pixels, picture.depth)
    step = math.ldexp(weighting.step, picture.depth - STEP_BITS)
    busy = max(OCTAVE, round(OCTAVE * math.log2(_NOISE * step**2 / limit)))  # the floor of a busy tile
    encoder = Encoder(picture, perception.colours(channels), weighting, regions, busy - OCTAVE)
    floors, limits = _Floors(encoder, busy + OCTAVE), limit * tile_samples(pixels.shape)
    floors.aim(np.ones(limits.shape, bool), limits)
    changed = None
    for trial in range(1, _TRIALS + 1):
        encoder.quantise(weighting.step, changed)
        ratios, before = encoder.measure(changed) / limits, floors.values.copy()
        over = ratios > 1
        again = over | (ratios < _WASTEFUL) & (before > 0) & (trial < _FREE_TRIALS)
        watcher.explain(f"trial {trial}: {np.count_nonzero(over)} of {over.size} tiles over the limit")
        if trial == _TRIALS or not (over.any() or again.mean() > _FEW):
            break
        if trial < _FREE_TRIALS:
            floors.aim(again, floors.forecast(again) * _AIM / np.maximum(ratios, 0.1))
            floors.values[over] = np.maximum(floors.values, before + 1)[over]
        else:  # ever faster, since a tile's neighbours disturb it a little each time
            rise = 2 * OCTAVE * np.log2(ratios[over]) + 1.5 ** (trial - _FREE_TRIALS + 1)
            floors.values[over] += np.ceil(rise).astype(int)
        changed = floors.apply(before)
    return encoder.blocks


class _Floors:
    """A floor for each tile, which its superblocks share."""

    def __init__(self, encoder: Encoder, highest: int) -> None:
        self._encoder, self._highest, self._controls = encoder, highest, encoder.blocks.tiers[0].controls
        self.values = np.zeros(grid(encoder.blocks.shape, TILE), np.int64)

    def apply(self, before: Array) -> Array:
        """Set the superblocks' controls, and tell which differ from `before`."""
        self._controls[..., FLOOR] = self._spread(np.minimum(self.values, LARGEST_CONTROL))
        return self._spread(self.values != before)

    def forecast(self, chosen: Array) -> Array:
        self.apply(self.values)
        errors = self._encoder.forecast(self._spread(chosen))
        for axis in (0, 1):
            errors = np.add.reduceat(errors, np.arange(0, errors.shape[axis], _SPAN), axis)
        return errors

    def aim(self, chosen: Array, wanted: Array) -> None:
        """Give the chosen tiles the lowest floors whose forecast is within `wanted`, by bisection."""
        self.values[chosen] = 0
        chosen = chosen & (self.forecast(chosen) > wanted)
        low, high = self.values.copy(), np.where(chosen, self._highest, self.values)
        while (undecided := high - low > 1).any():
            self.values = np.where(undecided, (low + high) // 2, high)
            fails = self.forecast(undecided) > wanted
            low, high = (
                np.where(undecided & fails, self.values, low),
                np.where(undecided & ~fails, self.values, high),
            )
        self.values = high
        self.apply(high)

    def _spread(self, tiles: Array) -> Array:
        rows, columns, _ = self._controls.shape
        return np.ascontiguousarray(tiles.repeat(_SPAN, 0)[:rows].repeat(_SPAN, 1)[:, :columns])
