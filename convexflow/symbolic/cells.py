"""The domain of a formula, cut into the intervals on which it is smooth."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from sympy.core.function import Application

from convexflow.errors import AssumptionError
from convexflow.inputs import Array
from convexflow.symbolic.conditions import case_at
from convexflow.symbolic.evaluation import Formula
from convexflow.symbolic.precision import is_special, mp

# A formula with over _MAX_POINTS singular points is taken for periodic, with no convex domain.
_MAX_POINTS = 40
# The digits of a singular point with no closed form: more than `Formula.limit` looks at.
_DIGITS = 1500
# The same for a special function, whose limits are taken from nearer by.
_SPECIAL_DIGITS = 400
# Polynomials of degree ≤ _MAX_DEGREE are solved exactly.
_MAX_DEGREE = 40
# Offsets from a point of interest: fine near 1, and coarse out to the ends of the float range.
_OFFSETS = np.exp2(np.union1d(np.arange(-1072, 1024, 16), np.arange(-24, 24, 1 / 8)))
_OFFSETS = np.append(_OFFSETS, np.finfo(float).max)
# A special function is slow at the ends of that range, so it gets fewer offsets there.
_FEW_OFFSETS = np.exp2(np.union1d(np.arange(-1072, 1024, 131), np.arange(-24, 24, 1 / 4)))
_FEW_OFFSETS = np.append(_FEW_OFFSETS, np.finfo(float).max)
# Special functions have their poles and branch points among these arguments, if at any.
_SINGULAR = (-1, 0, 1)
_SWITCHES = (sympy.Abs, sympy.sign, sympy.Heaviside, sympy.Max, sympy.Min, sympy.Piecewise)


@dataclass(frozen=True)
class Cell:
    """An open interval, whose ends are SymPy numbers, and the formula on it with no cases."""

    lower: Any
    upper: Any
    expression: Any


def sample_points(formula: Formula, lower: float, upper: float) -> Array:
    """Return sorted floats inside an interval, which crowd at its ends and at zero."""
    offsets = _FEW_OFFSETS if formula.is_special else _OFFSETS
    anchors = [end for end in (lower, upper, 0.0) if np.isfinite(end) and lower <= end <= upper]
    with np.errstate(over="ignore"):
        points = [anchor + sign * offsets for anchor in anchors for sign in (1, -1)]
        points.append(np.array([0.0, np.nextafter(lower, upper), np.nextafter(upper, lower)]))
    if np.isfinite(lower) and np.isfinite(upper):
        points.append(np.linspace(lower, upper, 129))
    grid = np.unique(np.concatenate(points))
    return grid[(lower < grid) & (grid < upper)]


def turning_points(expressions: Iterable[Any], x: Any) -> Array:
    """Return where the polynomials inside formulas vanish or turn: a narrow feature is there."""
    points: list[Any] = [np.zeros(0)]
    for part in {part for each in expressions for part in each.atoms(sympy.Add)}:
        polynomial = part.as_poly(x) if part.is_polynomial(x) else None
        if polynomial is not None and 0 < polynomial.degree() <= _MAX_DEGREE:
            monic = np.array(polynomial.monic().all_coeffs(), dtype=complex).real
            if np.isfinite(monic).all():
                points += [np.roots(monic).real, np.roots(np.polyder(monic)).real]
    return np.concatenate(points)


def defined_cells(all_cells: list[Cell], x: Any, whole: Any) -> list[Cell]:
    """Return the cells on which the formula is real and finite, joined where it is smooth."""
    cells = [cell for cell in all_cells if _is_defined(cell, x)]
    if not cells:
        raise AssumptionError(f"{whole} is real and finite on no interval of {x}.")
    for before, after in itertools.pairwise(cells):
        if before.upper != after.lower:
            raise not_convex(
                whole,
                f"its domain is not an interval, as it is not real and finite between "
                f"{float(before.upper):.6g} and {float(after.lower):.6g}",
            )
    joined = cells[:1]
    for cell in cells[1:]:
        if cell.expression == joined[-1].expression and _is_smooth_at(cell, x):
            joined[-1] = Cell(joined[-1].lower, cell.upper, cell.expression)
        else:
            joined.append(cell)
    return joined


def not_convex(expression: Any, cause: str) -> AssumptionError:
    """Return the error for a formula that is not convex."""
    return AssumptionError(
        f"{expression} is not convex: {cause}. To use it only where it is, give the symbol a sign "
        "(positive=True) or pass domain=(lower, upper)."
    )


def split(expression: Any, x: Any, lower: Any, upper: Any) -> list[Cell]:
    """Cut at the singular points of each subexpression in turn, from the inside out."""
    if not expression.has(x) or expression == x or not _is_operation(expression):
        return [Cell(lower, upper, expression)]
    if isinstance(expression, sympy.Piecewise):
        return _split_cases(expression, x, lower, upper)
    spans: list[tuple[Any, Any, tuple[Any, ...]]] = [(lower, upper, ())]
    for argument in expression.args:
        spans = [
            (cell.lower, cell.upper, (*done, cell.expression))
            for start, end, done in spans
            for cell in split(argument, x, start, end)
        ]
    cells = []
    for start, end, arguments in spans:
        signs = list(_sign_conditions(expression, arguments, x))
        for left, right in _between_zeros(signs, x, start, end):
            branch = _branch(expression.func, arguments, x, _inside(left, right))
            cells.append(Cell(left, right, branch))
    return cells


def _is_operation(node: Any) -> bool:
    return bool(node.is_Add or node.is_Mul or node.is_Pow or isinstance(node, Application))


def _split_cases(expression: Any, x: Any, lower: Any, upper: Any) -> list[Cell]:
    relations = [relation for _, case in expression.args for relation in case.atoms(sympy.core.Rel)]
    signs = [cell for r in relations for cell in split(r.lhs - r.rhs, x, lower, upper)]
    points = {lower, upper}
    for cell in signs:
        changing = [cell.expression] if _is_defined(cell, x) else []
        points.update(*_between_zeros(changing, x, cell.lower, cell.upper))
    cells = []
    for left, right in itertools.pairwise(_distinct(points)):
        cells += split(case_at(expression, x, _inside(left, right)), x, left, right)
    return cells


def _sign_conditions(node: Any, arguments: tuple[Any, ...], x: Any) -> Iterator[Any]:
    """Yield the expressions at whose zeros a node may stop being smooth."""
    first, last = arguments[0], arguments[-1]
    if node.is_Pow:
        if not (last.is_Integer and last >= 0):
            yield first
    elif isinstance(node, sympy.Max | sympy.Min):
        yield from (a - b for a, b in itertools.combinations(arguments, 2))
    elif isinstance(node, sympy.asin | sympy.acos | sympy.atanh | sympy.acosh | sympy.acoth):
        yield from (first - 1, first + 1)
    elif isinstance(node, sympy.erfinv | sympy.polylog):
        yield from (last - 1, last + 1)
    elif isinstance(node, sympy.tan | sympy.sec):
        yield sympy.cos(first)
    elif isinstance(node, sympy.cot | sympy.csc):
        yield sympy.sin(first)
    elif isinstance(node, sympy.LambertW):
        yield first + sympy.exp(-1)
    elif isinstance(
        node, (*_SWITCHES, sympy.log, sympy.gamma, sympy.loggamma, sympy.coth, sympy.csch)
    ):
        yield first
    elif is_special(node):
        for k in (k for k, argument in enumerate(arguments) if argument.has(x)):
            outer = node.func(*arguments[:k], x, *arguments[k + 1 :])
            yield from (arguments[k] - c for c in _SINGULAR if _is_singular(outer, x, c))


def _is_singular(function: Any, x: Any, place: int) -> bool:
    """Return whether a function has a pole at a place, or is real on just one side of it."""
    formula = Formula(function, x)
    with mp.workprec(53):
        left, right = (mp.isnan(formula.bounded_at(0, place + d)[0]) for d in (-1 / 8, 1 / 8))
        return bool(left != right or (not left and mp.isnan(formula.bounded_at(0, place)[0])))


def _branch(kind: Any, arguments: tuple[Any, ...], x: Any, point: Any) -> Any:
    """Apply a function to smooth arguments, taking the case that holds at a point."""
    if kind not in _SWITCHES:
        # SymPy rewrites some powers, such as sqrt(x**2), with Abs.
        return kind(*arguments).replace(sympy.Abs, lambda a: _branch(sympy.Abs, (a,), x, point))
    values = [Formula(argument, x).at(point) for argument in arguments]
    if np.isnan(values).any():
        return sympy.nan
    if kind in (sympy.Max, sympy.Min):
        return arguments[int(np.argmax(values) if kind == sympy.Max else np.argmin(values))]
    sign = sympy.Integer(int(np.sign(values[0])))
    return sign * arguments[0] if kind == sympy.Abs else kind(sign)


def _between_zeros(signs: list[Any], x: Any, lower: Any, upper: Any) -> list[tuple[Any, Any]]:
    zeros = [zero for sign in signs for zero in _zeros(sign, x, lower, upper)]
    inner = [zero for zero in zeros if float(lower) < float(zero) < float(upper)]
    return list(itertools.pairwise(_distinct([lower, *inner, upper])))


def _distinct(points: Any) -> list[Any]:
    by_value = {float(point): point for point in points}
    return [by_value[value] for value in sorted(by_value)]


def _zeros(expression: Any, x: Any, lower: Any, upper: Any) -> list[Any]:
    """Return the zeros of a smooth expression: exactly for a polynomial, or by its sign changes."""
    if not expression.has(x) or expression.is_positive or expression.is_negative:
        return []
    if expression.is_Mul:
        return [zero for part in expression.args for zero in _zeros(part, x, lower, upper)]
    polynomial = sympy.together(expression).as_numer_denom()[0].as_poly(x)
    if polynomial is not None and polynomial.degree() == 1:
        return [-polynomial.TC() / polynomial.LC()]
    if polynomial is not None and polynomial.domain.is_ZZ and polynomial.degree() <= _MAX_DEGREE:
        return list(polynomial.real_roots())
    formula = Formula(expression, x)
    grid = sample_points(formula, float(lower), float(upper))
    turns = turning_points([expression], x)
    grid = np.union1d(grid, turns[(float(lower) < turns) & (turns < float(upper))])
    values = formula(grid)
    zeros = [sympy.S.Zero] if expression.subs(x, 0) == 0 else []
    known = np.abs(values) > 0
    grid, signs = grid[known], np.sign(values[known])
    brackets = [(grid[k], grid[k + 1]) for k in np.flatnonzero(signs[1:] != signs[:-1])]
    if len(brackets) > _MAX_POINTS:
        raise not_convex("The formula", f"it is singular at each of the many zeros of {expression}")
    return zeros + [_root(formula, a, b) for a, b in brackets if not (zeros and a < 0 < b)]


def _root(formula: Formula, lower: float, upper: float) -> Any:
    """Return the zero between two points of opposite sign, in closed form if it has a plain one."""
    from scipy.optimize import brentq

    def value(point: float) -> float:
        if np.isnan(found := formula(np.array([point]))[0]):
            cause = f"{formula.expression} is singular at {formula.symbol} = {point:.6g}"
            raise not_convex("The formula", cause)
        return float(found)

    near = brentq(value, lower, upper, xtol=5e-324, maxiter=2000)
    for constant in (sympy.S.One, sympy.pi, sympy.E):
        guess = sympy.Rational(near / float(constant)).limit_denominator(1000) * constant
        if lower <= guess <= upper and formula.expression.subs(formula.symbol, guess) == 0:
            return guess
    digits = _SPECIAL_DIGITS if formula.is_special else _DIGITS
    with mp.workdps(digits):
        starts = near, np.nextafter(near, upper)
        root = mp.findroot(lambda t: formula.bounded_at(0, t)[0], starts, verify=False)
        # The secant method may stray from a multiple zero, which the float then stands for.
        return sympy.Float(root._mpf_ if lower <= root <= upper else near, digits)


def _inside(lower: Any, upper: Any) -> Any:
    """Return a rational point of an interval that is unlikely to be special."""
    left, right = float(lower), float(upper)
    if np.isinf(left):
        left = min(right, 0.0) * 2 - 1
    if np.isinf(right):
        right = max(left, 0.0) * 2 + 2
    return sympy.Rational(left + (right - left) * 0.4817)


def _is_smooth_at(cell: Cell, x: Any) -> bool:
    """Return whether nothing in the formula is singular at the lower end of its cell."""
    return all(
        sign.subs(x, cell.lower).is_nonzero and not cell.lower.is_Float
        for node in sympy.preorder_traversal(cell.expression)
        if node.args and node.has(x)
        for sign in _sign_conditions(node, node.args, x)
    )


def _is_defined(cell: Cell, x: Any) -> bool:
    if cell.expression.has(sympy.oo, -sympy.oo, sympy.zoo, sympy.nan):
        return False
    return Formula(cell.expression, x).is_real_at(_inside(cell.lower, cell.upper))
