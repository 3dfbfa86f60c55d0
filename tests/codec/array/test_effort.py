"""Each tile is coded once, by the coder that suits it, and --fast keeps what the default keeps."""

import lzma
import subprocess
import sys

import numpy as np
import pytest

from lowrank_cli import compress, decompress
from lowrank_cli.codec.array import coders, lossless
from lowrank_cli.codec.array.mask import decode_mask, encode_mask
from lowrank_cli.codec.array.parts import VERSION, Coder, Parts
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import Fields
from lowrank_cli.codec.predictive import parts
from lowrank_cli.codec.predictive.encode import _GLANCE
from lowrank_cli.codec.predictive.slab import Slab
from lowrank_cli.codec.problem import NO_ENDS
from lowrank_cli.codec.slab.plan import SlabPlan
from tests.codec.array.support import field, relative_error, taken_apart

SHAPE = (300, 260)


def low_rank(noise=0.0):
    rng = np.random.default_rng(0)
    return rng.normal(size=(SHAPE[0], 3)) @ rng.normal(size=(3, SHAPE[1])) + rng.normal(0, noise, SHAPE)


def plateaus():
    return np.kron(np.random.default_rng(0).normal(size=(20, 20)), np.ones((15, 13))) * (field(SHAPE) > 0)


def coder_of(data):
    (tile,) = taken_apart(data)[1]
    return Parts.read(Fields.of(tile), VERSION).coder


@pytest.mark.parametrize(
    ("make", "target", "coder"),
    [
        (low_rank, {"max_error": 0.01}, Coder.TRANSFORM),
        (low_rank, {"tol": 0.01}, Coder.TRANSFORM),
        (low_rank, {"size": 2000}, Coder.TRANSFORM),
        (lambda: np.rint(3000 * low_rank()).astype(np.int32), {"max_error": 0}, Coder.TRANSFORM),
        (plateaus, {"max_error": 0.001}, Coder.PREDICTOR),
        (plateaus, {"tol": 0.001}, Coder.PREDICTOR),
        (lambda: plateaus() + 1e-7 * low_rank(1), {"size": 9000}, Coder.PREDICTOR),
    ],
)
def test_the_coder_suits_the_array(monkeypatch, make, target, coder):
    monkeypatch.setattr(lossless, "_candidate_layouts", lambda *_: [])
    assert coder_of(compress(make(), **target)) == coder


@pytest.mark.parametrize("make", [low_rank, plateaus, lambda: field(SHAPE), lambda: low_rank(1)])
def test_the_whole_is_entropy_coded_once_under_a_largest_error(monkeypatch, make):
    shapes, predict, pack = [], parts.encode, SlabPlan.pack
    monkeypatch.setattr(parts, "encode", lambda A, *rest: shapes.append(A.shape) or predict(A, *rest))
    monkeypatch.setattr(
        SlabPlan, "pack", lambda plan, *rest: shapes.append(plan.header.shape) or pack(plan, *rest)
    )
    compress(make(), max_error=0.02)
    assert shapes.count(SHAPE) == 1


@pytest.mark.parametrize(("make", "adapts"), [(lambda: low_rank(10), False), (plateaus, True)])
def test_a_large_tile_adapts_only_where_that_saves_bytes(monkeypatch, make, adapts):
    used, predict = {}, parts.encode
    monkeypatch.setattr(coders, "_LARGE", 1)
    monkeypatch.setattr(
        parts, "encode", lambda A, *rest: used.update({A.shape: rest[1]}) or predict(A, *rest)
    )
    compress(make(), max_error=0.001)
    assert used[SHAPE] == adapts


def test_a_low_rank_gets_a_step_that_uses_the_bound():
    A = low_rank()
    assert np.mean(np.abs(decompress(compress(A, max_error=0.01)) - A) > 0.002) > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.9, 1.3, 2])
def test_fast_finds_a_step_when_its_crop_misses_what_the_factors_leave(share):
    A = low_rank()
    unseen = np.setdiff1d(
        np.arange(A.size),
        Slab(np.arange(A.size).reshape(SHAPE), None, NO_ENDS, False).cropped(_GLANCE).values,
    )
    A.flat[unseen] += np.random.default_rng(1).normal(0, 0.02, len(unseen))
    tol = relative_error(A, low_rank()) / share
    data = compress(A, tol, fast=True)
    assert len(data) < A.size / 4
    assert relative_error(A, decompress(data)) <= tol


def test_fast_keeps_text_that_repeats_near_what_xz_takes():
    rng = np.random.default_rng(0)
    words = [rng.integers(97, 123, 12, np.uint8) for _ in range(30)]
    text = np.concatenate([words[i] for i in rng.integers(0, 30, 4000)])
    data = compress(text, max_error=0, fast=True)
    assert len(data) < 2 * len(lzma.compress(text.tobytes()))
    np.testing.assert_array_equal(decompress(data), text)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("shape", [(1,), (77,), (40, 3), (5, 1, 33), (3, 4, 9, 70)])
def test_a_mask_comes_back(shape, adaptive):
    mask = field(shape, bool, noise=0.5)
    for each in (mask, np.broadcast_to(mask[:1], shape), mask.T):
        np.testing.assert_array_equal(decode_mask(encode_mask(each, adaptive), each.shape), each, strict=True)


@pytest.mark.parametrize("rows", [19, 21])
def test_a_quick_mask_of_another_size_is_refused(rows):
    with pytest.raises(Damaged, match="wrong length"):
        decode_mask(encode_mask(field((20, 40), bool, noise=1), False), (rows, 40))


@pytest.mark.slow
def test_fast_needs_no_kernel_of_the_default():
    program = """
import sys, numpy as np
from lowrank_cli import compress, decompress
from lowrank_cli.codec.array import mask
from lowrank_cli.codec.predictive import adaptive, static
A = np.random.default_rng(0).normal(size=(300, 300))
decompress(compress(np.where(A > 1, np.nan, A), relative_error=0.01, fast=True))
print([len(each._code.signatures) for each in (static, adaptive, mask)])
print("lowrank_cli.codec.slab.stream" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[1, 0, 0]\nFalse\n"
