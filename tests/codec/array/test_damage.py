"""No file makes the reader crash, hang or take memory that it does not have."""

import base64
import json
import os
import subprocess
import sys
import tracemalloc
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from lowrank_cli import compress, decompress
from lowrank_cli.codec.array import lossless
from lowrank_cli.codec.bounds import Tolerance
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import string
from lowrank_cli.errors import InputError
from lowrank_cli.formats.metadata import Axis, Metadata
from lowrank_cli.formats.variable import Variable
from tests.codec.array.support import field, in_tiles, put_together, taken_apart, written


def examples():
    gappy = field((6, 9, 11), np.float32)
    gappy[:, 2:4, 3:8], gappy[0, 0, 0] = np.nan, np.inf
    labelled = Variable(field((3, 40)), metadata=Metadata((Axis("a", ["x", "y", "z"]), Axis("b"))))
    thin = sparse.csr_array(field((30, 30)) * (field((30, 30), noise=9) > 0.7))
    return [
        compress(gappy, 0.02),
        compress(np.round(field((20, 30)), 2), max_error=0),
        compress(field((20, 20), np.int16), max_error=300),
        written(labelled, Tolerance(0.1)),
        compress(thin + thin.T, 0.05),
        compress(sparse.csr_array(field((20, 30)) * (field((20, 30)) > -0.5)), 0.05),
    ]


def mutated(data, rng):
    place, data = rng.integers(len(data) if rng.random() < 0.5 else min(len(data), 24)), bytearray(data)
    data[place : place + rng.choice([0, 1, 1, 1, 3, 9999])] = rng.bytes(rng.choice([0, 1, 1, 1, 2]))
    return bytes(data)


def count_refusals(files, trials):
    rng, refused = np.random.default_rng(0), 0
    for data in files:
        directory, tiles = taken_apart(data)
        (entry,) = directory.entries
        for _ in range(trials):
            whole = rng.random() < 0.7
            try:
                if whole:
                    array = decompress(put_together(directory, [mutated(tile, rng) for tile in tiles]))
                    assert (array.shape, array.dtype) == (entry.shape, entry.dtype)
                else:
                    array = decompress(put_together(directory, tiles, lambda data: mutated(data, rng)))
                if sparse.issparse(array):
                    array.check_format(full_check=True)
            except InputError:
                refused += 1
    return refused


@pytest.mark.slow
def test_mutations_with_mended_checksums_decode_or_are_refused():
    for data in examples():  # a changed coefficient still decodes, and a changed field does not
        assert 20 < count_refusals([data], 200) < 200


@pytest.mark.slow
def test_the_kernel_for_masks_stays_within_its_arrays(tmp_path):
    A = np.where(field((5, 9, 11), noise=1) > 0.3, np.nan, 1)
    (tmp_path / "a.lrk").write_bytes(compress(A))
    program = (
        "import sys, pathlib; from tests.codec.array.test_damage import count_refusals;"
        "print(count_refusals([pathlib.Path(sys.argv[1]).read_bytes()], 400))"
    )
    variables = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", program, tmp_path / "a.lrk"]
    assert 0 < int(subprocess.check_output(command, env=variables, cwd=Path(__file__).parents[3])) < 400


@pytest.mark.parametrize("entries", [200, 10**6])
def test_any_changed_bit_and_any_cut_is_refused(monkeypatch, entries):
    in_tiles(monkeypatch, entries)
    data = examples()[0]
    for place in range(len(data)):
        for broken in (
            data[:place],
            data[:place] + bytes([data[place] ^ 1 << place % 8]) + data[place + 1 :],
        ):
            with pytest.raises(InputError):
                decompress(broken)
    with pytest.raises(InputError, match="damaged"):
        decompress(data + b"\0")


@pytest.mark.parametrize(
    ("shape", "tile", "slabs", "message"),
    [
        ((10**5, 10**5), (10**5, 10**5), 1, "a tile of 10,000,000,000 entries"),
        ((10**12, 1000), (1000, 1000), 1, "more than the limit of 4,194,304 tiles"),
        ((10**6, 1000), (1000, 1000), 1, "ends inside a field"),
        ((10**12, 10**12), (1, 1), 1, "more than the limit"),
        ((2**16, 2**26), (1, 2**26), 2**16, "too large"),
    ],
)
def test_a_directory_that_promises_too_much_is_refused(shape, tile, slabs, message):
    directory, tiles = taken_apart(compress(np.ones((2, 2))))
    (entry,) = directory.entries
    directory.entries = [replace(entry, shape=shape, tile=tile, places=entry.places * slabs)]
    with pytest.raises(InputError, match=message):
        decompress(put_together(directory, tiles * slabs))


def test_a_later_version_asks_for_an_upgrade():
    data = compress(np.ones(3))
    with pytest.raises(InputError, match=r"version 66.*Upgrade"):
        decompress(data[:4] + b"\x42" + data[5:])


def described(description):
    """A file of 2 × 2 ones with this metadata, under a valid checksum."""
    reading = {"reading": description.pop("reading")} if "reading" in description else {}
    text = json.dumps({"variables": {"data": description}} | reading).encode()
    inserted = string(lossless.lzma_compress(text, quick=True))
    return put_together(
        *taken_apart(compress(np.ones((2, 2)))), lambda data: b"\1" + data[1:4] + inserted + data[4:]
    )


def zeros_as_json(claimed, held):
    return {"": ["<u1", [claimed], base64.b64encode(zlib.compress(bytes(held))).decode()]}


@pytest.mark.parametrize(
    "description",
    [
        {"attributes": 5},
        {"attributes": {"a": {"b": 1}}},
        {"file_attributes": {"a": [None]}},
        {"name": [1]},
        {"axes": [{"name": 3}, {}]},
        {"axes": [{"labels": "ab"}, {}]},
        {"fill_value": "none"},
        {"integer_type": "float32"},
        {"reading": {"key": 1}},
        {"coordinates": {"x": {"dimensions": ["x", "y"], "values": zeros_as_json(2, 2), "attributes": {}}}},
        {"attributes": {"a": zeros_as_json(8, 10**6)}},
        [],
    ],
    ids=lambda description: str(description)[:40],
)
def test_a_description_of_the_wrong_types_is_damage(description):
    assert decompress(described({"name": "fine", "attributes": {"a": zeros_as_json(8, 8)}})).all()
    with pytest.raises(InputError, match="metadata is not valid"):
        decompress(described(description))


@pytest.mark.parametrize(
    "description",
    [{"attributes": {"a": zeros_as_json(10**7, 10**7)}}, {"name": "a" * 10**7}, {"axes": [{}] * 10**6}],
    ids=["array", "text", "objects"],
)
def test_a_description_is_not_inflated_beyond_the_budget(lowrank, description):
    Path("a.lrk").write_bytes(described(description))
    tracemalloc.start()
    try:
        assert "--memory" in lowrank("info", "a.lrk", "--memory", "20M", status=1).err
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_exact_entries_are_not_inflated_beyond_their_count():
    packed = bytes([0]) + lossless.lzma_compress(bytes(3 * 10**7))
    tracemalloc.start()
    try:
        with pytest.raises(Damaged, match="wrong length"):
            lossless.unpack(packed, (10,), np.dtype(float))
        assert tracemalloc.get_traced_memory()[1] < 15e6
    finally:
        tracemalloc.stop()
