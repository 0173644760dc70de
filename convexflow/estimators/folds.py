"""The held-out error along the path of one fold."""

import math
import os
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from enum import Enum, auto

import numpy as np

from convexflow.estimators.families import NoFit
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


@dataclass(frozen=True)
class Curve:
    """A fold's mean held-out error, which holds from each of `times` to the next, up to `reach`.

    `events` has the times of its events after 0. `weight` is that of the held-out rows. From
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

    def at(self, times: Array) -> Array:
        return np.asarray(self.errors[np.searchsorted(self.times, times, side="right") - 1])


@dataclass(frozen=True)
class Fold:
    """A split of the rows. `parent` is the process that made it."""

    model: Model
    sample: Sample
    train: Indices
    test: Indices
    parent: int = field(default_factory=os.getpid)

    def extend(self, grid: Grid, last: Curve | None) -> tuple[Curve | NoFit, list[Warning]]:
        """Return a curve that goes further than `last`, and the warnings of another process.

        In the parent's process warnings reach the user as they are, and its filters are shared.
        """
        is_remote = os.getpid() != self.parent
        record = warnings.catch_warnings(record=True, action="always")
        with record if is_remote else nullcontext([]) as caught:
            try:
                result: Curve | NoFit = self._curve(grid, last)
            except NoFit as error:
                result = error
        return result, [each.category(str(each.message)) for each in caught]

    def _curve(self, grid: Grid, last: Curve | None) -> Curve:
        train, test = self.sample.take(self.train), self.sample.take(self.test)
        if not len(train.y):
            raise NoFit("it has no training row with a positive weight")
        family, train, test = self.model.family.on_fold(train, test)
        if family.outputs != self.model.family.outputs and self.model.K.size != train.X.shape[1]:
            raise NoFit("its training rows lack a class, and norm has entries for each")
        regression = Regression(replace(self.model, family=family), train)
        first = _FIRST_EVENTS if describe_set(self.model.K).polyhedral else _FIRST_CURVED_EVENTS
        budget = first if last is None else max(first, 2 * len(last.events))
        ridge = last is not None and last.separation < math.inf
        run = regression.follow(max_events=budget, ridge=ridge)
        path, end = run.path, _end(run, budget)

        # At rest one more time is needed, at which x has its last value.
        rest = path.times[-1] if path.exact else path.horizon
        stop = 2 * rest if end is End.REST else path.horizon
        times = grid.between(_departure(path), stop)
        errors = np.empty(len(times))
        for block in blocks(len(times), family.outputs * max(test.X.shape)):
            slopes, intercepts = regression.coefficients(path, times[block])
            u = test.X @ slopes.transpose(1, 0, 2).reshape(slopes.shape[1], -1)
            with np.errstate(over="ignore"):
                u = u.reshape(-1, *intercepts.shape) + intercepts
                errors[block] = test.shares @ family.errors(u, test.y)
        curve = Curve(
            times,
            errors,
            events=path.times[1:],
            reach=math.inf if end is End.REST else path.horizon,
            end=end,
            weight=float(test.weights.sum()),
            has_signal=end is not End.REST
            and has_signal(regression.weighted, regression.residuals(path, times[-1])),
            separation=path.horizon if end is End.SEPARATION else math.inf,
            warnings=run.warnings,
            failure=str(run.failure or "Its flow ended before rest."),
        )
        return _joined(last, curve, grid) if last is not None and ridge else curve


def _end(run: Run, budget: int) -> End:
    if run.is_separated:
        return End.SEPARATION
    if run.failure is None and run.path.at_rest:
        return End.REST
    return End.BUDGET if run.failure is None and len(run.path.times) > budget else End.FAILURE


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
