"""Files of a released format keep decoding to the same entries.

`python -m tests.codec.array.test_golden` writes those that are absent, and never replaces one.
"""

from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from lowrank_cli import compress, decompress
from lowrank_cli.codec.bounds import MaxError
from lowrank_cli.formats.metadata import Axis, Coordinate, Metadata
from lowrank_cli.formats.variable import Variable
from tests.codec.array.support import field, in_tiles, taken_apart, written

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


def write_golden_files():
    gaps = field((6, 14, 16), np.float32)
    gaps[:, 2:6, 3:8], gaps[:, 0, 0] = np.nan, np.inf
    depths = np.rint(90 * field((30, 40)))
    coordinates = {"y": Coordinate(("y",), np.arange(30.0))}
    metadata = Metadata((Axis("y"), Axis("x")), "depth", {}, {}, coordinates, 0.0, "int16")
    thin = sparse.csr_array(field((30, 30)) * (field((30, 30), noise=9) > 0.7))
    files = {
        "gaps": compress(gaps, 0.01),
        "filled": written(Variable(np.where(depths, depths, np.nan), metadata=metadata), MaxError(2.5)),
        "complex": compress(field((20, 24), np.complex64), size=300),
        "decimals": compress(np.round(field((20, 30), noise=1), 2), max_error=0),
        "palette": compress(np.sqrt(np.rint(9 * field((40, 50), noise=1)) % 23), max_error=0),
        "symmetric": compress(thin + thin.T, 0.05),
        "block": compress(
            sparse.csr_array(np.outer(*2 * [np.arange(60) % 3 * field((60,), noise=1)])[1:]), 0.01
        ),
    }
    with pytest.MonkeyPatch.context() as patch:
        in_tiles(patch, 600)
        files["slabs"] = compress(field((9, 12, 20), np.float16), 0.03)
    GOLDEN.mkdir(exist_ok=True)
    for name, data in files.items():
        if not (path := GOLDEN / f"{name}.lrk").exists():
            path.write_bytes(data)
    if not (path := GOLDEN / "entries.npz").exists():
        np.savez_compressed(path, **{name: entries(name) for name in NAMES})


if __name__ == "__main__":
    write_golden_files()
