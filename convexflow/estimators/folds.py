"""The held-out error along the path of one fold."""

import math
import os
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from enum import Enum, auto

import numpy as np

from convexflow.estimators.batches import Batches
from convexflow.estimators.families import NoFit
from convexflow.estimators.limits import Limits
from convexflow.estimators.lookahead import has_signal
from convexflow.estimators.regression import Model, Regression, Run
from convexflow.estimators.sample import Sample
from convexflow.flows.path import Path
from convexflow.inputs import Array, Indices, largest
from convexflow.operators import blocks
from convexflow.sets.description import describe_set

# Consecutive trial times have the ratio 10^(1 / _PER_DECADE): steps of 6%.
_PER_DECADE = 40
# The events of a fold's first run, on a polyhedron. Fewer would save little of its fixed cost.
_FIRST_EVENTS = 64
# The events of a fold's first run on a curved set, where each takes many steps.
_FIRST_CURVED_EVENTS = 24
# Each run of a fold has at least _GROWTH times the events of the last.
_GROWTH = 1.5
# From _BATCHED products in Ax on, an event costs more than Python's calls. A fold of a loss that is
# no quadratic then takes the events between two trial times at once.
_BATCHED = 10**5
# A path that is not exact is still at its start while ‖x(s) − x(0)‖∞ ≤ _MOVED·‖x(t) − x(0)‖∞, for
# the time t that the search begins at.
_MOVED = 1e-4
# The search halves t at most _HALVINGS times, which is the range of a float's digits.
_HALVINGS = 52


@dataclass(frozen=True)
class Grid:
    """The times unit·10^((k + ½) / _PER_DECADE) for all integers k, which the folds share.

    `unit` may be the time of an event, so the half keeps rounding from deciding on which side.
    """

    unit: float

    def between(self, start: float, end: float) -> Array:
        """Return 0, then those from `start` up to `end`."""
        if not 0 < start < end:
            return np.zeros(1)
        low, high = (_PER_DECADE * math.log10(time / self.unit) for time in (start, end))
        steps = range(math.floor(low) - 1, math.ceil(high) + 1)
        times = np.array([self.unit * 10 ** ((k + 0.5) / _PER_DECADE) for k in steps])
        return np.append(0.0, times[(start <= times) & (times < end)])


class End(Enum):
    """Why a fold's path ends where it does."""

    BUDGET = auto()
    REST = auto()
    SEPARATION = auto()
    FAILURE = auto()
    MAX_EVENTS = auto()
    TIME_LIMIT = auto()


# The end of a path that has all its events, by whether those are all that the user allows.
_LIMITS = {False: End.BUDGET, True: End.MAX_EVENTS}


@dataclass(frozen=True)
class Curve:
    """A fold's mean held-out error, which holds from each of `times` to the next, up to `reach`.

    `events` has the times of its events after 0, and those of a batch as often as it has events.
    `weight` is that of the held-out rows. From
    `separation` on, the path is the one with the ridge. `has_signal` is of the last residual.
    """

    times: Array
    errors: Array
    events: Array
    reach: float
    end: End
    weight: float
    has_signal: bool
    separation: float = math.inf
    warnings: tuple[str, ...] = ()
    failure: str = ""
    # The flow, if it can go on from where it ended.
    batches: Batches | None = None

    def at(self, times: Array) -> Array:
        return np.asarray(self.errors[np.searchsorted(self.times, times, side="right") - 1])


@dataclass(frozen=True)
class Fold:
    """A split of the rows. `parent` is the process that made it."""

    model: Model
    sample: Sample
    train: Indices
    test: Indices
    limits: Limits
    parent: int = field(default_factory=os.getpid)

    def extend(
        self, grid: Grid, last: Curve | None, events: int, may_skip: bool
    ) -> tuple[Curve | NoFit | None, list[Warning]]:
        """Return a curve further than `last`, and the warnings of another process.

        It has at least so many `events`, unless it ends first. If it `may_skip`, there is none
        once the time is up.
        In the parent's process warnings reach the user as they are, and its filters are shared.
        """
        if may_skip and not self.limits.left:
            return None, []
        is_remote = os.getpid() != self.parent
        record = warnings.catch_warnings(record=True, action="always")
        with record if is_remote else nullcontext([]) as caught:
            try:
                result: Curve | NoFit = self._curve(grid, last, events)
            except NoFit as error:
                result = error
        return result, [each.category(str(each.message)) for each in caught]

    def _curve(self, grid: Grid, last: Curve | None, events: int) -> Curve:
        train, test = self.sample.take(self.train), self.sample.take(self.test)
        if not len(train.y):
            raise NoFit("it has no training row with a positive weight")
        family, train, test = self.model.family.on_fold(train, test)
        if family.outputs != self.model.family.outputs and self.model.K.size != train.X.shape[1]:
            raise NoFit("its training rows lack a class, and norm has entries for each")
        regression = Regression(replace(self.model, family=family), train)
        first = _FIRST_EVENTS if describe_set(self.model.K).polyhedral else _FIRST_CURVED_EVENTS
        batches, done = (None, 0) if last is None else (last.batches, len(last.events))
        if last is None and train.X.size * family.outputs >= _BATCHED:
            batches = regression.batches(10 ** (1 / _PER_DECADE) - 1)
        # A flow that goes on from its end loses little by a short round.
        budget = max(first, math.ceil(_GROWTH * done), events if batches is None else 0)
        if self.limits.max_events is not None:
            budget = min(budget, self.limits.max_events)
        is_capped = budget == self.limits.max_events

        if batches is not None:
            batches.extend(budget, self.limits)
            return _curve_of_batches(regression, test, grid, batches, is_capped, last)
        ridge = last is not None and last.separation < math.inf
        run = regression.follow(self.limits, max_events=budget, ridge=ridge)
        end = _end(run, len(run.path.times) > budget, is_capped, bool(family.cause and not ridge))
        curve = _curve_of_run(regression, test, grid, run, ridge, end)
        return _joined(last, curve, grid) if last is not None and ridge else curve


