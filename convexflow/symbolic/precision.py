"""Functions of one argument in many digits, at a precision that is not mpmath's global one."""

import math
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any

import mpmath
import sympy

from convexflow.threads import process_lock

mp = mpmath.MPContext()
# Held for all work in `mp`, and in SymPy. SymPy sets mpmath's global precision and puts it back,
# so two threads in it at once would leave that changed.
LOCK = process_lock()
ARGUMENT = sympy.Symbol("argument", real=True)
# What mpmath raises at a pole, outside a function's domain, or where its series fail.
UNDEFINED = (ArithmeticError, ValueError, mpmath.libmp.NoConvergence)

# The exponential of a larger number is found through a power of two.
_LARGE = 1000
# exp(v) needs as many bits as v has before its point. Past _HUGE_BITS, v counts as infinite.
_HUGE_BITS = 2**14
# The same for a function that mpmath sums as a series: just beyond the range of a float.
_HUGE_SERIES_BITS = 1100

_ELEMENTARY = "sympy.functions.elementary"
# These have an asymptotic form that is quick at any size.
_QUICK = (sympy.log, sympy.loggamma, sympy.polygamma, sympy.LambertW)
# These are computed by a recurrence, with a step for each pole that the argument is beyond.
_RECURRENT = (sympy.polygamma, sympy.harmonic)
# Their poles are at the negative integers, so an argument ≥ −_MOST_POLES bounds the steps.
_MOST_POLES = 100


def least_argument(template: Any) -> float:
    """Return the argument below which a formula is not evaluated, since that might never end."""
    return -_MOST_POLES if template.has(*_RECURRENT) else -math.inf


def _exp(value: Any, plain: Callable[[Any], Any] = mp.exp) -> Any:
    """Return exp, split into a power of two and a rest: mpmath's own is slow for huge integers."""
    if mp.im(value) or not mp.isfinite(value) or abs(value) < _LARGE:
        return plain(value)
    value = mp.re(value)
    with mp.extraprec(mp.mag(value)):
        power = int(value / mp.ln2)
        rest = value - power * mp.ln2
    return mp.ldexp(plain(rest), power)


def _erfc(value: Any) -> Any:
    """Return erfc, as Γ(½, v²) / √π for a large v, where mpmath's own overflows."""
    if not _LARGE < value < mp.inf:
        return mp.erfc(max(value, -_LARGE))
    return mp.gammainc(0.5, mp.fmul(value, value, exact=True)) / mp.sqrt(mp.pi)


# The special functions of the context call it too.
mp.exp = _exp
_OWN = {id(value): getattr(mp, name) for name, value in vars(mpmath).items() if hasattr(mp, name)}
_OWN[id(mpmath.erfc)] = _erfc
_OWN[id(mpmath.cosh)] = lambda v: (_exp(v) + _exp(-v)) / 2
_OWN[id(mpmath.sinh)] = lambda v: mp.sinh(v) if abs(v) < _LARGE else (_exp(v) - _exp(-v)) / 2
# SymPy prints these names, which mpmath lacks.
_MISSING = {
    "airyaiprime": partial(mp.airyai, derivative=1),
    "airybiprime": partial(mp.airybi, derivative=1),
}


def is_special(node: Any) -> bool:
    """Return whether the outermost operation is a function that is not elementary."""
    is_elementary = type(node).__module__.startswith(_ELEMENTARY) if node.is_Function else True
    return not is_elementary or isinstance(node, sympy.LambertW)


def has_special(expression: Any, symbol: Any) -> bool:
    """Return whether a special function is applied to the symbol."""
    return any(is_special(f) and f.has(symbol) for f in expression.atoms(sympy.Function))


@cache
def precise_function(template: Any) -> Callable[[Any], Any]:
    """Compile a formula in `ARGUMENT` to the numbers of `mp`. It is NaN where it is not real."""
    function = sympy.lambdify(ARGUMENT, template, "mpmath")
    names = function.__globals__
    names.update({name: _OWN[id(value)] for name, value in names.items() if id(value) in _OWN})
    names.update(_MISSING)
    least = least_argument(template)
    is_quick = template.is_algebraic_expr(ARGUMENT) or isinstance(template, _QUICK)
    huge = _HUGE_SERIES_BITS if has_special(template, ARGUMENT) else _HUGE_BITS

    def guarded(value: Any) -> Any:
        if mp.isnan(value) or value < least:
            return mp.nan
        if not is_quick and mp.mag(value) > huge:
            value *= mp.inf
        result = mp.convert(function(value))
        # A pole may have been hit by rounding, so only a true overflow is infinite.
        is_pole = mp.isinf(result) and not mp.isinf(value)
        return mp.nan if is_pole or result.imag else result.real

    return guarded


@lru_cache(maxsize=4096)
def precise_number(number: Any, digits: int) -> Any:
    """Convert a SymPy number to `mp`, which must have these digits; NaN if it is not real."""
    value = number.evalf(digits + 5)
    return mp.mpf(value) if value.is_extended_real else mp.nan
