"""The compiled function and its slope, held against SymPy's own values of the formula.

They must agree to a relative 1e-9, at up to 20 points between each two kinks or singular points.
The value at each rational kink and the domain are compared too.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import sympy

from convexflow.errors import InputError
from convexflow.symbolic.cells import not_convex
from convexflow.symbolic.evaluation import UNDERFLOW
from convexflow.symbolic.precision import UNDEFINED
from convexflow.symbolic.scalar import ScalarFunction

# The relative difference allowed, which is 1000 times the error that a value may have.
_MATCH = 1e-9
# SymPy works with these digits. A difference may be its own cancellation, so it then gets more.
_DIGITS = (45, 450)
# A bounded interval is tried at lower + _FRACTIONS·length: points that are unlikely to be special.
_FRACTIONS = (0.0137, 0.2719, 0.5413, 0.9871)
# Any interval is tried at _DISTANCES from its ends and from 0, for the features of size about 1.
_DISTANCES = (0.0731, 0.6173, 2.719, 11.37)
# The exponential of a larger number takes SymPy too long, so such a point is passed over.
_HUGE = sympy.Float("1e400")


class _TooLarge(Exception):
    """A part of the formula is beyond `_HUGE` at the point."""


def require_agreement(f: ScalarFunction, expression: Any, x: Any, whole: Any) -> None:
    """Refuse a function that differs from its formula, between two of its cuts or at one."""
    for cell in f.cells:
        for point in _trial_points(float(cell.lower), float(cell.upper)):
            with suppress(_TooLarge):
                if f.ends[0] < point < f.ends[1]:
                    _compare_inside(f, expression, x, point, whole)
                elif _is_real_throughout(expression, x, point):
                    raise _mismatch(whole, f"it is finite at {x} = {point:.6g}, outside the domain")
        # A condition such as Eq(x, 1) holds at a cut alone. Only a rational cut is hit exactly.
        if cell.lower.is_Rational and f.ends[0] < (cut := float(cell.lower)) < f.ends[1]:
            around = f.value(np.nextafter(cut, [-math.inf, math.inf]))
            ours, theirs = f.value(np.array([cut]))[0], float(_value(expression, x, cell.lower))
            if abs(theirs - ours) > _MATCH * abs(ours) + abs(around - ours).sum() + UNDERFLOW:
                cause = f"it jumps from {ours:.13g} to {theirs:.13g} at {x} = {cut:.6g} alone"
                raise not_convex(whole, cause)


def _trial_points(lower: float, upper: float) -> list[float]:
    anchors = [end for end in (lower, 0.0, upper) if math.isfinite(end)]
    points = {a + sign * d for a in anchors for sign in (1, -1) for d in _DISTANCES}
    points.update(lower + share * (upper - lower) for share in _FRACTIONS)
    return sorted(point for point in points if lower < point < upper)


def _compare_inside(f: ScalarFunction, expression: Any, x: Any, point: float, whole: Any) -> None:
    value, slope = (float(oracle(np.array([point]))[0]) for oracle in (f.value, f.slope))
    for digits in _DIGITS:
        # With a step of δ^⅓ for the rounding δ, a central difference is good to about δ^⅔.
        middle = sympy.Float(point, digits)
        step = sympy.Float(abs(point) or 1, digits) / 10 ** (digits // 3)
        before, after = (_value(expression, x, middle + sign * step, digits) for sign in (-1, 1))
        if before is sympy.nan or after is sympy.nan:
            cause = f"SymPy finds no real value at {x} = {point:.6g}"
            continue
        # Where both overflow, there is no slope to compare.
        if math.isinf(value) and float(before) == value:
            return
        own_value, own_slope = float((before + after) / 2), float((after - before) / (2 * step))
        noise = abs(own_value) * 10.0 ** (-digits // 2) / (abs(point) or 1) + UNDERFLOW
        if not math.isclose(value, own_value, rel_tol=_MATCH, abs_tol=UNDERFLOW):
            cause = f"at {x} = {point:.6g} SymPy's value is {own_value:.13g}, not {value:.13g}"
        elif math.isclose(slope, own_slope, rel_tol=_MATCH, abs_tol=noise):
            return
        else:
            cause = f"at {x} = {point:.6g} SymPy's slope is {own_slope:.13g}, not {slope:.13g}"
    raise _mismatch(whole, cause)


def _value(expression: Any, x: Any, point: Any, digits: int = _DIGITS[0]) -> Any:
    """Return SymPy's value at a point, or NaN if that is not a real number or ±∞."""
    try:
        value = _substituted(expression, x, point).evalf(digits)
    except (TypeError, *UNDEFINED):
        return sympy.nan
    return value if value.is_Number else sympy.nan


def _substituted(expression: Any, x: Any, point: Any) -> Any:
    """Substitute, but not in the cases that do not hold, where a value may not exist."""
    if isinstance(expression, sympy.Piecewise):
        holding = (f for f, case in expression.args if case.subs(x, point) == sympy.true)
        return _substituted(next(holding, sympy.nan), x, point)
    if not (expression.args and expression.has(x)):
        return point if expression == x else expression
    parts = [_substituted(part, x, point) for part in expression.args]
    grows = expression.is_Pow or (expression.is_Function and expression.func != sympy.log)
    if grows and point.is_Float and parts[-1].is_Float and abs(parts[-1]) > _HUGE:
        raise _TooLarge
    return expression.func(*parts)


def _is_real_throughout(expression: Any, x: Any, point: float) -> bool:
    """Return whether the formula and all its parts are real: √x·√(x − 1) is not, at x = −1."""
    number = sympy.Float(point, _DIGITS[0])
    if isinstance(expression, sympy.Piecewise):
        try:
            parts = [f for f, case in expression.args if case.subs(x, number) == sympy.true][:1]
        except TypeError:
            return False
    else:
        parts = [part for part in expression.args if part.has(x)]
    return all(_is_real_throughout(part, x, point) for part in parts) and bool(
        _value(expression, x, number).is_finite
    )


def _mismatch(whole: Any, cause: str) -> InputError:
    return InputError(
        f"expression {whole} could not be compiled faithfully: {cause}. Write it with other "
        "functions, or pass domain=(lower, upper) to leave that place out."
    )
