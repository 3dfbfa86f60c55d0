"""Counts of products, so that a slowdown shows without timing."""

import numpy as np
import pytest
from scipy import sparse

from lowrank_cli import qb
from lowrank_cli.engine.basis import Basis
from lowrank_cli.engine.operators.dense import Dense
from lowrank_cli.engine.operators.sparse import Sparse
from tests.support import planted, spy

J = np.arange(1.0, 3001)
TALL_SPARSE = sparse.diags_array(1 / J, shape=(4000, 3000))


@pytest.fixture
def products(monkeypatch):
    """A function that lists the blocks by which a stored matrix has been multiplied, on either side."""
    calls = [spy(monkeypatch, kind, name) for kind in (Dense, Sparse) for name in ("_times", "_project")]
    return lambda: [block for each in calls for _, block in each]


@pytest.mark.parametrize(
    ("storage", "options", "method", "passes", "columns"),
    [
        ("dense", {"tol": 0.1}, "krylov", 8, 256),
        ("dense", {"rank": 20}, "krylov", 8, 256),
        ("narrow", {"tol": 0.1}, "exact", 3, 52),
        ("sparse", {"tol": 0.1}, "krylov", 18, 364),
        ("sparse", {"tol": 0.04}, "krylov", 66, 1704),
        ("sparse", {"rank": 20}, "krylov", 12, 204),
    ],
)
def test_the_default_method_keeps_to_its_products(products, storage, options, method, passes, columns):
    A = {
        "dense": lambda: np.diag(1 / J[:1500]),
        "narrow": lambda: planted(1 / J[:40], (3000, 40)),
        "sparse": lambda: TALL_SPARSE,
    }[storage]()
    result = qb(A, **options)
    assert result.method == method
    assert result.passes <= passes
    assert sum(block.shape[1] for block in products()) <= columns


def test_lanczos_on_sparse_input_stores_only_the_rows_that_it_needs(monkeypatch):
    appended = spy(monkeypatch, Basis, "append")
    result = qb(TALL_SPARSE, tol=0.1)
    assert result.rank <= sum(len(B_i) for _, _, B_i in appended) <= result.rank + 2


@pytest.mark.parametrize("method", ["krylov", "ei"])
@pytest.mark.parametrize(("tol", "single"), [(0.1, True), (0.04, False)])
def test_sparse_input_is_sampled_in_single_precision_at_loose_tolerances(products, method, tol, single):
    result = qb(sparse.diags_array(J[:500] ** -1.5), tol=tol, method=method)
    assert any(block.dtype == np.float32 for block in products()) == single
    assert result.passes == len(products())
