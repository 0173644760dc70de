"""The supremum of ⟨w, x⟩ over a set, by the proximal point method x ← Π(x + ρw).

Each x maximises w − e exactly, where the drift e is the last move over ρ. As ρ grows, e tends to
the projection of w on the recession cone of the set. The rules for ρ and for stopping are our own.
"""

import math
from dataclasses import dataclass

import numpy as np

from convexflow.errors import ConvergenceError, OracleError, warn_inaccurate
from convexflow.inputs import Array, norm
from convexflow.numerics.extrapolation import aitken
from convexflow.numerics.proximal.cones import Projection
from convexflow.numerics.tolerances import FORMULA

# A set with points of size INFINITE counts as unbounded: the squares of larger numbers overflow.
INFINITE = 1e153
# A projection may well fail at ρ ≥ _TRUSTED·(the first ρ). What it showed so far then stands.
_TRUSTED = 1e12
# A move ≤ _FAINT·ρ is too near the rounding of x + ρw to be followed any further.
_FAINT = 1e-11
# A move ≤ _ERRATIC·ρ that reverses its direction is the error of an iterative projection.
_ERRATIC = 1e-6
# Terms with next ≥ _DIVERGENT·last, for each tenfold ρ, are taken to have no finite sum.
_DIVERGENT = 0.97
# The first step tried, relative to the point nearest to 0.
_PROBE = 1e6
_ROUNDS = 400


@dataclass(frozen=True)
class Supremum:
    """The supremum, a point that attains it if there is one, and the part of w that escapes."""

    value: float
    point: Array | None
    escape: Array


def maximize(project: Projection, w: Array, tol: float, farthest: float) -> Supremum:
    """Maximise a flat unit vector w. A drift that stays below `tol` counts as none.

    A drift that lasts up to the distance `farthest` is taken to last for ever.
    """
    x = project(np.zeros(len(w)))
    rho = _first_step(project, w, x, tol)
    if rho == 0:
        return _attained(w, x)
    start, drift, steady = rho, np.zeros(len(w)), 0
    moves, values, faint = [math.inf], [float(w @ x)], 0
    for _ in range(_ROUNDS):
        is_far = rho >= _TRUSTED * start and _is_receding(moves, x)
        try:
            with np.errstate(all="ignore"):
                new = project(x + rho * w)
        except (OracleError, ConvergenceError, ArithmeticError, ValueError, RuntimeError):
            if not is_far:
                raise
            new = None
        # A true projection never lowers ⟨w, x⟩.
        if new is None or (is_far and w @ new < values[-2]):
            return Supremum(math.inf, None, drift) if steady else _unattained(w, values)
        move, before, drift = norm(new - x), drift, (new - x) / rho
        size = move / rho
        steady = steady + 1 if norm(drift - before) <= 0.1 * size else 0
        erratic = size <= _ERRATIC and float(drift @ before) < 0
        if move <= FORMULA * (rho + norm(x)) or erratic or (steady and size <= tol):
            return _attained(w, _polished(project, w, new, rho))
        x, faint = new, faint + (size <= _FAINT and not steady)
        moves.append(move)
        values.append(float(w @ x))
        if faint == 3:
            if _is_receding(moves, x):
                return _unattained(w, values)
            return _attained(w, _polished(project, w, x, rho))
        limit = max(farthest, min(1e6 * start, 1e300))
        if rho >= limit and steady:
            return Supremum(math.inf, None, drift)
        if rho >= limit and _is_receding(moves, x):
            return _unattained(w, values)
        if move > 0.05 * moves[-2]:
            rho = min(rho * (1e6 if steady > 12 else 10), limit)
        rho = max(rho, norm(x))
    raise ConvergenceError(f"The maximum of ⟨w, x⟩ was not found in {_ROUNDS} projections.")


def _first_step(project: Projection, w: Array, x: Array, tol: float) -> float:
    """Return a step on the scale of the set, or 0 if x = Π(0) is 0 and maximises w."""
    # x may be only the rounding of a far larger set, in which a step of its size would be lost.
    rho = _PROBE * (norm(x) or 1.0)
    reach = norm(project(x + rho * w) - x)
    if reach > max(1e-3, tol) * rho:
        return reach
    if x.any():
        return norm(x)
    rho = 1.0
    # What is negligible at first may be the far side of a tiny set, so it is tried as the step.
    for _ in range(2):
        reach = norm(project(rho * w))
        if reach == 0 or reach > tol * rho:
            return reach
        rho = reach
    return 0.0


def _attained(w: Array, x: Array) -> Supremum:
    return Supremum(float(w @ x), x, np.zeros(len(w)))


def _polished(project: Projection, w: Array, x: Array, rho: float) -> Array:
    """Remove the rounding that a long step left in x."""
    for _ in range(3 if rho > 10 * norm(x) > 0 else 0):
        x = project(x + 10 * norm(x) * w)
    return x


def _is_receding(moves: list[float], x: Array) -> bool:
    """Return whether x keeps moving off, by steps that do not shrink."""
    return len(moves) > 3 and moves[-1] >= max(_DIVERGENT * moves[-2], 1e-3 * norm(x))


def _unattained(w: Array, values: list[float]) -> Supremum:
    """Return the limit of values that rise geometrically, by Aitken's formula."""
    first, second = np.diff(values[-3:])
    value = values[-3]
    if first > 0 and second >= _DIVERGENT * first:
        value = math.inf
    elif first > 0 and second > 0:
        value = aitken(values[-1], float(second), float(first / second))
    elif max(abs(first), abs(second)) > _ERRATIC * max(abs(value), abs(values[0])):
        warn_inaccurate(
            f"The supremum is not attained, and is known only to about {abs(first):.1e}: "
            "the projection is too rough so far out."
        )
    return Supremum(value, None, np.zeros(len(w)))
