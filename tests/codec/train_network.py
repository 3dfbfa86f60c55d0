"""Makes the networks' weights: python -m tests.codec.train_network OUT.bin PICTURE...

The weights in the package are part of format version 2 and never change. This is for a later version.
The examples are the binary decisions that the present coder makes at several qualities, with their inputs.
"""

import sys
from pathlib import Path

import numpy as np

from lowrank_cli.codec import range_coder
from lowrank_cli.codec.image.blocks import network
from lowrank_cli.codec.image.blocks.coder import new_models
from lowrank_cli.codec.image.blocks.network import ABOVE, GROUP_INPUTS, HEADS, HIDDEN, INPUTS
from lowrank_cli.codec.image.blocks.stream import code_stream
from lowrank_cli.codec.image.blocks.tiles import within_every_tile
from lowrank_cli.codec.image.blocks.uniform import UniformBlocks
from lowrank_cli.formats.picture.reader import read_picture
from lowrank_cli.runtime.watcher import Watcher

STEPS = (2.0, 7, 16, 36)  # in levels of 8 bits
MOST_A_FILE = 30_000  # examples for each network, so that small files count as much as large ones
BATCH, UPDATES = 1024, 60_000


def examples_of(picture, rng):
    uniform = (
        UniformBlocks(picture, 0.2 * step**2 * picture.pixels.size, 0).quantised(int(step * 2**22))
        for step in STEPS
    )
    default = within_every_tile(picture, 255**2 / 10**3.5, Watcher())
    for blocks in (*uniform, default, default):
        models = new_models(4 * picture.pixels.size)
        code_stream(range_coder.writer(picture.pixels.size), True, blocks, slice(0, None), models)
        examples = models.network.examples[: models.network.filled[0]]
        is_flag = examples[:, INPUTS] < ABOVE
        share = min(1, 4 * MOST_A_FILE / len(examples))
        kept = rng.random(len(examples)) < share * np.where(is_flag, 1, 0.25)
        yield examples[kept & is_flag], examples[kept & ~is_flag]


def trained(examples, count, updates, rng):
    """The hidden layer over the first `count` inputs, and the heads, by Adam on the code length."""
    mean, spread = examples[::7, :count].mean(axis=0), examples[::7, :count].std(axis=0)
    mean[0], spread[0] = 0, 1  # the constant input
    spread = np.maximum(spread, 0.3)
    weights = [rng.normal(0, 0.1, shape).astype(np.float32) for shape in ((count, HIDDEN), (HEADS, HIDDEN))]
    weights[0][0] = 0.5
    moments, losses = [np.zeros((2, *each.shape), np.float32) for each in weights], []
    for update in range(updates):
        batch = examples[rng.integers(len(examples), size=BATCH)]
        x, heads, answers = (batch[:, :count] - mean) / spread, batch[:, INPUTS].astype(int), batch[:, -1]
        hidden, chosen = np.maximum(x @ weights[0], 0), np.eye(HEADS, dtype=np.float32)[heads]
        errors = 1 / (1 + np.exp(-np.einsum("ij,ij->i", hidden, weights[1][heads]).clip(-30, 30))) - answers
        losses.append(-np.log2(1 + 1e-7 - np.abs(errors)).mean())
        blame = chosen * errors[:, None]
        gradients = x.T @ (blame @ weights[1] * (hidden > 0)), blame.T @ hidden
        for each, gradient, (first, second) in zip(weights, gradients, moments, strict=True):
            first += 0.1 * (gradient - first)
            second += 0.005 * (gradient**2 - second)
            each -= 0.008 * (1 - update / updates) * (first / (np.sqrt(second) + 1e-6) + 0.01 * each)
    print(f"{len(examples)} examples, {np.mean(losses[-updates // 20 :]):.4f} bits each")
    # Units of equal size, so that one rate suits all the weights of a head as it goes on learning.
    size = np.sqrt(np.mean(hidden**2, axis=0)) + 0.05
    layer = weights[0] / spread[:, None] / size
    layer[0] -= mean @ layer
    return layer, weights[1] * size


def main(output, *names):
    if Path(output).exists():
        sys.exit(f"{output} exists. Name a new file.")
    rng = np.random.default_rng(0)
    pairs = [pair for name in names for pair in examples_of(read_picture(Path(name), name), rng)]
    flags, levels = (np.vstack(each) for each in zip(*pairs, strict=True))
    flag_layer, flag_heads = trained(flags, GROUP_INPUTS, UPDATES // 2, rng)
    level_layer, level_heads = trained(levels, INPUTS, UPDATES, rng)
    weights = np.vstack([flag_layer, level_layer, flag_heads[:ABOVE], level_heads[ABOVE:]])
    assert np.abs(weights).max() * network.WEIGHT_ONE < 2**15
    with Path(output).open("xb") as file:  # released weights are part of the format
        file.write(np.rint(weights * network.WEIGHT_ONE).astype("<i2").tobytes())


if __name__ == "__main__":
    main(*sys.argv[1:])
