"""A convex function of one variable on an interval where it is smooth."""

import math
from typing import Any

import numpy as np
import sympy

from convexflow.errors import ConvergenceError, InputError
from convexflow.inputs import EPSILON, Array, Mask
from convexflow.symbolic.cells import Cell, not_convex, sample_points, turning_points
from convexflow.symbolic.evaluation import ACCURACY, UNDERFLOW, Formula, is_accurate
from convexflow.symbolic.inversion import MAX_OPERATIONS, derivative, inverse_candidates

# The relative error allowed in a second derivative, which only steers Newton's method.
_ROUGH = 1e-6
# Newton's method has the first _NEWTON_STEPS steps. Bisection of a float's 64 bits then ends it.
_NEWTON_STEPS = 12
# A closed form for the inverse of f' must match to the relative error _MATCH = _CONDITION·ACCURACY.
_MATCH = 1e-9
# It is compared where its condition number |f' / (x·f'')| < _CONDITION.
_CONDITION = 1e3
# |log₁₀|x|| and |log₁₀|f'|| must be < _DECADES too, so that neither is near an end of the floats.
_DECADES = 250
# Where float64 cannot evaluate it, it is checked at no more than _CHECKS points.
_CHECKS = 12


class Piece:
    """The formula f on one cell, with its first two derivatives and the inverse of the first.

    `ends`, `values` and `slopes` hold x and the limits of f and f' at the two ends. `whole` is the
    user's expression, for errors, and `w` is the symbol of the inverse.
    NumPy's warnings must be off.
    """

    def __init__(self, cell: Cell, x: Any, w: Any, whole: Any) -> None:
        self.cell = cell
        self.function = Formula(cell.expression, x)
        self.slope = _differentiated(self.function, whole)
        self.curvature = _differentiated(self.slope, whole)
        self.ends = float(cell.lower), float(cell.upper)
        grid = np.union1d(sample_points(self.slope, *self.ends), self._suspects())
        slopes, curvatures = self.slope(grid), self.rough_curvature(grid)
        known = ~np.isnan(slopes)
        if not known.any():
            raise InputError(f"expression {whole} has no slope for {x} in {self.ends}.")
        # Towards an end, a special function may need more digits than it is given.
        self._stops_short = ~known[[0, -1]] & self.slope.is_special
        self._grid, self._table = grid[known], np.maximum.accumulate(slopes[known])
        _require_rising(self._grid, slopes[known], curvatures[known], x, whole)
        self.is_linear = not (curvatures > 0).any()
        self.values = self.function.limit(cell.lower, 1), self.function.limit(cell.upper, -1)
        low, high = self.slope.limit(cell.lower, 1), self.slope.limit(cell.upper, -1)
        if self.is_linear:
            low = high = float(np.median(self._table))
        for end, limit, last in zip(self.ends, (low, high), self._table[[0, -1]], strict=True):
            if self.slope.is_special and math.isnan(limit) and math.isfinite(last):
                raise InputError(
                    f"expression {whole} has a slope that cannot be evaluated towards {x} = "
                    f"{end:.6g}. Pass domain=(lower, upper) to stop short of that."
                )
        # Otherwise a limit is undefined only where it overflows even mpmath.
        self.slopes = -math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high
        self.inverse = None if self.is_linear else self._closed_inverse(w, curvatures[known])

    def _suspects(self) -> Array:
        """Return the points at which a narrow dip of f'' would be: where its polynomials turn."""
        expression, x = self.curvature.expression, self.curvature.symbol
        parts = [expression]
        if sympy.count_ops(expression) <= MAX_OPERATIONS:
            parts.append(sympy.together(expression).as_numer_denom()[0])
        found = turning_points(parts, x)
        return found[self.holds(found)]

    def _closed_inverse(self, w: Any, curvatures: Array) -> Formula | None:
        # Points where f' is well conditioned, so that its inverse is too.
        sizes = np.abs(np.log10(np.abs([self._grid, self._table]))).max(axis=0)
        usable = (np.abs(self._table / self._grid / curvatures) < _CONDITION) & (sizes < _DECADES)
        x, slopes = self._grid[usable], self._table[usable]
        if not len(x):
            return None
        few = np.linspace(0, len(x) - 1, _CHECKS).astype(int)
        for candidate in inverse_candidates(self.slope.expression, self.slope.symbol, w):
            inverse = Formula(candidate, w)
            values, errors = inverse.rough(slopes)
            is_right = np.isclose(values, x, _MATCH, 0) | ~is_accurate(values, errors)
            if is_right.all() and all(
                math.isclose(inverse(slopes[[k]])[0], x[k], rel_tol=_MATCH) for k in few
            ):
                return inverse
        return None

    def holds(self, x: Array) -> Mask:
        """Return which points lie strictly inside."""
        return (self.ends[0] < x) & (x < self.ends[1])

    def rough_curvature(self, x: Array) -> Array:
        return self.curvature.with_error(x, _ROUGH)[0]

    def intercept(self, end: int) -> float:
        """Return the limit of f(x) − x·f'(x) at an end: where its asymptote meets x = 0."""
        x = self.slope.symbol
        if math.isfinite(self.ends[end]) or math.isinf(self.slopes[end]):
            return -math.inf
        tangent = Formula(self.function.expression - x * self.slope.expression, x)
        return tangent.limit((self.cell.lower, self.cell.upper)[end], 1 - 2 * end)

    def conjugate(self, w: Array, x: Array) -> Array:
        """Return wx − f(x) for points of the closed cell."""
        values, inside = np.where(x <= self.ends[0], *self.values), self.holds(x)
        values[inside] = self.function(x[inside])
        # f is finite at a maximiser. Where it overflows, or x has rounded to a pole, so does f*.
        return np.where(np.isfinite(values), w * x - values, np.inf)

    def solve(self, target: Array, a: float, b: float) -> Array:
        """Return the x with a·f'(x) + b·x = target, or the end that is nearest to having it."""
        if self.is_linear:
            gap = target - a * self.slopes[0]
            return np.asarray(np.clip(np.where(gap == 0, 0.0, gap / np.float64(b)), *self.ends))
        table = a * self._table + b * self._grid
        x = np.where(target < table[0], *self.ends)
        inside = (table[0] <= target) & (target <= table[-1])
        if self._stops_short.any():
            self._require_within_reach(target, a, b, table)
        # Next to zero f' may round to its value there, which would hide that root.
        for level in table[self._grid == 0]:
            x[target == level] = 0.0
            inside &= target != level
        if self.inverse is not None and not b:
            values, errors = self.inverse.rough(target / a)
            solved = inside & is_accurate(values, errors)
            x[solved] = np.clip(values[solved], *self.ends)
            inside &= ~solved
        if inside.any():
            x[inside] = self._newton(target[inside], a, b, table)
        return x

    def _require_within_reach(self, target: Array, a: float, b: float, table: Array) -> None:
        """Refuse a root beyond the last point at which f' is known, if that is not the end."""
        for k, sign in ((0, -1), (-1, 1)):
            last, end = self._grid[k], self.ends[k]
            limit = a * self.slopes[k] + (b * end if b else 0.0)
            beyond = (sign * table[k] < sign * target) & (sign * target < sign * limit)
            is_end = math.isclose(last, end, rel_tol=ACCURACY, abs_tol=ACCURACY * EPSILON)
            if self._stops_short[k] and beyond.any() and not is_end:
                raise ConvergenceError(
                    f"The slope of {self.function.expression} cannot be evaluated beyond "
                    f"{last:.6g}. Write the formula so that its terms do not cancel there."
                )

    def _newton(self, target: Array, a: float, b: float, table: Array) -> Array:
        """Run Newton's method inside a shrinking bracket, from the two neighbours in the table."""
        above = np.clip(np.searchsorted(table, target), 1, len(table) - 1)
        low, high = self._grid[above - 1], self._grid[above]
        share = (target - table[above - 1]) / (table[above] - table[above - 1])
        x = np.where(np.isfinite(share), low + share * (high - low), low)
        roots, places = np.empty(len(x)), np.arange(len(x))
        for count in range(_NEWTON_STEPS + 65):
            rate = a * self.curvature.rough(x)[0] + b
            # An error in f' matters only by how far it moves the root.
            reach = np.nan_to_num(np.abs(x) * rate, posinf=0.0)
            slope, error = self.slope.with_error(x, slack=ACCURACY * np.abs(reach) / a)
            miss = a * slope + b * x - target
            low, high = np.where(miss < 0, x, low), np.where(miss > 0, x, high)
            middle, newton = _halfway(low, high), x - miss / rate
            is_inside = (low <= newton) & (newton <= high)
            noise = a * error + EPSILON * (np.abs(target) + reach)
            done = (np.abs(miss) <= noise) | (middle == low) | (middle == high)
            roots[places] = np.where(is_inside, newton, x)
            if done.all():
                break
            x = np.where(is_inside & (newton != x) & (count < _NEWTON_STEPS), newton, middle)
            x, low, high, target, places = (part[~done] for part in (x, low, high, target, places))
        return roots


