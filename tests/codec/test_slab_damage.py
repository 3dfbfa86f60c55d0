"""The decoder on bytes that no encoder wrote. Run as a script, it does the same under other settings."""

import os
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.slab.decode import decode
from lowrank_cli.codec.slab.header import FREE_BASES, LARGEST_CODE, CoreAxis, SlabHeader, real_shape
from tests.codec.slabs import KINDS, encode


def originals():
    rng = np.random.default_rng(0)
    field = rng.normal(size=(12, 20, 33)).cumsum(0).cumsum(1).cumsum(2)
    planted = rng.normal(size=(40, 3)) @ rng.normal(size=(3, 300)).cumsum(1)
    cases = [(field, "norm", 50), (field.astype("i2"), "max", 3), (planted * (1 + 2j), "norm", 1e-8)]
    return [
        (encode(values, KINDS[kind](limit)).data, values.shape, values.dtype) for values, kind, limit in cases
    ]


def mutations(rng, count):
    for data, shape, dtype in originals():
        for _ in range(count):
            changed = np.frombuffer(data, np.uint8).copy()
            changed[rng.integers(rng.choice([16, len(data)]), size=rng.integers(1, 4))] = rng.integers(256)
            yield (
                changed[: rng.choice([len(data), len(data), rng.integers(len(data))])].tobytes(),
                shape,
                dtype,
            )


def forgeries(rng, count):
    """Any valid header, before a stream of noise."""
    for _ in range(count):
        shape = tuple(rng.choice([1, 2, 5, 16, 17, 35, 260], rng.integers(1, 7)).tolist())
        shape = tuple(n for i, n in enumerate(shape) if np.prod(shape[: i + 1]) < 20000)
        dtype = np.dtype(rng.choice(["f2", "f8", "c8", "u1", "i8", "?"]))
        axes, lengths = [], real_shape(shape, dtype)
        for n in lengths:
            basis = rng.choice([*FREE_BASES, "singular"])
            most = min(n, np.prod(lengths) // n) if basis == "singular" else n
            axes.append(CoreAxis(n, basis, int(rng.integers(most)) + 1, rng.choice(FREE_BASES)))
        exponent = int(rng.integers(-1200, 1200) if dtype.kind in "fc" else rng.integers(65))
        step, correction = (int(rng.integers(LARGEST_CODE)) * int(rng.random() < 0.8) for _ in range(2))
        header = SlabHeader(tuple(axes), exponent, (0, 0) if dtype.kind == "c" else (0,), step, correction)
        stream = rng.choice(
            np.uint8([0, 255, *rng.integers(256, size=rng.choice([1, 99]))]), 4 * rng.integers(3000)
        )
        yield header.pack() + stream.tobytes(), shape, dtype


@pytest.mark.slow
def test_any_bytes_are_refused_or_give_a_finite_array():
    rng, decoded = np.random.default_rng(0), 0
    for data, shape, dtype in [*mutations(rng, 150), *forgeries(rng, 400)]:
        with suppress(Damaged):
            values = decode(data, shape, dtype)
            assert (values.shape, values.dtype) == (shape, dtype) and np.isfinite(values).all()
            decoded += 1
    assert decoded > 200  # or the kernels would hardly have been tried


@pytest.mark.slow
def test_no_kernel_reaches_outside_an_array():
    root = Path(__file__).parents[2]
    cache = root / ".pytest_cache" / "boundscheck"  # Numba would mistake the usual cache for this one
    settings = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(root)}
    subprocess.run([sys.executable, __file__], env=os.environ | settings, check=True, timeout=600)


PLAIN = SlabHeader((CoreAxis(4, "none", 4), CoreAxis(900, "none", 900)), 0, (0,))


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\x80" * 20,
        PLAIN.pack() + b"abc",
        replace(PLAIN, exponent=5000).pack(),
        replace(PLAIN, offsets=(256,)).pack(),
        replace(PLAIN, step=LARGEST_CODE + 1).pack(),
        replace(PLAIN, axes=(CoreAxis(4, "cosine", 5), PLAIN.axes[1])).pack(),
        replace(PLAIN, axes=(PLAIN.axes[0], CoreAxis(900, "singular", 5))).pack(),
    ],
)
def test_a_header_that_promises_too_much_is_refused(data):
    with pytest.raises(Damaged):
        decode(data, (4, 900), np.dtype("u1"))


if __name__ == "__main__":
    test_any_bytes_are_refused_or_give_a_finite_array()
