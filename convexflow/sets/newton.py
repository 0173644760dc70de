"""The minimum of any loss over a set, from minima of quadratics: Newton's models of it."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from convexflow.accuracy import NEWTON
from convexflow.caching import cached_property
from convexflow.inputs import EPSILON, Array, largest, norm, require_size
from convexflow.losses.datafit import Datafit, model
from convexflow.numerics.newton.escape import (
    SUSPECT,
    NoMinimiser,
    has_escape,
    is_escape,
    is_long,
    is_spent,
    keeps_falling,
    moves_fixed_rows,
)
from convexflow.numerics.newton.proximal import Trial, next_damping
from convexflow.numerics.tolerances import FEASIBLE, SHORT_SUM
from convexflow.sets.description import describe_set

if TYPE_CHECKING:
    from convexflow.sets.base import ClosedConvexSet

# The damping of the first model.
_FIRST_DAMPING = 1e-3
# The steps end at a relative backward error e ≤ SHORT_SUM, or when e ≤ _STALLED no longer halves:
# the solver of the models is then at its limit.
_STALLED = 1e-10
# Long steps, as in a direction that is nearly flat, get _PATIENCE more tries to halve e.
_PATIENCE = 4
# With no minimiser they end at e ≤ _NEAR_INFIMUM, where the loss is as near to its infimum.
_NEAR_INFIMUM = 1e-11
# Each long step divides a slope by about 2.7, so _MAX_STEPS would take it far below rounding.
_MAX_STEPS = 200
# A residual with ‖v‖ ≤ _UNDERFLOW·‖∇f(0)‖ is near underflow, and counts as 0.
_UNDERFLOW = 1e-100


class Newton:
    """The minimisation of ℓ(x) − ⟨tilt, x⟩ over a set, on flat points.

    `solve` minimises that for a quadratic in place of ℓ. `region` makes the set itself, which is
    needed only where the steps do not settle.
    """

    def __init__(
        self,
        loss: Datafit,
        solve: Callable[[Datafit], Array],
        region: Callable[[], "ClosedConvexSet"],
        tilt: Array | None = None,
    ) -> None:
        self._loss, self._solve, self._make_region = loss, solve, region
        self._tilt = tilt.ravel() if tilt is not None and tilt.any() else None
        # Whether the loss is known to have no minimiser, or to have one.
        self._escapes: bool | None = None

    @cached_property
    def _region(self) -> "ClosedConvexSet":
        return self._make_region()

    def minimize(self, start: Array | None = None, *, to_infimum: bool = False) -> Array:
        """Return a minimiser, from fitted values `start` that need not be those of a member.

        Raise `NoMinimiser` if there is none: at once, or with a point near the infimum.
        """
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            x, error = self._iterate(start, to_infimum)
        if self._escapes:
            cause = (
                self._loss.terms.cause if self._tilt is None else "it is unbounded with its tilt"
            )
            raise NoMinimiser(
                f"The loss has no minimiser over {self._region!r}: {cause}. Bound the set, or add "
                "a ridge term to the loss.",
                x,
            )
        if not NEWTON.accepts(error):
            NEWTON.report(
                error,
                f"Newton's method on {self._loss.origin!r} met the conditions of a minimum to only "
                f"{error:.1e}.{self._loss.terms.advice}",
            )
        return x

    def _iterate(self, start: Array | None, to_infimum: bool) -> tuple[Array, float]:
        """Return the best point, and the relative change of ∇f for which it is a minimiser."""
        loss, terms = self._loss, self._loss.terms
        u = np.zeros(loss.A.shape[0]) if start is None else start
        damping, long_steps, floor = _FIRST_DAMPING, 0, _UNDERFLOW * norm(loss.force)
        best, least, last, idle = np.zeros(0), math.inf, None, 0
        for _ in range(_MAX_STEPS):
            v = terms.residual(u)
            metric = terms.metric(u, v, damping)
            x = self._solve(model(loss, metric, u, v))
            trial = Trial(loss, metric, u, v, x)
            move, size = trial.move, trial.size + floor
            size += norm(loss.force) if self._escapes else 0.0
            error = trial.error / (size or 1.0) if size < math.inf else math.inf
            idle = idle + 1 if least / 2 < error <= _STALLED else 0
            is_stalled = idle > _PATIENCE * is_long(terms, move)
            if error <= least or not len(best):
                best, least = x, error
            is_done = is_stalled or error <= (_NEAR_INFIMUM if self._escapes else SHORT_SUM)
            length = 1.0 if is_done else trial.length()
            was_long = is_long(terms, length * move)
            long_steps += was_long
            if was_long and last is not None and self._escapes is None:
                is_due = long_steps >= SUSPECT or (is_done and long_steps > 2)
                if is_due or long_steps >= SUSPECT / 2:
                    self._escapes = self._verdict(x, x - last, float(v @ move), is_due)
                if self._escapes:
                    best, least = x, math.inf
            if is_done or (self._escapes and (not to_infimum or self._tilt is not None)):
                break
            if damping == 1 and largest(length * move) <= EPSILON * largest(u):
                # Even the shortest step is blocked, as by an overflow, and would only be repeated.
                break
            if was_long and length == 1 and last is not None and self._escapes is False:
                x = self._extended(x, x - last)
                move = loss.A.apply(x) - u
            u, last, damping = u + length * move, x, next_damping(damping, length)
        return best, least

    def _gain(self, x: Array) -> float:
        return 0.0 if self._tilt is None else float(self._tilt @ x)

    def _extended(self, x: Array, step: Array) -> Array:
        """Return the best projection of x + 2ʲ·step: a minimum far away takes few doublings."""
        C, terms, A = self._region, self._loss.terms, self._loss.A
        best, least = x, terms.value(A.apply(x)) - self._gain(x)
        for power in range(_MAX_STEPS):
            trial = C.project((x + 2.0**power * step).reshape(C.shape)).ravel()
            value = terms.value(A.apply(trial)) - self._gain(trial)
            if not value < least - SHORT_SUM * abs(least):
                break
            best, least = trial, value
        return best

    def _verdict(self, x: Array, step: Array, fall: float, is_due: bool) -> bool | None:
        """Return whether the set holds a ray along which the loss falls; None if that is open."""
        C, A, terms = self._region, self._loss.A, self._loss.terms
        known, cone = describe_set(C), terms.recession
        if known.bounded or (cone is not None and not cone.margins.shape[0] and self._tilt is None):
            return False
        is_exact = cone is not None and self._tilt is None
        is_listed = is_exact and not known.lifting.blocks
        is_late = not is_listed and is_spent(terms, self._loss.force, abs(fall), A.apply(step))
        for guess in (x, step):
            # The recession cone is the polar of dom σ.
            ray = guess - C.project_dual(guess.reshape(C.shape)).ravel()
            is_noise = largest(A.column_norms * ray) <= FEASIBLE * largest(A.column_norms * guess)
            if cone is not None and is_exact and not is_noise and is_escape(cone, A, ray):
                return True
            may_fall = is_late and not (cone is not None and moves_fixed_rows(cone, A, ray))
            if may_fall and keeps_falling(terms, A.apply(x), A.apply(ray), self._gain(ray)):
                return True
        if cone is None or not (is_listed and is_due):
            return None
        form = known.lifting
        rises, falls = np.isinf(form.upper), np.isinf(form.lower)
        kept = np.flatnonzero(rises | falls)
        require_size((max(A.shape) + len(form.e), len(kept)), "The test for separable data")
        B, E = A.apply(form.L[:, kept].toarray()), form.E[:, kept].toarray()
        return has_escape(cone, B, rises[kept], falls[kept], E)
