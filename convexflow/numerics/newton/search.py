"""The length of a Newton step on a convex function. Slopes decide: values lose half the digits."""

import math
from collections.abc import Callable

from convexflow.inputs import Array
from convexflow.losses.terms import Terms
from convexflow.numerics.tolerances import ROUNDING

# A search ends at a bracket with high − low ≤ _LOCATED·low, and one for the minimiser also at
# _LOCATED·φ′(0) ≤ φ′(t) ≤ 0: Huber's slope may turn within a narrow zone.
_LOCATED = 1e-10
# A secant step that does not divide φ′ on its side by _PROGRESS is followed by a bisection. On an
# exponential, secants alone would only halve φ′ each time.
_PROGRESS = 4.0
# With no bracket yet, t grows by a factor between 2 and max(_GROWTH, t).
_GROWTH = 100.0
# Enough trials to bisect the exponent of t and then its digits, with a secant step between any two.
_TRIALS = 120
# The whole step is taken if φ′ ≤ _OVERSHOOT·|φ′(0)| at its end, and φ has not risen.
_OVERSHOOT = 0.25


def line_search(
    slope: Callable[[float], float],
    ends: tuple[float, float],
    wanted: tuple[float, float],
    trials: int = _TRIALS,
) -> float:
    """Return a t with φ′(t) in the interval `wanted`, or else the largest t found with φ′ below it.

    `slope` is φ′ for a convex φ, and `ends` are φ′(0) < 0 and φ′(1). Outside the domain of φ it is
    inf or NaN. Each trial replaces an end of the bracket, and the next is the root of the secant
    through the two: past a kink the slope is steep and straight, so that root is exact.
    """
    low, high, t, found = (0.0, ends[0]), (math.inf, math.inf), 1.0, ends[1]
    is_secant = False
    for _ in range(trials):
        if wanted[0] <= found <= wanted[1]:
            return t
        new = (t, found)
        old, low, high = (low, new, high) if found <= wanted[1] else (high, low, new)
        left, right = low[0], high[0]
        if right - left <= _LOCATED * left:
            break
        if right == math.inf:
            root = _root(old, new)
            t = min(max(root, 2 * t) if root > t else math.inf, t * max(_GROWTH, t))
        else:
            is_slow = is_secant and not _PROGRESS * abs(found) <= abs(old[1])
            t = root if left < (root := _root(old, new)) < right else _root(low, high)
            if is_secant := not is_slow and left < t <= right:
                t = min(max(t, left * (1 + _LOCATED / 2)), right * (1 - _LOCATED / 2))
            elif right <= 4 * left:
                t = (left + right) / 2
            else:
                t = max(math.sqrt(left) * math.sqrt(right), right * min(right, 1 / right, 0.5))
        if not left < t < right:
            break
        found = slope(t)
    return t if wanted[0] <= found <= wanted[1] else low[0]


def _root(first: tuple[float, float], second: tuple[float, float]) -> float:
    """Return the root of the line through two points, or NaN if it has none."""
    rise = second[1] - first[1]
    if not 0 < abs(rise) < math.inf:
        return math.nan
    return first[0] - first[1] / rise * (second[0] - first[0])


def is_good_step(first: float, last: float) -> bool:
    """Return whether a step with these slopes at its ends lowers a φ that is nearly quadratic."""
    return last <= _OVERSHOOT * max(-first, 0.0)


def step_length(
    terms: Terms, u: Array, v: Array, move: Array, tilt: float = 0.0, longest: float = 1.0
) -> float:
    """Return `longest` if it lowers φ(t) = f(u + t·move) + t·tilt well, and else the minimiser.

    v is −∇f(u).
    """

    def slope(fraction: float) -> float:
        found = tilt - float(terms.residual(u + fraction * longest * move) @ move)
        return found if math.isfinite(found) else math.inf

    first, last = tilt - float(v @ move), slope(1.0)
    if last <= 0 or (first >= 0 and last < math.inf):
        return longest
    if is_good_step(first, last):
        before = terms.value(u)
        rise = terms.value(u + longest * move) + longest * tilt - before
        if rise <= ROUNDING * (abs(before) + float(abs(v) @ abs(u))):
            return longest
    return longest * line_search(slope, (first, last), (_LOCATED * first, 0.0))
