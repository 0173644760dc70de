"""`rational_flow`: its arguments, and the assumptions on them, checked exactly."""

from typing import Any

import numpy as np

from convexflow.errors import AssumptionError, InputError
from convexflow.inputs import entry_name
from convexflow.potentials.base import Potential
from convexflow.potentials.description import Description, describe_potential
from convexflow.potentials.nonsmooth import Indicator
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.overrides import followed
from convexflow.symbolic.active_set import phases
from convexflow.symbolic.arrays import RationalArray, join
from convexflow.symbolic.program import read_program
from convexflow.symbolic.rational_path import RationalPath
from convexflow.symbolic.reading import as_fraction, as_fractions
from convexflow.symbolic.simplex import Infeasible, Unbounded

_ROUNDED = "If it was computed in floating point, compute it from fractions instead."


def rational_flow(
    geometry: ClosedConvexSet | Potential, M: Any, q: Any, w0: Any, *, c: Any = 0
) -> RationalPath:
    """Solve a polyhedral flow for ℓ(x) = ½⟨x, Mx⟩ − ⟨q, x⟩ + c in exact arithmetic, to rest.

    Numbers may be integers, fractions, SymPy rationals or strings such as ``"2/3"``. A float, here
    or in the set, is read as the short decimal or small fraction that it rounds: 0.1 is 1/10, and
    ``1 / 3`` is 1/3. Any other float is the decimal that it prints as.

    Parameters
    ----------
    geometry : ClosedConvexSet or Potential
        A polyhedral set C for its limiting flow, or ``Support(K)`` for the inverse scale space
        flow of a polyhedral K.
    M : array_like or SymPy matrix
        Exactly symmetric and positive semidefinite.
    q : array_like or SymPy matrix
        Exactly in the span of `M`.
    w0 : array_like or SymPy matrix
        The start: it exposes a face of C, or lies in K.
    c : number, default 0
        The loss at zero.

    Returns
    -------
    RationalPath

    Examples
    --------
    >>> import convexflow as cf
    >>> l1 = cf.Support(cf.L1Ball(2).polar())
    >>> path = cf.symbolic.rational_flow(l1, [[2, 1], [1, 2]], [3, -1], [0, 0])
    >>> path.times, list(path.primal(1))
    ([0, 1/3, 3/5], [7/3, -5/3])
    """
    if not isinstance(geometry, ClosedConvexSet | Potential):
        kind = type(geometry).__name__
        raise InputError(f"geometry must be a polyhedral set or Support of one, not {kind}.")
    geometry = followed(geometry)
    h = describe_potential(geometry if isinstance(geometry, Potential) else Indicator(geometry))
    lifting = h.lifting
    if lifting is None or not lifting.is_polyhedral:
        raise InputError(
            f"geometry must be a polyhedral set or Support of one, but {geometry!r} is not known "
            "to be polyhedral, so its breakpoints need not be rational."
        )
    shape, size = geometry.shape, geometry.size
    hessian = RationalArray.of(as_fractions(M, "M", (size, size), shape * 2).reshape(size, size))
    linear = RationalArray.of(as_fractions(q, "q", shape, (size,)))
    start = RationalArray.of(as_fractions(w0, "w0", shape, (size,)))
    constant = as_fraction(c, "c")
    _require_bounded_convex(hessian, linear)
    try:
        flow = list(phases(read_program(lifting, geometry), hessian, linear, start))
    except (Infeasible, Unbounded):
        raise _start_error(geometry, h) from None
    return RationalPath(flow, linear, constant, shape)


def _require_bounded_convex(M: RationalArray, q: RationalArray) -> None:
    """Eliminate on the diagonal of [M q]: M ⪰ 0 and q ∈ Span M just if that leaves nothing."""
    for i, j in np.argwhere(M.top != M.top.T)[:1]:
        raise AssumptionError(
            f"M is not symmetric, so not PSD: M[{i}, {j}] = {M[i, j]} but "
            f"M[{j}, {i}] = {M[j, i]}. {_ROUNDED}"
        )
    rest, outside = join([M, q[:, None]], axis=1), None
    for index in range(len(q)):
        pivot = rest[0, 0]
        if pivot > 0:
            rest = rest[1:, 1:].minus_outer(rest[1:, 0], rest[0, 1:] * (1 / pivot))
            continue
        if rest.top[0, :-1].any():
            raise AssumptionError(
                f"M is not positive semidefinite (PSD), so the loss is not convex. {_ROUNDED}"
            )
        if rest.top[0, -1]:
            outside = entry_name("q", index, (len(q),))
        rest = rest[1:, 1:]
    if outside:
        raise AssumptionError(
            f"q is not in Span M (the mismatch shows at {outside}), so the loss is not bounded "
            f"below. {_ROUNDED}"
        )


def _start_error(geometry: object, h: Description) -> AssumptionError:
    K, C = h.support_of, h.indicator_of
    for candidate in (K, C):
        if candidate is not None and candidate.is_empty:
            return AssumptionError(f"{candidate!r} is empty, so it has no flow.")
    if K is not None:
        return AssumptionError(f"w0 is not in K = {K!r}, in exact arithmetic.")
    return AssumptionError(
        f"w0 exposes no face of {geometry!r}: in exact arithmetic, no point maximises ⟨w0, x⟩."
    )
