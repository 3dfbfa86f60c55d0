"""Seeded cases of every bound and every kept property, judged by code that shares nothing with the codec.

A long run:  python -m tests.codec.array.test_properties COUNT FIRST_SEED
"""

import contextlib
import io
import json
import sys
import tempfile
import traceback
import warnings
from fractions import Fraction
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

from lowrank_cli import ToleranceNotMet, compress, decompress
from lowrank_cli.__main__ import run
from lowrank_cli.codec.array.zarr_codec import LowrankCodec
from tests.codec.array.support import field, in_tiles

INTEGERS = ["i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"]
TYPES = ["?", *INTEGERS, "f2", "c8", "c16", *4 * ["f4", "f8"]]
ERRORS = ["tol", "max_error", "range_error", "relative_error"]
SHARES = [0.5, 0.1, 0.1, 0.01, 0.01, 1e-3, 1e-5, 1e-7, 1e-12]
EACH = {"deviation": 0.001}  # the default for each of several


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_shape(rng, axes=(0, 1, 1, 2, 2, 2, 2, 3, 3, 3, 4, 7)):
    count = pick(rng, axes)
    while np.prod(shape := tuple(pick(rng, [1, 2, 3, 7, 16, 33, 150]) for _ in range(count))) > 1200:
        pass
    return shape


def random_values(rng, shape, dtype, extreme=True):
    dtype = np.dtype(dtype)
    unit = field(shape, complex, pick(rng, [0, 0.01, 0.01, 0.3, 100]), rng.integers(99))
    x = unit if dtype.kind == "c" else unit.real
    styles = [x, x, 0.9 + x / 300, np.exp(9 * (x - 1)), x**7, np.round(x, 1), 0 * x + 0.3]
    if dtype.kind != "c":
        styles += [np.maximum(x, 0), np.minimum(x, 0.5), np.clip(x, -0.3, 0.7), x * (np.abs(x) > 0.5)]
    x = pick(rng, styles)
    if dtype.kind == "b":
        return np.array(x > 0.2)
    if dtype.kind in "iu":
        most = np.iinfo(dtype).max
        x = pick(rng, [5, 90, 0.99 * min(most, 5000), 0.99 * most]) * (abs(x) if dtype.kind == "u" else x)
        return np.array(np.rint(x), dtype)
    limits = np.finfo(dtype)
    extremes = [float(limits.max) / 1.5, float(limits.tiny), 40 * float(limits.smallest_subnormal)]
    return np.array(x * pick(rng, [1, 1, 1, 1, 70, 0.003, *extremes * extreme]), dtype)


def random_mask(rng, shape):
    if rng.random() < 0.5:
        return np.array(rng.random(shape) < pick(rng, [0.005, 0.05, 0.6, 1]))
    return np.array(field(shape, seed=rng.integers(99)) > 0.7)


def add_gaps(rng, A):
    """In place. Returns the marker that it planted, if any."""
    if A.dtype.kind in "fc" and rng.random() < 0.3:
        gaps = random_mask(rng, A.shape)
        A[gaps] = np.resize([np.nan, np.inf, -np.inf][: rng.integers(1, 4)], gaps.sum())
    markers = {"f4": [1e20, -9e33, -9999], "f8": [1e20, -9e33, -9999], "i2": [-32767, -9999], "i4": [-9999]}
    if A.dtype.str[1:] not in markers or rng.random() > 0.25:
        return None
    marked = random_mask(rng, A.shape)
    rest = A[~marked & np.isfinite(A)]
    if len(np.unique(rest)) < 2 or not -98 < rest.min() < rest.max() < 98:
        return None
    A[marked] = marker = A.dtype.type(pick(rng, markers[A.dtype.str[1:]]))
    return marker


