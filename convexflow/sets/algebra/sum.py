"""The Minkowski sum."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from convexflow.caching import cached_property
from convexflow.inputs import Array, as_real, largest
from convexflow.numerics.lifting import Lifting, minkowski_sum
from convexflow.sets.algebra.barrier import project_on_common
from convexflow.sets.algebra.base import (
    Expression,
    common,
    gives,
    is_bounded,
    is_cone,
    normal_cone_of,
    through,
)
from convexflow.sets.algebra.closure import checked_face
from convexflow.sets.algebra.image import image
from convexflow.sets.algebra.linear import Matrix
from convexflow.sets.algebra.moved import Moved, scaled, shifted, unmoved
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.ball import Ball
from convexflow.sets.catalogue.box import Box, Singleton, between
from convexflow.sets.catalogue.closed_form import is_near
from convexflow.sets.catalogue.convex_hull import ConvexHull
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.catalogue.l1_ball import L1Ball
from convexflow.sets.catalogue.simplex import Simplex
from convexflow.sets.description import Binding, Cost, Description, Rule, describe_set
from convexflow.sets.groups import Groups
from convexflow.sets.text import listing, operand

# With terms > _MANY·(the size of a point), a few calls of `support_point` cost less than a factor
# of the equalities of all the terms.
_MANY = 10


class Sum(Expression):
    """The closure of {x₁ + x₂ + … : xᵢ ∈ Cᵢ}. Support functions and faces add."""

    # Whether events say which term entered.
    has_labels = False

    def __init__(self, parts: list[ClosedConvexSet]) -> None:
        super().__init__(parts[0].shape, parts)

    def __repr__(self) -> str:
        text = listing(self.parts, " + ", lambda part: operand(part, Binding.SUM))
        return text.replace(" + -", " - ")

    @cached_property
    def _merged(self) -> list[ClosedConvexSet]:
        """The same sum in few terms.

        Boxes add, segments make a zonotope, and aC + bC = (a + b)C for a and b of one sign.
        """
        return [_total([self.parts[k] for k in family]) for family in self._families]

    @cached_property
    def _families(self) -> list[list[int]]:
        """The positions of the parts of each merged term."""
        families: dict[object, list[int]] = {}
        for position, part in enumerate(self.parts):
            families.setdefault(_family(part), []).append(position)
        return list(families.values())

    @cached_property
    def _steps(self) -> list[ClosedConvexSet] | None:
        """The terms, if they are one set and then at most a ball, which only thickens it."""
        terms = sorted(self._merged, key=lambda term: type(unmoved(term)[0]) is Ball)
        thickened = len(terms) == 2 and type(unmoved(terms[1])[0]) is Ball
        return terms if len(terms) == 1 or thickened else None

    @cached_property
    def _outline(self) -> ClosedConvexSet | None:
        """The same polytope known by its vertices, if it has many terms."""
        is_long = len(self._merged) > _MANY * self.size
        return _Outline(self) if is_long and describe_set(self).has_vertices else None

    def _build_description(self) -> Description:
        return super()._build_description().having(binding=Binding.SUM, groups=self._groups)

    @cached_property
    def _groups(self) -> Groups | None:
        """The arrays of a box about 0 plus a product of balls: the dual of a sparse group norm."""
        if len(self._merged) != 2:
            return None
        first = int(not isinstance(self._merged[0], Box))
        box, groups = self._merged[first], describe_set(self._merged[1 - first]).groups
        if groups is None or groups.margins is not None or not isinstance(box, Box):
            return None
        if not (is_bounded(box) and np.array_equal(box.lower, -box.upper)):
            return None
        terms = self._families[first][0], self._families[1 - first][0]
        return groups.plus_box(box.upper.ravel(), terms if self.has_labels else None)

    def _rule_for(self, oracle: str) -> Rule | None:
        match oracle:
            case "project" | "contains" if self._outline is not None:
                return Rule(Cost.SOLVER)
            case "project" if self._groups is not None:
                return Rule(Cost.FORMULA)
            case "project":
                return None if self._steps is None else through(self._steps, oracle)
            case "contains":
                return Rule(Cost.SOLVER) if gives(self, "project") else None
            case "normal_cone":
                return through(self.parts, oracle).partly(len(self._merged) > 1)
            case "polar" if not (is_cone(self) or len(self._merged) == 1):
                return None
        return super()._rule_for(oracle)

    def _support(self, w: Array, tol: float) -> float:
        values = [term.support(w, tol=tol) for term in self._merged]
        return -math.inf if -math.inf in values else sum(values)

    def _support_point(self, w: Array, tol: float) -> Array:
        points = (term.support_point(w, tol=tol) for term in self._merged)
        return self._maximiser(w, lambda: sum(points, np.zeros(self.shape)))

    def _subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        if not w.any():
            return self
        faces = [term.subdifferential(w, tol=tol) for term in self._merged]
        face, unbounded = add(faces), [term for term in self._merged if not is_bounded(term)]
        # Points are missing from a sum only where two terms recede in opposite directions.
        if len(unbounded) < 2 or all(term.polyhedral for term in unbounded):
            return face
        is_whole = not face.is_empty and sum(not is_bounded(part) for part in faces) < 2
        return face if is_whole else checked_face(self, w, face)

    def _project(self, x: Array, tol: float) -> Array:
        if self._outline is not None:
            return self._outline.project(x, tol=tol)
        if self._groups is not None:
            return self._groups.project(x.ravel()).reshape(x.shape)
        assert self._steps is not None
        self._require_point()
        if len(self._steps) == 1:
            return self._steps[0].project(x, tol=tol)
        body, ball = self._steps
        nearest = body.project(x - unmoved(ball)[2], tol=tol)
        offset = ball.project(x - nearest)
        return x if np.array_equal(offset, x - nearest) else nearest + offset

    def _contains(self, x: Array, tol: float) -> bool:
        if self._outline is not None:
            return self._outline.contains(x, tol=tol)
        return not self.is_empty and is_near(x, self.project(x), tol)

    def _project_dual(self, w: Array, tol: float) -> Array:
        self._require_point()
        return project_on_common(self._merged, w, tol)

    def _normal_cone(self, x: Array, tol: float) -> ClosedConvexSet | None:
        if len(self._merged) == 1:
            return self._merged[0].normal_cone(x, tol=tol)
        if self._steps is None or self._steps[1].polyhedral or not self.contains(x, tol=tol):
            return None
        body, ball = self._steps
        offset = x - body.project(x - unmoved(ball)[2])
        return normal_cone_of(ball, offset, tol * largest(x), tol)

    def _polar(self) -> ClosedConvexSet:
        return common(term.polar() for term in self._merged)

    def _constraints(self, x: Any) -> list[Any]:
        import cvxpy as cp

        first, *others = self._merged
        if not others:
            return first.constraints(x)
        points = cp.Variable((len(others), self.size))
        constraints = first.constraints(x - cp.sum(points, axis=0).reshape(self.shape, order="C"))
        for index, term in enumerate(others):
            constraints += term.constraints(points[index].reshape(self.shape, order="C"))
        return constraints

    def _lift(self) -> Lifting:
        liftings = [describe_set(term).lifting for term in self._merged]
        return liftings[0] if len(liftings) == 1 else minkowski_sum(liftings)


class _Outline(ClosedConvexSet):
    """A polytope that shows only its vertices, so that its oracles come by column generation."""

    polyhedral = True

    def __init__(self, C: ClosedConvexSet) -> None:
        super().__init__(C.shape)
        self._C = C

    def __repr__(self) -> str:
        return repr(self._C)

    def _build_description(self) -> Description:
        return super()._build_description().having(bounded=True)

    def _support_point(self, w: Array, tol: float) -> Array:
        return self._C.support_point(w, tol=tol)


def _family(C: ClosedConvexSet) -> object:
    """Return a key that is shared by sets whose sum is again one of them."""
    base, factor, _ = unmoved(C)
    if isinstance(base, Box):
        return Box
    if isinstance(base, ConvexHull) and base.rays is None and base.points.shape[0] == 2:
        return ConvexHull
    return type(base) if type(base) in (Ball, L1Ball, Simplex) else id(base), factor > 0


def _total(family: list[ClosedConvexSet]) -> ClosedConvexSet:
    if len(family) == 1:
        return family[0]
    bases: Any
    bases, factors, shifts = zip(*map(unmoved, family), strict=True)
    if isinstance(bases[0], Box):
        # A box absorbs its factor when it is scaled.
        whole = between(*np.sum([(box.lower, box.upper) for box in bases], axis=0))
    elif _family(bases[0]) is ConvexHull:
        points = (as_real(base.points, "points").reshape(2, -1) for base in bases)
        ends = np.array([a * pair for a, pair in zip(factors, points, strict=True)])
        cube, shape = Box(np.zeros(len(ends)), 1), bases[0].shape
        edges = image(Matrix((ends[:, 1] - ends[:, 0]).T), cube, shape)
        whole = shifted(edges, ends[:, 0].sum(axis=0).reshape(shape))
    elif type(bases[0]) in (Ball, L1Ball, Simplex):
        radius = math.fsum(abs(a) * base.radius for a, base in zip(factors, bases, strict=True))
        whole = scaled(type(bases[0])(bases[0].shape, radius), math.copysign(1, factors[0]))
    else:
        whole = scaled(bases[0], math.fsum(factors))
    return shifted(whole, np.sum(shifts, axis=0))


def add(sets: Iterable[ClosedConvexSet]) -> ClosedConvexSet:
    """Return the sum of sets in its simplest form: flat, with each single point as a shift."""
    terms: list[ClosedConvexSet] = []
    points: list[Array] = []
    for C in sets:
        if isinstance(C, Empty):
            return C
        if isinstance(C, Moved) and C.factor == 1 and isinstance(C.C, Sum):
            terms += [*C.C.parts[:-1], shifted(C.C.parts[-1], C.shift)]
        elif isinstance(C, Singleton):
            points.append(C.x)
        else:
            terms += C.parts if isinstance(C, Sum) else [C]
    if not terms:
        return Singleton(np.sum(points, axis=0))
    if points:
        terms[-1] = shifted(terms[-1], np.sum(points, axis=0))
    return terms[0] if len(terms) == 1 else Sum(terms)