def _differentiated(formula: Formula, whole: Any) -> Formula:
    slope = derivative(formula.expression, formula.symbol)
    if slope.has(sympy.Derivative):
        raise InputError(f"expression {whole} cannot be differentiated twice by SymPy.")
    return Formula(slope, formula.symbol)


def _halfway(low: Array, high: Array) -> Array:
    """Return the float with as many floats below it as above it, between two of one sign."""
    first, last = np.abs(low).view(np.int64), np.abs(high).view(np.int64)
    middle = (first + (last - first) // 2).view(np.float64)
    return np.where(low < 0, -middle, middle)


def _require_rising(grid: Array, slopes: Array, curvatures: Array, x: Any, whole: Any) -> None:
    bad = np.flatnonzero(curvatures < 0)
    if len(bad):
        k = bad[np.abs(np.log(np.abs(grid[bad]) + EPSILON)).argmin()]
        cause = f"its second derivative is {curvatures[k]:.6g} at {x} = {grid[k]:.6g}"
        raise not_convex(whole, cause)
    falls = slopes[1:] < slopes[:-1] - 4 * ACCURACY * np.abs(slopes[:-1]) - UNDERFLOW
    for k in np.flatnonzero(falls)[:1]:
        cause = f"its slope falls between {x} = {grid[k]:.6g} and {grid[k + 1]:.6g}"
        raise not_convex(whole, cause)
