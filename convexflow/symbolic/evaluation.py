"""The value of a smooth SymPy formula, free of overflow and cancellation.

A formula is evaluated in float64 together with a running bound on its rounding error. The few
entries whose bound is too large are evaluated again by mpmath, with as many digits as they need.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import sympy

from convexflow.errors import InputError
from convexflow.inputs import EPSILON, Array, Mask
from convexflow.numerics.extrapolation import aitken
from convexflow.symbolic.precision import (
    ARGUMENT,
    LOCK,
    UNDEFINED,
    has_special,
    is_special,
    least_argument,
    mp,
    precise_function,
    precise_number,
)

# The relative error allowed in a value: exp(w) alone is only fixed to |w| roundings by w.
ACCURACY = 1e-12
# The spacing of the floats next to zero.
_TINY = 5e-324
# The absolute error that the underflows in a formula may add up to.
UNDERFLOW = 1e-310
# The bits that mpmath tries in turn. The last are room for the cancellation of a few powers of the
# points at which `limit` looks.
_BITS = tuple(2**power for power in range(7, 16))
# A value that is still undefined with _UNDEFINED_BITS bits is not so by rounding.
_UNDEFINED_BITS = 2**13
# A limit is taken from the points at these powers of two, all beyond the range of a float.
_FAR = (1100, 2200, 4400)
# A special function can take hours with as many bits. These just span the range of a float.
_SPECIAL_BITS = (128, 256, 512, 1280)
# Its limit is taken from the first of these at which those bits suffice.
_SPECIAL_FAR = ((250, 500, 1000), (100, 200, 400))
# The roundings in SciPy's value of a special function.
_SCIPY_ROUNDINGS = 256
# It may give 0 for a value as large as _SCIPY_FLOOR.
_SCIPY_FLOOR = 1e-290
# Far out, successive differences of a convergent sequence have |second| ≤ _CONTRACTION·|first|.
# Those of log log x do not.
_CONTRACTION = 0.75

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


@cache
def _float_function(template: Any) -> Callable[[Any], Any]:
    """Compile a formula in `ARGUMENT` to float64. It is NaN where SciPy has no real value."""
    try:
        function = sympy.lambdify(ARGUMENT, template, ["scipy", "numpy"])
        sample = function(np.full(2, 0.5))
    except (NameError, TypeError, ValueError, NotImplementedError):
        return lambda value: np.full_like(value, np.nan)
    if not has_special(template, ARGUMENT) and not np.iscomplexobj(sample):
        return function  # type: ignore[no-any-return]
    least = least_argument(template)

    def real(value: Array) -> Array:
        result = function(np.where(value < least, np.nan, value))
        return np.where(result.imag == 0, result.real, np.nan)

    return real


def _float_number(number: Any) -> np.float64:
    return np.float64(float(number) if number.is_extended_real else math.nan)


def _slope(template: Any) -> Any:
    # A sign occurs only in an odd root, whose other factor carries the error at zero.
    return sympy.S.Zero if template.func == sympy.sign else template.diff(ARGUMENT)


@cache
def _has_rule(template: Any) -> bool:
    """Return whether mpmath can evaluate a function and its derivative."""
    try:
        functions = [precise_function(each) for each in (template, _slope(template))]
    except (NotImplementedError, TypeError, ValueError):
        return False
    for function in functions:
        try:
            function(mp.mpf(0.5))
        except (NameError, NotImplementedError, TypeError):
            return False
        except UNDEFINED:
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

    if not (expression.is_Pow or expression.is_Function):
        raise InputError(
            f"expression has a term {expression} that is not a function of numbers. Evaluate it "
            "first, with expression.doit()."
        )
    arguments = [part for part in expression.args if part.has(symbol)]
    template = expression.func(*(ARGUMENT if a.has(symbol) else a for a in expression.args))
    if len(arguments) > 1 or not _has_rule(template):
        raise InputError(f"expression has a term {expression} that cannot be differentiated.")
    is_rough = bool(floor) and is_special(expression)
    roundings, least = (_SCIPY_ROUNDINGS, _SCIPY_FLOOR) if is_rough else (2, floor)
    inner = _compile(arguments[0], symbol, numbers)
    function, slope = map(numbers.function, (template, _slope(template)))

    def apply(x: _Bounded) -> _Bounded:
        argument, error = inner(x)
        value = function(argument)
        rounding = roundings * unit * abs(value) + least
        if is_rough:
            # Next to a zero of the function, its error is that of a rounded argument.
            error = error + unit * abs(argument)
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
        with LOCK, np.errstate(all="ignore"):
            self._fast = _compile(expression, symbol, floats)
            self.is_special = has_special(expression, symbol)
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
            values[index], errors[index] = self.at(sympy.S.Zero, float(x[index])), 0.0
        return values, errors

    def at(self, number: Any, offset: Any = 0) -> float:
        """Return the value at a SymPy number plus an offset, correctly rounded or nearly.

        It is NaN if a special function cannot be had with the digits that it needs.
        """
        for bits in _SPECIAL_BITS if self.is_special else _BITS:
            with LOCK, mp.workprec(bits):
                value, error = self.bounded_at(number, offset)
                if mp.isinf(value) or error <= EPSILON * abs(value) / 4:
                    return float(value)
                if error + abs(value) < mp.mpf(_TINY) / 2:
                    return 0.0
                is_near = error <= ACCURACY * abs(value) + UNDERFLOW
                if bits >= _UNDEFINED_BITS and mp.isnan(value):
                    break
        return float(value) if is_near or not self.is_special else math.nan

    def is_real_at(self, number: Any) -> bool:
        """Return whether there is a real value at a SymPy number that is near no singular point."""
        if not self.is_special:
            return not math.isnan(self.at(number))
        with LOCK, mp.workprec(_SPECIAL_BITS[1]):
            return not mp.isnan(self.bounded_at(number, 0)[0])

    def bounded_at(self, number: Any, offset: Any) -> _Bounded:
        """Return the value and its error at the precision of `mp`, whose lock must be held."""
        unit, constant = mp.ldexp(1, 1 - mp.prec), partial(precise_number, digits=mp.dps)
        if mp.prec not in self._precise:
            numbers = _Arithmetic(constant, precise_function, unit, 0)
            self._precise[mp.prec] = _compile(self.expression, self.symbol, numbers)
        x = constant(number) + offset if number else mp.mpf(offset)
        try:
            value, error = self._precise[mp.prec]((x, unit * abs(x) if number else 0))
        except UNDEFINED:
            return mp.nan, mp.nan
        return mp.mpf(value), error

    def limit(self, end: Any, side: int) -> float:
        """Return the limit at a SymPy number or ±∞, from above if `side` is 1 and below if -1."""
        for powers in _SPECIAL_FAR if self.is_special else (_FAR,):
            if end.is_infinite:
                far = [self.at(sympy.S.Zero, mp.ldexp(-side, power)) for power in powers]
            else:
                far = [self.at(end, mp.ldexp(side, -power)) for power in powers]
            if not np.isnan(far).any():
                break
        first, second = far[1] - far[0], far[2] - far[1]
        if not math.isfinite(far[2]) or abs(second) <= ACCURACY * abs(far[2]):
            return far[2] + 0.0
        if abs(second) > _CONTRACTION * abs(first):
            return math.copysign(math.inf, second)
        # Aitken's extrapolation, and zero where that cannot be told from it.
        value = aitken(far[2], second, first / second)
        return 0.0 if abs(value) <= abs(second) else value
