"""Regression at one time of an inverse scale space path."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin

from convexflow.errors import InputError
from convexflow.estimators.base import ScaleSpaceEstimator
from convexflow.estimators.families import Family, Huber, Poisson, Squared
from convexflow.estimators.limits import Limits
from convexflow.estimators.sample import Sample
from convexflow.estimators.scale import huber_threshold
from convexflow.flows.progress import Progress
from convexflow.inputs import Array, as_array, as_vector


class ScaleSpaceRegressor(RegressorMixin, ScaleSpaceEstimator):  # type: ignore[misc]
    """Linear regression by the inverse scale space flow of a norm, stopped at one time.

    With the ℓ1 norm the coefficients are the unshrunken fit on the features in use.

    Parameters
    ----------
    norm : Potential, ClosedConvexSet or mapping, optional
        One of `convexflow.norms`, or any dual ball, with an entry for each feature. ℓ1 by default.
        A mapping from labels to lists of a frame's columns gives the norm of those groups.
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
    tol : float, optional
        That of the flow on all the data. The folds run at 1e-4, or at this if it is looser.
    max_events : int, optional
        No path has more breakpoints, so no later time is tried or reached.
    time_limit : float, optional
        Seconds for the whole fit. It then warns, and gives the model at the time that it reached.
    progress : bool or "auto"
        Show a bar for each path. ``"auto"`` does so after 3 s, in a terminal or a notebook.

    Attributes
    ----------
    coef_ : ndarray
        Of shape ``(d,)``, or ``(k, d)`` for a y of k > 1 columns.
    intercept_ : float or ndarray
    time_ : float
        The time that was given or chosen, or the last that a limit allowed.
    separation_ : float
        The time from which the flow has no finite coefficients, if `time_` is past it. Else inf.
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
        tol: float | None = None,
        max_events: int | None = None,
        time_limit: float | None = None,
        progress: Progress = "auto",
    ) -> None:
        super().__init__(
            norm, time=time, cv=cv, fit_intercept=fit_intercept, n_jobs=n_jobs, tol=tol,
            max_events=max_events, time_limit=time_limit, progress=progress,
        )  # fmt: skip
        self.loss = loss

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        tags.target_tags.multi_output = self.loss == "squared"
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the time if none was given, and follow the path of all the data to it.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix
            Of shape ``(n, d)``.
        y : array_like
            n targets or, for the squared loss, a column for each of k. Counts must not be negative.
        sample_weight : array_like, optional
            The weight of each row, in the loss and in the held-out scores. Only ratios matter.
        groups : array_like, optional
            The group of each row, for a `cv` such as ``GroupKFold``.

        Returns
        -------
        self
        """
        limits, sample = self._limits(), self._sample(X, y, sample_weight)
        is_table = sample.y.ndim == 2 and sample.y.shape[1] > 1
        sample = replace(sample, y=(as_array if is_table else as_vector)(sample.y, "y"))
        family = self._family(sample, limits)
        slopes, intercepts = self._fit(family, sample, sample.y, groups, limits)
        self._has_log_link = isinstance(family, Poisson)
        self.coef_ = slopes.T.copy() if is_table else slopes[:, 0]
        self.intercept_ = intercepts if is_table else float(intercepts[0])
        return self

    def _family(self, sample: Sample, limits: Limits) -> Family:
        if self.loss == "squared":
            return Squared(sample.y[0].size)
        if self.loss == "huber":
            return Huber(huber_threshold(sample.take(), bool(self.fit_intercept), limits))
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
            Of shape ``(n,)``, or ``(n, k)``.
        """
        u = self._linear(X)
        return np.exp(u) if self._has_log_link else u
