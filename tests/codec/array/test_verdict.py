"""Every check on which the promise rests rejects an error just over its bound, and accepts one just under."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import sparse

from lowrank_cli import ToleranceNotMet, compress, decompress
from lowrank_cli.codec.array import dense
from lowrank_cli.codec.array import sparse as sparse_codec
from lowrank_cli.codec.array.coders import Candidate
from lowrank_cli.codec.array.parts import Coder
from lowrank_cli.codec.bounds import MaxError, Norm, Tolerance
from tests.codec.array.support import field, in_tiles

A = field((20, 20))
A[-1, -2:] = -9, 9  # so that no planted error leaves the range
TARGETS = [{"tol": 0.1}, {"max_error": 0.1}]
HAIR = 1e-6


def off_by(values, target, share):
    """A copy whose first entry alone uses this share of the target."""
    copy = values.copy()
    copy.flat[0] += share * 0.1 * (np.linalg.norm(values) if "tol" in target else 1)
    return copy


def plant(monkeypatch, target, share):
    """A coder whose every body decodes so."""
    monkeypatch.setattr(dense, "candidates", lambda *_: [Candidate(Coder.TRANSFORM, b"")])
    decode = dense.decode_body
    monkeypatch.setattr(
        dense,
        "decode_body",
        lambda coder, *rest: decode(coder, *rest) if rest[0] else off_by(A, target, share),
    )


@pytest.mark.parametrize("target", TARGETS, ids=str)
@pytest.mark.parametrize("share", [1 - HAIR, 1 + HAIR])
def test_a_slab_over_its_bound_gives_way_to_an_exact_one(monkeypatch, target, share):
    plant(monkeypatch, target, share)
    data = compress(A, **target)
    assert np.array_equal(decompress(data), A) if share > 1 else len(data) < 50


@pytest.mark.parametrize("target", TARGETS, ids=str)
def test_a_miss_that_the_slabs_overlook_is_raised(monkeypatch, target):
    plant(monkeypatch, target, 1 + HAIR)
    for kind in (Tolerance, MaxError):
        monkeypatch.setattr(kind, "share", lambda *_: [Norm(99)])
    with pytest.raises(ToleranceNotMet, match="misses"):
        compress(A, **target)


@pytest.mark.parametrize("target", TARGETS, ids=str)
def test_a_band_that_drops_too_much_gives_way_to_an_exact_one(monkeypatch, target):
    matrix = sparse.csr_array(A * (A > 0.5))
    monkeypatch.setattr(
        sparse_codec, "_thinned", lambda stored, entries, bound: (sparse.csr_array(A.shape), bound)
    )
    assert (decompress(compress(matrix, **target)) != matrix).nnz == 0


@pytest.mark.parametrize("target", TARGETS, ids=str)
@pytest.mark.parametrize("row", [0, 10, 19])
def test_evaluate_finds_an_error_in_any_slab(lowrank, monkeypatch, target, row):
    in_tiles(monkeypatch, 100)
    Path("a.lrk").write_bytes(compress(np.ones((20, 20)), **target))
    for share, status in ((1 - HAIR, 0), (1 + HAIR, 3)):
        original = np.ones((20, 20))
        # Under the tolerance, d = 0.1 ‖original‖ has this root.
        original[row, 3] += share * (0.1 if "max_error" in target else np.roots([0.99, -0.02, -4]).max())
        np.save("a.npy", original)
        lowrank("evaluate", "a.npy", "a.lrk", status=status)


def test_a_file_one_byte_over_its_size_is_a_miss():
    with pytest.raises(ToleranceNotMet) as miss:
        compress(np.ones(5), size=11)
    least = len(miss.value.result)
    assert len(compress(np.ones(5), size=least)) == least
    with pytest.raises(ToleranceNotMet):
        compress(np.ones(5), size=least - 1)


def test_a_copy_with_nan_of_its_own_has_other_gaps(lowrank):
    np.save("a.npy", A)
    Path("a.lrk").write_bytes(compress(np.where(A > 0.9, np.nan, A)))
    assert lowrank("evaluate", "a.npy", "a.lrk", "--json", status=3).record["same_gaps"] is False


def test_a_copy_with_fill_values_of_its_own_has_other_gaps(lowrank):
    for name, rows in (("whole.h5", 0), ("gaps.h5", 10)):
        with h5py.File(name, "w") as file:
            file["x"] = np.ones((20, 20), np.int16) * (np.arange(20) >= rows)[:, None].astype(np.int16)
            file["x"].attrs["_FillValue"] = np.int16(0)
    lowrank("compress", "gaps.h5", "--max-error", 2)
    lowrank("evaluate", "gaps.h5", "gaps.lrk")
    assert lowrank("evaluate", "whole.h5", "gaps.lrk", "--json", status=3).record["same_gaps"] is False
