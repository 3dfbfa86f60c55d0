"""The promise, over every method, operator and dtype."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

from lowrank_cli import ToleranceNotMet, cur, qb, svd
from lowrank_cli.engine.methods.table import METHODS
from tests.support import Rows, assert_meets, optimal_rank, planted, true_error

STORAGES = {
    "dense": np.asarray,
    "sparse": sparse.csr_array,
    "implicit": aslinearoperator,
    "streamed": Rows,
    "streamed sparse": lambda A: Rows(sparse.csr_array(A), height=80),
}
DTYPES = [np.float64, np.float32, np.complex128, np.complex64]
DECAY = 0.85 ** np.arange(90)
methods = pytest.mark.parametrize("method", METHODS)


def can_run(method, storage):
    return "streamed" not in storage or METHODS[method].streams


def methods_on(*storages):
    pairs = [(method, storage) for method in METHODS for storage in storages if can_run(method, storage)]
    return pytest.mark.parametrize(("method", "storage"), pairs)


def test_a_method_that_cannot_stream_is_refused_before_reading():
    source = Rows(np.eye(5))
    with pytest.raises(ValueError, match='method="exact" needs the whole matrix in memory'):
        qb(source, method="exact")
    assert source.sweeps == 0


@pytest.mark.slow
@methods_on(*STORAGES)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(150, 90), (90, 150)])
def test_the_tolerance_is_met_in_the_precision_of_the_input(method, storage, dtype, shape):
    A = planted(DECAY, shape, dtype)
    before = A.copy()
    result = qb(STORAGES[storage](A), tol=0.01, method=method)
    assert_meets(A, result, 0.01)
    assert result.Q.dtype == result.B.dtype == dtype
    assert result.rank <= optimal_rank(DECAY, 0.01) + (8 if method == "qrcp" else 1)
    np.testing.assert_array_equal(A, before)


@methods_on(*STORAGES)
@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_centring_meets_the_tolerance_of_the_centred_matrix(method, storage, dtype):
    A = planted(DECAY, (150, 90), dtype) + np.linspace(0, 0.1, 90, dtype=np.float32)
    A[np.random.default_rng(0).random(A.shape) < np.linspace(0, 1, 90)] = 0
    result = svd(STORAGES[storage](A), tol=0.2, method=method, center=True)
    assert_meets(A, result, 0.2)
    np.testing.assert_allclose(result.mean, A.mean(axis=0, dtype=complex), atol=1e-12)


@methods_on("dense", "sparse", "streamed")
@pytest.mark.parametrize("tol", [0.1, 1e-9])
def test_centring_survives_means_that_dwarf_the_spread(method, storage, tol):
    A = planted(DECAY, (150, 90)) + 1e9 * np.arange(90)
    assert_meets(A, svd(STORAGES[storage](A), tol=tol, method=method, center=True), tol)


def mostly_empty():
    A = np.zeros((300, 200))
    A[[3, 3, 150, 299], [0, 7, 7, 199]] = [1, -2, 1e-4, 1e-8]
    return A


def hard_matrices():
    rng = np.random.default_rng(1)
    noise = rng.standard_normal((120, 80))
    return {
        "1x1": np.array([[3.0]]),
        "one row": noise[:1],
        "one column": noise[:, :1],
        "identity": np.eye(100),
        "ones": np.ones((130, 70)),
        "tenths": np.full((3000, 20), 0.1),
        "low rank": planted([3, 2, 1, 1, 1], (120, 80)),
        "flat": planted(np.ones(80), (120, 80)),
        "stepped": planted(np.repeat([1, 1e-2, 1e-5], 40), (120, 140)),
        "spiked": planted([1e6, *np.ones(79)], (120, 80)),
        "hilbert": linalg.hilbert(100),
        "row graded": noise * np.logspace(0, -20, 120)[:, None],
        "huge": noise * 0.7 ** np.arange(80) * 1e200,
        "tiny": noise * 0.7 ** np.arange(80) * 1e-200,
        "huge float32": (noise * 1e25).astype(np.float32),
        "tiny float32": (noise * 1e-25).astype(np.float32),
        "bytes": rng.integers(256, size=(60, 50), dtype=np.uint8),
        "large integers": rng.integers(2**62, size=(30, 50)),
        "boolean": noise > 0,
        "complex": noise + 1j * noise[::-1] ** 2,
        "mostly empty": mostly_empty(),
    }


HARD = hard_matrices()


@pytest.mark.slow
@methods
@pytest.mark.parametrize("name", HARD)
def test_hard_matrices_meet_every_tolerance(method, name):
    A = HARD[name]
    spectrum = linalg.svdvals(A.astype(complex) / np.abs(A).max())
    cases = [
        (0.5, "sparse"),
        (0.1, "dense"),
        (1e-3, "streamed" if METHODS[method].streams else "dense"),
        (3e-7, "dense"),
        (1e-9, "sparse"),
        (1e-12, "dense"),
    ]
    for seed, (tol, storage) in enumerate(cases):
        result = (qb, svd)[seed % 2](STORAGES[storage](A), tol=tol, method=method, seed=seed)
        assert_meets(A, result, tol)
        if result.method in ("krylov", "exact"):
            assert result.rank <= 1.01 * optimal_rank(spectrum, tol) + 1


@methods_on(*STORAGES)
def test_a_zero_matrix_has_rank_zero(method, storage):
    result = qb(STORAGES[storage](np.zeros((7, 5))), method=method)
    assert (result.Q.shape, result.B.shape, result.error) == ((7, 0), (0, 5), 0)


@methods_on(*STORAGES)
@pytest.mark.parametrize("true_rank", [0, 3, 60])
def test_a_fixed_rank_is_delivered_with_its_true_error(method, storage, true_rank):
    A = planted(DECAY[:true_rank], (100, 70))
    result = svd(STORAGES[storage](A), rank=10, method=method)
    assert result.U.shape == (100, 10)
    assert result.error == pytest.approx(true_error(A, result), rel=0.02, abs=1e-14)
    np.testing.assert_allclose(result.U.T @ result.U, np.eye(10), atol=1e-13)
    np.testing.assert_allclose(result.Vt @ result.Vt.T, np.eye(10), atol=1e-13)
    assert (np.diff(result.s) <= 0).all()


@methods
def test_a_rank_cap_raises_with_the_best_result(method):
    A = planted(DECAY, (150, 90))
    with pytest.raises(ToleranceNotMet, match="Raise `max_rank` or `tol`") as missed:
        qb(A, tol=1e-3, max_rank=5, method=method)
    result = missed.value.result
    assert result.rank == 5
    assert result.error == pytest.approx(true_error(A, result))


@st.composite
def matrices(draw):
    """Of any size and type, with singular values that decay in steps."""
    shape = draw(st.tuples(st.integers(1, 90), st.integers(1, 90)))
    decay, copies = draw(st.floats(0.3, 1)), draw(st.integers(1, 40))
    spectrum = 10.0 ** draw(st.integers(-30, 30)) * decay ** (np.arange(min(shape)) // copies)
    return planted(spectrum, shape, draw(st.sampled_from(DTYPES)), draw(st.integers(0, 9)))


@pytest.mark.slow
@settings(max_examples=300)
@given(
    A=matrices(),
    digits=st.floats(0.01, 12),
    method=st.sampled_from(list(METHODS)),
    storage=st.sampled_from(["dense", "sparse", "streamed"]),
    block_size=st.sampled_from([None, None, 1, 7]),
    trim=st.booleans(),
    center=st.booleans(),
    scale=st.booleans(),
    seed=st.integers(0, 9),
)
def test_any_problem_meets_its_tolerance(A, digits, method, storage, **options):
    assume(can_run(method, storage))
    assert_meets(A, svd(STORAGES[storage](A), tol=10**-digits, method=method, **options), 10**-digits)


@pytest.mark.parametrize("storage", ["dense", "sparse", "streamed"])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("tol", [0.01, 1e-9])
def test_fp_survives_a_sketch_with_exactly_zero_columns(storage, center, tol):
    for shape in [(2, 2), (2, 4), (5, 3), (8, 8)]:
        for A in (np.ones(shape), 1e3 * np.eye(*shape), np.eye(*shape)[:, [0] * shape[1]]):
            assert_meets(A, svd(STORAGES[storage](A), tol=tol, method="fp", center=center), tol)


@pytest.mark.parametrize("storage", ["dense", "sparse", "streamed"])
@pytest.mark.parametrize(("constant", "spread"), [(1e200, 1), (1, 1e-170), (1e300, 1e-100)])
def test_centring_survives_a_spread_whose_squares_underflow_beside_the_means(storage, constant, spread):
    A = spread * planted(DECAY, (150, 90))
    A[:, 0] = constant
    assert_meets(A, svd(STORAGES[storage](A), tol=0.1, center=True), 0.1)


@pytest.mark.parametrize("storage", STORAGES)
def test_constant_columns_leave_nothing_once_centred(storage):
    A = np.tile([0.1, 1.7e9, -3.3], (70, 1))
    assert svd(STORAGES[storage](A), center=True).rank == 0
    assert svd(STORAGES[storage](A), center=True, rank=2).s.tolist() == [0, 0]


def test_narrow_numpy_scalars_are_as_good_as_python_numbers():
    A = planted(1e20 * DECAY, (150, 90), np.float32)
    assert_meets(A, qb(A, tol=np.float32(0.125), max_rank=np.uint8(250)), 0.125)


def cur_error(A, result):
    """In extended precision, of factors that are checked to be A's own columns and rows."""
    C, R = (each.toarray() if sparse.issparse(each) else each for each in (result.C, result.R))
    np.testing.assert_array_equal(C, A[:, result.columns].astype(C.dtype))
    np.testing.assert_array_equal(R, A[result.rows].astype(R.dtype))
    assert len(set(result.rows)) == len(set(result.columns)) == result.rank
    wide = np.clongdouble if np.iscomplexobj(A) else np.longdouble
    A, C, U, R = (each.astype(wide) for each in (A, C, result.U, R))
    size = np.abs(A).max() or 1
    return np.sqrt(np.square(np.abs((A - C @ U @ R) / size)).sum() / (np.square(np.abs(A / size)).sum() or 1))


