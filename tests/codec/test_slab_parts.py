import numpy as np
import pytest
import scipy.fft

from lowrank_cli.codec.slab import cosine, vectors, wavelet
from lowrank_cli.codec.slab.header import FREE_BASES, CoreAxis, code_of, step_of
from lowrank_cli.codec.slab.products import product
from lowrank_cli.codec.slab.stream import Stream
from lowrank_cli.codec.slab.viterbi import quantise

ROUNDING = {"rtol": 0, "atol": 1e-13}


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 7, 3), (33, 10, 47), (70, 1, 16)])
def test_a_product_is_summed_in_order(shape):
    A, B = noise(*shape[:2]), noise(*shape[1:])
    assert np.array_equal(product(A, B), sum(np.outer(a, b) for a, b in zip(A.T, B, strict=True)))


@pytest.mark.parametrize("n", [2, 7, 256])
def test_short_cosines_are_the_dct(n):
    values = noise(3, n, 2)
    np.testing.assert_allclose(
        cosine.analyse(values, 1), scipy.fft.dct(values, axis=1, norm="ortho"), **ROUNDING
    )


@pytest.mark.parametrize(("n", "rank"), [(40, 11), (257, 257), (1000, 3), (1001, 602)])
def test_cosines_are_orthonormal_at_any_rank(n, rank):
    leading = noise(2, rank, 3)
    values = cosine.synthesise(leading, 1, n)
    np.testing.assert_allclose(cosine.analyse(values, 1, rank), leading, **ROUNDING)
    assert np.linalg.norm(values) == pytest.approx(np.linalg.norm(leading))


@pytest.mark.parametrize("shape", [(5,), (1001,), (6, 37, 2), (9, 3, 200), (300, 10)])
def test_wavelets_are_undone(shape):
    values, axes = noise(*shape), tuple(range(len(shape)))
    np.testing.assert_allclose(
        wavelet.synthesise(wavelet.analyse(values, axes), shape, axes), values, **ROUNDING
    )


def test_wavelets_have_four_vanishing_moments():
    finest = wavelet.analyse(np.linspace(-1, 2, 100) ** 3, (0,))[-1]
    np.testing.assert_allclose(finest[2:-2], 0, atol=1e-12)


@pytest.mark.parametrize("basis", FREE_BASES)
@pytest.mark.parametrize(("n", "rank"), [(50, 7), (12, 12)])
def test_vectors_come_back_but_for_their_signs_and_always_orthonormal(basis, n, rank):
    U, axis = np.linalg.qr(noise(n, rank))[0], CoreAxis(n, "singular", rank, basis)
    rows = vectors.directions(U, basis)
    np.testing.assert_allclose(
        np.abs(vectors.from_bands(vectors.as_bands(rows, axis), axis).T @ U), np.eye(rank), **ROUNDING
    )
    rough = vectors.from_bands(vectors.as_bands(np.rint(2 * rows), axis), axis)
    np.testing.assert_allclose(rough.T @ rough, np.eye(rank), **ROUNDING)


def test_a_step_is_rounded_down_finely():
    for step in np.geomspace(1e-18, 1e18, 200):
        assert step * (1 - 2**-12) < step_of(code_of(step)) <= step


@pytest.mark.parametrize("shape", [(9000,), (7, 33), (3, 4, 5, 21), (20, 30, 40)])
def test_the_coder_follows_the_quantiser_through_every_size_and_through_zeros(shape):
    rng = np.random.default_rng(1)
    sizes = np.repeat(rng.choice([0, 0, 0.3, 2, 100, 1e7, 1e14], np.prod(shape)), 23)[: np.prod(shape)]
    values, axes = noise(*shape) * sizes.reshape(shape), tuple(CoreAxis(n, "none", n) for n in shape)
    points, writer = quantise([values], 1.0), Stream()
    writer.core(axes, points)
    assert np.array_equal(Stream(writer.finish()).core(axes), points)
    assert np.mean((points[0] - values) ** 2) < 0.27 and not points[0][values == 0].any()
