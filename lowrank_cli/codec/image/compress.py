"""From a picture and a target to the bytes of a .lrk file, judged by what those bytes decode to."""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

from lowrank_cli.codec.image import lrk, whole
from lowrank_cli.codec.image.patches import UnquantisedPatches
from lowrank_cli.codec.image.quality import energy, squared_distance
from lowrank_cli.codec.image.target import Distortion, Target
from lowrank_cli.codec.search import search
from lowrank_cli.engine.options import Options
from lowrank_cli.engine.threads import serial_blas
from lowrank_cli.engine.watcher import Watcher
from lowrank_cli.formats.picture.samples import Picture, stacked_shape

Unquantised: TypeAlias = UnquantisedPatches | whole.UnquantisedWhole
_LARGE = 1 << 21  # pixels, from which one more trial takes longer than it is worth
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
    encoder = _Encoder(picture, target, options or Options(), watcher or Watcher())
    if target.kind == "rank":
        return encoder.at_rank()
    first = encoder.in_whole() if layout == "whole" else encoder.in_patches()
    if layout != "auto" or not whole.might_beat(picture, first.error.relative, len(first.data)):
        return first
    encoder.watcher.explain(
        f"patches take {len(first.data)} bytes; the picture is near low rank, so whole may win"
    )
    return min(first, encoder.in_whole(), key=encoder.sort_key)


class _Encoder:
    def __init__(self, picture: Picture, target: Target, options: Options, watcher: Watcher) -> None:
        self.picture, self.target, self.options, self.watcher = picture, target, options, watcher
        self._preamble = lrk.preamble(picture, target)
        self._no_error = Distortion(0, energy(picture), picture.pixels.size, picture.peak)
        self._squares = max(self._no_error.allowed(target), _EXACT)
        self._room = target.value - len(self._preamble) if target.kind == "size" else -math.inf
        self._slack = 0.04 if picture.pixels[..., 0].size > _LARGE else 0.006

    def in_patches(self) -> Compressed:
        with serial_blas():
            return self._fitted(UnquantisedPatches(self.picture, self._squares, self._room))

    def in_whole(self) -> Compressed:
        pixels = self.picture.pixels
        if self.target.kind == "size":
            options = whole.options_for_size(self.options, self._room, stacked_shape(pixels.shape))
        else:
            options = whole.options_for_error(self.options, self._squares, self._no_error.energy, pixels.size)
        return self._fitted(whole.UnquantisedWhole(self.picture, options, self.watcher))

    def at_rank(self) -> Compressed:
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
            return self._within_error(unquantised, self._squares)
        sized = self._within_size(unquantised)
        if sized.error.squares:
            return sized
        return min(
            sized, self._within_error(unquantised, _EXACT), key=self.sort_key
        )  # more bytes would buy nothing

    def _within_error(self, unquantised: Unquantised, allowed: float) -> Compressed:
        def attempt(step: int) -> tuple[float, lrk.Factors]:
            factors, pixels = unquantised.quantised(step), self.picture.pixels
            squares = squared_distance(pixels, factors.pixels(pixels.shape, self.picture.depth))
            self.watcher.explain(f"step {step}: {replace(self._no_error, squares=squares).psnr:.2f} dB")
            return squares / allowed, factors

        return self._read_back(lrk.encode(self._preamble, search(attempt, unquantised.guess, self._slack)))

    def _within_size(self, unquantised: Unquantised) -> Compressed:
        def attempt(step: int) -> tuple[float, bytes]:
            data = lrk.encode(self._preamble, unquantised.quantised(step))
            self.watcher.explain(f"step {step}: {len(data)} bytes")
            return len(data) / self.target.value, data

        falling = unquantised.guess._replace(slope=-unquantised.guess.slope)
        return self._read_back(search(attempt, falling, self._slack))

    def _read_back(self, data: bytes) -> Compressed:
        contents = lrk.decode(data, "The compressed picture")
        decoded = contents.picture()
        error = replace(self._no_error, squares=squared_distance(self.picture.pixels, decoded.pixels))
        return Compressed(data, contents.factors.layout, contents.factors.rank, decoded, error)
