"""The limiting scheme of Berthier and Pillaud-Vivien as printed, with a fixed step η and s = kη:

    wₖ₊₁ = Π[wₖ − η∇ℓ(xₖ)], with Π the projection on dom ∂σ_C;    xₖ₊₁ minimises ℓ on ∂σ_C(wₖ₊₁).

It has no error control: no step is checked, shortened or taken again, whatever its error.

Source: "Incremental Learning in Mirror Flows", the appendix "Details on the implementation". It
tells ties on the simplex by a tolerance of which it gives no value. Here that is `tol`.
"""

import math
from functools import partial

import numpy as np

from convexflow.errors import AssumptionError, ConvergenceError, InputError, warn_inaccurate
from convexflow.flows.attempts import Failure
from convexflow.flows.estimate import LocalErrors
from convexflow.flows.no_fit import warn_of_face
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.flows.progress import tracker
from convexflow.flows.trajectory import Event, Trajectory
from convexflow.flows.usage import Usage
from convexflow.inputs import EPSILON, Array, Indices, largest, norm, require_size
from convexflow.numerics.newton.escape import NoMinimiser
from convexflow.sets.base import FACE_TOL, POINT_TOL, ClosedConvexSet
from convexflow.sets.description import describe_set

# Hours of work. A run that needs more has a mistake in its step.
_MAX_STEPS = 10**8
# s / η is off by this much, relatively, where s is meant to be a whole number of steps.
_ROUNDING = 4 * EPSILON
# Residuals this close, relative to their size and that of b, differ by the oracle's noise.
_NOISE = 1e-9
# A rise of the loss is reported from this share of its range on, where a plot would show it.
_VISIBLE = 1e-2


class _Iterates(Trajectory):
    """Row k holds wₖ and xₖ. Between steps w is straight, and x is constant."""

    def __init__(self, step: float, w: Array, x: Array) -> None:
        self._step, self._w, self._x = step, w, x

    def _index(self, s: Array) -> Indices:
        return np.asarray(np.minimum(s / self._step * (1 + _ROUNDING), len(self._w) - 1), dtype=int)

    def dual(self, s: Array) -> Array:
        k = self._index(s)
        share = np.maximum(s - k * self._step, 0.0)[:, None] / self._step
        change = self._w[np.minimum(k + 1, len(self._w) - 1)] - self._w[k]
        return np.asarray(self._w[k] + share * change)

    def primal(self, s: Array) -> Array:
        return np.asarray(self._x[self._index(s)])

    def nodes(self) -> Array:
        return self._step * np.arange(float(len(self._w)))


