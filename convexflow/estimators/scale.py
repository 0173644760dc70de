"""The threshold δ of Huber's loss, from the scale of the residuals.

It is 1.345 standard deviations, estimated from the median absolute deviation: first of y, then
three times over of the residuals of a pilot fit. A pilot is the ℓ1 Huber path, stopped after one
event for every 8 distinct values of y, and at most 32. δ is kept above a thousandth of its first
value.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from convexflow.estimators.balls import as_ball
from convexflow.estimators.families import Huber
from convexflow.estimators.limits import Limits
from convexflow.estimators.regression import Model, Regression
from convexflow.estimators.sample import Sample, median
from convexflow.inputs import Array

# δ in standard deviations. On normal noise the fit then has 95% of the efficiency of least squares.
_DEVIATIONS = 1.345
# The pilot fits. Outliers move each in proportion to its δ, so the next has smaller residuals.
_PILOTS = 3
# A pilot path has min(_MOST_EVENTS, distinct targets // _TARGETS_PER_EVENT) events, so that it
# leaves most of the noise unfitted.
_MOST_EVENTS = 32
_TARGETS_PER_EVENT = 8
# δ ≥ _LEAST·δ₀, for its first value δ₀. Data with no noise would take it to 0.
_LEAST = 1e-3


def _threshold(residuals: Array, shares: Array) -> float:
    """Return δ from the median absolute deviation, or from the mean one where that is 0."""
    sizes = np.abs(residuals - median(residuals, shares))
    return float(_DEVIATIONS * (median(sizes, shares) or shares @ sizes) / ndtri(0.75))


def huber_threshold(sample: Sample, fit_intercept: bool, limits: Limits) -> float:
    """Return δ for the residuals of a short ℓ1 path. It depends on neither `norm` nor `time`."""
    delta = _threshold(sample.y, sample.shares) or abs(float(sample.y[0])) or 1.0
    least, K = _LEAST * delta, as_ball(None, sample.X.shape[1], 1)
    events = min(_MOST_EVENTS, len(np.unique(sample.y)) // _TARGETS_PER_EVENT)
    for _ in range(_PILOTS if events else 0):
        regression = Regression(Model(Huber(delta), K, fit_intercept), sample)
        path = regression.follow(replace(limits, title="scale"), max_events=events).path
        slopes = regression.coefficients(path, np.array([path.horizon]))[0][0, :, 0]
        delta = max(_threshold(sample.y - sample.X @ slopes, sample.shares), least)
    return delta
