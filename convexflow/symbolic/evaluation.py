"""The value of a smooth SymPy formula, free of overflow and cancellation.

A formula is evaluated in float64 together with a running bound on its rounding error. The few
entries whose bound is too large are evaluated again by mpmath, with as many digits as they need.
"""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import mpmath
import numpy as np
import sympy

from convexflow.errors import InputError
from convexflow.inputs import EPSILON, Array, Mask

# The relative error allowed in a value: exp(w) alone is only fixed to |w| roundings by w.
ACCURACY = 1e-12
# The spacing of the floats next to zero, and the error that a few underflows add up to.
_TINY = 5e-324
UNDERFLOW = 1e-310
# mpmath starts with the first number of bits and gives up at the second, which is room for the
# cancellation of a few powers of the points at which `limit` looks.
_FIRST_BITS = 128
_MAX_BITS = 2**15
# The exponential of a larger number is found through a power of two.
_LARGE = 1000
# A limit is taken from the points at these powers of two, all beyond the range of a float.
_FAR = (1100, 2200, 4400)
# Differences of a convergent sequence there shrink by this factor; those of log log x do not.
_CONTRACTION = 0.75

# mpmath has one working precision for all threads.
_PRECISION_LOCK = threading.Lock()

# A value, and a bound on its error.
_Bounded = tuple[Any, Any]
_Node = Callable[[_Bounded], _Bounded]


@dataclass(frozen=True)
class _Arithmetic:
    """Numbers of one precision: `unit` is their relative rounding and `floor` their underflow."""

    constant: Callable[[Any], Any]
    function: Callable[[Any], Callable[[Any], Any]]
    unit: Any
    floor: Any


_ARGUMENT = sympy.Symbol("argument", real=True)


@cache
def _float_function(template: Any) -> Callable[[Any], Any]:
    try:
        function: Callable[[Any], Any] = sympy.lambdify(_ARGUMENT, template, ["scipy", "numpy"])
        if not np.iscomplexobj(function(np.full(2, 0.5))):
            return function
    except (NameError, TypeError, NotImplementedError):
        pass
    return lambda value: np.full_like(value, np.nan)


def _exp(value: Any) -> Any:
    """Return exp, split into a power of two and a rest: mpmath's own is slow for huge integers."""
    if not mpmath.isfinite(value) or abs(value) < _LARGE:
        return mpmath.exp(value)
    with mpmath.extraprec(mpmath.mag(value)):
        power = int(value / mpmath.ln2)
        rest = value - power * mpmath.ln2
    return mpmath.ldexp(mpmath.exp(rest), power)


_EXPONENTIALS = {
    "exp": _exp,
    "cosh": lambda v: (_exp(v) + _exp(-v)) / 2,
    "sinh": lambda v: mpmath.sinh(v) if abs(v) < _LARGE else (_exp(v) - _exp(-v)) / 2,
}


@cache
def _precise_function(template: Any) -> Callable[[Any], Any]:
    function = sympy.lambdify(_ARGUMENT, template, [_EXPONENTIALS, "mpmath"])
    is_slow_when_huge = not (template.is_algebraic_expr(_ARGUMENT) or template.func == sympy.log)

    def guarded(value: Any) -> Any:
        # exp(value) needs as many digits as value has before its point.
        if is_slow_when_huge and mpmath.mag(value) > _MAX_BITS // 2:
            value *= mpmath.inf
        result = function(value)
        # A pole may have been hit by rounding, so only a true overflow is infinite.
        is_pole = mpmath.isinf(result) and not mpmath.isinf(value)
        return mpmath.nan if is_pole or result.imag else result.real

    return guarded


def precise_number(number: Any) -> Any:
    """Convert a SymPy number to mpmath's working precision; NaN if it is not real."""
    value = number.evalf(mpmath.mp.dps + 5)
    return mpmath.mpf(value) if value.is_extended_real else mpmath.nan


def _float_number(number: Any) -> np.float64:
    return np.float64(float(number) if number.is_extended_real else math.nan)


def _slope(template: Any) -> Any:
    # A sign occurs only in an odd root, whose other factor carries the error at zero.
    return sympy.S.Zero if template.func == sympy.sign else template.diff(_ARGUMENT)


@cache
def _has_rule(template: Any) -> bool:
    """Return whether mpmath can evaluate a function and its derivative."""
    try:
        for each in (template, _slope(template)):
            _precise_function(each)(mpmath.mpf(0.5))
    except (NameError, NotImplementedError, TypeError):
        return False
    except (ZeroDivisionError, ValueError):
        pass
    return True


