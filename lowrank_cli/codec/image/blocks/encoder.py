"""A picture's coefficients before quantisation, and the pixels that each setting of the steps leads to."""

from dataclasses import replace

import numpy as np

from lowrank_cli.codec.image.blocks import deringing, partition, quantiser
from lowrank_cli.codec.image.blocks.chroma_from_luma import choose_cfl
from lowrank_cli.codec.image.blocks.perception import Regions
from lowrank_cli.codec.image.blocks.pyramid import Blocks
from lowrank_cli.codec.image.blocks.synthesis import synthesise
from lowrank_cli.codec.image.blocks.tier import (
    CELL,
    CFL,
    COLOUR_ONE,
    FLOOR,
    KINDS,
    MASKING,
    SIDE,
    TOP_BITS,
    bands,
    empty_tier,
    grid,
    shapes,
    with_margins,
)
from lowrank_cli.codec.image.blocks.transform import analyse
from lowrank_cli.codec.image.blocks.weights import Weighting
from lowrank_cli.codec.image.quality import tile_squares
from lowrank_cli.codec.image.target import TILE
from lowrank_cli.formats.picture.samples import Picture
from lowrank_cli.runtime.threads import on_each
from lowrank_cli.runtime.types import Array

_MOSTLY_SMOOTH = 0.7  # the share of the largest blocks from which long laps pay
_WINDOWS, _WINDOW_ROWS, _OBSERVATIONS = 6, 3, 6000  # what the deringing filter is fitted to


