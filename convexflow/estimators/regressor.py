"""Regression at one time of an inverse scale space path."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin

from convexflow.errors import InputError
from convexflow.estimators.base import ScaleSpaceEstimator
from convexflow.estimators.families import Family, Huber, Poisson, Squared
from convexflow.estimators.sample import Sample
from convexflow.estimators.scale import huber_threshold
from convexflow.inputs import Array, as_vector


class ScaleSpaceRegressor(RegressorMixin, ScaleSpaceEstimator):  # type: ignore[misc]
    """Linear regression by the inverse scale space flow of a norm, stopped at one time.

    With the ℓ1 norm the coefficients are the unshrunken fit on the features in use.

    Parameters
    ----------
    norm : Potential or ClosedConvexSet, optional
        One of `convexflow.norms`, or any dual ball, with an entry for each feature. ℓ1 by default.
    loss : {"squared", "huber", "poisson"}
        Huber's threshold is 1.345 robust standard deviations of the residuals of a pilot fit.
        Poisson regression has the logarithm as its link.
    time : float, optional
        The time on the path of the mean loss, from 0 to ``inf``. By default it is chosen by
        cross-validation.
    cv : int, splitter or iterable of (train, test)
        As in scikit-learn. A number gives that many folds, not shuffled.
    fit_intercept : bool
        Whether to fit an intercept, which the norm leaves free.
    n_jobs : int, optional
        The number of folds that joblib runs at once.

    Attributes
    ----------
    coef_ : ndarray
        Of shape ``(d,)``.
    intercept_ : float
    time_ : float
        The time that was given or chosen.
    path_ : Path
        The flow on all the data, up to `time_`.
    cv_times_, cv_scores_ : ndarray
        The times that were tried, and at each minus the mean held-out error: the squared error,
        Huber's loss or the Poisson deviance.
        Higher is better. Both are empty if `time` was given.

    Examples
    --------
    >>> import numpy as np
    >>> from convexflow.estimators import ScaleSpaceRegressor
    >>> X = np.random.default_rng(0).standard_normal((30, 4))
    >>> model = ScaleSpaceRegressor().fit(X, 3 * X[:, 1] + 5)
    >>> model.coef_.round(9), round(model.intercept_, 9)
    (array([0., 3., 0., 0.]), 5.0)
    """

    def __init__(
        self,
        norm: Any = None,
        *,
        loss: str = "squared",
        time: float | None = None,
        cv: Any = 5,
        fit_intercept: bool = True,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(norm, time=time, cv=cv, fit_intercept=fit_intercept, n_jobs=n_jobs)
        self.loss = loss

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the time if none was given, and follow the path of all the data to it.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix
            Of shape ``(n, d)``.
        y : array_like
            n targets. For ``loss="poisson"`` none may be negative.
        sample_weight : array_like, optional
            The weight of each row, in the loss and in the held-out scores. Only ratios matter.
        groups : array_like, optional
            The group of each row, for a `cv` such as ``GroupKFold``.

        Returns
        -------
        self
        """
        sample = self._sample(X, y, sample_weight)
        sample = replace(sample, y=as_vector(sample.y, "y"))
        family = self._family(sample)
        slopes, intercepts = self._fit(family, sample, sample.y, groups)
        self._has_log_link = isinstance(family, Poisson)
        self.coef_, self.intercept_ = slopes[:, 0], float(intercepts[0])
        return self

    def _family(self, sample: Sample) -> Family:
        if self.loss == "squared":
            return Squared()
        if self.loss == "huber":
            return Huber(huber_threshold(sample.take(), bool(self.fit_intercept)))
        if self.loss != "poisson":
            raise InputError(f"loss must be 'squared', 'huber' or 'poisson', not {self.loss!r}.")
        if sample.y.min() < 0:
            raise InputError(
                f"y[{sample.y.argmin()}] = {sample.y.min():g} is negative, but loss='poisson' "
                "needs counts or rates."
            )
        if not sample.y[sample.weights > 0].any():
            raise InputError("y is all zero, but loss='poisson' needs a positive count for a fit.")
        return Poisson()

    def predict(self, X: Any) -> Array:
        """Return X·coef_ + intercept_, or for Poisson regression its exponential.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix
            With the features of `fit`.

        Returns
        -------
        ndarray
            Of shape ``(n,)``.
        """
        u = self._linear(X)
        return np.exp(u) if self._has_log_link else u
