"""The choice of a time by cross-validation, from paths that are followed only as far as needed.

The folds go on until all are at rest, or until they have passed twice the events of the best time
and 16 more, the error has risen (which tall data need not show), and `lookahead` finds no signal
left.
"""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed

from convexflow.errors import InputError, warn_inaccurate
from convexflow.estimators.families import NoFit
from convexflow.estimators.folds import Curve, End, Fold, Grid
from convexflow.estimators.limits import Limits
from convexflow.estimators.regression import Model
from convexflow.estimators.sample import Sample, centred
from convexflow.inputs import EPSILON, Array, Indices, largest

# The search ends only once the folds have 2·(the events at the best time) + _PATIENCE events.
_PATIENCE = 16
# A round asks for _SPARE times those, since only the times that all folds reach count.
_SPARE = 1.15
# On wide data it also needs last error ≥ _RISE·least error. Near the limit of sparse recovery the
# error rises by up to a fifth before it falls to the noise.
_RISE = 1.25
# Data is tall if training rows ≥ _TALL·features. An F test then sees what is left to fit.
_TALL = 2
# Once all folds are at rest, the last at time t, the curve goes on to _PAST_REST·t / 2, to make a
# run that has a middle.
_PAST_REST = 4.0
# An error ties with the least if it is ≤ (1 + _TIE)·least + _EXACT_FIT·(the first error).
_TIE = 1e-9
# The square of a relative residual that is only rounding.
_EXACT_FIT = (1e3 * EPSILON) ** 2


@dataclass(frozen=True)
class Validation:
    """The held-out `errors` at `times`, with a row for each fold, and the folds' `shares`."""

    times: Array
    errors: Array
    shares: Array

    @property
    def mean(self) -> Array:
        """The weighted mean error of all held-out rows."""
        return self.shares @ self.errors

    @property
    def standard_error(self) -> Array:
        """That of the mean, as if the folds were independent. It is 0 for one fold."""
        with np.errstate(over="ignore", invalid="ignore"):
            variance = self.shares @ (self.errors - self.mean) ** 2
        return np.asarray(np.sqrt(variance / max(len(self.shares) - 1, 1)))

    @property
    def best(self) -> int:
        """The index of the least error: of a run of ties the middle, or time 0 if it has that.

        All the data has its events at other times than the folds, so an end of the run is unsafe.
        """
        mean = self.mean
        rounding = _EXACT_FIT * mean[0] if math.isfinite(mean[0]) else 0.0
        tied = np.append(mean <= mean.min() * (1 + _TIE) + rounding, False)
        first = int(tied.argmax())
        return first and first + int(tied[first:].argmin()) // 2


