"""The predictive coder keeps its bound, says what it decodes to, and survives any bytes."""

import numpy as np
import pytest

from lowrank_cli.codec.bounds import MaxError, Norm, Size
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.predictive import factors, integers, parts
from lowrank_cli.codec.predictive.decode import decode
from lowrank_cli.codec.predictive.encode import candidates, estimate
from lowrank_cli.codec.problem import FAST, THOROUGH, Ends, Problem
from lowrank_cli.runtime.threads import limit_threads

pytestmark = pytest.mark.slow

DTYPES = ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", "c8", "c16"]
SHAPES = [(1,), (7,), (3000,), (1, 1), (900, 3), (2, 700), (40, 50), (9, 1, 13, 17), (3, 2, 4, 3, 5, 6)]
efforts = pytest.mark.parametrize("effort", [FAST, THOROUGH], ids=["fast", "thorough"])


def field(shape, dtype="f8", noise=0.01, seed=0):
    """Waves between about −1 and 1, or scaled to the integers."""
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    axes = np.meshgrid(*map(np.arange, shape), indexing="ij")
    waves = [np.sin(sum(rng.uniform(0.02, 0.2) * axis for axis in axes) ** 1.1) for _ in range(3)]
    values = sum(waves) / 3 + noise * rng.normal(size=shape)
    if dtype.kind in "iu":
        return (50 * values + 60).astype(dtype)
    return values > 0 if dtype.kind == "b" else (values * (1 + 2j if dtype.kind == "c" else 1)).astype(dtype)


def any_bits(shape, dtype, seed=0):
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    data = rng.integers(2 if dtype.kind == "b" else 256, size=np.prod(shape) * dtype.itemsize, dtype="u1")
    return data.view(dtype).reshape(shape)


def coded(values, bound, effort=THOROUGH, **rest):
    """The first candidate, once it has decoded to the bits that came with it."""
    data, promised = next(candidates(Problem(values, bound, effort=effort, **rest)))
    decoded = decode(data, values.shape, values.dtype, rest.get("free"))
    assert (decoded.shape, decoded.dtype) == (promised.shape, promised.dtype) == (values.shape, values.dtype)
    assert decoded.tobytes() == promised.tobytes()
    return data, decoded


def errors(values, decoded):
    wide = {"c": complex, "f": float}.get(values.dtype.kind, object)
    return np.abs(values.astype(wide) - decoded.astype(wide)).astype(float)


@efforts
@pytest.mark.parametrize("dtype", DTYPES)
def test_no_error_keeps_every_bit(dtype, effort):
    for shape in SHAPES:
        for values in (field(shape, dtype), any_bits(shape, dtype)):
            data, decoded = coded(values, MaxError(0), effort)
            assert decoded.tobytes() == values.tobytes()
            assert len(data) <= values.nbytes + 1


@efforts
@pytest.mark.parametrize(
    "make", [np.positive, np.round, lambda x: np.round(x, 2), lambda x: np.round(x) * 0.37]
)
@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_odd_floats_among_ordinary_ones_keep_their_bits(dtype, make, effort):
    values, info = make(30 * field((50, 60))).astype(dtype), np.finfo(dtype)
    values[3, :7] = np.nan, -0.0, np.inf, -np.inf, info.max, info.smallest_subnormal, -info.tiny
    values.view(f"u{values.itemsize}")[4, 0] = 2**info.bits - 3  # a NaN with a payload
    assert coded(values, MaxError(0), effort)[1].tobytes() == values.tobytes()


@efforts
@pytest.mark.parametrize("dtype", DTYPES)
def test_bounds_hold_for_every_type_and_shape(dtype, effort):
    for shape in SHAPES:
        values = field(shape, dtype)
        limit = 2.5 if values.dtype.kind in "iu" else 0.004
        assert errors(values, coded(values, MaxError(limit), effort)[1]).max() <= limit
        norm = limit * values.size**0.5
        assert np.linalg.norm(errors(values, coded(values, Norm(norm), effort)[1])) <= norm


