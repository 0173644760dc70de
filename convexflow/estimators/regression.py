"""One linear model on one sample: its flow, and the coefficients along that flow."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from convexflow.errors import AccuracyWarning, ConvergenceError, divert_inaccuracy
from convexflow.estimators.balls import INTERCEPT, whole_ball
from convexflow.estimators.batches import Batches
from convexflow.estimators.families import Classes, Family, Huber, Squared, scaled_rows
from convexflow.estimators.limits import Limits
from convexflow.estimators.sample import Sample, centred, centred_where_full, median
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.inputs import Array, frozen
from convexflow.losses import Loss, as_loss
from convexflow.losses.ridged import Ridged
from convexflow.potentials.nonsmooth import Support
from convexflow.sets import Box
from convexflow.sets.base import ClosedConvexSet

# Past separation the loss gains a quadratic about the null model, with RIDGE·(its own curvature
# there). The log odds of balanced classes that are far apart then settle near ±8.5.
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
    """A path, the texts of its warnings, and whether the time or an error ended it early."""

    path: Path
    warnings: tuple[str, ...]
    is_late: bool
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
        self.family, self._shares = model.family, sample.shares
        A, self._y, self._features = sample.X, sample.y, sample.X.shape[1]
        self._means, self._level = np.zeros(self._features), np.zeros(1)
        is_squared, is_sparse = isinstance(self.family, Squared), sparse.issparse(A)
        self._has_ones = model.fit_intercept and (is_sparse or not is_squared)
        if model.fit_intercept:
            A, self._means = (centred_where_full if is_sparse else centred)(A, self._shares)
        if model.fit_intercept and is_squared:
            self._y, self._level = centred(self._y, self._shares)
        elif model.fit_intercept and isinstance(self.family, Huber):
            # A large common level would drown the residuals in its rounding.
            self._level = np.array([median(self._y, self._shares)])
            self._y = self._y - self._level
        if self._has_ones:
            ones = np.ones((len(self._y), 1))
            A = sparse.hstack([A, ones], format="csc") if is_sparse else np.hstack([A, ones])
        # The rows of the design, each times the root of its share.
        self.weighted = scaled_rows(A, np.sqrt(self._shares))
        self._A = self.weighted if is_squared else A
        if names is not None and not is_sparse:
            self._A = _Table(self._A, (*names, *[INTERCEPT] * self._has_ones))
        self._K = whole_ball(model.K, self._features, self.family.outputs, self._has_ones)

    def _loss(self, ridge: bool) -> Loss:
        loss = self.family.loss(self._A, self._y, self._shares)
        if not ridge:
            return loss
        null, curvature = self.family.null_model(self._y, self._shares)
        return Ridged(loss, RIDGE * curvature * self._shares, null * self._has_ones)

    def _problem(self, ridge: bool) -> Problem:
        loss = as_loss(self._loss(ridge), self._K.shape, self._K).compact()
        return Problem(Support(self._K), loss, frozen(np.zeros(self._K.size)))

    def batches(self, resolution: float) -> Batches | None:
        """Return the flow with its events in batches, if it is one that Newton's method follows."""
        if isinstance(self.family, Squared) or not isinstance(self._K, Box):
            return None
        ridged = self._loss(True) if self.family.cause else None
        return Batches(self._problem(False), ridged, resolution)

    def follow(
        self, limits: Limits, *, horizon: float = math.inf, max_events: int | None = None,
        ridge: bool = False,
    ) -> Run:  # fmt: skip
        """Run the flow. It issues no `AccuracyWarning`, and raises only if there is no path."""
        caught: list[AccuracyWarning] = []
        failure, is_late = None, False
        try:
            with divert_inaccuracy(caught.append):
                end = None if horizon == math.inf else horizon
                problem = replace(self._problem(ridge), horizon=end, max_events=max_events)
                path, is_late = limits.flow(problem)
        except ConvergenceError as error:
            if error.path is None:
                raise
            path, failure = error.path, None if error.path.separated else error
        # An exact flow warns only of conditioning.
        texts = (f"{text}{_UNITS * path.exact}" for text in caught)
        return Run(path, tuple(texts), is_late, failure)

    def coefficients(self, path: Path | Batches, times: Array) -> tuple[Array, Array]:
        """Return them as (times, features, outputs), and the intercepts as (times, outputs)."""
        table = self._table(path, times)
        slopes = table[:, : self._features]
        intercepts = self._level + table[:, self._features :].sum(axis=1) - self._means @ slopes
        if self.family.outputs > 1 and isinstance(self.family, Classes):
            intercepts -= intercepts.mean(axis=1, keepdims=True)
        return slopes, intercepts

    def residuals(self, path: Path | Batches, time: float, ridge: bool) -> Array:
        """Return those of the model at a time, scaled like the rows of `weighted`."""
        roots = np.sqrt(self._shares)[:, None]
        fitted = self.weighted @ self._table(path, np.array([time]))[0] / roots
        residuals = self.family.residuals(fitted, self._y)
        if ridge:
            null, curvature = self.family.null_model(self._y, self._shares)
            residuals -= RIDGE * curvature * (fitted - null * self._has_ones)
        return np.asarray(roots * residuals)

    def _table(self, path: Path | Batches, times: Array) -> Array:
        """Return x. A path at rest keeps its last value."""
        if isinstance(path, Path) and path.at_rest:
            times = np.minimum(times, path.horizon)
        return path.primal(times).reshape(len(times), -1, self.family.outputs)
