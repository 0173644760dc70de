"""What the operations share: their limits, and how a tolerance passes to a part."""

import functools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from convexflow.caching import cached_property
from convexflow.errors import AssumptionError, InputError, OracleError
from convexflow.inputs import Array, Shape, largest
from convexflow.numerics.lifting import Lifting
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.ball import Ball
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.description import FORMULA, Cost, Description, Rule, describe_set
from convexflow.sets.failures import empty_error, no_face_error
from convexflow.sets.overrides import followed
from convexflow.sets.plan import split_or_whole

# Oracles, pickle, deepcopy and CVXPY each take several of Python's 1000 frames for a level.
MAX_DEPTH = 64
# An oracle visits a part once for each use of it, and reuse can double that count at every level.
MAX_TERMS = 10**6

_Result = TypeVar("_Result")


class Expression(ClosedConvexSet, ABC):
    """A set that an operation made from its `parts`. It builds its description from theirs."""

    def __init__(self, shape: Shape, parts: Iterable[ClosedConvexSet]) -> None:
        super().__init__(shape)
        self.parts = tuple(parts)
        self.polyhedral = all(part.polyhedral for part in self.parts)
        held = (C for part in distinct(self.parts) for C in describe_set(part).users)
        self._user_parts = tuple(distinct(held))

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__().items()
        return {
            k: v for k, v in state if not isinstance(getattr(type(self), k, 0), cached_property)
        }

    def _after_change(self) -> None:
        super()._after_change()
        for part in distinct(self.parts):
            if followed(part) is not part:
                raise OracleError(
                    f"The methods of {part!r} have changed since {self!r} was built: rebuild it."
                )

    def _build_description(self) -> Description:
        parts = for_each(describe_set, self.parts)
        facts = {
            "cone": all(part.cone for part in parts),
            "bounded": all(part.bounded for part in parts),
            "depth": 1 + max(part.depth for part in parts),
            "terms": sum(part.terms for part in parts),
        }
        return super()._build_description().having(find_rule=self._find_rule, **facts)

    def _find_rule(self, oracle: str) -> Rule | None:
        """The polar of a curved set that is known by its support points keeps that set whole."""
        if oracle == "polar" and self._user_parts and not self.polyhedral:
            known = describe_set(self)
            if known.bounded and known.gives("support_point") and not known.gives("project"):
                return None
        return self._rule_for(oracle)

    def _rule_for(self, oracle: str) -> Rule | None:
        """By default a hook passes the oracle on to the parts, and costs what the dearest does."""
        return super()._rule_for(oracle) and through(self.parts, oracle)

    @abstractmethod
    def _lift(self) -> Lifting:
        """Build the lifting from those of the parts."""

    def _lifting(self) -> Lifting:
        return split_or_whole(self, self._lift())

    @cached_property
    def _has_empty_part(self) -> bool:
        return any(part.is_empty for part in distinct(self.parts))

    def _is_empty(self) -> bool | None:
        return self._has_empty_part

    def _require_point(self) -> None:
        if self.is_empty:
            raise empty_error(self)

    def _maximiser(self, w: Array, rule: Callable[[], Array]) -> Array:
        """Apply a rule for a point of the face of w. If there is none, blame the whole set."""
        try:
            return rule()
        except AssumptionError:
            self._require_point()
            if self.subdifferential(w).is_empty:
                raise no_face_error(self, w) from None
            raise

    def _dual_rule(self) -> Rule | None:
        """Return the rule for the default `_project_dual`, which needs a bounded set or a cone."""
        known = describe_set(self)
        if known.bounded or known.cone:
            return FORMULA if known.bounded else Rule(known.cost("project"))
        return None

    def _project_dual(self, w: Array, tol: float) -> Array:
        self._require_point()
        return w if describe_set(self).bounded else w - self.project(w, tol=tol)


def _identity(C: ClosedConvexSet) -> Hashable:
    return (C.shape, C.radius) if type(C) is Ball else id(C)


def distinct(sets: Iterable[ClosedConvexSet]) -> list[ClosedConvexSet]:
    """Return each object once, and equal balls once. A product may hold many thousands."""
    return list({_identity(C): C for C in sets}.values())


def for_each(
    rule: Callable[[ClosedConvexSet], _Result], sets: Sequence[ClosedConvexSet]
) -> list[_Result]:
    """Return the result of a rule for each set, from one call for each `distinct` one."""
    results = {_identity(C): rule(C) for C in distinct(sets)}
    return [results[_identity(C)] for C in sets]


def through(parts: Iterable[ClosedConvexSet], oracle: str) -> Rule:
    """Return the rule that calls an oracle of each part. An exact projection counts as a search."""

    def cost(part: Description) -> Cost:
        is_exact = oracle == "project" and not part.gives(oracle) and part.is_lifted_polyhedron
        return Cost.SEARCH if is_exact else part.cost(oracle)

    return Rule(max(cost(describe_set(part)) for part in distinct(parts)))


def is_bounded(C: ClosedConvexSet) -> bool:
    """Return whether C is known to be bounded."""
    return describe_set(C).bounded