@pytest.mark.slow
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(150, 90), (90, 150)])
def test_cur_meets_the_tolerance_with_factors_like_the_input(storage, dtype, shape):
    A = planted(DECAY, shape, dtype)
    result = cur(STORAGES[storage](A), tol=0.01)
    assert cur_error(A, result) == pytest.approx(result.error)
    assert result.error <= 0.01
    assert result.rank <= optimal_rank(DECAY, 0.01) + 8
    assert sparse.issparse(result.C) == sparse.issparse(result.R) == ("sparse" in storage)
    assert storage == "implicit" or result.C.dtype == result.R.dtype == dtype
    np.testing.assert_array_equal(A, planted(DECAY, shape, dtype))


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_cur_of_a_hard_matrix_meets_the_tolerance_or_says_that_it_does_not(name):
    A = HARD[name]
    for tol, storage in [
        (0.5, "sparse"),
        (1e-3, "streamed"),
        (1e-6, "dense"),
        (1e-9, "sparse"),
        (1e-12, "dense"),
    ]:
        try:
            assert cur_error(A, cur(STORAGES[storage](A), tol=tol)) <= tol
        except ToleranceNotMet as missed:
            assert tol < 1e-6
            assert "Rounding in U" in str(missed)
            assert cur_error(A, missed.result) < 1e-6


