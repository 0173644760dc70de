"""The derived formulas of a function of one variable, for reading. No number depends on them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from convexflow.symbolic.inversion import MAX_OPERATIONS
from convexflow.symbolic.piece import Piece
from convexflow.symbolic.reading import recognise
from convexflow.symbolic.scalar import ScalarFunction

_Range = tuple[float, float]


def interval(f: ScalarFunction) -> Any:
    """Return dom f."""
    first, last = f.pieces[0], f.pieces[-1]
    is_open = math.isinf(first.values[0]), math.isinf(last.values[1])
    return sympy.Interval(_short(first.cell.lower), _short(last.cell.upper), *is_open)


def gradient(f: ScalarFunction, symbol: Any) -> Any:
    """Return f' in the user's symbol."""
    cases = [
        (piece.slope.expression.xreplace({piece.slope.symbol: symbol}), _short(piece.cell.upper))
        for piece in f.pieces
    ]
    return _piecewise(cases, symbol)


def mirror_map(f: ScalarFunction, w: Any) -> Any:
    """Return the inverse of f', or None if it has no closed form."""
    return _over_slopes(f, w, lambda x, value, slopes: x)


def conjugate(f: ScalarFunction, w: Any) -> Any:
    """Return f* on its domain, or None if it has no closed form."""
    return _over_slopes(f, w, lambda x, value, slopes: _tidy(w * x - value, w, slopes))


def _over_slopes(f: ScalarFunction, w: Any, result: Callable[[Any, Any, _Range], Any]) -> Any:
    """Assemble result(x, f(x), range of w) for x = ∇f*(w), by cases for the pieces and kinks."""
    cases: list[tuple[Any, Any, _Range]] = []
    reached = -math.inf
    for piece in f.pieces:
        if math.isfinite(piece.ends[0]) and piece.slopes[0] > reached:
            cases.append((piece.cell.lower, _number(piece.values[0]), (reached, piece.slopes[0])))
        if not piece.is_linear:
            if piece.inverse is None:
                return None
            x = piece.inverse.expression
            cases.append((x, _value(piece, x), piece.slopes))
        reached = piece.slopes[1]
    if math.isfinite(piece.ends[1]) and reached < math.inf:
        cases.append((piece.cell.upper, _number(piece.values[1]), (reached, math.inf)))
    # An affine function on the whole line has neither a kink nor a curved piece.
    cases = cases or [(sympy.S.Zero, _value(piece, 0), piece.slopes)]
    return _piecewise([(result(_short(x), v, span), _number(span[1])) for x, v, span in cases], w)


def _value(piece: Piece, x: Any) -> Any:
    return piece.function.expression.subs(piece.function.symbol, x)


def _tidy(expression: Any, w: Any, slopes: _Range) -> Any:
    """Simplify with what is known of the sign of w."""
    size = sympy.Dummy(positive=True)
    if slopes[0] >= 0 or slopes[1] <= 0:
        sign = 1 if slopes[0] >= 0 else -1
        return _simplified(expression.subs(w, sign * size)).subs(size, sign * w)
    if expression.has(sympy.sign) and expression.subs(w, size) == expression.subs(w, -size):
        return _simplified(expression.subs(w, size)).subs(size, abs(w))
    return _simplified(expression)


def _piecewise(cases: list[tuple[Any, Any]], variable: Any) -> Any:
    """Join formulas, each of which holds up to its number."""
    return sympy.Piecewise(
        *((formula, variable < end) for formula, end in cases[:-1]), (cases[-1][0], True)
    )


def _simplified(expression: Any) -> Any:
    if sympy.count_ops(expression) > MAX_OPERATIONS:
        return expression
    merged = expression.replace(sympy.log, lambda argument: sympy.log(sympy.factor(argument)))
    return min(
        expression, sympy.simplify(sympy.expand_log(merged), inverse=True), key=sympy.count_ops
    )


def _number(value: float) -> Any:
    if math.isinf(value):
        return sympy.sympify(value)
    meant = recognise(np.float64(value))
    return sympy.Float(value) if meant is None else sympy.Rational(meant)


def _short(number: Any) -> Any:
    return number.evalf() if number.is_Float else number
