"""Counts of products, so that a slowdown shows without timing."""

import numpy as np
import pytest
from scipy import sparse

from lowrank_cli import qb, svd
from lowrank_cli.engine import tuning
from lowrank_cli.engine.basis import Basis
from lowrank_cli.engine.methods import drift
from lowrank_cli.engine.methods.short_side import ShortSide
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


@pytest.mark.parametrize(
    ("values", "tol", "block_size"),
    [
        (J[:900] ** -0.4, 0.6, None),
        (J[:900] ** -0.4, 0.6, 3),
        (J[:900] ** -1.5, 0.003, None),
        # Two tight clusters call for new random vectors, which inherit the basis's loss of orthogonality.
        (np.where(J[:595] % 2, 1, 0.01) * (1 + J[:595] / 59500), 0.005, 15),
    ],
)
def test_sparse_lanczos_spares_passes_over_its_basis_and_keeps_half_its_digits(
    monkeypatch, values, tol, block_size
):
    calls, ends = spy(monkeypatch, drift, "orthonormalise"), spy(monkeypatch, ShortSide, "singular_vectors")
    blocks = spy(monkeypatch, ShortSide, "record")
    result = qb(sparse.diags_array(values), tol=tol, method="krylov", block_size=block_size)
    tails = np.cumsum(np.sort(values) ** 2)
    assert result.rank <= 1.01 * np.count_nonzero(tails > tol**2 * tails[-1]) + 1
    assert sum(len(arguments) == 2 for arguments in calls) < len(blocks)
    Q = ends[0][0].Q
    assert np.abs(Q.T @ Q - np.eye(Q.shape[1])).max() < 5 * np.sqrt(np.finfo(Q.dtype).eps)


@pytest.mark.parametrize(
    ("options", "grams"),
    [
        ({"rank": 5}, [True]),
        ({"tol": 0.1}, [True]),
        ({"tol": 0.01}, [False]),
        ({"rank": 5, "method": "exact"}, [False]),
        ({"rank": 40}, [True, False]),  # its last values are lost in float32
    ],
)
def test_a_large_tall_gram_matrix_is_in_float32_where_that_resolves_it(monkeypatch, options, grams):
    monkeypatch.setattr(tuning, "VECTOR_JOB_FLOPS", 0)
    asked, gram = [], Dense.gram
    monkeypatch.setattr(Dense, "gram", lambda A, single=False: asked.append(single) or gram(A, single))
    values = 0.8 ** J[:64]
    result = svd(planted(values, (3000, 64)), **options)
    assert (result.method, asked) == ("exact", grams)
    assert result.s == pytest.approx(values[: result.rank], rel=1e-9)
    assert np.abs(result.U.T @ result.U - np.eye(result.rank)).max() < 1e-14
