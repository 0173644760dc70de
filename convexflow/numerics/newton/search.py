"""The length of a Newton step."""

import math

from scipy.optimize import brentq

from convexflow.inputs import EPSILON, Array
from convexflow.losses.terms import Terms

# The whole step is taken if the slope at its end is below this share of the fall at its start.
_OVERSHOOT = 0.25
# A value is known to this many roundings of its terms.
_ROUNDINGS = 64
# A step that is too long is cut by this factor until it is too short.
_CUT = 16.0
# The minimum is then located to this share: Huber's slope may turn within a narrow zone.
_LOCATED = 1e-10


def step_length(
    terms: Terms, u: Array, v: Array, move: Array, tilt: float = 0.0, longest: float = 1.0
) -> float:
    """Return a t ≤ longest that lowers φ(t) = f(u + t·move) + t·tilt, where v = −∇f(u).

    It is `longest` or else the minimiser. Slopes decide, since values lose half of the digits.
    """

    def slope(t: float) -> float:
        found = tilt - float(terms.residual(u + t * move) @ move)
        return found if math.isfinite(found) else math.inf

    fall, last = float(v @ move) - tilt, slope(longest)
    if last <= 0 or (fall <= 0 and last < math.inf):
        return longest
    if last <= _OVERSHOOT * fall:
        before = terms.value(u)
        rise = terms.value(u + longest * move) + longest * tilt - before
        if rise <= _ROUNDINGS * EPSILON * (abs(before) + float(abs(v) @ abs(u))):
            return longest
    low, high = longest / _CUT, longest
    while low and (found := slope(low)) > 0:
        low, high, last = low / _CUT, low, found
    while low and last == math.inf and high - low > _LOCATED * low:
        if (found := slope(middle := (low + high) / 2)) > 0:
            high, last = middle, found
        else:
            low = middle
    if not low or last == math.inf:
        return low
    return float(brentq(slope, low, high, xtol=_LOCATED * low, disp=False))