def random_target(rng, A, kinds=(*ERRORS, *ERRORS, "size", None), scale=1):
    kind, share = pick(rng, kinds), pick(rng, SHARES)
    if kind == "max_error":
        sizes = np.abs(A.real[np.isfinite(A)].astype(float))
        typical = np.sort(sizes)[len(sizes) // 2] if len(sizes) else 1
        return {kind: pick(rng, [0, 0.1, 1, *4 * [float(share * typical * scale)]])}
    return {kind: pick(rng, [60, 200, 500, 1500]) if kind == "size" else share} if kind else {}


def as_integers(*arrays):
    """Exactly, in one unit, as Python's integers. Each gets a first axis for its two parts."""
    parts = np.array([(each.real, each.imag) for each in arrays])
    if parts.dtype.kind != "f":
        return *parts.astype(object), 1
    mantissas, powers = np.frexp(parts.astype(float))
    digits, least = (mantissas * 2**53).astype(np.int64).astype(object), int(powers.min())
    return *(digits << (powers - least).astype(object)), Fraction(2) ** (least - 53)


def check_bound(a, b, target):
    """On two vectors without gaps, in exact arithmetic."""
    ((kind, value),) = target.items()
    x, y, unit = as_integers(a, b)
    squares, value = ((x - y) ** 2).sum(0), Fraction(value)
    if kind == "tol":
        assert squares.sum() <= value**2 * (x**2).sum()
    elif kind == "deviation":
        assert len(a) * squares.sum() <= value**2 * (len(a) * (x**2).sum() - (x.sum(1) ** 2).sum())
    elif kind == "max_error":
        assert squares.max() <= (value / unit) ** 2
    elif kind == "range_error":
        assert squares.max() <= (value * (x.max(1) - x.min(1)).max()) ** 2
    elif kind == "relative_error":
        assert (abs(x - y) * value.denominator <= value.numerator * abs(x)).all()


def check_as_a_user_would(a, b, target):
    """In the array's own precision, where that neither overflows nor underflows."""
    ((kind, value),) = target.items()
    if a.dtype not in (np.float32, np.complex64, float) or not 1e-6 < np.abs(a).max() < 1e6 or value < 1e-8:
        return
    errors = np.abs(a - b)
    if kind == "tol":
        assert float(np.linalg.norm(errors) / np.linalg.norm(a)) <= value
    elif kind == "max_error":
        assert float(errors.max()) <= value
    elif kind == "range_error" and a.dtype.kind == "f":
        assert errors.max() <= value * (a.max() - a.min())
    elif kind == "relative_error":
        assert float((errors[a != 0] / np.abs(a[a != 0])).max()) <= value


def check(A, B, target, marker=None):
    assert (B.shape, B.dtype) == (A.shape, A.dtype)
    gaps = ~np.isfinite(A) | (marker == A)
    assert A[gaps].tobytes() == B[gaps].tobytes()
    a, b = A[~gaps], B[~gaps]
    assert np.isfinite(b).all() and not (b == marker).any()
    if not len(a):
        return
    if A.dtype.kind != "c":
        assert a.min() <= b.min() and b.max() <= a.max()
        for held in (a == a.min(), a == a.max()):
            assert 100 * held.sum() < len(a) or np.array_equal(a[held], b[held])
    check_bound(a, b, target)
    check_as_a_user_would(a, b, target)


def round_trip(rng, given, target):
    """A size may be missed, if that is raised. All else must then be kept too."""
    try:
        data = compress(given, fast=rng.random() < 0.5, **target)
        assert len(data) <= target.get("size", np.inf)
    except ToleranceNotMet as miss:
        data = miss.result
        assert len(data) > target.get("size", np.inf), miss
    return decompress(data)


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(err := io.StringIO()):
        assert run([*map(str, arguments)]) == 0, err.getvalue()


def through_files(rng, source, target):
    flags = [f"--{kind.replace('_', '-')}={value!r}" for kind, value in target.items()]
    packed, copy = source.with_suffix(".lrk"), source.with_stem("copy")
    command("compress", source, "-o", packed, *flags, *["--fast"][: rng.integers(2)])
    command("decompress", packed, "-o", copy)
    command("evaluate", source, packed)
    return copy


def an_array(rng, folder):
    marker = add_gaps(rng, A := random_values(rng, random_shape(rng), pick(rng, TYPES)))
    A = np.asfortranarray(A) if A.ndim and rng.random() < 0.3 else A
    before, target = A.tobytes(), random_target(rng, A)
    check(A, round_trip(rng, A, target), target or {"tol": 0.001}, marker)
    assert A.tobytes() == before


def a_masked_array(rng, folder):
    A = random_values(rng, random_shape(rng), pick(rng, ["?", *INTEGERS]))
    mask, target = random_mask(rng, A.shape), random_target(rng, A)
    B = round_trip(rng, np.ma.array(A, mask=mask), target)
    assert np.array_equal(np.ma.getmaskarray(B), mask)
    check(A[~mask], np.ma.getdata(B)[~mask], target or {"tol": 0.001})


def a_sparse_matrix(rng, folder):
    A = random_values(rng, random_shape(rng, [2]), pick(rng, [each for each in TYPES if each != "f2"]))
    A[rng.random(A.shape) < pick(rng, [0, 0.3, 0.9])] = 0
    if rng.random() < 0.3:
        A = A[: min(A.shape), : min(A.shape)]
        A = np.tril(A) + np.tril(A, -1).T * A.dtype.type(pick(rng, [1, -1]) if A.dtype.kind in "if" else 1)
    marker, target = add_gaps(rng, A), random_target(rng, A)
    A[A == 0] = 0  # without a sign
    B = round_trip(rng, sparse.csr_array(A), target).toarray()
    assert not B[A == 0].any()
    check(A, B, target or {"tol": 0.001}, marker)


def several_arrays(rng, folder):
    arrays = {name: random_values(rng, random_shape(rng, [2, 3]), pick(rng, ["f4", "f8"])) for name in "abc"}
    markers = {name: add_gaps(rng, A) for name, A in arrays.items()}
    own = random_target(rng, arrays["a"], [*ERRORS, None])
    size = random_target(rng, None, ["size", None, None])
    copies = round_trip(rng, arrays, {kind: {"a": value} for kind, value in own.items()} | size)
    rest = size or (EACH if sum(A.size > 1 for A in arrays.values()) > 1 else {"tol": 0.001})
    for name, A in arrays.items():
        check(A, copies[name], (name == "a" and own) or rest, markers[name])


def a_table(rng, folder):
    rows, dtype = pick(rng, [1, 5, 40, 150, 150]), pick(rng, ["f8", "f8", "f8", "f4", "i8", "u2"])
    columns = {
        name: random_values(rng, (rows,), pick(rng, [dtype, dtype, "i4"]), rng.random() < 0.2).astype(dtype)
        for name in "abcdefg"[: rng.integers(2, 8)]
    }
    markers = {name: add_gaps(rng, A) for name, A in columns.items()}
    # A name makes the bound hold for each column, however alike they are.
    named = {"a": random_target(rng, columns["a"], ERRORS)}
    rest = random_target(rng, columns["b"], [*ERRORS, None])
    target = {kind: [value] for kind, value in rest.items()}
    for kind, value in named["a"].items():
        target[kind] = [*target.get(kind, []), f"a={value!r}"]
    B = round_trip(rng, pd.DataFrame(columns), target)
    for (name, A), copy in zip(columns.items(), B.T, strict=True):
        known = A[np.isfinite(A) & (markers[name] != A)]
        is_whole = (known == np.rint(known)).all() and (np.abs(known) < 2.0**63).all()
        own = named.get(name) or ({"max_error": 0} if is_whole else rest or EACH)
        check(A, copy, own, markers[name])
        assert not is_whole or np.array_equal(copy, np.rint(copy), equal_nan=True)


def a_table_without_names(rng, folder):
    """It has one bound, which may be a size."""
    A = random_values(rng, random_shape(rng, [2]), pick(rng, ["f4", "f8"]))
    A[:, 0] = np.rint(A[:, 0]) if rng.random() < 0.5 else A[:, 0]
    target = random_target(rng, A)
    B = round_trip(rng, pd.DataFrame(A), target)
    check(A, B, target or {"tol": 0.001})


def a_netcdf_file(rng, folder):
    dtype = np.dtype(pick(rng, ["i1", "u1", "i2", "i2", "u2", "i4", "f4"]))
    A, real = random_values(rng, random_shape(rng, [2, 3]), dtype, False), pick(rng, [np.float32, np.float64])
    packing = {
        "scale_factor": real(pick(rng, [0.002, 0.1, -0.5, 3])),
        "add_offset": real(pick(rng, [0, 1, 285])),
    }
    packing = packing if rng.random() < 0.8 else {}
    fill = pick(rng, [A.flat[0], dtype.type(0), dtype.type(100)])
    A[random_mask(rng, A.shape) & (rng.random() < 0.5)] = fill
    with netCDF4.Dataset(source := folder / "a.nc", "w", format="NETCDF4") as file:
        axes = [file.createDimension(name, side) for name, side in zip("zyx", A.shape, strict=False)]
        variable = file.createVariable("v", dtype, axes, fill_value=fill)
        variable[:] = A
        variable.setncatts(packing | ({"valid_min": A.flat[-1]} if rng.random() < 0.2 else {}))
    target = random_target(rng, A, [*ERRORS, None], abs(float(packing.get("scale_factor", 1))))
    with netCDF4.Dataset(through_files(rng, source, target)) as copy, netCDF4.Dataset(source) as file:
        assert copy["v"].dtype == dtype
        a, b = file["v"][:], copy["v"][:]
    assert np.array_equal(np.ma.getmaskarray(a), np.ma.getmaskarray(b))
    check(a.compressed(), b.compressed(), target or {"tol": 0.001})


def a_bfloat16_tensor(rng, folder):
    add_gaps(rng, A := random_values(rng, random_shape(rng, [2, 3]), "f4"))
    halves = (A.view("u4") >> 16).astype("<u2")
    A = (halves.astype("u4") << 16).view("f4")
    head = json.dumps({"w": {"dtype": "BF16", "shape": A.shape, "data_offsets": [0, halves.nbytes]}}).encode()
    (source := folder / "a.safetensors").write_bytes(
        len(head).to_bytes(8, "little") + head + halves.tobytes()
    )
    target = random_target(rng, A, [*ERRORS, None])
    halves = np.frombuffer(through_files(rng, source, target).read_bytes()[-halves.nbytes :], "<u2")
    check(A, (halves.astype("u4") << 16).view("f4").reshape(A.shape), target or {"tol": 0.001})


def a_zarr_array(rng, folder):
    marker = add_gaps(rng, A := random_values(rng, random_shape(rng, [1, 2, 3]), pick(rng, TYPES)))
    target, chunks = random_target(rng, A, ERRORS), [-(-side // rng.integers(1, 3)) for side in A.shape]
    codec = LowrankCodec(fast=rng.random() < 0.5, **target)
    fill = pick(rng, [0, np.nan]) if A.dtype.kind == "f" else 0
    array = zarr.create_array(
        {}, shape=A.shape, dtype=A.dtype, chunks=chunks, serializer=codec, fill_value=fill
    )
    array[:] = A
    check(A, array[:], target, marker)


IN_MEMORY = [
    *8 * [an_array],
    *3 * [a_table],
    *3 * [a_sparse_matrix],
    a_table_without_names,
    a_masked_array,
    several_arrays,
]
KINDS = [*IN_MEMORY, *IN_MEMORY, a_netcdf_file, a_netcdf_file, a_bfloat16_tensor, a_zarr_array, a_zarr_array]


def try_case(seed):
    rng = np.random.default_rng(seed)
    with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory() as folder:
        in_tiles(patch, pick(rng, [200, 10**4, 10**4]))
        KINDS[seed % len(KINDS)](rng, Path(folder))


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 8 * len(KINDS), len(KINDS)))
def test_every_bound_and_every_kept_property_holds(first):
    for seed in range(first, first + len(KINDS)):
        try:
            try_case(seed)
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise


@pytest.mark.parametrize("seed", [3467, 4207])
def test_an_end_that_only_unpacking_makes_common_is_kept(seed):
    try_case(seed)


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", UserWarning)
    count, first = map(int, sys.argv[1:])
    failed = []
    for seed in range(first, first + count):
        try:
            try_case(seed)
        except Exception:
            failed.append(seed)
            print(f"seed {seed}, {KINDS[seed % len(KINDS)].__name__}: {traceback.format_exc(-3)}", flush=True)
    print(f"{count:,} cases, of which {len(failed):,} failed: {failed}")
    sys.exit(bool(failed))
