import numpy as np
import pytest

from lowrank_cli.formats.markers import find_markers


def markers(values, parts=7):
    return find_markers(lambda: np.array_split(values, parts))


@pytest.mark.parametrize(
    ("dtype", "low", "high", "planted"),
    [
        ("f4", 0, 1, [-9e33]),
        ("f4", 250, 310, [1e20]),
        (">f4", 250, 310, [9.96921e36]),
        ("f8", -1, 1, [-np.finfo("f8").max]),
        ("f8", -1, 1, [float(np.float32(1e20))]),
        ("f4", 5e4, 1e5, [-1e10]),
        ("f4", -40, 40, [-999.9]),
        ("f4", 0, 2e4, [-9999]),
        ("f2", 0, 1, [-99]),
        ("f8", -300, 300, [-32767]),
        ("f4", -5, 5, [-9999, -8888, 1e20]),
        ("u2", 0, 4000, [65535]),
        ("i1", 0, 100, [-128]),
        ("i2", -3000, 3000, [-32768]),
        ("i8", -5, 5, [-(2**63)]),
    ],
)
@pytest.mark.parametrize("count", [1, 90_000])
def test_markers_are_found_however_few_or_many(dtype, low, high, planted, count):
    data = np.random.default_rng(0).uniform(low, high, 80_000).astype(dtype)
    values = np.concatenate([data, np.repeat(np.array(planted, dtype), count)])
    if values.dtype.kind == "f":
        values[:3] = np.nan, np.inf, -np.inf
    assert markers(values.astype(dtype)) == tuple(np.array(planted, dtype))


def test_the_end_of_an_integer_type_is_a_marker_only_where_entries_pile_up():
    values = np.random.default_rng(0).integers(-(2**15), 2**15, (400, 500), np.int16)
    assert markers(values) == ()
    values = values.clip(min=-32766)
    values[:2] = -32767
    assert markers(values.T) == (-32767,)


def test_a_value_of_no_convention_must_be_repeated_and_very_far():
    values = np.random.default_rng(0).standard_normal(1000)
    values[0] = -1.2345678e12
    assert markers(values) == ()
    values[-1] = values[0]
    assert markers(values) == (values[0],)


DATA = {
    "Cauchy": lambda rng: rng.standard_cauchy(5000),
    "log-normal": lambda rng: np.tile(np.exp(6 * rng.standard_normal(2000)).astype("f4"), 2),
    "counts": lambda rng: rng.zipf(1.7, 3000),
    "spikes": lambda rng: rng.standard_normal(3000) + 1e8 * (rng.random(3000) < 0.002),
    "spikes of one height": lambda rng: np.where(rng.random(3000) < 0.01, 1e4, rng.random(3000)),
    "zeros far below": lambda rng: (1e9 + rng.random(3000)) * (rng.random(3000) < 0.5),
    "two values": lambda rng: rng.choice([0, -9999], 100),
    "a level near 999": lambda rng: rng.choice([999, 1001, 1001.5], 100),
    "clipped bytes": lambda rng: (80 * rng.standard_normal(3000)).clip(-127, 127).astype("i1"),
    "powers of ten": lambda rng: 10.0 ** rng.integers(-30, 30, 300),
    "complex": lambda rng: rng.random(9) * 1j,
    "gaps alone": lambda rng: np.full(9, np.nan),
    "nothing": lambda rng: np.zeros(0),
}


@pytest.mark.parametrize("name", DATA)
def test_data_is_not_taken_for_a_marker(name):
    assert {markers(DATA[name](np.random.default_rng(seed))) for seed in range(20)} == {()}
