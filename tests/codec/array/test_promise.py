"""What `compress` returns meets its target, whatever the array."""

import io
import lzma
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lowrank_cli import ToleranceNotMet, compress, decompress
from lowrank_cli.codec.array import lossless
from lowrank_cli.codec.array.directory import DTYPES
from lowrank_cli.codec.array.tiling import boxes, choose_tile
from lowrank_cli.codec.bounds import MaxError, Size, Tolerance
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.variable import Variable
from tests.codec.array.support import exact_squares, field, in_tiles, relative_error, taken_apart, written

RNG = np.random.default_rng(0)
shapes = (
    st.lists(st.sampled_from([1, 2, 3, 7, 16, 33]), max_size=7).map(tuple).filter(lambda s: np.prod(s) < 1500)
)


@pytest.fixture(autouse=True)
def same_numbers_in_any_order():
    RNG.bit_generator.state = np.random.default_rng(0).bit_generator.state


@st.composite
def arrays(draw):
    dtype = draw(st.sampled_from([*DTYPES, *DTYPES[-5:]]))
    A = field(draw(shapes), dtype, draw(st.sampled_from([0, 0.01, 100])))
    if dtype.kind in "fc":
        limits = np.finfo(dtype)
        A *= draw(st.sampled_from([1, 1, limits.max / 1.01, limits.tiny, 40 * limits.smallest_subnormal]))
        places = np.random.default_rng(1).random(A.shape) < draw(st.sampled_from([0, 0, 0.02, 0.6]))
        A[places] = np.resize([np.nan, np.inf, -np.inf][: draw(st.integers(1, 3))], places.sum())
    return np.asfortranarray(A) if A.ndim and draw(st.booleans()) else A


@settings(max_examples=150)
@given(arrays(), st.sampled_from([0.5, 1e-2, 1e-5, 1e-12]), st.booleans(), st.sampled_from([100, 2000]))
def test_an_error_bound_holds_exactly(A, level, pointwise, entries):
    original = A.copy()
    bound = level * float(np.abs(A.real[np.isfinite(A)].astype(float)).max(initial=0))
    with pytest.MonkeyPatch.context() as patch:
        in_tiles(patch, entries)
        data = compress(A, max_error=bound) if pointwise else compress(A, level)
    errors, squares = exact_squares(A, decompress(data))
    if pointwise:
        assert max(errors, default=0) <= Fraction(bound) ** 2
    else:
        assert sum(errors) <= Fraction(level) ** 2 * sum(squares)
    assert A.tobytes() == original.tobytes()


@settings(max_examples=60)
@given(arrays(), st.sampled_from([20, 90, 400, 3000]), st.sampled_from([300, 2000]))
def test_a_size_is_kept_or_the_miss_is_raised(A, size, entries):
    with pytest.MonkeyPatch.context() as patch:
        in_tiles(patch, entries)
        try:
            data = compress(A, size=size)
            assert len(data) <= size
        except ToleranceNotMet as miss:
            data = miss.result
            assert size < len(data) < 200 + 2 * A.size
            assert size < 400 or not np.isfinite(A).all()
    exact_squares(A, decompress(data))


@pytest.mark.parametrize("entries", [3000, 10**6])
def test_more_bytes_buy_less_error(monkeypatch, entries):
    in_tiles(monkeypatch, entries)
    A = field((20, 30, 20), noise=0.1)
    errors = [relative_error(A, decompress(compress(A, size=size))) for size in (2000, "8k", "200k")]
    assert 0.5 > errors[0] > errors[1] > errors[2] == 0


@pytest.mark.parametrize(
    "A",
    [
        np.zeros((0, 4)),
        np.zeros((3, 0, 2), np.int8),
        np.float32(3),
        np.full((90, 80), 2.5),
        np.full((70, 9), np.nan),
    ],
    ids=str,
)
@pytest.mark.parametrize("target", [{}, {"max_error": 0}, {"size": 40}])
def test_an_array_without_variety_takes_a_header(A, target):
    data = compress(A, **target)
    assert len(data) <= 32
    np.testing.assert_array_equal(decompress(data), A, strict=True)


