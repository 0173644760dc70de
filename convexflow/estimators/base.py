"""What the regressor and the classifier share."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted, validate_data

from convexflow.errors import ConvergenceError, InputError, warn_inaccurate
from convexflow.estimators.balls import as_ball
from convexflow.estimators.families import Family
from convexflow.estimators.limits import Limits
from convexflow.estimators.picture import plot_validation
from convexflow.estimators.regression import RIDGE, Model, Regression
from convexflow.estimators.sample import Sample, as_weights
from convexflow.estimators.search import Validation, cross_validate
from convexflow.flows.path import Path
from convexflow.flows.progress import Progress
from convexflow.inputs import Array, as_number


class ScaleSpaceEstimator(BaseEstimator):  # type: ignore[misc]
    """A linear model at one time of an inverse scale space path."""

    coef_: Array
    intercept_: Any
    # `SelectFromModel` reads this to keep the non-zero coefficients, not those above their mean.
    penalty = "l1"

    def __init__(
        self,
        norm: Any = None,
        *,
        time: float | None = None,
        cv: Any = 5,
        fit_intercept: bool = True,
        n_jobs: int | None = None,
        tol: float | None = None,
        max_events: int | None = None,
        time_limit: float | None = None,
        progress: Progress = "auto",
    ) -> None:
        self.norm = norm
        self.time = time
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.n_jobs = n_jobs
        self.tol = tol
        self.max_events = max_events
        self.time_limit = time_limit
        self.progress = progress

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def get_metadata_routing(self) -> Any:
        """Request `groups` just if `cv` does, unless `set_fit_request` has said otherwise.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRequest
        """
        request = get_routing_for_object(super().get_metadata_routing())
        if request.fit.requests.get("groups", False) is None:
            wanted = get_routing_for_object(self.cv).split.requests.get("groups", False)
            request.fit.add_request(param="groups", alias=wanted)
        return request

    def __sklearn_is_fitted__(self) -> bool:
        return "coef_" in vars(self)

    def _limits(self) -> Limits:
        """Start the clock of a fit."""
        return Limits.checked(self.tol, self.max_events, self.time_limit, self.progress)

    def _sample(self, X: Any, y: Any, sample_weight: Any) -> Sample:
        # A fit that fails must not leave the last coefficients beside the new feature names.
        if self.__sklearn_is_fitted__():
            del self.coef_
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise InputError(f"fit_intercept must be True or False, not {self.fit_intercept!r}.")
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=not is_classifier(self),
            multi_output=self.__sklearn_tags__().target_tags.multi_output,
        )  # fmt: skip
        y = y.toarray() if sparse.issparse(y) else y
        X = sparse.csr_array(X) if sparse.issparse(X) else X
        return Sample(X, y, as_weights(sample_weight, len(y)))

    def _fit(
        self, family: Family, sample: Sample, y: Any, groups: Any, limits: Limits
    ) -> tuple[Array, Array]:
        """Return the coefficients as (features, outputs), and the intercepts. `cv` is given y."""
        names = vars(self).get("feature_names_in_")
        K = as_ball(self.norm, sample.X.shape[1], family.outputs, names)
        model = Model(family, K, bool(self.fit_intercept))
        self._validation: Validation | None = None
        if self.time is None:
            splits = check_cv(self.cv, y, classifier=is_classifier(self)).split(sample.X, y, groups)
            self._validation = found = cross_validate(model, sample, splits, self.n_jobs, limits)
            self.cv_times_, self.cv_scores_ = found.times, -found.mean
            self.time_, self._measure = float(found.times[found.best]), family.measure
        else:
            self.time_ = as_number(self.time, "time", minimum=0, infinite=True)
            self.cv_times_, self.cv_scores_ = np.zeros(0), np.zeros(0)
        regression = Regression(model, sample.take(), names)
        self.path_, self.separation_ = _path_to(self.time_, regression, family, limits)
        if not self.path_.at_rest:
            self.time_ = min(self.time_, self.path_.horizon)
        slopes, intercepts = regression.coefficients(self.path_, np.array([self.time_]))
        return slopes[0], intercepts[0]

    def _linear(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csr", "csc"), dtype=np.float64, reset=False)
        return np.asarray(X @ self.coef_.T + self.intercept_)

    def plot(self, ax: Any = None) -> Any:
        """Draw the held-out error against time, with its standard error and the time chosen.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            A new figure is made by default.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from convexflow.estimators import ScaleSpaceRegressor
        >>> ScaleSpaceRegressor().fit(*load_diabetes(return_X_y=True)).plot().get_ylabel()
        'mean squared error'
        """
        check_is_fitted(self)
        if self._validation is None:
            raise InputError(
                "time was given, so there is no cross-validation curve. Fit with time=None, or "
                "draw the path with path_.plot()."
            )
        return plot_validation(self._validation, self._measure, ax)


def _path_to(
    time: float, regression: Regression, family: Family, limits: Limits
) -> tuple[Path, float]:
    """Return the path of the final fit and the time of separation, and issue its warnings."""
    follow = partial(regression.follow, limits, horizon=time, max_events=limits.max_events)
    run, separation = follow(), math.inf
    if run.path.separated and family.cause:
        separation = run.path.horizon
        warn_inaccurate(
            f"The time {time:.6g} is past {separation:.6g}, from which {family.cause}, and "
            f"the flow has no finite coefficients. These are of the flow with a ridge of {RIDGE:g} "
            "on the fitted values, so their size is set by that ridge and not by the data. For "
            "the flow itself pass an earlier time."
        )
        run = follow(ridge=True)
    for text in run.warnings:
        warn_inaccurate(text)
    path = run.path
    if run.failure is not None:
        raise run.failure
    is_whole = path.at_rest or path.horizon >= time or math.isclose(path.horizon, time)
    if run.is_late and not is_whole:
        warn_inaccurate(
            f"The fit was stopped by time_limit = {limits.seconds:g} seconds. The coefficients are "
            f"those at the time {path.horizon:.6g}, and not at {time:.6g}."
        )
    elif not is_whole and len(path.times) - 1 != limits.max_events:
        raise ConvergenceError(f"The flow ended at {path.horizon:.6g}. Pass an earlier time.", path)
    return path, separation