class Encoder:
    """The blocks are chosen once, for the first steps. `blocks` then changes with each trial."""

    def __init__(
        self,
        picture: Picture,
        colours: Array,
        weighting: Weighting,
        regions: Regions | None = None,
        floor: int = 0,
    ) -> None:
        self._original, (height, width, planes) = picture.pixels, picture.pixels.shape
        # The inverse of the colours as rounded, so that their rounding adds no error.
        self._to_planes = np.linalg.inv(colours / COLOUR_ONE).astype(np.float32)
        self._middle = np.float32(1 << (picture.depth - 1))
        tiers = [empty_tier(shape, planes) for shape in shapes((height, width))]
        masking, self._grey = regions or Regions(np.zeros(1), np.zeros(grid((height, width)), bool))
        for index, tier in enumerate(tiers):
            tier.controls[..., MASKING] = np.rint(np.mean(masking)) if index else masking
            tier.controls[..., FLOOR] = floor
        taps, top = np.zeros((planes, deringing.TAPS), np.int8), np.zeros(planes, np.int64)
        self.blocks = Blocks((height, width), picture.depth, colours, weighting, False, taps, top, tiers)
        self._coefficients: list[Array] = []
        samples = self._original
        for index in range(len(tiers)):
            samples = self._analyse(index, samples)
        top[:] = np.rint(np.ldexp(samples.ravel(), TOP_BITS - picture.depth))
        self._bands = bands(*grid((height, width)))
        self._pixels, self._fitted_at = np.empty(picture.pixels.shape, picture.pixels.dtype), 0
        self._squares = np.zeros(grid((height, width), TILE))

    def _analyse(self, index: int, samples: Array) -> Array:
        """Choose a tier's blocks and CfL gains, and keep its coefficients. Returns its superblocks' means."""
        tier, weights = self.blocks.tiers[index], self.blocks.weights(index)
        rows, columns, count, _ = tier.levels.shape
        coefficients = np.empty(tier.levels.shape, np.float32)
        means = np.empty((rows, columns, count), np.float32)

        def choose(band: slice) -> None:
            margin = partition.MARGIN
            lines = SIDE * band.start - margin, SIDE * band.stop + margin
            partition.choose(
                self._padded(index, samples, lines, margin, 1)[0], tier.kinds[band], weights.rows(band)
            )

        def transform(band: slice) -> None:
            around = with_margins(band, rows)
            planes = self._padded(index, samples, (SIDE * around.start, SIDE * around.stop), 0, count)
            inner = slice(band.start - around.start, band.stop - around.start)
            flat = planes.reshape(count, -1)
            analyse(flat, tier.kinds[around], inner, self.blocks.long_laps, coefficients[band], means[band])
            choose_cfl(coefficients[band], tier.rows(band), weights.rows(band))

        on_each(choose, bands(rows, columns))
        if not index:
            self.blocks.long_laps = bool(np.mean(tier.kinds == KINDS - 1) > _MOSTLY_SMOOTH)
        on_each(transform, bands(rows, columns))
        if not index:
            tier.controls[self._grey, CFL:] = 0
        self._coefficients.append(coefficients)
        return means

    def _padded(self, index: int, samples: Array, lines: tuple[int, int], margin: int, count: int) -> Array:
        """Some lines of a tier's first `count` planes. Beyond its edges, the last samples are repeated."""
        height, width, _ = samples.shape
        planes = np.empty((count, lines[1] - lines[0], -(-width // SIDE) * SIDE + 2 * margin), np.float32)
        first, last, colours = max(lines[0], 0), min(lines[1], height), self._to_planes.T[:count].copy()
        inner = planes[:, first - lines[0] : last - lines[0], margin : margin + width]
        if index:
            inner[:] = np.moveaxis(samples[first:last, :, :count], 2, 0)
        for y in range(0, 0 if index else last - first, CELL):  # in pieces that stay in the cache
            centred = np.subtract(samples[first + y : last][:CELL], self._middle, dtype=np.float32)
            np.matmul(colours, centred.swapaxes(1, 2), out=inner[:, y : y + CELL].swapaxes(0, 1))
        for lined, start, stop in (
            (planes, first - lines[0], last - lines[0]),
            (planes.swapaxes(1, 2), margin, margin + width),
        ):
            lined[:, :start], lined[:, stop:] = lined[:, start, None], lined[:, stop - 1, None]
        return planes

    def forecast(self, chosen: Array) -> Array:
        """The squared error that the `chosen` superblocks would have with their present controls."""
        tier, weights = self.blocks.tiers[0], self.blocks.weights(0)

        def errors(band: slice) -> Array:
            return quantiser.forecast(
                self._coefficients[0][band], tier.kinds[band], weights.rows(band), chosen[band]
            )

        return np.vstack(on_each(errors, self._bands))

    def quantise(self, step: int, chosen: Array | None = None) -> None:
        """Quantise all with this step, or again only the `chosen` superblocks, whose controls changed."""
        blocks = self.blocks
        blocks.weighting = replace(blocks.weighting, step=step)
        for index in range(len(blocks.tiers) if chosen is None else 1):
            self._quantise_tier(
                index, np.ones(blocks.tiers[index].kinds.shape[:2], bool) if chosen is None else chosen
            )
        if chosen is None:
            self._means = blocks.means()
        if not 0.7 < self._fitted_at / step < 1.4:
            blocks.taps, self._fitted_at = self._fitted_taps(), step

    def _quantise_tier(self, index: int, chosen: Array) -> None:
        tier = self.blocks.tiers[index]
        weights = self.blocks.weights(index)
        coefficients = self._coefficients[index]

        def quantise(band: slice) -> None:
            quantiser.quantise(coefficients[band], tier.rows(band), weights.rows(band), chosen[band])

        on_each(quantise, bands(*chosen.shape))

    def measure(self, chosen: Array | None = None) -> Array:
        """Each tile's squared error. Only the `chosen` superblocks have changed since the last time."""
        weights, rows = self.blocks.weights(0), len(self._means)

        def measure(band: slice) -> None:
            self.blocks.band_pixels(band, weights, self._means, self._pixels)
            lines = slice(SIDE * band.start, SIDE * band.stop)
            squares = tile_squares(self._original[lines], self._pixels[lines])
            self._squares[lines.start // TILE :][: len(squares)] = squares

        changed = [band for band in self._bands if chosen is None or chosen[with_margins(band, rows)].any()]
        on_each(measure, changed)
        return self._squares.copy()

    def _fitted_taps(self) -> Array:
        blocks, weights, rows = self.blocks, self.blocks.weights(0), len(self._means)
        if min(blocks.shape) <= 2 * CELL:
            return blocks.taps

        def observe(start: int) -> list[Array]:
            window = slice(start, start + _WINDOW_ROWS)
            original = self._original[SIDE * start :][: SIDE * _WINDOW_ROWS]
            planes = synthesise(
                blocks.tiers[0].rows(window), weights.rows(window), self._means[window], blocks.long_laps
            )
            # Spread evenly, and clear of the window's edges, which lack their neighbours.
            tall, wide = (length - 2 * CELL for length in original.shape[:2])
            scattered = np.unique(np.arange(_OBSERVATIONS) * 2654435761 % (tall * wide))  # Knuth's hash
            y, x = np.add(np.divmod(scattered, wide), CELL)
            steps = weights.rows(window).typical_steps()[y // SIDE, x // SIDE]
            wanted = (original[y, x] - self._middle) @ self._to_planes
            return [
                deringing.observations(plane, y, x, steps[:, i], wanted[:, i])
                for i, plane in enumerate(planes)
            ]

        count = min(_WINDOWS, -(-rows // _WINDOW_ROWS))
        starts = np.linspace(0, max(0, rows - _WINDOW_ROWS), count).astype(int)
        observed = [np.vstack(each) for each in zip(*on_each(observe, starts.tolist()), strict=True)]
        return np.array(
            [deringing.fitted_taps(each, self._original[..., 0].size / len(each)) for each in observed]
        )