def as_text(A, style):
    np.savetxt(text := io.BytesIO(), A, style, ",")
    return np.loadtxt(io.BytesIO(text.getvalue()), delimiter=","), text.getvalue()


def as_npy(A):
    np.save(file := io.BytesIO(), A)
    return A, file.getvalue()


HARD = {
    "noise": lambda: as_npy(RNG.integers(0, 256, (200, 100), np.uint8)),
    "a long period": lambda: as_npy(np.resize(RNG.standard_normal(5003), (300, 301))),
    "a period by columns": lambda: as_npy(np.resize(RNG.standard_normal(1009), (100, 301)).T),
    "few values": lambda: as_npy(RNG.choice(RNG.standard_normal(3), (150, 200))),
    "mostly zeros": lambda: as_npy(RNG.standard_normal((200, 200)) * (RNG.random((200, 200)) < 0.01)),
    "scattered gaps": lambda: as_npy(RNG.choice([np.nan, np.inf, 1, 2], (100, 100))),
    "two decimals": lambda: as_text(RNG.standard_normal((300, 100)), "%.2f"),
    "three digits": lambda: as_text(RNG.lognormal(0, 4, (300, 100)), "%.3g"),
    "columns of unlike places": lambda: as_text(
        RNG.standard_normal((4000, 7)) * 10.0 ** np.arange(3, -4, -1), [f"%.{n}f" for n in range(7)]
    ),
    "short columns and a long one": lambda: as_text(RNG.standard_normal((4000, 7)), ["%.1f"] * 6 + ["%.7f"]),
    "256 values": lambda: as_npy(RNG.choice(RNG.standard_normal(256), (300, 300))),
    "16 steps": lambda: as_npy(0.137 * RNG.integers(0, 16, (300, 300))),
    "identity": lambda: as_npy(np.eye(500)),
    "counts": lambda: as_text(RNG.poisson(2, (300, 100)), "%d"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_no_file_is_larger_than_the_input_under_xz(name):
    A, file = HARD[name]()
    under_xz = len(lzma.compress(file))
    for tol in (1e-3, 1e-12):
        data = compress(A, tol)
        assert len(data) <= under_xz, tol
        assert relative_error(A, decompress(data)) <= tol


def test_smooth_integers_are_kept_exactly_in_less_than_lzma_takes():
    A = field((100, 120), np.int16, noise=1e-4)
    data = compress(A, max_error=0)
    assert len(data) < 0.7 * len(lossless.pack(A))
    np.testing.assert_array_equal(decompress(data), A)


def test_lzma_does_not_run_where_it_cannot_win(monkeypatch):
    monkeypatch.setattr(lossless, "lzma_compress", None)
    compress(field((40, 50, 60), np.float32), 0.01)


def test_a_mask_that_repeats_is_stored_once():
    A = np.ones((60, 40, 50))
    A[:, RNG.random((40, 50)) < 0.5] = np.nan
    data = compress(A)
    assert len(data) < 40 * 50 / 8 + 120
    np.testing.assert_array_equal(decompress(data), A)


@pytest.mark.parametrize("target", [Tolerance(0.1), MaxError(9), Size(1500)], ids=str)
def test_integers_come_back_with_their_fill_value_and_none_else_becomes_it(target):
    A = np.rint(40 * field((60, 70), noise=0.2))
    A[A == 0] = 1
    A[:9, :9] = np.nan
    B = decompress(
        written(Variable(np.nan_to_num(A).astype(np.int16), metadata=Metadata(fill_value=0)), target)
    )
    assert B.dtype == np.int16
    assert np.array_equal(B == 0, np.isnan(A))
    assert 0 < relative_error(np.nan_to_num(A), B) < 0.3


def test_a_masked_array_keeps_its_gaps_out_of_the_norm():
    A = np.ma.masked_greater(np.where(field((30, 40)) > 0.8, 1e20, field((30, 40))), 1)
    assert relative_error(A.filled(np.nan), decompress(compress(A, 0.01))) <= 0.01


def test_quiet_slabs_leave_their_share_of_the_error_to_the_others(monkeypatch):
    in_tiles(monkeypatch, 2000)
    A = np.vstack([field((50, 40), noise=1), np.zeros((450, 40))])
    data = compress(A, 0.05)
    assert len(taken_apart(data)[1]) == 10
    assert 0.035 < relative_error(A, decompress(data)) <= 0.05


@pytest.mark.slow
@given(st.lists(st.integers(1, 40), min_size=1, max_size=4).map(tuple), st.integers(30, 5000))
def test_slabs_cover_an_array_once_and_stay_within_their_size(shape, entries):
    tile, covered = choose_tile(shape, entries), np.zeros(shape, np.int8)
    assert np.prod(tile) <= entries
    cut = next((axis for axis in range(1, len(shape)) if tile[axis] > 1), len(shape))
    assert tile[cut + 1 :] == shape[cut + 1 :]  # so that its part of each row is one run
    for box in boxes(shape, tile):
        covered[box] += 1
    assert (covered == 1).all()


@pytest.mark.parametrize(
    ("A", "target", "message"),
    [
        (np.array(["a"]), {}, "not compressed"),
        (np.array([None]), {}, "not compressed"),
        (np.ones((1,) * 33), {}, "33 axes"),
        ([1.0], {"tol": 0.1, "max_error": 1}, "two targets"),
        ([1.0], {"tol": 1e-13}, "below"),
        ([1.0], {"max_error": -1}, "out of range"),
        ([1.0], {"max_error": np.nan}, "out of range"),
        ([1.0], {"size": 0}, "not a size"),
    ],
)
def test_bad_input_is_refused(A, target, message):
    with pytest.raises(ValueError, match=message):
        compress(A, **target)


@pytest.mark.skipif(np.dtype(np.longdouble).itemsize == 8, reason="long doubles are doubles here")
def test_long_doubles_are_refused():
    with pytest.raises(ValueError, match="at most double precision"):
        compress(np.ones(3, np.longdouble))


def test_either_byte_order_gives_the_same_file():
    A = field((20, 30))
    assert compress(A.astype(">f8")) == compress(A.astype("<f8"))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_unpacked_integers_take_about_what_the_integers_took(dtype):
    packed = RNG.integers(-1000, 1000, (300, 300), np.int16)
    A = (packed * np.pi).astype(dtype)
    A[0, :4] = 0.0, -0.0, np.nan, -np.inf
    data = compress(A, max_error=0)
    assert decompress(data).tobytes() == A.tobytes()
    assert len(data) <= 1.05 * len(lzma.compress(packed.tobytes()))


@pytest.mark.parametrize("seed", range(8))
def test_a_modulus_among_the_smallest_doubles_is_not_rounded_into_the_target(seed):
    unit = 5e-324
    A = np.rint(30 * field((9, 14), complex, noise=1, seed=seed)) * unit
    errors, sizes = exact_squares(A, decompress(compress(A, 0.1)))
    assert sum(errors) <= Fraction(0.1) ** 2 * sum(sizes)
    errors, _ = exact_squares(A, decompress(compress(A, max_error=3 * unit)))
    assert max(errors) <= Fraction(3 * unit) ** 2


def test_a_palette_is_read_as_specified_and_no_place_lies_outside_it():
    def unpacked(*places):
        body = b"\x02" + np.array([1.5, -2], "<f4").tobytes() + bytes(places)
        return lossless.unpack(bytes([32]) + lossless.lzma_compress(body), (3,), np.dtype(np.float32))

    assert unpacked(1, 0, 1).tolist() == [-2, 1.5, -2]
    with pytest.raises(Damaged, match="palette"):
        unpacked(1, 2, 1)
