"""Targets hold for the pixels that the bytes decode to."""

import io
from itertools import takewhile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from lowrank_cli.bench.matrices import landscape
from lowrank_cli.bench.measure import BenchPlan
from lowrank_cli.bench.suites import images
from lowrank_cli.codec.image import lrk
from lowrank_cli.codec.image.blocks import stream
from lowrank_cli.codec.image.compress import compress
from lowrank_cli.codec.image.target import DEFAULT, Target
from lowrank_cli.formats.picture.reader import read_picture
from lowrank_cli.formats.picture.samples import Picture, sample_type
from lowrank_cli.runtime.threads import limit_threads

pytestmark = pytest.mark.slow

HILLS = Picture(landscape(96, 140))
both_layouts = pytest.mark.parametrize("layout", ["patches", "whole"])


def difference(picture, result):
    return lrk.decode(result.data, "").picture().pixels - picture.pixels.astype(float)


def psnr(picture, result):
    return 10 * np.log10(picture.peak**2 / np.mean(difference(picture, result) ** 2))


def tile_psnrs(picture, result):
    squares, (height, width, _) = difference(picture, result) ** 2, picture.pixels.shape
    means = [
        squares[y : y + 64, x : x + 64].mean() for y in range(0, height, 64) for x in range(0, width, 64)
    ]
    return 10 * np.log10(picture.peak**2 / np.maximum(means, 1e-9))


