"""Every check on which the promise rests rejects an error just over its bound, and accepts one just under."""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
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
@pytest.mark.parametrize("share", [1 - 2e-4, 1 + HAIR])  # a slab leaves room for sums in single precision
def test_a_slab_over_its_bound_gives_way_to_an_exact_one(monkeypatch, target, share):
    plant(monkeypatch, target, share)
    data = compress(A, **target)
    assert np.array_equal(decompress(data), A) if share > 1 else len(data) < 50


@pytest.mark.parametrize("target", TARGETS, ids=str)
def test_a_miss_that_the_slabs_overlook_is_raised(monkeypatch, target):
    for kind in (Tolerance, MaxError):
        monkeypatch.setattr(kind, "share", lambda *_: [Norm(99)])
    plant(monkeypatch, target, 1 - HAIR)
    assert len(compress(A, **target)) < 50
    plant(monkeypatch, target, 1 + HAIR)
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


# Zeros at the low end, one entry at the high end, a marker, a gap, and entries a hair from each end.
KEPT = np.maximum(field((20, 20)), 0)
KEPT[0, :6] = 0, 5e-324, 2, np.nextafter(2, 0), -9999, np.nan
KEPT[1, 0], KEPT[2:6] = 0.5, 0
DEVIATION = KEPT[KEPT >= 0].std() * np.sqrt(KEPT.size - 2)
# For each: the target, the entry that changes, and what it may just become and just not.
PLANTED = {
    "range error": ({"range_error": 0.1}, (1, 0), 0.5 + 0.2 * (1 - 3 * HAIR), 0.5 + 0.2 * (1 + HAIR)),
    "relative error": ({"relative_error": 0.1}, (1, 0), 0.5 - 0.05 * (1 - HAIR), 0.5 - 0.05 * (1 + HAIR)),
    "relative error of the least double": ({"relative_error": 0.9}, (0, 1), 5e-324, 0),
    "the default for each": ({}, (1, 0), 0.5 + 0.0009998 * DEVIATION, 0.5 + 0.001 * (1 + HAIR) * DEVIATION),
    "the top of the range": ({"tol": 0.1}, (0, 3), 2, np.nextafter(2, 3)),
    "the bottom of the range": ({"tol": 0.1}, (0, 1), 0, -5e-324),
    "a held end": ({"max_error": 0.1}, (0, 0), 0, 5e-324),
    "a marker": ({"max_error": 0.1}, (0, 4), -9999, np.nextafter(-9999, 0)),
    "a gap": ({"max_error": 0.1}, (0, 5), np.nan, np.inf),
}


def decoding_as(monkeypatch, copy):
    """All that has this shape decodes so, unless it is stored bit for bit."""
    decoded = dense._decoded

    def planted(parts, shape, *rest):
        return (
            copy.copy()
            if parts.coder != Coder.EXACT and shape == copy.shape
            else decoded(parts, shape, *rest)
        )

    monkeypatch.setattr(dense, "_decoded", planted)


@pytest.mark.parametrize("name", PLANTED)
def test_a_hair_over_is_neither_written_nor_passed_by_evaluate(lowrank, monkeypatch, name):
    target, place, allowed, refused = PLANTED[name]
    np.savez("a.npz", x=KEPT, y=np.eye(2))
    copy = KEPT.copy()
    decoding_as(monkeypatch, copy)
    copy[place] = allowed
    Path("a.lrk").write_bytes(data := compress({"x": KEPT, "y": np.eye(2)}, **target))
    np.testing.assert_array_equal(decompress(data)["x"], copy)
    lowrank("evaluate", "a.npz", "a.lrk")
    copy[place] = refused
    record = lowrank("evaluate", "a.npz", "a.lrk", "--json", status=3).record
    broken = {"same_gaps": "marker" in name or "gap" in name, "in_range": "the range" in name}
    assert {key: not record[key] for key in broken} == broken
    assert record["same_ends"] == (name != "a held end")
    np.testing.assert_array_equal(decompress(compress({"x": KEPT, "y": np.eye(2)}, **target))["x"], KEPT)


@pytest.mark.parametrize("name", PLANTED)
def test_the_last_verdict_finds_what_the_slabs_overlook(monkeypatch, name):
    target, place, _, refused = PLANTED[name]
    copy = KEPT.copy()
    copy[place] = refused
    decoding_as(monkeypatch, copy)
    monkeypatch.setattr(dense.Coded, "within", lambda *_: True)
    with pytest.raises(ToleranceNotMet, match="misses"):
        compress({"x": KEPT, "y": np.eye(2)}, **target)


@pytest.mark.parametrize("column", ["count", "small"])
def test_evaluate_judges_each_column_by_its_own_bound(lowrank, column):
    x = field((300,))
    pd.DataFrame({"count": np.arange(300) % 7 * 1.0, "small": 1e-6 * x, "large": 1e6 * x}).to_csv(
        "a.csv", index=False
    )
    lowrank("compress", "a.csv", "--range-error", 0.01)
    lowrank("decompress", "a.lrk", "-o", "b.csv")
    table = pd.read_csv("b.csv", float_precision="round_trip").astype(float)
    middle, most = table[column].argsort()[150], 0.01 * np.ptp(table[column])
    for share, status in ((0, 0), (HAIR, 3)) if column == "count" else ((1 - HAIR, 0), (1 + HAIR, 3)):
        changed = table.copy()
        changed.loc[middle, column] += share * most
        changed.to_csv("c.csv", index=False)
        said = lowrank("evaluate", "c.csv", "a.lrk", status=status).err
    assert f"in {column} against" in said


TOY = """
import numpy as np, zarr
from lowrank_cli.codec import bounds

class MeanError(bounds.Bound):
    keyword, metavar, help = "mean_error", "E", "The root mean square."

    def holds(self, error, size):
        return error.squares <= self.value**2 * error.original.entries

    def share(self, whole, tiles):
        return [bounds.MaxError(generosity * self.value)] * len(tiles)

bounds.BOUNDS.append(MeanError)
from lowrank_cli import compress, decompress
from lowrank_cli.__main__ import run
from lowrank_cli.codec.array.zarr_codec import LowrankCodec

np.save("a.npy", A := np.random.default_rng(0).random((30, 30)))
generosity, codec = 1, LowrankCodec(mean_error=0.01)
assert codec.to_dict()["configuration"] == {"mean_error": 0.01}
stored = zarr.create_array({}, data=A, serializer=codec)
for copy in (decompress(compress(A, mean_error=0.01)), stored[:]):
    assert 0.003 < np.sqrt(np.mean((copy - A) ** 2)) <= 0.01
assert run(["compress", "a.npy", "--mean-error", "0.01"]) == run(["evaluate", "a.npy", "a.lrk"]) == 0
generosity = 3
assert run(["compress", "a.npy", "--mean-error", "0.01"]) == 3
"""


@pytest.mark.slow
def test_a_new_bound_needs_only_its_place_in_the_list(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[3]))
    ended = subprocess.run(
        [sys.executable, "-c", TOY], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert ended.returncode == 0, ended.stderr
    assert "misses --mean-error 0.01" in ended.stderr
