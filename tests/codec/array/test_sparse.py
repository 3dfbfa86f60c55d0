import io
import lzma

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import mmwrite

from lowrank_cli import compress, decompress
from tests.codec.array.support import field, in_tiles, relative_error, taken_apart


def scattered(shape, density, dtype=float):
    return sparse.csr_array(field(shape, dtype, 1) * (np.random.default_rng(2).random(shape) < density))


@settings(max_examples=100)
@given(
    st.sampled_from([(1, 50), (40, 1), (30, 30), (25, 60)]),
    st.sampled_from([0, 0.05, 0.7]),
    st.sampled_from(["?", "i2", "u8", "f4", "f8", "c16"]),
    st.sampled_from(["plain", "symmetric", "skew", "Hermitian", "gaps"]),
    st.sampled_from([{"tol": 0.3}, {"tol": 1e-12}, {"max_error": 0.2}, {"max_error": 0}, {"size": 400}]),
    st.sampled_from([900, 10**6]),
)
def test_a_sparse_matrix_meets_its_target_and_gains_no_entry(shape, density, dtype, kind, target, entries):
    A = scattered(shape, density, dtype)
    if shape == (30, 30) and kind in ("symmetric", "skew", "Hermitian") and dtype not in ("?", "u8"):
        lower = sparse.tril(A, -1)
        A = sparse.csr_array(lower + {"symmetric": lower, "skew": -lower, "Hermitian": lower.conj()}[kind].T)
    if kind == "gaps" and A.dtype.kind in "fc":
        A.data[:2] = [np.nan, -np.inf][: A.nnz]
    with pytest.MonkeyPatch.context() as patch:
        in_tiles(patch, entries)
        B = decompress(data := compress(A, **target))
    assert isinstance(B, sparse.csr_array)
    assert (B.shape, B.dtype, B.has_canonical_format) == (A.shape, A.dtype, True)
    A, B = A.toarray(), B.toarray()
    assert not B[A == 0].any()
    finite = np.isfinite(A)
    assert np.abs(A[finite].astype(complex) - B[finite]).max() <= target.get("max_error", np.inf)
    assert not A[finite].any() or relative_error(A, B) <= target.get("tol", 0.95 if "size" in target else 1)
    assert len(data) <= target.get("size", np.inf)


def test_a_huge_matrix_is_never_made_dense():
    A = sparse.coo_array(
        ([1.0, 2.0, 3.0, 4.0], ([0, 5, 5, 99_999], [7, 10**11, 10**11, 3])), (100_000, 10**12)
    )
    B = decompress(data := compress(A, max_error=0))
    assert (A.tocsr() != B).nnz == 0
    assert len(data) < 300
    assert A.nnz == 4


def test_a_symmetric_matrix_stays_so_and_beats_its_text_under_xz():
    lower = sparse.tril(scattered((300, 300), 0.05))
    lower.data = np.round(lower.data, 3)
    A = sparse.csr_array(lower + lower.T)
    mmwrite(text := io.BytesIO(), A, symmetry="symmetric")
    assert len(compress(A, 1e-12)) < len(lzma.compress(text.getvalue()))
    B = decompress(compress(A, 0.05))
    assert (B != B.T).nnz == 0


def test_a_block_of_low_rank_costs_far_less_than_its_entries():
    rng = np.random.default_rng(0)
    left, right = (rng.standard_normal((900, 1)) * (rng.random((900, 1)) < 0.2) for _ in range(2))
    A = sparse.csr_array(left @ right.T)
    data = compress(A, 1e-4)
    assert len(data) < A.nnz / 4
    assert relative_error(A, decompress(data)) <= 1e-4


def test_a_large_matrix_is_cut_into_bands(monkeypatch):
    in_tiles(monkeypatch, 1500)
    A = scattered((200, 100), 0.1)
    data = compress(A, 0.01)
    assert len(taken_apart(data)[1]) > 3
    assert 0.005 < relative_error(A, decompress(data)) <= 0.01