def sky_and_gravel(height, width):
    """Smooth, but for a corner and the last column."""
    pixels = np.add.outer(np.linspace(90, 200, height), np.linspace(0, 30, width))[..., None] * [0.6, 0.8, 1]
    noise = np.random.default_rng(0).normal(0, 25, pixels.shape)
    noise[: -height // 3, :-1] = noise[:, width // 3 : -1] = 0
    return Picture((pixels + noise).clip(0, 255).astype(np.uint8))


def test_the_default_holds_in_every_tile_where_a_mean_does_not():
    picture = sky_and_gravel(300, 257)
    default, mean = compress(picture, DEFAULT), compress(picture, Target("psnr", 35))
    assert 35 <= tile_psnrs(picture, default).min() == pytest.approx(default.error.worst_psnr)
    assert default.error.worst_psnr < 35.3
    assert tile_psnrs(picture, mean).min() < 30


def test_grey_strokes_stay_grey_beside_a_colour():
    pixels = np.full((96, 192, 3), 250, np.uint8)
    pixels[:, :100][np.random.default_rng(0).random((48, 100)).repeat(2, axis=0) < 0.2] = 80
    pixels[:, 120:] = HILLS.pixels[:, :72] * [1, 0.5, 0.1]
    decoded = compress(Picture(pixels), DEFAULT).picture.pixels[:, :96]
    assert np.ptp(decoded, axis=2).max() <= 3


def test_bands_and_streams_give_the_same_bytes_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(stream, "_LEVELS_A_STREAM", 1000)
    picture, results = Picture(landscape(600, 520)), []
    for threads in (1, 3):
        with limit_threads(threads):
            results.append(compress(picture, DEFAULT))
    assert results[0].data == results[1].data
    assert tile_psnrs(picture, results[0]).min() >= 35


@both_layouts
@pytest.mark.parametrize("decibels", [28, 52])
def test_psnr_is_just_met(layout, decibels):
    result = compress(HILLS, Target("psnr", decibels), layout)
    assert decibels <= psnr(HILLS, result) <= decibels + 0.2
    assert (result.layout, result.error.psnr) == (layout, pytest.approx(psnr(HILLS, result)))


@both_layouts
def test_tolerance_is_just_met(layout):
    result = compress(HILLS, Target("tol", 0.03), layout)
    error = np.linalg.norm(difference(HILLS, result)) / np.linalg.norm(HILLS.pixels.astype(float))
    assert 0.98 * 0.03 <= error <= 0.03
    assert result.error.relative == pytest.approx(error)


@both_layouts
@pytest.mark.parametrize("size", [400, 5000])
def test_size_is_just_met(layout, size):
    assert 0.95 * size <= len(compress(HILLS, Target("size", size), layout).data) <= size


def test_a_generous_size_is_not_filled_beyond_an_exact_copy():
    result = compress(HILLS, Target("size", 10**7), "patches")
    assert not difference(HILLS, result).any()
    assert len(result.data) < HILLS.pixels.size


def test_a_fixed_rank_is_as_good_as_the_truncated_svd():
    result = compress(HILLS, Target("rank", 12))
    s = np.linalg.svd(HILLS.stacked().astype(float), compute_uv=False)
    assert (result.layout, result.rank) == ("whole", 12)
    assert np.linalg.norm(difference(HILLS, result)) <= 1.02 * np.linalg.norm(s[12:])


def test_auto_takes_the_smaller_layout():
    rng = np.random.default_rng(0)
    plaid = Picture((rng.random((300, 4)) @ rng.random((4, 400)) * 60).astype(np.uint8)[..., None])
    for picture, winner, loser in (plaid, "whole", "patches"), (HILLS, "patches", "whole"):
        chosen, other = (compress(picture, Target("psnr", 35), layout) for layout in ("auto", loser))
        assert chosen.layout == winner
        assert len(chosen.data) < len(other.data)


@settings(max_examples=40)
@given(
    shape=st.tuples(st.integers(1, 35), st.integers(1, 35), st.sampled_from([1, 3])),
    depth=st.sampled_from([1, 8, 16]),
    kind=st.sampled_from(["noise", "extremes", "black", "white"]),
    layout=st.sampled_from(["patches", "whole"]),
    decibels=st.sampled_from([10, 40, 70]),
    where=st.sampled_from(["psnr", "tiles"]),
)
def test_any_picture_meets_its_target_and_keeps_its_alpha(shape, depth, kind, layout, decibels, where):
    peak = 2**depth - 1
    noise = np.random.default_rng(0).integers(0, peak + 1, shape).astype(sample_type(depth))
    pixels = {"noise": noise, "extremes": noise % 2 * peak, "black": noise * 0, "white": noise * 0 + peak}[
        kind
    ]
    picture = Picture(pixels, depth, noise[..., 0], b"profile")
    result = compress(picture, Target(where, decibels), layout)
    assert np.mean(difference(picture, result) ** 2) <= peak**2 / 10 ** (decibels / 10)
    assert np.array_equal(result.picture.alpha, picture.alpha)
    assert (result.picture.depth, result.picture.profile) == (depth, b"profile")


def test_a_smooth_16_bit_picture_can_be_kept_exactly():
    ramp = Picture(
        np.add.outer(np.arange(90) * 151.3, np.arange(130) ** 1.7).astype(np.uint16)[..., None], 16
    )
    assert not difference(ramp, compress(ramp, Target("tol", 1e-12))).any()


@pytest.mark.parametrize("target", [Target("psnr", 33), Target("tiles", 35)])
def test_the_bytes_owe_nothing_to_what_unset_memory_holds(monkeypatch, target):
    def unset(*arguments, true_empty=np.empty, **keywords):
        array = true_empty(*arguments, **keywords)
        array.fill(np.nan if array.dtype.kind == "f" else 101)
        return array

    picture = Picture(landscape(40, 1100))
    usual = compress(picture, target, "patches").data
    monkeypatch.setattr(np, "empty", unset)
    assert compress(picture, target, "patches").data == usual


def test_a_picture_too_large_to_survey_whole_gives_the_same_bytes_twice():
    picture = Picture(landscape(40, 1100))
    first, second = (compress(picture, Target("psnr", 33), "patches") for _ in range(2))
    assert first.data == second.data
    assert 33 <= psnr(picture, first) <= 33.2


def test_patch_edges_do_not_show():
    smooth = Picture(np.hypot(*np.ogrid[:160, :160]).astype(np.uint8)[..., None])
    decoded = compress(smooth, Target("psnr", 40), "patches").picture.pixels.astype(float)
    jumps = np.abs(np.diff(decoded, axis=1))
    assert jumps[:, 31::32].mean() < 1.5 * jumps.mean()


@pytest.mark.parametrize(("name", "most"), [("kodim05", 26_000), ("kodim23", 2_000)])
def test_kodak_pictures_stay_small(real_data, name, most):
    picture = read_picture(real_data / "images" / f"{name}.png", name)
    assert len(compress(picture, Target("psnr", 28)).data) <= most


def test_the_benchmark_shows_smaller_files_than_jpeg_and_webp():
    rows = images.run(BenchPlan(quick=True))
    sizes = {row["method"]: row for row in takewhile(lambda row: row["case"].endswith("28 dB"), rows)}
    assert sizes["lowrank"]["psnr"] >= 28
    assert sizes["lowrank"]["of_jpeg"] < min(0.8, sizes["webp"]["of_jpeg"])


@pytest.mark.parametrize("quality", [30, 60, 85])
def test_the_benchmark_finds_the_size_at_which_a_rival_really_reaches_a_psnr(quality):
    pixels = landscape(96, 128)
    Image.fromarray(pixels).save(file := io.BytesIO(), "jpeg", quality=quality)
    psnr = 10 * np.log10(255**2 / np.mean((np.asarray(Image.open(file), float) - pixels) ** 2))
    assert images._at_psnr(Picture(pixels), "jpeg", {}, psnr).size == pytest.approx(
        len(file.getvalue()), 0.02
    )