@efforts
@pytest.mark.parametrize(
    ("dtype", "scale"), [("f8", 1.7e308), ("f8", 1e-320), ("f4", 3e38), ("f4", 1e-42), ("f2", 6e4)]
)
@pytest.mark.parametrize("share", [0.9, 1e-2, 1e-7, 1e-17])
def test_bounds_hold_at_any_scale(dtype, scale, share, effort):
    values, limit = (field((40, 50), noise=0) * scale).astype(dtype), share * scale
    assert errors(values, coded(values, MaxError(limit), effort)[1]).max() <= limit
    assert np.linalg.norm(errors(values, coded(values, Norm(limit), effort)[1]) / scale) <= limit / scale
    assert len(coded(values, Size(600), effort)[0]) <= 600


@efforts
@pytest.mark.parametrize("dtype", ["i1", "u2", "i8", "u8"])
def test_integers_at_the_ends_of_their_type_do_not_wrap(dtype, effort):
    values, info = any_bits((30, 40), dtype), np.iinfo(dtype)
    values[0, :2] = info.min, info.max
    for limit in (1, 20, info.max / 3, 1e30):
        assert errors(values, coded(values, MaxError(limit), effort)[1]).max() <= limit
        assert np.linalg.norm(errors(values, coded(values, Norm(30 * limit), effort)[1])) <= 30 * limit


@efforts
def test_a_norm_and_a_size_are_nearly_used_up(effort):
    values = field((300, 400))
    assert 0.97 < np.linalg.norm(coded(values, Norm(1), effort)[1] - values) <= 1
    for size in (3000, 40000):
        assert 0.9 * size < len(coded(values, Size(size), effort)[0]) <= size


def test_a_size_that_holds_everything_loses_nothing():
    values = field((40, 50), "i2")
    assert np.array_equal(coded(values, Size(values.nbytes))[1], values)


def test_a_norm_by_column_holds_in_each():
    values = field((500, 6)) * [1, 1, 1e-6, 1e-6, 0, 0]
    _, decoded = coded(values, Norm(0.01 * values.size**0.5), by_column=True)
    assert 0.009 < np.sqrt(np.mean((decoded - values) ** 2, axis=0)).max() <= 0.01


@efforts
@pytest.mark.parametrize("bound", [MaxError(0), MaxError(1e-3), Norm(0.05)])
def test_free_entries_cost_next_to_nothing(bound, effort):
    values = field((80, 90), "f4")
    wide = np.hstack([values, any_bits((80, 200), "f4")])
    free = np.broadcast_to(np.arange(290) >= 90, wide.shape)
    assert len(coded(wide, bound, effort, free=free)[0]) < 1.05 * len(coded(values, bound, effort)[0])
    assert len(coded(wide, bound, effort, free=np.ones(wide.shape, bool))[0]) < 8


@efforts
@pytest.mark.parametrize("dtype", ["f4", "i2"])
@pytest.mark.parametrize("bound", [MaxError(3.3), Norm(100)])
def test_the_ends_are_reached(bound, dtype, effort):
    values = (100 * field((50, 60))).clip(-31.7, 42.1).astype(dtype)
    low, high = values.min(), values.max()
    decoded = coded(values, bound, effort, ends=Ends(low, high))[1].clip(low, high)
    assert not errors(values, decoded)[(values == low) | (values == high)].any()
    assert np.linalg.norm(errors(values, decoded).ravel(), 2 if bound == Norm(100) else np.inf) <= bound.value


