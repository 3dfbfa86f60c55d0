"""How near one picture is to another."""

import numpy as np

from lowrank_cli.codec.image.target import TILE, Distortion
from lowrank_cli.formats.picture.samples import Picture
from lowrank_cli.runtime.chunks import in_pieces
from lowrank_cli.runtime.types import Array

_SSIM_WINDOW = 7
_GRID_SIDE = 400


def measure(original: Picture, copy: Picture) -> Distortion:
    """The copy may have another depth, or hold a grey picture as RGB."""
    samples = max(original.pixels.size, copy.pixels.size)
    tiles = tile_squares(original.pixels, copy.pixels, original.peak / copy.peak)
    repeats = samples // original.pixels.size
    worst = float(np.max(tiles / tile_samples(original.pixels.shape))) / repeats
    return Distortion(float(tiles.sum()), energy(original) * repeats, samples, original.peak, worst)


def energy(picture: Picture) -> float:
    return float(tile_squares(picture.pixels, np.zeros((len(picture.pixels), 1, 1), np.uint8)).sum())


def contrast(picture: Picture) -> float:
    """The root mean square distance of the samples from their channel's mean, judged on a grid of pixels."""
    height, width, _ = picture.pixels.shape
    grid = picture.pixels[:: 1 + height // _GRID_SIDE, :: 1 + width // _GRID_SIDE]
    return float(np.sqrt(grid.var(axis=(0, 1)).mean()))


def tile_squares(original: Array, copy: Array, scale: float = 1) -> Array:
    """The sum of the squared differences in each tile."""
    # float32 is exact for the squares of a column of bytes.
    dtype = np.float32 if original.itemsize == copy.itemsize == 1 and scale == 1 else np.float64

    def sums(piece: slice) -> Array:
        rows = slice(TILE * piece.start, TILE * piece.stop)
        scaled = copy[rows] if scale == 1 else copy[rows] * float(scale)
        difference = np.subtract(original[rows], scaled, dtype=dtype)
        lines = difference.reshape(len(difference), -1)
        columns = [
            np.einsum("ij,ij->j", part, part) for part in np.split(lines, range(TILE, len(lines), TILE))
        ]
        return np.add.reduceat(columns, np.arange(0, lines.shape[1], TILE * difference.shape[2]), 1, float)

    return np.vstack(in_pieces(sums, -(-len(original) // TILE), TILE * original[0].size))


def tile_samples(shape: tuple[int, ...]) -> Array:
    """How many samples each tile has. Those at the right and at the bottom may have fewer."""
    tall, wide = (np.minimum(length - np.arange(0, length, TILE), TILE) for length in shape[:2])
    return np.outer(tall, wide * shape[2])


def singular_value_errors(picture: Picture) -> Array:
    """The least relative error of the stacked planes at each rank from 0 up."""
    from lowrank_cli.engine.indicator import squared_errors
    from lowrank_cli.engine.kernels import eigenvalues
    from lowrank_cli.engine.operators.dense import Dense

    A = picture.stacked().astype(float)
    # The Gram matrix of integers is all but exact, and pictures need no more than its eight digits.
    tails = squared_errors(0.0, eigenvalues(Dense(A).gram()))
    errors: Array = np.sqrt(tails / (tails[0] or 1))
    return errors


def ssim(original: Picture, copy: Picture) -> float:
    """Structural similarity (Wang et al., 2004): the mean over the channels and every 7 × 7 window."""
    height, width, _ = original.pixels.shape
    window = min(_SSIM_WINDOW, height), min(_SSIM_WINDOW, width)
    rows, columns = height - window[0] + 1, width - window[1] + 1

    def similarity(piece: slice) -> float:
        x, y = (
            each.pixels[piece.start : piece.stop + window[0] - 1] / each.peak for each in (original, copy)
        )
        return float(_similarity(x, y, window).mean(axis=2).sum())

    return float(sum(in_pieces(similarity, rows, original.pixels[0].size, least=16)) / (rows * columns))


def _similarity(x: Array, y: Array, window: tuple[int, int]) -> Array:
    mean_x, mean_y = _window_means(x, window), _window_means(y, window)
    cross, squares = 2 * mean_x * mean_y, mean_x**2 + mean_y**2
    unbiased = window[0] * window[1] / max(1, window[0] * window[1] - 1)
    covariance = unbiased * (_window_means(2 * x * y, window) - cross)
    variance = unbiased * (_window_means(x * x + y * y, window) - squares)
    c1, c2 = 0.01**2, 0.03**2
    return np.asarray((cross + c1) * (covariance + c2) / ((squares + c1) * (variance + c2)))


def _window_means(values: Array, window: tuple[int, int]) -> Array:
    for side in window:
        sums = values[side - 1 :].copy()
        for offset in range(side - 1):
            sums += values[offset : offset + len(sums)]
        values = sums.swapaxes(0, 1)
    return values / (window[0] * window[1])
