"""From a picture and a target to the bytes of a .lrk file, judged by what those bytes decode to."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from lowrank_cli.codec.image import lrk
from lowrank_cli.codec.image.blocks.tiles import within_every_tile
from lowrank_cli.codec.image.blocks.uniform import UniformBlocks
from lowrank_cli.codec.image.probe import whole_might_beat
from lowrank_cli.codec.image.quality import energy, tile_samples, tile_squares
from lowrank_cli.codec.image.target import Distortion, Target
from lowrank_cli.codec.search import search
from lowrank_cli.engine.options import Options
from lowrank_cli.formats.picture.samples import Picture, stacked_shape
from lowrank_cli.runtime.threads import serial_blas
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher

if TYPE_CHECKING:
    from lowrank_cli.codec.image.planes.whole import UnquantisedWhole

Unquantised: TypeAlias = "UniformBlocks | UnquantisedWhole"
_LARGE = 1 << 21  # pixels, from which one more trial takes longer than it is worth
_UNEVEN = 4
_EXACT = 0.5  # a squared error that only identical pixels stay under


@dataclass(frozen=True)
class Compressed:
    data: bytes
    layout: str
    rank: int
    picture: Picture  # as decoded from `data`
    error: Distortion

    def meets(self, target: Target) -> bool:
        return len(self.data) <= target.value if target.kind == "size" else self.error.meets(target)


def compress(
    picture: Picture,
    target: Target,
    layout: str = "auto",
    options: Options | None = None,
    watcher: Watcher | None = None,
) -> Compressed:
    """The best file found, which may miss the target. `options` steer the engine in the whole layout."""
    encoder = _Layouts(picture, target, options or Options(), watcher or Watcher())
    if target.kind == "rank":
        return encoder.at_rank()
    first = encoder.in_whole() if layout == "whole" else encoder.in_patches()
    if layout != "auto":
        return first
    with serial_blas():
        if not whole_might_beat(picture, first.error.relative, len(first.data)):
            return first
    encoder.watcher.explain(
        f"patches take {len(first.data)} bytes; the picture is near low rank, so whole may win"
    )
    second = encoder.in_whole()
    worse = second.error.squares > max(first.error.squares, 0.1 * encoder.allowed)
    if target.kind == "tiles" and first.meets(target) and worse:
        return first  # the whole layout has no perceptual model, so it must not win by looking worse
    return min(first, second, key=encoder.sort_key)


class _Layouts:
    def __init__(self, picture: Picture, target: Target, options: Options, watcher: Watcher) -> None:
        self.picture, self.target, self.options, self.watcher = picture, target, options, watcher
        self._preamble = lrk.preamble(picture, target)
        self._no_error = Distortion(0, energy(picture), picture.pixels.size, picture.peak)
        self.allowed = max(self._no_error.allowed(target), _EXACT)
        self._room = target.value - len(self._preamble) if target.kind == "size" else -math.inf
        self._slack = 0.02 if picture.pixels[..., 0].size > _LARGE else 0.006

    def in_patches(self) -> Compressed:
        with serial_blas():
            # A bilevel picture has no shades for a perceptual model to weigh.
            if self.target.kind != "tiles" or self.picture.depth == 1:
                return self._fitted(UniformBlocks(self.picture, self.allowed, self._room))
            limit = self.allowed / self._no_error.samples
            return self._read_back(
                lrk.encode(self._preamble, within_every_tile(self.picture, limit, self.watcher))
            )

    def in_whole(self) -> Compressed:
        from lowrank_cli.codec.image.planes import whole

        pixels = self.picture.pixels
        if self.target.kind == "size":
            options = whole.options_for_size(self.options, self._room, stacked_shape(pixels.shape))
        else:
            # Truncation gathers its error in a few tiles, so a limit on each leaves it far less.
            squares = self.allowed / (_UNEVEN if self.target.kind == "tiles" else 1)
            options = whole.options_for_error(self.options, squares, self._no_error.energy, pixels.size)
        return self._fitted(whole.UnquantisedWhole(self.picture, options, self.watcher))

    def at_rank(self) -> Compressed:
        from lowrank_cli.codec.image.planes import whole

        options = replace(self.options, tol=None, rank=int(self.target.value))
        unquantised = whole.UnquantisedWhole(self.picture, options, self.watcher)
        return self._read_back(lrk.encode(self._preamble, unquantised.quantised(unquantised.fine_step)))

    def sort_key(self, result: Compressed) -> tuple[bool, float, float]:
        """A miss is worst, and a near one least bad. Among the rest, what the target leaves free decides."""
        met, size, squares = result.meets(self.target), len(result.data), result.error.squares
        by_size = not met if self.target.kind == "size" else met
        return (not met, size, squares) if by_size else (not met, squares, size)

    def _fitted(self, unquantised: Unquantised) -> Compressed:
        if self.target.kind != "size":
            return self._within_error(unquantised, self.allowed)
        sized = self._within_size(unquantised)
        if sized.error.squares:
            return sized
        exact = self._within_error(unquantised, _EXACT)  # more bytes than this takes would buy nothing
        return min(sized, exact, key=self.sort_key)

    def _within_error(self, unquantised: Unquantised, allowed: float) -> Compressed:
        def attempt(step: int) -> tuple[float, int]:
            error = self._error(unquantised.errors(step))
            self.watcher.explain(f"step {step}: {error.psnr:.2f} dB")
            return error.judged(self.target) / allowed, step

        step = search(attempt, unquantised.guess, self._slack)
        return self._read_back(lrk.encode(self._preamble, unquantised.quantised(step)))

    def _within_size(self, unquantised: Unquantised) -> Compressed:
        def attempt(step: int) -> tuple[float, bytes]:
            data = lrk.encode(self._preamble, unquantised.quantised(step))
            self.watcher.explain(f"step {step}: {len(data)} bytes")
            return len(data) / self.target.value, data

        falling = unquantised.guess._replace(slope=-unquantised.guess.slope)
        return self._read_back(search(attempt, falling, self._slack))

    def _error(self, tiles: Array) -> Distortion:
        worst = float(np.max(tiles / tile_samples(self.picture.pixels.shape)))
        return replace(self._no_error, squares=float(tiles.sum()), worst=worst)

    def _read_back(self, data: bytes) -> Compressed:
        contents = lrk.decode(data, "The compressed picture")
        decoded = contents.picture()
        error = self._error(tile_squares(self.picture.pixels, decoded.pixels))
        return Compressed(data, contents.factors.layout, contents.factors.rank, decoded, error)
