"""The operations on potentials: their checks, and the rules that reduce them to those on sets."""

import math
from collections.abc import Sequence
from typing import Any

from convexflow.errors import AssumptionError, InputError
from convexflow.potentials.base import CONTRACT, Potential, multiply
from convexflow.potentials.composite import Composite
from convexflow.potentials.composition import Composition
from convexflow.potentials.conjugate import Conjugate, InfimalConvolution
from convexflow.potentials.description import describe_potential
from convexflow.potentials.euclidean import Euclidean
from convexflow.potentials.nonsmooth import Indicator, Support
from convexflow.potentials.product import ProductPotential
from convexflow.potentials.sublevel import Sublevel
from convexflow.potentials.sum import Sum
from convexflow.sets.algebra.base import common, is_cone, within_limits
from convexflow.sets.algebra.intersection import Intersection
from convexflow.sets.algebra.linear import as_matrix
from convexflow.sets.algebra.terms import Rows, SharedTerms, Terms
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.ball import Ball
from convexflow.sets.catalogue.box import is_whole_space
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.overrides import followed


def _ball(h: Potential) -> ClosedConvexSet | None:
    """Return K if h = σ_K. A user's subclass may have added a constant."""
    return describe_potential(h).support_of if CONTRACT.is_plain(h) else None


def _set(h: Potential) -> ClosedConvexSet | None:
    """Return C if h = ι_C."""
    return describe_potential(h).indicator_of if CONTRACT.is_plain(h) else None


def _operands(potentials: Sequence[Any], operation: str) -> list[Potential]:
    for h in potentials:
        if isinstance(h, ClosedConvexSet):
            raise InputError(f"{h!r} is a set. Its potentials are Indicator(C) and Support(K).")
        if not isinstance(h, Potential):
            raise InputError(f"{operation} takes potentials, not {type(h).__name__}.")
        if h.shape != potentials[0].shape:
            raise InputError(
                f"{operation} needs potentials of one shape, but {potentials[0]!r} has shape "
                f"{potentials[0].shape} and {h!r} has shape {h.shape}. Use h.compose(L) to change "
                "a shape, or h * g for separate variables."
            )
        describe_potential(followed(h)).require_complete()
    return [followed(h) for h in potentials]


def terms_of(h: Potential) -> Sequence[Potential]:
    """Return the terms of a sum, or h alone."""
    if isinstance(K := _ball(h), Terms):
        return [Support(part) for part in K.parts]
    return describe_potential(h).operands if isinstance(h, Sum) else [h]


def plus(h: Potential, other: Any) -> Potential:
    """h + g. The 0 from which Python's `sum` starts is no term."""
    if type(other) is int and other == 0:
        return h
    terms = [term for g in _operands([h, other], "A sum") for term in terms_of(g)]
    # The indicator of a cone is the support function of its polar.
    sets = [_set(g) or (g.C if type(g) is Euclidean else None) for g in terms]
    is_conic = all(_ball(g) or ((C := _set(g)) and is_cone(C)) for g in terms)
    if is_conic and None in sets:
        balls = [_ball(g) or g.domain.polar() for g in terms]
        return Support(within_limits(Terms(balls)))
    if not (total := Sum(terms)).is_proper:
        raise AssumptionError(f"The domain of {total!r} is empty: its terms share no point.")
    if None in sets:
        return total
    ridge = sum(describe_potential(g).weight for g in terms if type(g) is Euclidean)
    return multiply(ridge, Euclidean(total.domain)) if ridge else Indicator(total.domain)


def compose(h: Potential, matrix: Any) -> Potential:
    """h.compose(L)."""
    L, shape = as_matrix(matrix, "L")
    if L.shape[0] != h.size:
        raise InputError(
            f"L has shape {(L.shape[0], *shape)}, but {h!r} has shape {h.shape}: "
            f"h.compose(L) needs one row for each of its {h.size} entries."
        )
    describe_potential(h).require_complete()
    if (K := _ball(h)) is not None:
        return Support(within_limits(Rows(L.T, K, shape)))
    if not (result := Composition(h, L, shape)).is_proper:
        raise AssumptionError(f"The domain of {result!r} is empty: no Lx is in that of h.")
    return result if _set(h) is None else Indicator(within_limits(result.domain))


def conjugate_of(h: Potential) -> Potential:
    """h.conjugate_potential()."""
    known = describe_potential(h)
    known.require_complete()
    if (K := _ball(h)) is not None:
        return Indicator(K)
    if (C := _set(h)) is not None:
        return Support(C)
    if type(h) is Euclidean and is_whole_space(h.C):
        return multiply(1 / known.weight, Euclidean(h.C))
    if type(h) is ProductPotential:
        return ProductPotential(*map(conjugate_of, h.parts))
    return known.operands[0] if isinstance(h, Conjugate) else Conjugate(h)


def infimal_convolution(h: Potential, g: Potential) -> Potential:
    """Return the potential x ↦ inf h(y) + g(x − y) over y, closed. Its conjugate is h* + g*.

    Of two norms it is a norm, whose dual ball is the intersection of theirs. With ½‖x‖² it is the
    Moreau envelope.

    Parameters
    ----------
    h, g : Potential
        Of one shape.

    Returns
    -------
    Potential

    Raises
    ------
    AssumptionError
        If h* + g* is infinite everywhere, so that the infimum is −∞.

    Examples
    --------
    >>> import convexflow as cf
    >>> huber = cf.infimal_convolution(cf.norms.l1(1), cf.Euclidean(cf.Space(1)))
    >>> huber([0.5]), huber([3])
    (0.125, 2.5)
    """
    terms = _operands([h, g], "An infimal convolution")
    first, second = map(conjugate_of, terms)
    try:
        total = plus(first, second)
    except AssumptionError:
        raise AssumptionError(
            f"The infimal convolution of {h!r} and {g!r} is −∞: the domains of their conjugates "
            "share no point."
        ) from None
    balls = [K for K in map(_ball, terms) if K is not None]
    if len(balls) == 2:
        K = common(balls)
        return Support(SharedTerms(balls) if type(K) is Intersection else K)
    result = conjugate_of(total)
    return InfimalConvolution(terms, total) if isinstance(result, Composite) else result


def sublevel_of(h: Potential, level: float) -> ClosedConvexSet:
    """h.sublevel(t)."""
    if (K := _ball(h)) is not None and level > 0:
        return level * K.polar()
    if (C := _set(h)) is not None:
        return C if level >= 0 else Empty(h.shape)
    if type(h) is Euclidean:
        if level < 0:
            return Empty(h.shape)
        ball = Ball(h.shape, math.sqrt(2 * level / describe_potential(h).weight))
        return ball if is_whole_space(h.C) else h.C & ball
    describe_potential(h).require_complete()
    return Sublevel(h, level)