def test_cur_refuses_a_tolerance_that_rounding_in_u_spoils():
    with pytest.raises(ToleranceNotMet, match="Rounding in U"):
        cur(linalg.hilbert(100), tol=1e-11)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("true_rank", [0, 3, 60])
def test_cur_delivers_a_fixed_rank_with_its_true_error(storage, true_rank):
    A = planted(DECAY[:true_rank], (100, 70))
    result = cur(STORAGES[storage](A), rank=10)
    assert result.U.shape == (10, 10)
    assert result.error == pytest.approx(cur_error(A, result), abs=1e-13)
    assert result.error < (0.4 if true_rank > 10 else 1e-13)


def test_cur_at_too_high_a_rank_is_no_worse_than_at_the_best():
    A = linalg.hilbert(100)
    assert cur_error(A, cur(A, rank=40)) < 1e-7


@pytest.mark.parametrize("storage", STORAGES)
def test_cur_of_a_zero_matrix_has_rank_zero(storage):
    result = cur(STORAGES[storage](np.zeros((7, 5))))
    assert (result.C.shape, result.R.shape, result.error) == ((7, 0), (0, 5), 0)


def test_cur_under_a_rank_cap_raises_with_the_best_result():
    A = planted(DECAY, (150, 90))
    with pytest.raises(ToleranceNotMet, match="Raise `max_rank`") as missed:
        cur(A, tol=1e-3, max_rank=5)
    assert missed.value.result.rank == 5
    assert missed.value.result.error == pytest.approx(cur_error(A, missed.value.result))


@settings(max_examples=50)
@given(
    A=matrices(),
    digits=st.floats(0.01, 12),
    storage=st.sampled_from(["dense", "sparse", "streamed"]),
    seed=st.integers(0, 9),
)
def test_any_cur_that_is_returned_meets_its_tolerance(A, digits, storage, seed):
    try:
        assert cur_error(A, cur(STORAGES[storage](A), tol=10**-digits, seed=seed)) <= 10**-digits
    except ToleranceNotMet:
        assert digits > 6