def cross_validate(
    model: Model, sample: Sample, splits: Iterable[tuple[Indices, Indices]], n_jobs: int | None,
    limits: Limits,
) -> Validation:  # fmt: skip
    """Follow the paths of the folds, further in each round, until a better time is unlikely.

    Most paths start anew in each round. So one fold goes first, and shows the others how far to go.
    """
    folds = {
        number: Fold(model, sample, train, test, limits.of_fold(f"fold {number}"))
        for number, (train, test) in enumerate(splits)
        if sample.weights[test].any()
    }
    grid, waiting = Grid(_time_unit(model, sample.take())), list(folds)
    curves: dict[int, Curve] = {}
    refusals: list[str] = []
    remote: dict[tuple[type, str], Warning] = {}
    due: list[int] = []
    events, is_late = 0, False
    with Parallel(n_jobs=n_jobs) as parallel:
        while (due or waiting) and not is_late:
            if not due:
                due, waiting = (waiting, []) if curves else (waiting[:1], waiting[1:])
            calls = (
                delayed(folds[k].extend)(grid, curves.get(k), events, bool(curves)) for k in due
            )
            for k, (result, caught) in zip(due, parallel(calls), strict=True):
                remote |= {(type(warning), str(warning)): warning for warning in caught}
                if isinstance(result, NoFit):
                    refusals.append(f"Fold {k} cannot be used: {result}.")
                elif result is None or result.end is End.TIME_LIMIT:
                    is_late = True
                    if result is not None and not curves:
                        curves[k] = result
                else:
                    curves[k] = result
            due = []
            if found := list(curves.values()):
                validation = _pooled(found, grid)
                rows = min(np.count_nonzero(sample.weights[folds[k].train]) for k in curves)
                is_done = _is_past_the_best(found, validation, rows >= _TALL * sample.X.shape[1])
                is_resumable = waiting and found[0].batches is not None
                due = [] if is_done or is_resumable else _due(curves)
                events = math.ceil(_SPARE * _wanted(found, validation))
    if not curves:
        cause = refusals[0] if refusals else "None holds out a row of positive weight."
        raise InputError(f"cv has no fold to use. {cause} Pass another cv, or a time.")
    number, shortest = min(curves.items(), key=lambda item: item[1].reach)
    tried = (
        f"Cross-validation tried no time after {shortest.reach:.6g}, and a later one may be better."
    )
    if is_late:
        used = f"It used {len(curves)} of {len(folds)} folds."
        warn_inaccurate(f"{tried} It was stopped by time_limit = {limits.seconds:g}. {used}")
    elif shortest.end is End.FAILURE and not is_done:
        warn_inaccurate(f"{tried} Fold {number} ends there. {shortest.failure}")
    for warning in remote.values():
        warnings.warn(warning, stacklevel=4)
    for text in refusals:
        warn_inaccurate(f"{text} The time is chosen from the other folds.")
    for k, curve in curves.items():
        for text in curve.warnings:
            warn_inaccurate(f"In fold {k}: {text}")
    return validation


def _time_unit(model: Model, sample: Sample) -> float:
    """Return about the time of the first event for the ℓ1 norm, which has the units of any time."""
    r = model.family.residuals(np.zeros((len(sample.y), model.family.outputs)), sample.y)
    r = centred(r, sample.shares)[0] if model.fit_intercept else r
    return 1 / (largest(sample.X.T @ (sample.shares[:, None] * r)) or 1.0)


def _pooled(curves: list[Curve], grid: Grid) -> Validation:
    """Return the curves at the times that all have reached, from a little before any changes."""
    starts = [curve.times[1] for curve in curves if len(curve.times) > 1]
    reach = min(curve.reach for curve in curves)
    if reach == math.inf:
        reach = _PAST_REST / 2 * max(curve.times[-1] for curve in curves)
    times = grid.between(min(starts, default=0.0) / 2, reach)
    weights = np.array([curve.weight for curve in curves])
    errors = np.array([curve.at(times) for curve in curves])
    return Validation(times, errors, weights / weights.sum())


def _due(curves: dict[int, Curve]) -> list[int]:
    """Return the folds that can take the common times further."""
    end = min(curves.values(), key=lambda curve: curve.reach).end
    if end not in (End.BUDGET, End.SEPARATION):
        return []
    return [k for k, curve in curves.items() if curve.end is end]


def _events_by(curves: list[Curve], time: float) -> float:
    return float(np.mean([np.searchsorted(curve.events, time, side="right") for curve in curves]))


def _wanted(curves: list[Curve], validation: Validation) -> float:
    """Return the events that the folds need, if the best time so far stays the best."""
    return 2 * _events_by(curves, validation.times[validation.best]) + _PATIENCE


def _is_past_the_best(curves: list[Curve], validation: Validation, is_tall: bool) -> bool:
    # Most folds have gone on past the last common time, and may have found more there.
    last = min(validation.mean[-1], validation.shares @ [curve.errors[-1] for curve in curves])
    has_risen = last >= (1.0 if is_tall else _RISE) * validation.mean[validation.best]
    is_far = _events_by(curves, validation.times[-1]) >= _wanted(curves, validation)
    return has_risen and is_far and not any(curve.has_signal for curve in curves)
