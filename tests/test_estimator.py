import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import decomposition
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from lowrank_cli import compress, load_matrix, qb, svd
from lowrank_cli.estimator import PCA
from tests.support import planted

X = planted(0.7 ** np.arange(12), (60, 12)) * np.logspace(0, 1, 12) + np.arange(12)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [PCA(), PCA(0.9, scale=True), PCA(1, center=False)], ids=str)
def test_it_passes_scikit_learns_checks(estimator):
    estimator_checks.check_estimator(estimator, on_skip=None)
    estimator_checks.check_dataframe_column_names_consistency("PCA", estimator)
    estimator_checks.check_transformer_get_feature_names_out_pandas("PCA", estimator)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.csc_matrix])
@pytest.mark.parametrize("n_components", [None, 3, 0.8])
@pytest.mark.parametrize("scale", [False, True])
def test_it_agrees_with_scikit_learn_up_to_sign(form, n_components, scale):
    deviations = X.std(axis=0, ddof=1) if scale else 1
    ours, theirs = (
        PCA(n_components, scale=scale).fit(form(X)),
        decomposition.PCA(n_components, svd_solver="full"),
    )
    scores = theirs.fit_transform(X / deviations)
    signs = np.sign((ours.components_ * theirs.components_).sum(axis=1))
    np.testing.assert_allclose(ours.transform(form(X)) * signs, scores, atol=1e-9)
    np.testing.assert_allclose(
        ours.inverse_transform(scores * signs), theirs.inverse_transform(scores) * deviations
    )
    for name in ("explained_variance_", "explained_variance_ratio_", "singular_values_", "noise_variance_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name))


def test_data_frames_keep_their_names():
    frame = pd.DataFrame(X, columns=list("abcdefghijkl"), index=range(100, 160))
    model = PCA(2).set_output(transform="pandas")
    scores = model.fit_transform(frame)
    assert (list(scores.columns), list(scores.index)) == (["pca0", "pca1"], list(frame.index))
    assert list(model.feature_names_in_) == list(frame.columns)


@pytest.mark.slow
def test_it_works_in_a_pipeline_under_a_parallel_search():
    pipeline = make_pipeline(PCA(scale=True), LogisticRegression())
    search = GridSearchCV(pipeline, {"pca__n_components": [1, 0.99]}, n_jobs=2, cv=2, error_score="raise")
    target = PCA(2, scale=True).fit_transform(X)[:, 1] > 0
    assert search.fit(X, target).best_params_ == {"pca__n_components": 0.99}


def test_a_result_transforms_rows_as_its_own():
    result = svd(X, rank=3, method="exact", center=True, scale=True)
    for rows in (X, X.tolist(), sparse.coo_array(X)):
        np.testing.assert_allclose(result.transform(rows), result.U * result.s, atol=1e-11)
    np.testing.assert_allclose(result.transform(X[4]), result.U[4] * result.s)
    with pytest.raises(ValueError, match="11 columns, where 12 belong"):
        result.transform(X[:, 1:])
    with pytest.raises(ValueError, match=r"row 1, column 1 .* NaN"):
        result.transform(X * np.nan)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PCA(13).fit(X), "n_components=13 is out of range"),
        (lambda: PCA(1.0).fit(X), "n_components=1.0 is out of range"),
        (lambda: PCA(scale="no").fit(X), "scale='no' is neither"),
        (lambda: PCA(random_state=-1).fit(X), "random_state=-1 is out of range"),
        (lambda: svd(X, tol=5), "tol=5 is out of range"),
        (lambda: svd(X, block_size=0), "block_size=0 is out of range"),
        (lambda: qb(X, rank=2, max_rank=3), "`rank` fixes the rank, .* neither `tol` nor `max_rank`"),
        (lambda: qb(X, tol=1e-9, dtype="float32"), 'tol=1e-09 is below .* Use dtype="float64"'),
        (lambda: qb(X, method="krylov", power=1), 'method="krylov" has no power steps. Drop `power`'),
        (lambda: compress(X, 0.1, max_error=1), "max_error"),
        (lambda: load_matrix("A.csv", labels="all"), "`labels` must be one of"),
    ],
)
def test_messages_in_python_name_keywords_and_no_flags(call, message):
    with pytest.raises(ValueError, match=message) as refusal:
        call()
    assert "--" not in str(refusal.value)
