"""From a user's numbers, and from the floats that a set holds, to the fractions they stand for."""

import math
import numbers
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from convexflow.errors import InputError
from convexflow.inputs import Shape, describe, entry_name, filled_in

# A few sums or products leave a relative error of _FORMULA_ERROR·ε in a float. Two thirds of its
# digits may be looked up that near, which keeps chance matches to about one in 1e5.
_FORMULA_ERROR = 4
# Cancellation, as in 100.1 − 100, leaves _CANCELLED_ERROR·ε. Half of the digits may be looked up
# that far.
_CANCELLED_ERROR = 4096


@lru_cache(maxsize=4096, typed=True)
def recognise(value: "np.floating[Any]") -> Fraction | None:
    """Return the short decimal or small fraction that a finite float stands for, if any."""
    exact, kind = Fraction(*value.as_integer_ratio()), np.finfo(value.dtype)
    rounding, digits = Fraction(*kind.eps.as_integer_ratio()), int(kind.precision)
    if exact.denominator == 1 and abs(exact) * rounding <= 2:
        return exact

    def look_up(roundings: int, most: int) -> Fraction | None:
        slack = abs(exact) * rounding * roundings
        length, meant = min(_shortest_decimal(exact, slack), _smallest_fraction(exact, slack))
        return meant if length <= most else None

    printed = Decimal(str(value))
    typed = Fraction(printed) if len(printed.normalize().as_tuple().digits) < digits else None
    if abs(value) < kind.smallest_normal or kind.bits < 64:
        return look_up(1, 2 * digits // 3) if typed is None else typed
    return (
        look_up(_FORMULA_ERROR, 2 * digits // 3) or typed or look_up(_CANCELLED_ERROR, digits // 2)
    )


def _shortest_decimal(value: Fraction, slack: Fraction) -> tuple[float, Fraction]:
    """Return the number of significant digits, and the decimal, that is first within `slack`."""
    place = Fraction(10) ** (math.floor(math.log10(abs(value))) + 1)
    digits, near = 0, Fraction(0)
    while abs(near - value) > slack:
        digits, place = digits + 1, place / 10
        near = round(value / place) * place
    return digits, near


def _smallest_fraction(value: Fraction, slack: Fraction) -> tuple[float, Fraction]:
    """Return the digits above and below the line, and the first convergent within `slack`."""
    rest, top, bottom = abs(value), (0, 1), (1, 0)
    while True:
        whole = math.floor(rest)
        top, bottom = (top[1], whole * top[1] + top[0]), (bottom[1], whole * bottom[1] + bottom[0])
        near = Fraction(top[1], bottom[1])
        if abs(near - abs(value)) <= slack:
            return math.log10(top[1] * bottom[1]), near if value > 0 else -near
        rest = 1 / (rest - whole)


def as_fraction(value: Any, name: str) -> Fraction:
    """Convert one number. A float that `recognise` does not know is the decimal it prints as."""
    if isinstance(value, numbers.Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    if isinstance(value, np.bool_):
        return Fraction(int(value))
    if isinstance(value, float) or getattr(value, "is_Float", False):
        value = np.float64(value)
    if isinstance(value, np.floating | Decimal) and not math.isfinite(value):
        cause = "NaN" if math.isnan(value) else "infinite"
        raise InputError(f"{name} is {cause}; it must be finite.")
    if isinstance(value, np.floating):
        meant = recognise(value)
        return Fraction(str(value)) if meant is None else meant
    try:
        return Fraction(value)
    except (TypeError, ValueError, ZeroDivisionError):
        raise InputError(f"{name} must be a rational number, not {describe(value)}.") from None


def as_entries(value: Any, name: str) -> Any:
    """Convert to a NumPy array whose entries keep their own types."""
    value = filled_in(value, name)
    try:
        # NumPy would round the large integers of a list that also holds floats.
        return np.asarray(value, dtype=object if isinstance(value, list | tuple) else None)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from None


def as_fractions(value: Any, name: str, *shapes: Shape) -> Any:
    """Convert an array of one of `shapes` to a flat array of fractions.

    Axes of length 1 are ignored, so that a SymPy column stands for a vector.
    """
    array = as_entries(value, name)
    if _squeezed(array.shape) not in map(_squeezed, shapes):
        raise InputError(f"{name} has shape {array.shape}, but shape {shapes[0]} is needed.")
    entries = np.empty(array.size, dtype=object)
    for index, entry in enumerate(array.flat):
        try:
            entries[index] = as_fraction(entry, name)
        except InputError as error:
            where = entry_name(name, index, array.shape)
            raise InputError(str(error).replace(name, where, 1)) from None
    return entries


def _squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)
