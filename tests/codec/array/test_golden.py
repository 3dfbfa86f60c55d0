"""Files of version 64, which its release wrote, keep decoding to the same entries."""

from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from lowrank_cli import decompress
from lowrank_cli.codec.bounds import MaxError
from tests.codec.array.support import taken_apart

GOLDEN = Path(__file__).parent / "golden"
NAMES = ("gaps", "filled", "complex", "decimals", "palette", "slabs", "symmetric", "block")


def entries(name):
    array = decompress((GOLDEN / f"{name}.lrk").read_bytes())
    return array.toarray() if sparse.issparse(array) else array


@pytest.mark.parametrize("name", NAMES)
def test_a_golden_file_decodes_to_the_same_entries(name):
    with np.load(GOLDEN / "entries.npz") as expected:
        np.testing.assert_array_equal(entries(name), expected[name], strict=True)


def test_a_golden_file_keeps_its_target_and_metadata():
    directory, _ = taken_apart((GOLDEN / "filled.lrk").read_bytes())
    metadata = directory.description.members["data"].metadata
    assert (directory.target, metadata.name, metadata.fill_value) == (MaxError(2.5), "depth", 0)
    assert metadata.coordinates["y"].values.tolist() == list(range(30))