def _scored(
    regression: Regression, test: Sample, path: Path | Batches, times: Array, ridge: bool, end: End,
    last: Curve | None = None,
) -> Curve:  # fmt: skip
    """Return the held-out errors at those times, with no events yet. `last` is of the same path."""
    family, errors = regression.family, np.empty(len(times))
    new = np.arange(len(times))
    if last is not None:
        errors, new = last.at(times), new[~np.isin(times, last.times)]
    for block in blocks(len(new), family.outputs * max(test.X.shape)):
        slopes, intercepts = regression.coefficients(path, times[new[block]])
        used = np.flatnonzero(slopes.any(axis=(0, 2)))
        u = test.X[:, used] @ slopes[:, used].transpose(1, 0, 2).reshape(len(used), intercepts.size)
        with np.errstate(over="ignore"):
            u = u.reshape(-1, *intercepts.shape) + intercepts
            errors[new[block]] = test.shares @ family.errors(u, test.y)
    is_due = end is not End.REST and has_signal(
        regression.weighted, regression.residuals(path, times[-1], ridge)
    )
    return Curve(times, errors, times[:0], math.inf, end, float(test.weights.sum()), is_due)


def _curve_of_batches(
    regression: Regression, test: Sample, grid: Grid, batches: Batches, is_capped: bool,
    last: Curve | None,
) -> Curve:  # fmt: skip
    if not batches.times:
        raise NoFit(f"its flow did not start. {batches.failure or 'The time was up'}")
    end = End.REST if batches.reach == math.inf else _LIMITS[is_capped]
    end = End.TIME_LIMIT if batches.is_late else End.FAILURE if batches.failure else end
    stop = 2 * batches.times[-1] if end is End.REST else batches.reach
    times = grid.between(batches.times[:2][-1], stop)
    return replace(
        _scored(regression, test, batches, times, batches.separation < math.inf, end, last),
        events=np.array(batches.events),
        reach=batches.reach,
        failure=batches.failure,
        batches=batches,
    )


def _curve_of_run(
    regression: Regression, test: Sample, grid: Grid, run: Run, ridge: bool, end: End
) -> Curve:
    path = run.path
    # At rest one more time is needed, at which x has its last value.
    rest = path.times[-1] if path.exact else path.horizon
    times = grid.between(_departure(path), 2 * rest if end is End.REST else path.horizon)
    return replace(
        _scored(regression, test, path, times, ridge, end),
        events=path.times[1:],
        reach=math.inf if end is End.REST else path.horizon,
        separation=path.horizon if end is End.SEPARATION else math.inf,
        warnings=run.warnings,
        failure=str(run.failure or "Its flow ended before rest."),
    )


def _end(run: Run, is_spent: bool, is_capped: bool, has_ridge_left: bool) -> End:
    if run.path.separated and has_ridge_left:
        return End.SEPARATION
    if run.failure is not None or run.is_late:
        return End.TIME_LIMIT if run.is_late else End.FAILURE
    if run.path.at_rest:
        return End.REST
    return _LIMITS[is_capped] if is_spent else End.FAILURE


def _departure(path: Path) -> float:
    """Return a time before which x is as at the start. Only an exact path lists every change."""
    time = float(path.times[1]) if len(path.times) > 1 else path.horizon
    if path.exact:
        return time
    start = path.primal(0.0)
    least = _MOVED * largest(path.primal(time) - start)
    for _ in range(_HALVINGS):
        time /= 2
        if largest(path.primal(time) - start) <= least:
            break
    return time


def _joined(plain: Curve, ridged: Curve, grid: Grid) -> Curve:
    """Return the first curve before its separation, and the second from then on."""
    cut = plain.separation
    reach = max(cut, ridged.reach)
    early = plain.times < cut
    late = np.union1d(grid.between(cut, min(2 * cut, reach)), ridged.times)
    late = late[late >= cut]
    return replace(
        ridged,
        times=np.append(plain.times[early], late),
        errors=np.append(plain.errors[early], ridged.at(late)),
        reach=reach,
        separation=cut,
        warnings=tuple(dict.fromkeys(plain.warnings + ridged.warnings)),
    )
