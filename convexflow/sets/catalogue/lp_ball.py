"""The ℓp ball."""

import math
from typing import Any

import numpy as np

from convexflow.errors import ConvergenceError, InputError
from convexflow.inputs import EPSILON, Array, Shape, as_number, largest
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.ball import Ball, NormBall
from convexflow.sets.catalogue.box import Box, filled, whole_space
from convexflow.sets.catalogue.l1_ball import L1Ball
from convexflow.sets.catalogue.roots import falling_root
from convexflow.sets.text import show, show_radius, show_shape

# Far from its root a Newton step gains a factor e, and no two floats are e^1500 apart.
_MAX_NEWTON_STEPS = 1500
# Steps on the multiplier that have not converged by then give way to a bracket.
_QUICK_STEPS = 7


class LpBall(NormBall):
    """The ball {x : ‖x‖_p ≤ radius} for 1 ≤ p ≤ inf.

    At p = 1, 2 and inf the result is an `L1Ball`, a `Ball` and a `Box`.

    Parameters
    ----------
    d : int or tuple of int
        The number of entries of x, or its shape.
    p : float
        The exponent, from 1 to ``inf``.
    radius : float, default 1
        Finite, and not negative.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.LpBall(2, 3).project([2, 2]).round(4), cf.LpBall(2, 3).polar()
    (array([0.7937, 0.7937]), LpBall(2, 1.5))
    """

    def __new__(cls, d: int | Shape, p: float, radius: float = 1) -> Any:
        p = as_number(p, "p", infinite=True)
        if p < 1:
            raise InputError(f"p must be at least 1, but is {p:g}: that ball is not convex.")
        if p == math.inf:
            bound = filled(d, as_number(radius, "radius", minimum=0))
            return Box(-bound, bound)
        return {1.0: L1Ball, 2.0: Ball}[p](d, radius) if p in (1, 2) else super().__new__(cls)

    def __init__(self, d: int | Shape, p: float, radius: float = 1) -> None:
        super().__init__(d, radius)
        self.p = as_number(p, "p")
        self._q = self.p / (self.p - 1)

    def __getnewargs__(self) -> tuple[Shape, float, float]:
        return self.shape, self.p, self.radius

    def __repr__(self) -> str:
        return f"LpBall({show_shape(self.shape)}, {show(self.p)}{show_radius(self.radius)})"

    def _support_point(self, w: Array, tol: float) -> Array:
        direction = _signed_power(w, 1 / (self.p - 1))
        return self.radius * (direction / (_norm(direction, self.p) or 1.0))

    def _project(self, x: Array, tol: float) -> Array:
        if _norm(x, self.p) <= self.radius:
            return x
        point, used = np.zeros(self.shape), x != 0
        if self.radius:
            logs = _project_logs(np.log(np.abs(x[used])) - math.log(self.radius), self.p, self._q)
            point[used] = np.copysign(np.exp(logs), x[used])
            point *= self.radius / _norm(point, self.p)
        return point

    def _outward(self, x: Array, tol: float) -> Array | None:
        return None if _norm(x, self.p) < (1 - tol) * self.radius else _signed_power(x, self.p - 1)

    def _polar(self) -> ClosedConvexSet:
        if self.radius == 0:
            return whole_space(self.shape)
        return LpBall(self.shape, self._q, 1 / self.radius)

    def _scaled(self, factor: float) -> ClosedConvexSet:
        return LpBall(self.shape, self.p, abs(factor) * self.radius)

    def _constraints(self, x: Any) -> list[Any]:
        """Power cones, since CVXPY's own p-norm rounds p to a fraction."""
        import cvxpy as cp

        shares, radii = cp.Variable(self.size), np.full(self.size, self.radius)
        cone = cp.PowCone3D(shares, radii, x.flatten(order="C"), 1 / self.p)
        return [cone, cp.sum(shares) == self.radius]


def _norm(x: Array, p: float) -> float:
    scale = largest(x)
    return scale and scale * float(((np.abs(x) / scale) ** p).sum() ** (1 / p))


def _signed_power(x: Array, power: float) -> Array:
    """Return a positive multiple of sign(x)·|x|^power, with 1 as its largest entry."""
    return np.asarray(np.sign(x) * (np.abs(x) / (largest(x) or 1.0)) ** power)


def _log_norm(logs: Array, p: float) -> float:
    top = float(logs.max())
    return top + math.log(np.exp(p * (logs - top)).sum()) / p


def _project_logs(logs: Array, p: float, q: float) -> Array:
    """Return log y, for the projection y of a positive x = exp(logs) on the unit ball.

    y + λy^(p−1) = x, where λ = ‖x − y‖_q. In logarithms no power overflows, and each entry
    solves a convex, rising equation, on which Newton's method falls to the root from above.
    """
    settled = math.sqrt(EPSILON) / (4 * max(p, q) ** 2)

    def entries(log_multiplier: float, above: Array = logs) -> Array:
        t = np.minimum(np.minimum(above, logs), (logs - log_multiplier) / (p - 1))
        moving = np.ones(len(t), dtype=bool)
        for _ in range(_MAX_NEWTON_STEPS):
            first, second = np.exp(t - logs), np.exp(log_multiplier + (p - 1) * t - logs)
            total = first + second
            excess = np.log(total)
            step = moving * excess * total / (first + (p - 1) * second)
            t -= step
            # The error after a step is below max(p, q)·step², from the curvature over the slope.
            moving &= (excess > EPSILON) & (step > EPSILON * np.abs(t)) & (step > settled)
            if not moving.any():
                return t
        raise ConvergenceError(f"The projection on the ℓp ball with p = {p:g} did not converge.")

    # (‖x‖_p − 1) / d ≤ λ ≤ ‖x‖_q
    high = _log_norm(logs, q)
    outside = max(_log_norm(logs, p), EPSILON)
    shrink = math.log(-math.expm1(-outside))
    low = outside + shrink - math.log(len(logs))
    # Newton's method, from the multiplier of the radial projection, is quick but not sure.
    m, above = high + shrink, logs
    for _ in range(_QUICK_STEPS):
        t = entries(m, above)
        excess = _log_norm(t, p)
        if abs(excess) <= 2 * EPSILON * max(1.0, m / (p - 1)):
            return t
        second = np.exp(m + (p - 1) * t - logs)
        rates = second / (np.exp(t - logs) + (p - 1) * second)
        fall = float(np.exp(p * (t - excess)) @ rates)
        if not (low - 1 - m) * fall < excess < (high - m) * fall:
            break
        # log y is concave in log λ, so its tangent is above it.
        m, above = m + excess / fall, t - rates * (excess / fall)
    return entries(falling_root(lambda m: _log_norm(entries(m), p), low - 1, high, EPSILON))