@efforts
@pytest.mark.parametrize(
    "values",
    [
        np.arange(10**5) * 3600 + 2**60,
        np.linspace(-3, 7.3, 5001),
        np.arange(0, 360, 0.25, "f4"),
        np.add.outer(np.arange(300), 7 * np.arange(200)).astype("u2"),
        np.full((100, 100), np.pi),
        np.full(5000, np.nan, "f4"),
        np.array([1.5, 2.5, 4]),
        np.eye(1, 300, 77, "i2"),
    ],
)
def test_ramps_and_tiny_arrays_take_a_few_bytes(values, effort):
    assert len(coded(values, MaxError(0), effort)[0]) <= 32


@efforts
@pytest.mark.parametrize("bound", [MaxError(0), MaxError(1e-5)])
@pytest.mark.parametrize("unpack", [lambda k: k / 100, lambda k: k.astype("f4") * 0.0137 + 273, np.sqrt])
def test_a_lattice_or_palette_costs_little_more_than_its_indices(unpack, bound, effort):
    indices = field((150, 200), "i4")
    plain = len(coded(indices, MaxError(0), effort)[0])
    assert len(coded(unpack(indices), bound, effort)[0]) < plain + 1000


def test_significant_digits_cost_no_more_than_their_bits():
    values = np.array([float(f"{x:.4g}") for x in np.random.default_rng(0).lognormal(0, 4, 3000)])
    assert len(coded(values, MaxError(0))[0]) < 2.4 * len(values)


@efforts
@pytest.mark.parametrize("bound", [MaxError(0), MaxError(1e-3), Norm(1)])
def test_the_estimate_is_near_the_bytes(bound, effort):
    values = field((500, 600), "f4")
    assert estimate(Problem(values, bound, effort=effort)) == pytest.approx(
        len(coded(values, bound, effort)[0]), rel=0.2
    )


def test_the_estimate_for_a_size_is_near_the_error():
    values = field((200, 300))
    error = np.linalg.norm(coded(values, Size(20000))[1] - values)
    assert estimate(Problem(values, Size(20000))) == pytest.approx(error, rel=0.4)


@efforts
def test_the_bytes_do_not_depend_on_the_threads(effort, monkeypatch):
    monkeypatch.setattr(parts, "_PART", 1000)
    values, found = field((20, 30, 17)), set()
    for count in (1, 3):
        with limit_threads(count):
            found.add(coded(values, MaxError(0.01), effort, free=values > 0.5)[0])
    assert len(found) == 1


@efforts
@pytest.mark.parametrize("bound", [MaxError(0), MaxError(0.02)])
def test_damage_gives_an_array_or_a_refusal(bound, effort):
    rng, smooth = np.random.default_rng(0), field((6, 10, 20))
    arrays = [smooth, smooth.astype("c8"), np.round(smooth, 2), np.sqrt(np.round(smooth + 2, 1)), smooth > 0]
    arrays += [np.where(smooth > 0, smooth, 1e30), field((900,), "i2"), np.eye(1, 900, 5), np.arange(9)]
    refused = 0
    for values in arrays:
        free = rng.random(values.shape) < 0.1 if values.ndim > 2 else None
        data = coded(values, bound, effort, free=free)[0]
        for trial in range(40):
            damaged = bytearray(data[: rng.integers(len(data)) + 1] if trial % 4 == 0 else data)
            damaged[rng.integers(min(len(damaged), 30 if trial % 2 else 10**6))] = rng.integers(256)
            try:
                decoded = decode(bytes(damaged), values.shape, values.dtype, free)
            except Damaged:
                refused += 1
            else:
                assert (decoded.shape, decoded.dtype) == (values.shape, values.dtype)
    assert refused > 20


def rough_product(shape=(300, 400), rank=3):
    """Of low rank, and no help to a predictor."""
    rng = np.random.default_rng(0)
    return (rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, np.prod(shape[1:])))).reshape(shape)


