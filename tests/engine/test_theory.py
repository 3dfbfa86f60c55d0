"""The paper's theorems and counts, and what the default method claims beyond them."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lowrank_cli import qb, svd
from lowrank_cli.bench.matrices import paper_spectrum, with_spectrum
from lowrank_cli.engine.basis import Basis
from lowrank_cli.engine.driver import factorize
from lowrank_cli.engine.forms import QB
from lowrank_cli.engine.indicator import forecast
from lowrank_cli.engine.options import Options
from lowrank_cli.runtime.watcher import Watcher
from tests.support import Rows, assert_meets, optimal_rank, planted, spy

pytestmark = pytest.mark.slow

J = np.arange(1.0, 601)
SLOW = 1 / J[:200]


@pytest.mark.parametrize("method", ["ei", "fp", "krylov", "qrcp"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_indicator_equals_the_true_error_at_every_rank(method, dtype):
    A = planted(SLOW, (260, 200), dtype)
    result = qb(A, tol=0.1, method=method, trim=False, block_size=8)
    true = [np.linalg.norm(A - result.Q[:, :k] @ result.B[:k]) for k in range(result.rank + 1)]
    np.testing.assert_allclose(result.errors, true / np.linalg.norm(A), rtol=1e-10)
    np.testing.assert_allclose(result.B, result.Q.conj().T @ A, atol=1e-12)
    assert result.errors[-1] <= 0.1 < result.errors[-2]


@pytest.mark.parametrize(("power", "block_size"), [(0, 10), (0, 7), (1, 40), (2, 40)])
def test_ei_and_fp_agree_given_the_same_omega(power, block_size):
    A = planted(SLOW, (260, 200))
    options = {"rank": 40, "power": power, "block_size": block_size, "trim": False}
    ei, fp = qb(A, method="ei", **options), qb(A, method="fp", **options)
    np.testing.assert_allclose(fp.Q, ei.Q, atol=1e-9)
    np.testing.assert_allclose(fp.B, ei.B, atol=1e-9)


@pytest.mark.parametrize("power", [0, 1, 2])
def test_passes_follow_the_papers_table(power):
    A = planted(SLOW, (260, 200))
    assert qb(A, tol=0.2, method="fp", power=power).passes == 1 + 2 * power
    assert qb(A, rank=30, method="ei", power=power, block_size=10, trim=False).passes == 3 * (2 + 2 * power)


@pytest.mark.parametrize("method", ["ei", "fp", "krylov", "qrcp", "exact"])
def test_passes_are_the_products_that_an_operator_sees(method):
    A, calls = planted(SLOW, (260, 200)), []

    def counted(matrix):
        return lambda X: calls.append(1) or matrix @ X

    operator = LinearOperator(A.shape, counted(A), matmat=counted(A), rmatmat=counted(A.T), dtype=float)
    assert qb(operator, tol=0.2, method=method).passes == len(calls)


@pytest.mark.parametrize("power", [0, 1])
@pytest.mark.parametrize("rank", [120, 160, 200])
def test_fp_is_as_accurate_as_ei_at_a_rank_beyond_one_sketchs_digits(power, rank):
    A = with_spectrum(paper_spectrum(2, 400))
    ei, fp = (qb(A, rank=rank, method=method, power=power, trim=False) for method in ("ei", "fp"))
    assert fp.error < 3 * ei.error


@pytest.mark.parametrize("storage", [np.asarray, Rows])
@pytest.mark.parametrize("power", [0, 1])
def test_fp_reaches_the_smallest_tolerance_over_several_sketches(storage, power):
    A = with_spectrum(paper_spectrum(2, 400))
    result = qb(storage(A), tol=1e-12, method="fp", power=power)
    assert_meets(A, result, 1e-12)
    assert result.rank <= qb(A, tol=1e-12, method="ei", power=power, trim=False).rank


def test_fp_goes_on_from_a_sketch_that_was_too_narrow():
    A = with_spectrum(1 / J)
    result = qb(A, tol=0.04, method="fp")
    assert_meets(A, result, 0.04)
    assert result.passes == 6
    assert 128 < result.rank < 1.1 * optimal_rank(1 / J, 0.04)


SPECTRA = {
    "slow": (1 / J**2, 1e-3),
    "fast": (np.exp(-J / 7), 1e-5),
    "below the indicator's floor": (np.exp(-J / 7), 1e-12),
    "S-shaped": (paper_spectrum(3, 600), 4e-4),
    "nearly flat": (601 - J, 0.85),
    "repeated above a tail": (np.r_[np.ones(100), 0.5 * J[:500] ** -0.3], 0.4),
    "nearly repeated": (np.r_[1.01 - J[:100] / 1e4, 0.7 * J[:500] ** -0.1], 0.72),
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("seed", [0, 1])
def test_krylov_finds_the_rank_of_the_truncated_svd(name, storage, seed):
    spectrum, tol = SPECTRA[name]
    A = with_spectrum(spectrum) if storage is np.asarray else np.diag(spectrum)
    result = qb(storage(A), tol=tol, method="krylov", seed=seed)
    assert_meets(A, result, tol)
    assert result.rank <= 1.01 * optimal_rank(spectrum, tol) + 1


@pytest.mark.parametrize("spectrum", [1 / J, 601 - J, np.exp(-J)], ids=["slow", "nearly flat", "steep"])
@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_a_fixed_rank_gives_usable_singular_values(spectrum, storage):
    A = with_spectrum(spectrum) if storage is np.asarray else np.diag(spectrum)
    np.testing.assert_allclose(svd(storage(A), rank=20, method="krylov").s, spectrum[:20], rtol=1e-3)


def test_exact_finds_the_optimal_rank_below_the_digits_of_a_gram_matrix():
    spectrum = 0.7 ** J[:100]
    result = qb(planted(spectrum, (150, 100)), tol=1e-10, method="exact")
    assert (result.rank, result.passes) == (optimal_rank(spectrum, 1e-10), 4)


def test_float32_singular_values_survive_a_dominant_component():
    A = (1e4 + 20 * planted(0.95 ** J[:300], (1000, 600))).astype(np.float32)
    s = svd(A, rank=10, method="krylov").s
    assert s.dtype == np.float32
    np.testing.assert_allclose(s, np.linalg.svd(A.astype(float), compute_uv=False)[:10], rtol=1e-3)


def test_krylov_waits_for_copies_that_lie_just_above_the_rest():
    spectrum = np.r_[np.ones(100), np.linspace(0.99, 0.01, 1900) ** 3]
    assert qb(sparse.diags_array(spectrum), tol=0.87).rank <= 1.01 * optimal_rank(spectrum, 0.87) + 1


@pytest.mark.parametrize("tol", [0.5, 0.35, 0.25])
def test_krylov_copes_with_the_many_ties_and_zeros_of_one_hot_data(tol):
    weights = 1 / np.arange(1, 1501)
    labels = np.random.default_rng(0).choice(1500, 8000, p=weights / weights.sum())
    A = sparse.csr_array((np.ones(8000), (np.arange(8000), labels)))
    best = optimal_rank(np.sqrt(np.sort(np.bincount(labels))[::-1]), tol)
    assert qb(A, tol=tol, method="krylov").rank <= 1.01 * best + 1


def test_explained_variance_is_that_of_the_covariance_matrix():
    A = planted(SLOW, (260, 200)) + 5
    result, variances = svd(A, rank=5, center=True), np.linalg.eigvalsh(np.cov(A.T))[::-1]
    np.testing.assert_allclose(result.explained_variance, variances[:5], rtol=1e-3)
    np.testing.assert_allclose(result.explained_variance_ratio, variances[:5] / variances.sum(), rtol=1e-3)


def test_qrcp_spans_the_columns_that_it_names():
    A = planted(0.8 ** J[:60], (100, 60))
    A[:, 17] *= 1000
    result = qb(sparse.csr_array(A), tol=1e-4, method="qrcp")
    assert result.columns[0] == 17
    assert len(set(result.columns)) == result.rank
    np.testing.assert_allclose(
        result.Q @ np.triu(result.B[:, result.columns]), A[:, result.columns], atol=1e-12
    )


@pytest.mark.parametrize(
    ("shape", "spectrum", "options", "method"),
    [
        ((1500, 1500), np.exp(-J / 7), {}, "krylov"),
        ((5000, 30), np.ones(30), {}, "exact"),
        ((600, 600), np.ones(600), {}, "exact"),
        ((600, 600), 1 / J, {"power": 1}, "ei"),
        ((600, 600), 1 / J, {"trim": False}, "ei"),
    ],
)
def test_auto_chooses_from_shape_and_decay_and_says_why(shape, spectrum, options, method):
    watcher, said = Watcher(), []
    watcher.explain = said.append
    assert factorize(with_spectrum(spectrum, shape), QB, Options(**options), watcher).method == method
    assert said[-2].startswith(f"auto chose {method}: ")


@pytest.mark.parametrize(
    "energies", [np.ones(600), np.exp(-J / 20), J**-4], ids=["flat", "exponential", "power"]
)
def test_the_forecast_extrapolates_the_usual_spectra(energies):
    assert forecast(energies[:60], energies[60:].sum(), energies[150:].sum()) == pytest.approx(90, rel=0.1)


def test_lanczos_stops_as_soon_as_it_meets_the_tolerance_on_a_flat_tail(monkeypatch):
    spectrum, appended = np.r_[np.ones(10), np.full(590, 0.01)], spy(monkeypatch, Basis, "append")
    result = qb(with_spectrum(spectrum), tol=0.05, method="krylov")
    assert result.rank == optimal_rank(spectrum, 0.05)
    assert sum(len(B_i) for _, _, B_i in appended) < result.rank + 64


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_scores_of_a_tall_matrix_are_its_rows_projected(storage, dtype):
    A = planted(1 / J[:40], (3000, 40), dtype)
    result = svd(storage(A), rank=5, method="exact")
    assert result.passes == 2
    np.testing.assert_allclose(result.U * result.s, A @ result.Vt.conj().T, atol=1e-14)


def test_a_flat_tail_does_not_hide_copies_of_a_larger_value():
    spectrum = np.sqrt(np.r_[np.full(96, 2.0), np.ones(1500), np.zeros(32)])
    tol = np.sqrt(1500.5 / 1692)
    assert qb(np.diag(spectrum), tol=tol, method="krylov").rank <= 1.01 * optimal_rank(spectrum, tol) + 1


@pytest.mark.parametrize(("decay", "rank"), [(0.3, 462), (0.3, 451), (0.15, 318)])
def test_lanczos_does_not_take_the_gain_from_adding_columns_for_convergence(decay, rank):
    values = np.r_[12, np.arange(2.0, 643) ** -decay]
    tol = np.linalg.norm(values[rank:]) / np.linalg.norm(values) * 1.0001
    assert qb(sparse.diags_array(values), tol=tol, method="krylov").rank <= 1.01 * rank + 1
