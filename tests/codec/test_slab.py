"""The promises of `encode`, checked in exact arithmetic."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lowrank_cli.codec.bounds import MaxError, Norm, Size
from lowrank_cli.codec.slab.decode import decode
from tests.codec.slabs import KINDS, encode

FLOATS = ["f2", "f4", "f8", ">f4", "c8", "c16"]
INTEGERS = ["?", "i1", "u1", "i2", ">u2", "i4", "u4", "i8", "u8", ">i8"]
shapes = st.lists(st.sampled_from([1, 2, 3, 5, 8, 17, 40, 300]), min_size=1, max_size=6).map(
    lambda lengths: tuple(n for i, n in enumerate(lengths) if np.prod(lengths[: i + 1]) <= 2000)
)


def smooth(shape, seed=0):
    values = np.random.default_rng(seed).normal(size=shape)
    for axis in range(len(shape)):
        values = values.cumsum(axis)
    return values / np.abs(values).max()


def low_rank(shape, rank, seed=0):
    rng, values = np.random.default_rng(seed), np.ones(rank)
    for n in shape:
        values = values[..., None, :] * rng.normal(size=(n, rank))
    return values.sum(axis=-1)


def pattern(kind, shape, seed):
    """Between −1 and 1."""
    noise = np.random.default_rng(seed).uniform(-1, 1, shape)
    values = {
        "smooth": smooth(shape, seed),
        "low rank": low_rank(shape, 2, seed),
        "noise": noise,
        "spikes": noise * (noise > 0.9),
        "constant": np.full(shape, 0.3),
    }[kind]
    return values / max(1, np.abs(values).max())


@st.composite
def arrays(draw):
    shape, seed = draw(shapes), draw(st.integers(0, 99))
    kind = draw(st.sampled_from(["smooth", "low rank", "noise", "spikes", "constant"]))
    dtype, values = np.dtype(draw(st.sampled_from(FLOATS + INTEGERS))), pattern(kind, shape, seed)
    if dtype.kind == "b":
        return values > 0
    if dtype.kind in "iu":
        least, most = int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
        span = draw(st.sampled_from([3, 100, most - least]))
        start = draw(st.sampled_from([least, (least + most - span) // 2, most - span]))
        numbers = [start + int(Fraction(value + 1) / 2 * span) for value in values.flat]
        return np.array(numbers, dtype).reshape(shape)
    if dtype.kind == "c":
        values = values + 1j * pattern(kind, shape, seed + 1)
    limits = np.finfo(dtype)
    scale = draw(st.sampled_from([1.0, float(limits.tiny), float(limits.max) / 2]))
    offset = draw(st.sampled_from([0, 0, 30, 1e6]))
    return ((values + offset) / (1 + offset) * scale).astype(dtype, order=draw(st.sampled_from("CF")))


def squared_errors(a, b):
    pairs = zip(a.tolist(), b.tolist(), strict=True)
    return [
        sum((Fraction(p) - Fraction(q)) ** 2 for p, q in [(x.real, y.real), (x.imag, y.imag)])
        for x, y in pairs
    ]


def relative(values, tol):
    return Norm(tol * float(np.linalg.norm(values)))


@pytest.mark.slow
@settings(max_examples=300)
@given(
    arrays(),
    st.sampled_from(["norm", "max", "size"]),
    st.sampled_from([2, 0.3, 0.01, 1e-5, 1e-12]),
    st.sampled_from([0, 0, 0.01, 0.5, 1]),
)
def test_the_bound_holds_for_what_the_bytes_decode_to(values, kind, tol, missing):
    gaps = np.random.default_rng(0).random(values.shape) < missing
    if values.dtype.kind in "fc":
        values[gaps] = np.nan
    peak = max(map(abs, values[~gaps].tolist()), default=0)
    limit = 40 + int(min(tol, 1) * values.nbytes) if kind == "size" else min(tol * peak, 1e308)
    before = values.copy()
    encoded = encode(values, KINDS[kind](limit), gaps)
    assert np.array_equal(values, before, equal_nan=True)
    if encoded is None:
        assert (kind != "size" and tol == 1e-12) or limit == 0
        return
    decoded = decode(encoded.data, values.shape, values.dtype)
    assert (decoded.shape, decoded.dtype) == (values.shape, values.dtype)
    assert decoded.tobytes() == encoded.decoded.tobytes()
    errors = squared_errors(values[~gaps], decoded[~gaps])
    if kind == "size":
        assert len(encoded.data) <= limit
    else:
        assert (sum(errors) if kind == "norm" else max(errors, default=0)) <= Fraction(limit) ** 2


@pytest.mark.parametrize("tol", [0.1, 1e-4, 1e-12])
@pytest.mark.parametrize("scale", [1e-300, 1, 1e300])
@pytest.mark.parametrize("make", [smooth, lambda shape: low_rank(shape, 3)])
def test_most_of_the_allowed_error_is_used(make, scale, tol):
    values = make((30, 40, 50))
    bound = relative(values, tol)
    encoded = encode(values * scale, Norm(bound.value * scale))
    assert 0.85 < np.linalg.norm(encoded.decoded / scale - values) / bound.value < 1.001


@pytest.mark.parametrize("size", [200, 3000, 40000])
def test_most_of_the_allowed_size_is_used(size):
    assert 0.96 * size < len(encode(smooth((30, 40, 50)), Size(size)).data) <= size


def test_a_bound_out_of_reach_gives_none():
    assert encode(smooth((50, 60)), Size(2)) is None
    assert encode(smooth((50, 60)), Norm(0)) is None
    assert encode(smooth((50, 60)), MaxError(1e-30)) is None


@pytest.mark.parametrize("shape", [(50000,), (200, 250)])
@pytest.mark.parametrize("tol", [0.25, 1e-3])
def test_noise_comes_near_the_rate_distortion_bound(shape, tol):
    values = np.random.default_rng(0).normal(size=shape)
    encoded = encode(values, relative(values, tol))
    assert 8 * len(encoded.data) / values.size < np.log2(1 / tol) + 0.16  # a scalar quantiser needs 0.25
    assert set(encoded.bases) == {"none"}


def test_positive_entries_pay_for_no_signs():
    values = np.random.default_rng(0).exponential(size=50000)
    entropy = np.log2(np.e / 0.02)
    assert 8 * len(encode(values, MaxError(0.01)).data) / values.size < entropy + 0.15


@pytest.mark.parametrize("shape", [(60, 2000), (2000, 300), (40, 30, 50), (900, 12, 10)])
def test_a_planted_rank_is_found(shape):
    values = low_rank(shape, 5)
    encoded = encode(values, relative(values, 1e-4))
    assert {
        rank for basis, rank in zip(encoded.bases, encoded.ranks, strict=True) if basis == "singular"
    } == {5}
    assert len(encoded.data) < 2.5 * 5 * sum(shape)


def test_tones_get_cosines_and_jumps_get_wavelets():
    time = np.arange(20000)
    tones, jumps = np.sin(0.7 * time) + np.sin(1.9 * time), np.sin(time / 500) + time // 777 % 3
    assert encode(tones, relative(tones, 0.1)).bases == ("cosine",)
    assert encode(jumps, relative(jumps, 1e-4)).bases == ("wavelet",)


@pytest.mark.parametrize("value", [0.0, 273.15, -1e-310, 1 + 2j, np.float32(0.1), np.uint64(2**64 - 1), True])
def test_a_constant_array_is_exact_in_a_few_bytes(value):
    values = np.full((40, 50), value)
    encoded = encode(values, Norm(0))
    assert np.array_equal(encoded.decoded, values) and len(encoded.data) < 24


def test_gaps_cost_less_than_the_entries_they_replace():
    values, gaps = smooth((100, 120)), np.zeros((100, 120), bool)
    gaps[20:70, 30:90] = True
    bound = relative(values, 1e-3)
    assert len(encode(np.where(gaps, np.inf, values), bound, gaps).data) < 0.9 * len(
        encode(values, bound).data
    )


def test_an_unmarked_nan_is_refused():
    with pytest.raises(ValueError, match="gaps"):
        encode(np.array([1, np.nan]), MaxError(0.1))


def test_large_integers_keep_their_last_digits():
    values = 2**62 + (1000 * smooth((5000,))).astype(np.int64)
    encoded = encode(values, MaxError(2))
    assert np.abs(encoded.decoded - values).max() == 2 and len(encoded.data) < values.size / 2


@pytest.mark.slow
def test_threads_write_the_same_bytes():
    slabs = [smooth((20, 30, 40), seed) + low_rank((20, 30, 40), 2, seed) for seed in range(6)]

    def data(values):
        return encode(values, relative(values, 0.01)).data

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(data, slabs)) == [data(values) for values in slabs]


@pytest.mark.slow
def test_describing_does_not_load_numba():
    data = encode(np.zeros(3), MaxError(1)).data
    script = f"""
import sys
from lowrank_cli.codec.slab.decode import describe
assert describe({data}, (3,), "f8") == (("none",), (3,)) and "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_a_flat_spectrum_is_followed_to_its_end():
    values = low_rank((500, 600), 120)
    assert encode(values, relative(values, 1e-3)).ranks == (120, 600)


def test_the_rank_follows_the_spectrum_down_to_the_smallest_tolerance():
    hilbert = 1 / (1 + np.add.outer(np.arange(300), np.arange(400)))
    spectrum = np.linalg.svd(hilbert, compute_uv=False)
    needed = np.count_nonzero(spectrum > 1e-12 * np.linalg.norm(hilbert))
    assert needed <= encode(hilbert, relative(hilbert, 1e-12)).ranks[0] <= needed + 3