@pytest.mark.parametrize(("dtype", "shape"), [("f8", (300, 400)), ("f4", (200, 20, 30)), ("i4", (300, 400))])
@pytest.mark.parametrize("bound", [MaxError(10), Norm(1500)])
def test_the_fast_coder_finds_low_rank(bound, dtype, shape):
    values = (1000 * rough_product(shape)).astype(dtype)
    data, decoded = coded(values, bound, FAST)
    assert len(data) < values.size / 20
    assert (
        np.linalg.norm(errors(values, decoded).ravel(), np.inf if bound == MaxError(10) else 2) <= bound.value
    )


def test_the_steps_to_free_entries_do_not_pass_for_low_rank():
    values = 300 + np.random.default_rng(0).normal(size=(300, 400))
    values[:, ::7] = 0
    assert factors._tail(values, 0.01) > factors._PROMISING


def test_low_rank_serves_a_size_and_keeps_the_ends():
    values = rough_product()
    low, high = values.min(), values.max()
    data, decoded = coded(values, Size(6000), FAST, ends=Ends(low, high))
    assert len(data) <= 6000
    assert np.linalg.norm(decoded - values) < 0.03 * np.linalg.norm(values)
    assert decoded.flat[values.argmin()] <= low < high <= decoded.flat[values.argmax()]


@efforts
def test_zeros_and_nans_in_full_floats_cost_little(effort):
    values = field((100, 120), "f8")
    holed = np.hstack([values, np.zeros((100, 80)), np.full((100, 80), np.nan)])
    data, decoded = coded(holed, MaxError(0), effort)
    assert decoded.tobytes() == holed.tobytes()
    assert len(data) < 1.03 * len(coded(values, MaxError(0), effort)[0])


def test_damaged_factors_give_an_array_or_a_refusal():
    rng, values, refused = np.random.default_rng(0), rough_product((260, 260)), 0
    data = coded(values, MaxError(0.05), FAST)[0]
    for place in [*range(24), *rng.integers(len(data), size=24)]:
        damaged = data[:place] + bytes([rng.integers(256)]) + data[place + 1 :]
        try:
            assert decode(damaged, values.shape, values.dtype, None).shape == values.shape
        except Damaged:
            refused += 1
    assert refused > 10


@efforts
@pytest.mark.parametrize("steps", [[-211, -97, -40, 0, 43, 101, 204, 1000], 10**9 + np.arange(8)])
def test_a_few_distinct_steps_cost_about_their_entropy(steps, effort):
    rng = np.random.default_rng(0)
    values, free = 2**60 + rng.choice(steps, 20000).cumsum(), np.arange(20000) < 50
    for rest in ({}, {"free": free}):
        data, decoded = coded(values, MaxError(0), effort, **rest)
        assert np.array_equal(decoded[50:], values[50:])
        assert 8 * len(data) < 1.2 * np.log2(len(steps)) * len(values)


@pytest.mark.parametrize("slope", [2**20 + 1, 2**26 + 1, 2**40 + 1])
def test_integers_beyond_32_bits_cost_little_more_than_their_noise(slope):
    rows, columns = np.indices((200, 300))
    values = 2**60 + slope * (rows + 3 * columns) + np.random.default_rng(0).integers(256, size=rows.shape)
    data, decoded = coded(values, MaxError(0), FAST)
    assert np.array_equal(decoded, values)
    assert 8 * len(data) < 13 * values.size


def test_noise_is_spared_the_adaptive_coder_unless_the_crop_misleads(monkeypatch):
    noise = np.random.default_rng(0).normal(0, 30, (640, 640)).astype("i8")
    assert integers.encode(noise, None, True) == integers.encode(noise, None, False)
    monkeypatch.setattr(integers, "crop", lambda *_: np.s_[:180, :180])
    noise[200:] = 0
    assert len(integers.encode(noise, None, True)) < len(integers.encode(noise, None, False))


def test_what_repeats_is_stored_once():
    period = np.random.default_rng(0).normal(size=700)
    values = np.resize(period, (30, 500))
    data, decoded = coded(values, MaxError(0))
    assert np.array_equal(decoded, values)
    assert len(data) < period.nbytes
