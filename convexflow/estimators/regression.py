"""One linear model on one sample: its flow, and the coefficients along that flow."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from convexflow.errors import AccuracyWarning, ConvergenceError, divert_inaccuracy
from convexflow.estimators.balls import INTERCEPT, whole_ball
from convexflow.estimators.families import Family, Huber, Squared, scaled_rows
from convexflow.estimators.sample import Sample, centred, centred_where_full, median
from convexflow.flows.api import inverse_scale_space
from convexflow.flows.path import Path, solution_of
from convexflow.flows.progress import inner_flows
from convexflow.inputs import Array
from convexflow.losses import LeastSquares, Loss
from convexflow.sets.base import ClosedConvexSet

# Past separation the loss gains a quadratic of curvature RIDGE·(its own at the null model). The log
# odds of balanced classes that are far apart then settle near ±8.5.
RIDGE = 1e-4
# A flow's own remedy for bad conditioning names options that an estimator does not have.
_UNITS = " For an estimator, standardise the columns of X or pass an earlier time."


@dataclass(frozen=True)
class Model:
    """All that a fit depends on besides the rows. K is the dual ball, without the intercept."""

    family: Family
    K: ClosedConvexSet
    fit_intercept: bool


@dataclass(frozen=True)
class Run:
    """A path, the texts of its warnings, and what ended it early, if anything did."""

    path: Path
    warnings: tuple[str, ...]
    is_separated: bool
    failure: ConvergenceError | None


@dataclass(frozen=True)
class _Table:
    """A dense matrix with names for its columns, which a loss reads as it does a data frame."""

    values: Array
    columns: tuple[str, ...]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.values


class Regression:
    """The model on these rows, whose weights are positive.

    A free intercept keeps Σzᵢ = 0, so shifting a column of X changes neither w nor the
    coefficients. So the columns are centred, unless that would fill in a sparse one. For least
    squares on a dense X that removes the intercept; otherwise it has a last column of ones.
    """

    def __init__(self, model: Model, sample: Sample, names: Any = None) -> None:
        self._family, self._shares = model.family, sample.shares
        A, self._y, self._features = sample.X, sample.y, sample.X.shape[1]
        self._means, self._level = np.zeros(self._features), 0.0
        is_squared, is_sparse = isinstance(self._family, Squared), sparse.issparse(A)
        self._has_ones = model.fit_intercept and (is_sparse or not is_squared)
        if model.fit_intercept:
            A, self._means = (centred_where_full if is_sparse else centred)(A, self._shares)
        if model.fit_intercept and is_squared:
            self._y, level = centred(self._y, self._shares)
            self._level = float(level)
        elif model.fit_intercept and isinstance(self._family, Huber):
            # A large common level would drown the residuals in its rounding.
            self._level = median(self._y, self._shares)
            self._y = self._y - self._level
        if self._has_ones:
            ones = np.ones((len(self._y), 1))
            A = sparse.hstack([A, ones], format="csc") if is_sparse else np.hstack([A, ones])
        # The rows of the design, each times the root of its share.
        self.weighted = scaled_rows(A, np.sqrt(self._shares))
        self._A = self.weighted if is_squared else A
        if names is not None and not is_sparse:
            self._A = _Table(self._A, (*names, *[INTERCEPT] * self._has_ones))
        self._K = whole_ball(model.K, self._features, self._family.outputs, self._has_ones)

    def _loss(self, ridge: bool) -> Loss:
        loss = self._family.loss(self._A, self._y, self._shares)
        if not ridge:
            return loss
        # + ½·RIDGE·curvature·(the weighted mean of ‖uᵢ − u₀‖²), for the null model u₀.
        null, curvature = self._family.null_model(self._y, self._shares)
        targets = np.outer(np.sqrt(self._shares), null * self._has_ones)
        squares = LeastSquares(self.weighted, targets if len(null) > 1 else targets[:, 0])
        return loss + RIDGE * curvature * squares

    def follow(
        self, *, horizon: float | None = None, max_events: int | None = None, ridge: bool = False
    ) -> Run:
        """Run the flow. It issues no `AccuracyWarning`, and raises only if there is no path."""
        caught: list[AccuracyWarning] = []
        failure = None
        try:
            with divert_inaccuracy(caught.append), inner_flows():
                loss = self._loss(ridge)
                path = inverse_scale_space(self._K, loss, horizon=horizon, max_events=max_events)
        except ConvergenceError as error:
            if error.path is None:
                raise
            path, failure = error.path, error
        no_fit = solution_of(path).no_fit
        is_separated = bool(self._family.cause and not ridge and no_fit)
        # An exact flow warns of nothing else but bad conditioning.
        texts = [text + _UNITS * path.exact for text in map(str, caught) if text != no_fit]
        if no_fit and not is_separated:
            texts.append(no_fit)
        return Run(path, tuple(texts), is_separated, None if is_separated else failure)

    def coefficients(self, path: Path, times: Array) -> tuple[Array, Array]:
        """Return them as (times, features, outputs), and the intercepts as (times, outputs)."""
        table = self._table(path, times)
        slopes = table[:, : self._features]
        intercepts = self._level + table[:, self._features :].sum(axis=1) - self._means @ slopes
        if self._family.outputs > 1:
            intercepts -= intercepts.mean(axis=1, keepdims=True)
        return slopes, intercepts

    def residuals(self, path: Path, time: float) -> Array:
        """Return those of the model at a time, scaled like the rows of `weighted`."""
        roots = np.sqrt(self._shares)[:, None]
        fitted = self.weighted @ self._table(path, np.array([time]))[0] / roots
        return np.asarray(roots * self._family.residuals(fitted, self._y))

    def _table(self, path: Path, times: Array) -> Array:
        """Return x. A path at rest keeps its last value."""
        rows = path.primal(np.minimum(times, path.horizon) if path.at_rest else times)
        return rows.reshape(len(times), -1, self._family.outputs)