class _Run:
    """The iterates so far, with their events. It has room for `steps` steps."""

    def __init__(self, problem: Problem, C: ClosedConvexSet, step: float, steps: int) -> None:
        self._problem, self._set, self._step = problem, C, step
        # On a cone the projection puts w on each tie, so only rounding hides one.
        self._tie = FACE_TOL if describe_set(C).cone else problem.tol
        require_size((2 * (steps + 1), C.size), "The path", "Take fewer, longer steps.")
        self._w, self._x = np.empty((2, steps + 1, C.size))
        self._misfits, self._has_moved = np.empty(steps + 1), np.zeros(steps + 1, dtype=bool)
        self._usage, self._errors = Usage(problem), LocalErrors()
        self._size = self._speed = 0.0
        self.count, self.events = 0, list[Event]()

    def start(self) -> bool:
        """Record w₀ and x₀, and return whether the loss has a minimiser on that face."""
        problem, w0 = self._problem, self._problem.w0
        if self._set.is_empty or largest((w := self._project(w0)) - w0) > POINT_TOL * largest(w0):
            raise problem.start_error()
        try:
            x, has_fit = self._argmin(w), True
        except NoMinimiser as error:
            assert error.x is not None
            x, has_fit = error.x, False
        except AssumptionError as error:
            raise problem.start_error() from error
        self._residual = problem.loss.residual(x)
        self._used = np.zeros_like(self._usage.in_use(x))
        self._record(w, x)
        return has_fit

    def take_step(self) -> None:
        velocity = self._problem.loss.A.adjoint(self._residual)
        self._speed = max(self._speed, largest(velocity))
        free = self._w[self.count - 1] + self._step * velocity
        w = self._project(free)
        self._record(w, self._argmin(w))
        # A step across a jump errs by up to η·Δw', and the projection takes w out of w0 + Span M.
        self._errors.add(self._step * (self._problem.loss.A.adjoint(self._residual) - velocity))
        self._errors.add_size(norm(w - free))

    def _project(self, w: Array) -> Array:
        return self._set.project_dual(w.reshape(self._set.shape)).ravel()

    def _argmin(self, w: Array) -> Array:
        """Minimise on the face. Ties are relative to the largest w so far, since w may reach 0."""
        self._size = max(self._size, largest(w))
        slack, loss, shape = self._tie * self._size, self._problem.loss.public, self._set.shape
        if largest(w) <= slack:
            return self._set.argmin_on_face(loss, np.zeros(shape)).ravel()
        return self._set.argmin_on_face(loss, w.reshape(shape), tol=slack / largest(w)).ravel()

    def _record(self, w: Array, x: Array) -> None:
        """Keep an iterate. It is an event if Ax has moved, on a curved set to a new support."""
        k, loss, usage = self.count, self._problem.loss, self._usage
        self._w[k], self._x[k], self._misfits[k] = w, x, loss.misfits(loss.A.apply(x)[None])[0]
        before, self._residual = self._residual, loss.residual(x)
        noise = _NOISE * max(norm(loss.force), norm(before))
        self._has_moved[k] = k == 0 or norm(self._residual - before) > noise
        if self._has_moved[k]:
            old, new = self._used, usage.in_use(x)
            if k == 0 or self._set.polyhedral or (old != new).any():
                names = usage.gained(old, new), usage.gained(new, old)
                value = loss.value_at(x, self._residual)
                self.events.append(Event(k * self._step, *names, value, usage.rank(new)))
            self._used = new
        self.count += 1

    def path(self, horizon: float) -> Path:
        """Return the path up to the horizon, or to the last iterate if that is sooner."""
        iterates = _Iterates(self._step, self._w[: self.count], self._x[: self.count])
        last = (self.count - 1) * self._step
        end = horizon if last * (1 + _ROUNDING) >= horizon else last
        events = [event for event in self.events if event.time <= end * (1 + _ROUNDING)]
        end = max(end, events[-1].time)
        # A tie is taken as soon as w is within the gap of it.
        early = self._tie * self._size * math.sqrt(len(events) - 1)
        return Path(
            self._problem, iterates, events, method="explicit", horizon=end,
            error_estimate=self._errors.total + early + EPSILON * self._size * self.count,
        )  # fmt: skip

    def warn_of_rises(self) -> None:
        """Say if the loss rose, which it never does along the flow."""
        misfits = self._misfits[: self.count]
        is_rise = np.diff(misfits) > _VISIBLE * np.ptp(misfits)
        if not (rises := int((is_rise & self._has_moved[1 : self.count]).sum())):
            return
        # One step changes the gap between two entries of w by at most this share of its size.
        gap = 2 * self._step * self._speed / self._size
        can_hold = not describe_set(self._set).cone and self._tie < gap < 0.5
        remedy = f"tol={gap:.1g} to hold the ties, " if can_hold else ""
        warn_inaccurate(
            f"The loss rose at {rises} of {self.count - 1} steps, so x, the loss and the events "
            'are not those of the flow: method="explicit" has no error control, and steps across '
            f'ties. Pass {remedy}a shorter step, or method="auto".'
        )


def integrate(problem: Problem) -> Path | Failure:
    """Take whole steps until they cover the horizon, or up to the last event allowed."""
    C, step, horizon = problem.set, problem.step, problem.horizon
    assert C is not None
    if step is None or horizon is None:
        raise InputError(
            'method="explicit" has no error control, so it can neither choose a step nor tell '
            'when the flow is at rest. Pass step= and a finite horizon=, or use method="auto".'
        )
    if horizon > _MAX_STEPS * step:
        raise InputError(
            f"The horizon is {horizon / step:.3g} steps away; the limit is {_MAX_STEPS:.0e}. "
            'Take a longer step, or method="auto".'
        )
    steps = math.ceil(horizon / step * (1 - _ROUNDING))
    run = _Run(problem, C, step, steps)
    has_fit = run.start()
    advance = tracker(problem)

    def so_far(s: float) -> Path:
        run.warn_of_rises()
        return run.path(s)

    while has_fit and run.count <= steps and not problem.has_all_events(len(run.events) - 1):
        s = run.count * step
        try:
            run.take_step()
        except NoMinimiser:
            has_fit = False
        except (AssumptionError, ConvergenceError) as error:
            message = (
                f"The explicit scheme found no x at s = {s:.6g}: {error} "
                'Try a shorter step, or method="auto".'
            )
            return Failure(ConvergenceError(message, run.path(horizon)))
        advance(s, partial(so_far, min(s, horizon)))
    path = run.path(horizon)
    run.warn_of_rises()
    if not has_fit:
        warn_of_face(problem, path.horizon)
    return path
