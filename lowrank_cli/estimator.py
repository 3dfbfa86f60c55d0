"""PCA as a scikit-learn transformer. No other module of lowrank needs scikit-learn to work."""

import math
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from lowrank_cli.engine.cost import exact_if_small
from lowrank_cli.engine.driver import factorize
from lowrank_cli.engine.forms import SVD
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import ToleranceNotMet, UsageError, reworded
from lowrank_cli.report.keywords import in_keywords
from lowrank_cli.runtime.types import Array

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        "lowrank_cli.estimator needs scikit-learn 1.6 or later: pip install 'scikit-learn>=1.6'."
    ) from error

_ACCEPTED = {"accept_sparse": ("csr", "csc"), "dtype": [np.float64, np.float32]}


class PCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Principal component analysis of dense or sparse data. Sparse data is never made dense.

    n_components  a count; or a share of the variance between 0 and 1, for the fewest components that
                  hold it; or None for all
    scale         divide each feature by its standard deviation (n − 1), or by 1 if it is constant
    center        False gives a truncated SVD, whose variances are about zero and not about the mean
    random_state  a seed, a RandomState or None

    `fit` sets components_, explained_variance_, explained_variance_ratio_, singular_values_, mean_, scale_,
    noise_variance_, n_components_, n_samples_, n_features_in_ and, from a data frame, feature_names_in_.
    The largest score of each component is positive.
    """

    def __init__(
        self,
        n_components: float | None = None,
        *,
        scale: bool = False,
        center: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.n_components, self.random_state = n_components, random_state
        self.scale, self.center = scale, center

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of X, which has a row for each sample. `y` is ignored."""
        X = validate_data(self, X, ensure_min_samples=2, **_ACCEPTED)
        with reworded(_in_parameters):
            found = factorize(X, SVD, exact_if_small(self._options(X.shape), X.shape))
        if not found.converged:
            raise ToleranceNotMet(
                f"Rounding keeps n_components={self.n_components} out of reach. Lower it.", found
            )
        (self.n_samples_, features), self.n_components_ = X.shape, found.rank
        self.components_, self.singular_values_, self.scale_ = found.Vt, found.s, found.scale
        self.mean_ = np.zeros(features) if found.mean is None else found.mean
        self.explained_variance_ = found.explained_variance
        self.explained_variance_ratio_ = found.explained_variance_ratio
        whole, left_out = self.explained_variance_.sum() / (1 - found.error**2), min(X.shape) - found.rank
        self.noise_variance_ = whole * found.error**2 / left_out if left_out else 0.0
        return self

    def transform(self, X: Any) -> Array:
        """The scores of X's rows."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **_ACCEPTED)
        Vt, s = self.components_, self.singular_values_
        model = SVD(U=np.empty((0, len(s))), s=s, Vt=Vt, mean=self.mean_, scale=self.scale_)
        return model.transform(X).astype(X.dtype, copy=False)

    def inverse_transform(self, X: Any) -> Array:
        """The rows that have these scores, in the units of the features."""
        check_is_fitted(self)
        X = check_array(X, dtype=_ACCEPTED["dtype"], ensure_min_features=0)
        if X.shape[1] != self.n_components_:
            raise ValueError(f"X has {X.shape[1]} columns, but there are {self.n_components_} components.")
        rows = X @ self.components_ * (1 if self.scale_ is None else self.scale_) + self.mean_
        return np.asarray(rows, X.dtype)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.transformer_tags.preserves_dtype = True, ["float64", "float32"]
        return tags

    def _options(self, shape: tuple[int, int]) -> Options:
        wanted, seed = min(shape) if self.n_components is None else self.n_components, self.random_state
        for name in ("scale", "center"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise UsageError(f"{name}={getattr(self, name)!r} is neither True nor False.")
        if isinstance(wanted, Integral) and not isinstance(wanted, bool) and 1 <= wanted <= min(shape):
            size: dict[str, Any] = {"rank": wanted}
        elif isinstance(wanted, Real) and 1e-9 < wanted < 1:
            size = {"tol": math.sqrt(1 - float(wanted))}
        else:
            raise UsageError(
                f"n_components={wanted!r} is out of range. Give a share between 0 and 1, or a count up to "
                f"{min(shape)}, the lesser of n_samples={shape[0]} and n_features={shape[1]}."
            )
        seed = seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31 - 1)
        return Options(**size, center=bool(self.center), scale=bool(self.scale), seed=seed)


def _in_parameters(message: str) -> str:
    message = message.replace("Raise --memory, or raise --tol", "Lower n_components")
    message = message.replace("Raise --memory, or lower --rank or --oversample", "Lower n_components")
    return in_keywords(message).replace("seed=", "random_state=")
