"""The pieces of the codec, each against its own definition."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import uniform_filter

from lowrank_cli.bench.matrices import landscape
from lowrank_cli.codec.image.planes.channel import Channel
from lowrank_cli.codec.image.planes.contexts import coefficient_statistics
from lowrank_cli.codec.image.planes.transform import SIZES, WINDOW_ONE, analyse, cosine_basis, synthesise
from lowrank_cli.codec.image.quality import measure, singular_value_errors, ssim
from lowrank_cli.codec.search import LARGEST_STEP, Guess, search
from lowrank_cli.formats.picture.samples import Picture, sample_type
from lowrank_cli.runtime.chunks import in_pieces
from lowrank_cli.runtime.threads import limit_threads


@settings(max_examples=40)
@given(st.sampled_from(SIZES), st.sampled_from(SIZES), st.integers(1, 70), st.integers(1, 70))
def test_synthesis_undoes_analysis(down, across, height, width):
    samples = np.random.default_rng(0).integers(-(2**20), 2**20, (height, width)).astype(np.float32)
    bases = cosine_basis(down), cosine_basis(across)
    assert np.abs(synthesise(analyse(samples, *bases), *bases, samples.shape) - samples).max() <= 8


@pytest.mark.parametrize("size", SIZES[2:])
def test_windows_carry_a_flat_picture_exactly_and_fade_out(size):
    flat = cosine_basis(size).synthesis[0]
    assert np.all(flat[:size] + flat[size:] == WINDOW_ONE)
    assert abs(flat[0]) < 0.05 * WINDOW_ONE


@settings(max_examples=30)
@given(
    st.lists(st.tuples(st.integers(-4, 4) | st.integers(-(2**23), 2**23), st.integers(0, 64)), max_size=40)
)
def test_integers_come_back_from_the_coder(pairs):
    values, contexts = np.array(pairs, np.int32).reshape(-1, 2).T
    writer = Channel()
    writer.integers(values, contexts, coefficient_statistics())
    read = Channel(writer.finish()).integers(np.zeros_like(values), contexts, coefficient_statistics())
    assert np.array_equal(read, values)


@pytest.mark.parametrize("power", [0.3, 2, -1])
@pytest.mark.parametrize("start", [1, 10**5, 10**10])
def test_search_lands_just_inside_the_limit(power, start):
    load = search(lambda step: ((step / 77777) ** power,) * 2, Guess(start, np.sign(power)), 0.01)
    assert 0.99 <= load <= 1


def test_search_stays_on_the_safe_side_of_a_jump_and_ends_where_it_must():
    assert 4000 < search(lambda step: (0.1 if step < 5000 else 9, step), Guess(100, 1), 0.01) < 5000
    assert search(lambda step: (2, step), Guess(1000, 1), 0.01) == 1
    assert search(lambda step: (0, step), Guess(1000, 1), 0.01) == LARGEST_STEP


def test_pieces_do_not_depend_on_the_threads():
    def pieces(threads):
        with limit_threads(threads):
            return in_pieces(lambda piece: piece, 1001, 5000)

    assert pieces(1) == pieces(3)
    assert [line for piece in pieces(3) for line in range(piece.start, piece.stop)] == list(range(1001))


def test_ssim_follows_its_definition():
    original = landscape(150, 400)
    copy = original // 16 * 16

    def mean(values):
        return uniform_filter(values, (7, 7, 1))[3:-3, 3:-3]

    x, y = original / 255, copy / 255
    luminance = (2 * mean(x) * mean(y) + 1e-4) / (mean(x) ** 2 + mean(y) ** 2 + 1e-4)
    covariance = (mean(x * y) - mean(x) * mean(y)) * 49 / 48
    variances = (mean(x * x) - mean(x) ** 2 + mean(y * y) - mean(y) ** 2) * 49 / 48
    expected = np.mean(luminance * (2 * covariance + 9e-4) / (variances + 9e-4))
    assert ssim(Picture(original), Picture(copy)) == pytest.approx(expected)


@pytest.mark.parametrize("depth", [8, 16])
def test_the_worst_tile_may_be_a_sliver_at_the_edge(depth):
    original = np.zeros((130, 65, 3), sample_type(depth))
    copy = original.copy()
    copy[128:, 64], copy[5, 5] = 3, 2**depth - 1
    distortion = measure(Picture(original, depth), Picture(copy, depth))
    assert distortion.squares == 6 * 9 + 3 * (2**depth - 1) ** 2
    assert distortion.worst == (2**depth - 1) ** 2 / 4096
    copy[5, 5] = 0
    assert measure(Picture(original, depth), Picture(copy, depth)).worst == 9


def test_least_errors_are_those_of_the_truncated_svd():
    picture = Picture(landscape(20, 30))
    s = np.linalg.svd(picture.stacked().astype(float), compute_uv=False)
    expected = [np.linalg.norm(s[rank:]) / np.linalg.norm(s) for rank in range(31)]
    assert singular_value_errors(picture) == pytest.approx(expected, abs=1e-7)
