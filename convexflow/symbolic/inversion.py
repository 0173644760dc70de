"""Closed forms for the inverse of a derivative, by steps that always end.

`sympy.solve` can run for hours on a sum such as x + sinh(x)³. This undoes one outer operation at a
time, and solves only equations of degree two. It lists candidates; the caller checks them.
"""

from collections.abc import Iterator
from typing import Any

import sympy

_PAIRS = [
    (sympy.exp, sympy.log),
    (sympy.sinh, sympy.asinh),
    (sympy.cosh, sympy.acosh),
    (sympy.tanh, sympy.atanh),
    (sympy.sin, sympy.asin),
    (sympy.cos, sympy.acos),
    (sympy.tan, sympy.atan),
    (sympy.erf, sympy.erfinv),
]
_INVERSES = {f: g for pair in _PAIRS for f, g in (pair, pair[::-1])}
# Longer formulas are not expanded, which can take exponential time.
MAX_OPERATIONS = 80


def derivative(expression: Any, x: Any) -> Any:
    """Differentiate, and cancel the terms that the product rule leaves in entropies."""

    def canonical(root: Any) -> Any:
        content, primitive = root.base.as_content_primitive()
        return content**root.exp * primitive**root.exp

    # SymPy leaves the derivative of a power of −x as a quotient.
    mirrored = -expression.subs(x, -x).diff(x).subs(x, -x)
    result = min(expression.diff(x), mirrored, key=lambda form: form.count(x))
    result = result.replace(lambda e: e.is_Pow and e.base.is_Add, canonical)
    with_tanh = result.replace(sympy.sinh, lambda a: sympy.tanh(a) * sympy.cosh(a))
    result = with_tanh if sympy.count_ops(with_tanh) < sympy.count_ops(result) else result
    terms = sympy.Add.make_args(result)
    ratios = [t for t in terms if t.is_rational_function(x)]
    if sympy.count_ops(result) > MAX_OPERATIONS:
        return result
    shorter = min(sympy.Add(*ratios), sympy.cancel(sympy.Add(*ratios)), key=sympy.count_ops)
    return sympy.Add(shorter, *(t for t in terms if t not in ratios))


def inverse_candidates(expression: Any, x: Any, target: Any) -> Iterator[Any]:
    """Yield formulas among which may be the x at which the expression equals `target`."""
    if expression == x:
        yield target
        return
    if not expression.has(x) or sympy.count_ops(expression) > MAX_OPERATIONS:
        return
    term, rest = expression.as_independent(x, as_Add=True)
    factor, core = sympy.factor_terms(rest).as_independent(x, as_Add=False)
    target = (target - term) / factor
    if core == x:
        yield target
    elif core.func in _INVERSES:
        yield from inverse_candidates(core.args[0], x, _INVERSES[core.func](target))
    elif core.is_Pow and not core.base.has(x):
        yield from inverse_candidates(core.exp, x, sympy.log(target) / sympy.log(core.base))
    elif core.is_Pow and not core.exp.has(x):
        power = 1 / core.exp
        for root in (
            target**power,
            -((-target) ** power),
            sympy.sign(target) * abs(target) ** power,
        ):
            yield from inverse_candidates(core.base, x, root)
    elif (combined := sympy.logcombine(core, force=True)).func == sympy.log:
        yield from inverse_candidates(combined.args[0], x, sympy.exp(target))
    else:
        yield from _roots(core, x, target)
        for root in _roots(core**2, x, target**2):
            yield from (
                root,
                -root,
                (sympy.sign(target) * root).subs(sympy.sign(target) * abs(target), target),
            )
        if core.has(sympy.exp):
            t = sympy.Dummy(positive=True)
            yield from map(sympy.log, _roots(sympy.expand(core).subs(x, sympy.log(t)), t, target))


def _roots(expression: Any, x: Any, target: Any) -> list[Any]:
    if not expression.is_rational_function(x):
        return []
    top, bottom = sympy.cancel(expression).as_numer_denom()
    level = sympy.Dummy(real=True)
    equation = sympy.Poly(top - level * bottom, x)
    if not 1 <= equation.degree() <= 2:
        return []
    return [root.subs(level, target) for root in sympy.roots(equation)]
