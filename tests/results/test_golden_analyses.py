"""Scaled results, a PCA's folder and CURs, as the release that brought them wrote them of TABLE."""

from pathlib import Path

import numpy as np
import pytest

from lowrank_cli.results.open import open_result, written_by_lowrank

GOLDEN = Path(__file__).parent / "golden"
TABLE = np.array([[1, 200, 0], [3, 500, 1], [0, 100, -1], [4, 700, 1]])  # of rank 2
NAMES = [
    "v2-scaled.mat",
    "v2-scaled.pca",
    "v2-cur.npz",
    "v2-cur-sparse.npz",
    "v2-cur-sparse.mat",
    "v2-cur-sparse-csv",
]


@pytest.mark.parametrize("name", NAMES)
def test_it_stays_readable(name):
    found = open_result(GOLDEN / name)
    assert (found.meta["format_version"], found.form.rank, written_by_lowrank(GOLDEN / name)) == (2, 2, True)
    np.testing.assert_allclose(np.vstack(list(found.form.row_blocks(1))), TABLE, atol=1e-10)
    if "scaled" in name:
        np.testing.assert_allclose(found.form.scale, TABLE.std(axis=0, ddof=1))