def is_cone(C: ClosedConvexSet) -> bool:
    """Return whether C is known to be a cone."""
    return describe_set(C).cone


def gives(C: ClosedConvexSet, oracle: str) -> bool:
    """Return whether an oracle is the set's own."""
    return describe_set(C).gives(oracle)


def common(sets: Iterable[ClosedConvexSet]) -> ClosedConvexSet:
    """Return the intersection of sets."""
    return functools.reduce(operator.and_, sets)


def flattened(sets: Iterable[ClosedConvexSet], kind: type[Expression]) -> list[ClosedConvexSet]:
    """Replace each set that is an operation of this kind by its parts."""
    return [part for C in sets for part in (C.parts if isinstance(C, kind) else (C,))]


def require_sets(
    sets: Sequence[Any], operation: str, *, same_shape: bool = True
) -> list[ClosedConvexSet]:
    """Check the operands of an operation, and return the sets that stand for them."""
    if not sets:
        raise InputError(f"{operation} needs at least one set.")
    for C in sets:
        if not isinstance(C, ClosedConvexSet):
            raise InputError(
                f"{operation} takes sets, not {type(C).__name__}. Pass each set as an argument of "
                "its own, and a point x as Singleton(x)."
            )
        if same_shape and C.shape != sets[0].shape:
            raise InputError(
                f"{operation} needs sets of one shape, but {sets[0]!r} has shape "
                f"{sets[0].shape} and {C!r} has shape {C.shape}."
            )
    return [followed(C) for C in sets]


def within_limits(C: ClosedConvexSet) -> ClosedConvexSet:
    """Return the set that a user built, unless it is past `MAX_DEPTH` or `MAX_TERMS`."""
    known = describe_set(C)
    if known.depth > MAX_DEPTH:
        raise InputError(
            f"The expression is nested {known.depth} operations deep; the limit is {MAX_DEPTH}. "
            "Multiply a chain of matrices out first, or join sets in one sum, product or hull."
        )
    if known.terms > MAX_TERMS:
        raise InputError(
            f"Written out, the nested expression has {known.terms} sets; the limit is {MAX_TERMS}."
        )
    return C


# A part sees a piece or an image of the whole argument. `error` is the absolute error that the
# whole's tolerance allows in it, which can be large next to the piece itself.


def judged(w: Array, error: float, tol: float) -> tuple[Array, float]:
    """Return w and the tolerance, relative to it, that allows `error`. It is zero if within it."""
    scale = largest(w)
    return (np.zeros(w.shape), tol) if scale <= error else (w, max(tol, error / scale))


def support_of(C: ClosedConvexSet, w: Array, error: float, tol: float) -> float:
    """Return σ_C(w), which is finite if w is within `error` of its domain."""
    value = C.support(w, tol=tol)
    rounded, looser = judged(w, error, tol)
    if value == math.inf and (looser > tol or rounded is not w):
        return C.support(rounded, tol=looser)
    return value


def support_point_of(C: ClosedConvexSet, w: Array, error: float, tol: float) -> Array:
    """Return a maximiser of w over C or, if there is none, of a direction within `error` of w."""
    try:
        return C.support_point(w, tol=tol)
    except AssumptionError:
        rounded, looser = judged(w, error, tol)
        if looser == tol and rounded is w:
            raise
        return C.support_point(rounded, tol=looser)


def face_of(C: ClosedConvexSet, w: Array, error: float, tol: float) -> ClosedConvexSet:
    """Return the face of w, in which values within `error` tie."""
    rounded, looser = judged(w, error, tol)
    return C.subdifferential(rounded, tol=looser) if rounded.any() else C


def member_of(C: ClosedConvexSet, x: Array, error: float, tol: float) -> Array | None:
    """Return x if it is in C, else a point of C within `error` of it, else None."""
    if C.contains(x, tol=tol):
        return x
    if error <= tol * largest(x) or C.is_empty:
        return None
    nearest = C.project(x)
    return nearest if largest(nearest - x) <= error else None


def normal_cone_of(C: ClosedConvexSet, x: Array, error: float, tol: float) -> ClosedConvexSet:
    """Return the normal cone at x, where a constraint within `error` of x is active."""
    member = member_of(C, x, error, tol)
    if member is None:
        return Empty(C.shape)
    rounded, looser = judged(member, error, tol)
    if rounded is member:
        return C.normal_cone(member, tol=looser)
    # x is zero up to the error. That helps only if zero is on the boundary of C.
    cone = C.normal_cone(rounded, tol=tol)
    return C.normal_cone(member, tol=tol) if is_origin(cone) or cone.is_empty else cone


def is_origin(C: ClosedConvexSet) -> bool:
    """Return whether C is known to be {0}."""
    return is_cone(C) and is_bounded(C)


def has_origin(C: ClosedConvexSet) -> bool:
    """Return whether 0 is in C, which is when C is the polar of its polar."""
    return is_cone(C) or C.contains(np.zeros(C.shape))
