"""Mirror descent with a fixed step η: x = ∇h*(w), then w ← w − η∇ℓ(x).

Between its steps x is constant and w is straight. The Fenchel-Young gap of that pair is at most
θ⟨Δw, Δx⟩ at the fraction θ of a step, so ‖z − true z‖² ≤ Σ η⟨Δw, Δx⟩: the error bound.

Source: Berthier and Pillaud-Vivien, "Incremental Learning in Mirror Flows", the appendix "Details
on the implementation". The bound is our own.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from convexflow.errors import ConvergenceError, InputError, warn_inaccurate
from convexflow.flows.attempts import Failure
from convexflow.flows.mirror import first_event, first_point, last_time
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.flows.progress import tracker
from convexflow.flows.rest import rest_from
from convexflow.flows.trajectory import Trajectory
from convexflow.inputs import EPSILON, Array, norm
from convexflow.operators import BLOCK_ENTRIES

# Hours of work. A run that needs more has a mistake in its step.
_MAX_STEPS = 10**9
# The most iterates that a path keeps. It computes the others again when they are read.
_MAX_KEPT = 2**14
# A stable step has ‖r‖² − ‖r⁺‖² ≥ this·‖Δr‖². Less counts as a rise: a cycle may keep ‖r‖.
_MARGINAL = 1e-3
# The rounding of that difference, relative to the first ‖r‖² or ‖b‖².
_ROUNDING = 1e-8
# A stable run lowers ‖r‖, so one that raises it by this factor has diverged.
_BLOW_UP = 1e3
# So has one with this many rises, which are no passing overshoot.
_MAX_RISES = 1000
# Steps between two tests for rest.
_BATCH = 64
# With no minimiser the loss falls like 1 / steps, so the run ends at this share of its fall,
_NEAR_INFIMUM = 1e-3
# ... or after this many steps, which take about a second.
_STEPS_WITH_NO_FIT = 2**13


def _iterates(problem: Problem, step: float, z: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield z, x and the residual, from the z given on. It ends where x is not finite."""
    loss, w0, mirror = problem.loss, problem.w0[None], problem.description.mirror_rows
    while True:
        x = mirror(w0 + loss.A.adjoint(z))[0]
        if not math.isfinite(x.sum()):
            return
        residual = loss.residual(x)
        yield z, x, residual
        z = z + step * residual


class _Iterates(Trajectory):
    """Every `stride`-th iterate. The stride doubles whenever too many are held."""

    def __init__(self, problem: Problem, step: float) -> None:
        self._problem, self._step = problem, step
        n = problem.loss.A.shape[0]
        self._room = 2 * max(8, min(_MAX_KEPT, BLOCK_ENTRIES // n) // 2)
        self._kept: list[Array] = []
        self.stride = 1

    def keep(self, z: Array) -> None:
        self._kept.append(z)
        if len(self._kept) > self._room:
            self._kept, self.stride = self._kept[::2], 2 * self.stride

    def _read(self, s: Array) -> tuple[Array, Array]:
        """Return z at the last step before each time, and z at that time."""
        counts = np.floor(s / self._step * (1 + 4 * EPSILON)).astype(np.int64)
        before, now = np.empty((2, len(s), len(self._kept[0])))
        at, run = -1, None
        with np.errstate(all="ignore"):
            for index in np.argsort(counts):
                nearest = min(counts[index] // self.stride, len(self._kept) - 1)
                if run is None or at < nearest * self.stride:
                    at = nearest * self.stride - 1
                    run = _iterates(self._problem, self._step, self._kept[nearest])
                while at < counts[index]:
                    (z, _, residual), at = next(run), at + 1
                before[index], now[index] = z, z + (s[index] - at * self._step) * residual
        return before, now

    def dual(self, s: Array) -> Array:
        return self._problem.dual(self._read(s)[1])

    def primal(self, s: Array) -> Array:
        return self._problem.description.mirror_points(self._problem.dual(self._read(s)[0]))

    def nodes(self) -> Array:
        return self._step * self.stride * np.arange(float(len(self._kept)))


def integrate(problem: Problem) -> Path | Failure:
    """Take steps up to the horizon, or until the loss is at its minimum to tol."""
    step, horizon = problem.step, last_time(problem)
    if step is None:
        raise InputError('method="descent" needs its step: pass step=.')
    if horizon is not None and horizon > _MAX_STEPS * step:
        raise InputError(
            f"The horizon is {horizon / step:.3g} steps away; the limit is {_MAX_STEPS:.0e}. "
            'Take a longer step, or method="smooth".'
        )
    loss, start = problem.loss, first_point(problem)
    first = loss.residual(start)
    rest = rest_from(problem, start, _NEAR_INFIMUM) if horizon is None else None
    size = max(norm(first), norm(loss.force)) or 1.0
    value = math.inf
    iterates, last, square = _Iterates(problem, step), first, norm(first) ** 2
    count, rises, gap, change_of_speed = 0, 0, 0.0, 0.0

    def path(end: float, estimate: float = math.inf, bound: float = math.inf) -> Path:
        return Path(
            problem, iterates, [first_event(problem, start)], method="descent", horizon=end,
            error_estimate=estimate, error_bound=bound,
        )  # fmt: skip

    def measured(end: float, count: int, gap: float, z: Array, residual: Array) -> Path:
        if rises:
            warn_inaccurate(f"The loss did not fall at {rises} steps: step is too long.")
        change = max(change_of_speed, norm(loss.A.adjoint(residual - first)))
        drift = step * math.sqrt(max(gap, 0.0) + count * EPSILON * size**2)
        return path(end, step * change, loss.A.norm * (drift + count * EPSILON * norm(z)))

    advance = tracker(problem)
    with np.errstate(all="ignore"):
        for z, x, residual in _iterates(problem, step, np.zeros(len(first))):
            previous, square, mixed = square, float(residual @ residual), float(last @ residual)
            gap += previous - mixed
            fall, change = previous - square, previous + square - 2 * mixed
            if not loss.is_quadratic:
                # ‖r‖ may rise on a stable run, so the fall is that of 2ℓ, in the units of ‖r‖².
                before, value = value, loss.value_at(x, residual)
                fall, change = 2 * loss.stiffness * (before - value), 0.0
            rises += fall < _MARGINAL * change - _ROUNDING * size**2
            if not square <= (_BLOW_UP * size) ** 2 or rises > _MAX_RISES or count > _MAX_STEPS:
                break
            if count % iterates.stride == 0:
                iterates.keep(z)
            if count < _BATCH or count % _BATCH == 0:
                # The local errors ½η·Δw' add up to half of this times η, and to more in a turn.
                change_of_speed = max(change_of_speed, norm(loss.A.adjoint(residual - first)))
            if count % _BATCH == 0:
                if rest is not None and rest.has_least_loss(residual, x=x):
                    horizon = count * step
                if rest is not None and not rest.has_minimiser and count >= _STEPS_WITH_NO_FIT:
                    horizon = count * step
            if horizon is not None and count * step >= horizon:
                whole = measured(horizon, count, gap, z, residual)
                whole.at_rest = rest is not None and rest.conclude(horizon)
                return whole
            advance(count * step, partial(measured, count * step, count, gap, z, residual))
            count, last = count + 1, residual
    cause = "did not come to rest" if count > _MAX_STEPS else "diverged"
    remedy = 'Take a shorter step, or method="smooth".'
    message = f"Mirror descent {cause} after {count} steps. {remedy}"
    return Failure(ConvergenceError(message, path((count - 1) * step)))
