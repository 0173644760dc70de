"""Why a flow ends: rest, and data with no fit."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from convexflow.flows.error import PESSIMISM
from convexflow.flows.piece import Lowest, State
from convexflow.flows.problem import Problem
from convexflow.flows.trajectory import Trajectory
from convexflow.inputs import Array, Mask, norm
from convexflow.losses import Datafit
from convexflow.losses.quadratic import as_quadratic
from convexflow.numerics.hull.atoms import AtomPool
from convexflow.numerics.newton.escape import NoMinimiser
from convexflow.numerics.newton.proximal import residual_size
from convexflow.numerics.tolerances import SHORT_SUM, SOLVED
from convexflow.potentials.base import domain_of
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.derived.by_support import flat_support_point
from convexflow.sets.description import describe_set
from convexflow.sets.newton import Newton

_REMEDY = "For a fit, bound the set or add a ridge term to the loss."
# The active-set solver takes a step for each unit of rank. If min(n, d) > _LSQR_STEPS, LSQR first
# gets _LSQR_STEPS steps.
_LSQR_STEPS = 200
# LSQR's reasons to stop that mean a solution, and not a limit on steps or on the condition number.
_LSQR_SOLVED = (0, 1, 2, 4, 5)
# x runs off to infinity if ‖x(s)‖ / ‖x(s / 10)‖ is in the range _ESCAPE for each of the last three
# decades of time. With no minimiser it typically grows as √s, and from its start as s or faster.
_ESCAPE = (1.5, 8.0)


def is_rounding(velocity: Array, noise: float, column_norms: Array | float) -> Mask:
    """Return which entries of w' = Aᵀr are zero but for an error of length `noise` in r.

    They have |(Aᵀr)ⱼ| ≤ noise·‖Aⱼ‖, and time must not add them up.
    """
    return np.asarray(np.abs(velocity) <= noise * column_norms)


def infimum(problem: Problem) -> Lowest:
    """Minimise the loss over the domain of h, or come within rounding of its infimum."""
    if problem.atoms is not None:
        return _lowest_on_cone(problem.loss, problem.atoms)
    C, loss, is_attained = domain_of(problem.h), problem.loss, True
    if loss.is_quadratic:
        x = _free_fit(loss) if min(loss.A.shape) > _LSQR_STEPS else None
        if x is None or not C.contains(x.reshape(C.shape)):
            x = problem.description.quick_fit(loss)
        if x is None:
            x = C.minimize(loss.public).ravel()
    else:
        newton = Newton(loss, lambda model: C.minimize(as_quadratic(model)).ravel(), lambda: C)
        try:
            x = newton.minimize(to_infimum=True)
        except NoMinimiser as error:
            assert error.x is not None
            x, is_attained = error.x, False
    return Lowest(loss.residual(x), x, is_attained=is_attained)


def _lowest_on_cone(loss: Datafit, P: ClosedConvexSet) -> Lowest:
    """The domain of a gauge is the cone of its atoms. There ‖r − r*‖² ≤ 2·σ_P(Aᵀr)·γ(x*)·ℓ″."""
    pool = AtomPool(loss, partial(flat_support_point, P))
    fit = pool.lowest()
    noise = math.sqrt(2 * fit.excess * loss.stiffness) * math.sqrt(pool.mass)
    return Lowest(loss.residual(fit.x), fit.x, noise, loss.is_quadratic or not pool.escapes())


def is_attained(problem: Problem) -> bool:
    """Return whether the loss has a minimiser over the domain of h."""
    if problem.loss.is_quadratic or describe_set(domain_of(problem.h)).bounded:
        return True
    return infimum(problem).is_attained


def _free_fit(loss: Datafit) -> Array | None:
    """Return a least-squares fit with no constraint, if LSQR finds one to rounding."""
    A, lengths = loss.A, np.where(loss.A.column_norms > 0, loss.A.column_norms, 1.0)
    unit = LinearOperator(
        A.shape, lambda x: A.apply(x / lengths), lambda z: A.adjoint(z) / lengths, dtype=float
    )
    size = norm(loss.b) or 1.0
    x, reason = lsqr(unit, loss.b / size, atol=0, btol=0, conlim=0, iter_lim=_LSQR_STEPS)[:2]
    return size * x / lengths if reason in _LSQR_SOLVED else None


class Rest:
    """The test of rest for a flow from the point `first` that only tends to its limit.

    Nothing local would do, since on a plateau the flow looks as if it had stopped. So the residual
    r is held against that of a minimiser, r*, and the units of the columns do not matter. At rest

    1. ℓ − min ℓ ≤ tol·(ℓ(0) − min ℓ);
    2. ‖r − r*‖ ≤ ½√tol·‖r*‖, so that one large effect does not hide the others. A perfect fit has
       no r* to compare with. There it is tol·‖r(0)‖, and tol²·‖r(0)‖ if x may still jump;
    3. ‖r − r*‖ ≤ tol·‖r(0) − r*‖, where a small jump may be to come. That is waived after 1 and 2
       have held for 1 / tol times as long, in case r* is not known so well.
    """

    def __init__(
        self, problem: Problem, first: Array, lowest: Callable[[], Lowest] | None = None
    ) -> None:
        """`lowest` is `infimum`, for a caller who keeps its result."""
        loss = problem.loss
        self._loss, self._tol, self._is_smooth = loss, problem.tol, problem.description.smooth
        self._infimum = lowest or partial(infimum, problem)
        self._first = State(loss.residual(first), first)
        self._lowest: Lowest | None = None
        # The first time at which 1 and 2 held.
        self._since = math.inf

    def is_reached(self, s: float, state: State) -> bool:
        """Return whether to stop at time s. Call it with rising times."""
        if state.remainder is not None:
            self._aim_at(Lowest(state.residual, state.x))
            return self._passes(s, state, *state.remainder())
        if self._lowest is None and state.lowest is None:
            self._aim_at(self._infimum())
        # The method's last look ahead fell short if the flow has passed it.
        is_known = self._lowest is not None and not (state.lowest and self._is_lower(state))
        if is_known and not self._passes(s, state):
            return False
        if state.lowest is None:
            return True
        # A plateau may outlast the method's last look ahead, so it looks again from here.
        self._aim_at(state.lowest())
        return self._passes(s, state)

    def _aim_at(self, lowest: Lowest) -> None:
        """Take the way of Ax and the fall of ℓ. A start far outside the data loosens neither."""
        loss, last, self._lowest = self._loss, lowest.residual, lowest
        way, data = norm(self._first.residual - last), norm(loss.force) or math.inf
        if loss.is_quadratic:
            fitted, least = norm(loss.b - last), norm(last)
            self._way = min(way, fitted if fitted > self._tol * data else data)
            drop = min(norm(self._first.residual) - least, self._way)
            # Both the fall and the excess are in units of `_unit`, so that no square overflows.
            self._unit = norm(self._first.residual) or 1.0
            self._fall = drop * ((drop / 2 + least) / self._unit)
            self._rounding, self._least = SHORT_SUM / 2 * norm(loss.b), least
            return
        assert lowest.x is not None and self._first.x is not None
        u = loss.A.apply(lowest.x)
        self._way, self._least = min(way, max(data, norm(last))), loss.terms.value(u)
        usual = max(loss.terms.value(0 * u) - self._least, data**2 / loss.stiffness)
        fall = loss.value_at(self._first.x, self._first.residual) - self._least
        self._fall, self._unit, self._fitted = min(fall, usual), 1.0, norm(u)
        self._rounding = SHORT_SUM / 2 * residual_size(loss, u, last)
        self._value_noise = SHORT_SUM * (abs(self._least) + float(np.abs(last) @ np.abs(u)))

    def _excess(self, state: State, noise: float) -> float:
        """Return ℓ − min ℓ, less what an error of `noise` in the residual explains."""
        loss, length = self._loss, norm(state.residual)
        if loss.is_quadratic:
            above = length - self._least - noise - self._rounding
            return above * ((length + self._least) / 2 / self._unit)
        assert state.x is not None
        # Where f is nearly linear, a small error of r would excuse any error of Ax.
        most = PESSIMISM * self._tol * (self._fitted + loss.terms.unit)
        error = self._value_noise + (length + noise) * min(noise / loss.stiffness, most)
        return loss.value_at(state.x, state.residual) - self._least - error

    def _is_lower(self, state: State) -> bool:
        """Return whether the flow has passed the minimiser, which was then not found exactly."""
        if self._loss.is_quadratic:
            return norm(state.residual) < self._least - self._rounding
        assert state.x is not None
        return self._loss.value_at(state.x, state.residual) < self._least - self._value_noise

    def _passes(self, s: float, state: State, excess: float = 0.0, distance: float = 0.0) -> bool:
        """`excess` and `distance` are how far the lowest point known is itself from the minimum."""
        assert self._lowest is not None
        lowest, tol = self._lowest, self._tol
        noise, level = state.noise + lowest.noise, tol
        if not lowest.is_attained:
            level = max(tol, state.closeness)
        if not self._excess(state, noise) + excess / self._unit <= max(level * self._fall, 0.0):
            return False
        if not lowest.is_attained:
            return True
        if state.remainder is None:
            distance = norm(state.residual - lowest.residual)
        distance, left = distance - noise - self._rounding, norm(lowest.residual)
        allowed = math.sqrt(tol) / 2 * left
        if state.remainder is not None or left <= SOLVED * self._way + lowest.noise:
            may_jump = not (state.is_gliding or self._is_smooth)
            allowed = max(allowed, max(tol**2 if may_jump else tol, SOLVED) * self._way)
        if not (distance <= allowed or self._is_lower(state)):
            return False
        self._since = min(self._since, s or math.inf)
        is_near = distance <= allowed and (state.is_gliding or distance <= tol * self._way)
        return is_near or tol * s >= self._since


def no_fit_on_face(problem: Problem, time: float) -> str:
    """Say that a flow ends on a face over which the loss has no minimiser."""
    point = "The last x is that of just before." if time else "Its x is only a point on the way."
    return (
        f"The path ends at s = {time:.6g}, before rest. The loss has no minimiser on the face that "
        f"w exposes there: {problem.loss.terms.cause}. {point} {_REMEDY}"
    )


def no_fit_soon(problem: Problem, time: float) -> str:
    """Say that a flow ends shortly before x runs off to infinity."""
    return (
        f"The path ends at s = {time:.6g}, before rest. Soon after, x grows without bound, "
        f"since the loss has no minimiser: {problem.loss.terms.cause}. {_REMEDY}"
    )


def no_fit_at_all(problem: Problem, time: float) -> str:
    """Say that a flow was stopped on its way to an infimum that no point attains."""
    further = "A horizon follows it further. " if problem.horizon is None else ""
    return (
        f"The flow was stopped at s = {time:.6g}, before rest. The loss has no minimiser, and x "
        f"would grow for ever: {problem.loss.terms.cause}. {further}{_REMEDY}"
    )


def divergence(problem: Problem, trajectory: Trajectory, end: float) -> str | None:
    """Say so if x grows without end, so that no steps would bring rest."""
    # The image of a polyhedron or a compact set is closed, so a quadratic has a minimiser there.
    known = describe_set(domain_of(problem.h))
    if known.polyhedral or known.bounded:
        return None
    points = trajectory.primal(end / 10.0 ** np.arange(4))
    low, high = _ESCAPE
    if not all(low * early < late < high * early for late, early in pairwise(map(norm, points))):
        return None
    late, early = problem.loss.misfits(problem.loss.A.apply(points[:2].T).T)
    return (
        f"The flow was stopped at s = {end:.3g}, before rest: x keeps growing, so the loss seems "
        f"to have no minimiser. It fell by {early - late:.1e} since a tenth of that time. Give a "
        "horizon."
    )