def _compile(expression: Any, symbol: Any, numbers: _Arithmetic) -> _Node:
    """Return the function from x and its error to the value and its error."""
    unit, floor = numbers.unit, numbers.floor
    if expression == symbol:
        return lambda x: x
    if not expression.has(symbol):
        constant = numbers.constant(expression)
        is_exact = expression.is_Integer and abs(expression) * EPSILON < 1
        known = constant, 0 * unit if is_exact else unit * abs(constant) + floor
        return lambda x: known

    def add(first: _Bounded, second: _Bounded) -> _Bounded:
        total = first[0] + second[0]
        return total, first[1] + second[1] + unit * abs(total)

    def multiply(first: _Bounded, second: _Bounded) -> _Bounded:
        (a, a_error), (b, b_error) = first, second
        product = a * b
        carried = (abs(a) + a_error) * b_error + abs(b) * a_error
        return product, carried + unit * abs(product) + floor

    if expression.is_Add or expression.is_Mul:
        parts = [_compile(part, symbol, numbers) for part in expression.args]
        combine = add if expression.is_Add else multiply
        return lambda x: reduce(combine, [part(x) for part in parts])
    if expression.is_Pow and expression.exp.has(symbol):
        power = sympy.exp(expression.exp * sympy.log(expression.base), evaluate=False)
        return _compile(power, symbol, numbers)

    arguments = [part for part in expression.args if part.has(symbol)]
    template = expression.func(*(_ARGUMENT if a.has(symbol) else a for a in expression.args))
    if len(arguments) > 1 or not _has_rule(template):
        raise InputError(f"expression has a term {expression} that cannot be differentiated.")
    inner = _compile(arguments[0], symbol, numbers)
    function, slope = map(numbers.function, (template, _slope(template)))

    def apply(x: _Bounded) -> _Bounded:
        argument, error = inner(x)
        value = function(argument)
        rounding = 2 * unit * abs(value) + floor
        if np.ndim(error) == 0 and not error:
            return value, rounding
        # The slopes at the ends of the argument's range, as the one in the middle may be zero.
        slopes = abs(slope(argument - error)) + abs(slope(argument + error))
        return value, rounding + slopes * error / 2

    return apply


def is_accurate(
    values: Array, errors: Array, accuracy: float = ACCURACY, slack: Array | float = UNDERFLOW
) -> Mask:
    """Return which values are finite, and within `slack` plus a relative `accuracy`."""
    return np.isfinite(values) & (errors <= accuracy * np.abs(values) + slack)


class Formula:
    """A smooth function of one real symbol. It is NaN where it is not real."""

    def __init__(self, expression: Any, symbol: Any) -> None:
        self.expression, self.symbol = expression, symbol
        floats = _Arithmetic(_float_number, _float_function, EPSILON / 2, _TINY)
        with np.errstate(all="ignore"):
            self._fast = _compile(expression, symbol, floats)
        self._precise: dict[int, _Node] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.expression, self.symbol)

    def __call__(self, x: Array) -> Array:
        """Return the values at a vector of points."""
        return self.with_error(x)[0]

    def rough(self, x: Array) -> tuple[Array, Array]:
        """Return the values in float64, and bounds on their errors, which may be NaN."""
        with np.errstate(all="ignore"):
            values, errors = self._fast((x, 0.0))
        return values + np.zeros(len(x)), errors + np.zeros(len(x))

    def with_error(
        self, x: Array, accuracy: float = ACCURACY, slack: Array | float = UNDERFLOW
    ) -> tuple[Array, Array]:
        """Return values that are accurate, or truly out of range, and their errors."""
        values, errors = self.rough(x)
        for index in np.flatnonzero(~is_accurate(values, errors, accuracy, slack)):
            values[index], errors[index] = self.at(sympy.S.Zero, mpmath.mpf(x[index])), 0.0
        return values, errors

    def at(self, number: Any, offset: Any = 0) -> float:
        """Return the value at a SymPy number plus an mpmath offset, correctly rounded or nearly."""
        bits = _FIRST_BITS
        while True:
            with _PRECISION_LOCK, mpmath.workprec(bits):
                value, error = self._bounded_at(number, offset, bits)
                if mpmath.isinf(value) or error <= EPSILON * abs(value) / 4:
                    return float(value)
                if error + abs(value) < mpmath.mpf(_TINY) / 2:
                    return 0.0
                # A value that is still undefined with this many digits is not so by rounding.
                if bits >= _MAX_BITS or (bits >= _MAX_BITS // 4 and mpmath.isnan(value)):
                    return float(value)
            bits *= 2

    def _bounded_at(self, number: Any, offset: Any, bits: int) -> _Bounded:
        unit = mpmath.ldexp(1, 1 - bits)
        if bits not in self._precise:
            numbers = _Arithmetic(precise_number, _precise_function, unit, 0)
            self._precise[bits] = _compile(self.expression, self.symbol, numbers)
        x = precise_number(number) + offset if number else mpmath.mpf(offset)
        try:
            value, error = self._precise[bits]((x, unit * abs(x) if number else 0))
        except (ZeroDivisionError, ValueError, OverflowError):
            return mpmath.nan, mpmath.nan
        return mpmath.mpf(value), error

    def limit(self, end: Any, side: int) -> float:
        """Return the limit at a SymPy number or ±∞, from above if `side` is 1 and below if -1."""
        if end.is_infinite:
            far = [self.at(sympy.S.Zero, mpmath.ldexp(-side, power)) for power in _FAR]
        else:
            far = [self.at(end, mpmath.ldexp(side, -power)) for power in _FAR]
        first, second = far[1] - far[0], far[2] - far[1]
        if not math.isfinite(far[2]) or abs(second) <= ACCURACY * abs(far[2]):
            return far[2] + 0.0
        if abs(second) > _CONTRACTION * abs(first):
            return math.copysign(math.inf, second)
        # Aitken's extrapolation, and zero where that cannot be told from it.
        value = far[2] + second * (second / (first - second))
        return 0.0 if abs(value) <= abs(second) else value
