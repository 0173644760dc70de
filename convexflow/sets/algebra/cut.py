"""A set cut by one half-space or hyperplane, whose projection is a search in one multiplier."""

import math
from collections.abc import Callable

import numpy as np

from convexflow.caching import cached_property
from convexflow.errors import AssumptionError, ConvergenceError
from convexflow.inputs import EPSILON, Array, largest, norm
from convexflow.numerics import tolerances
from convexflow.numerics.lifting import Lifting
from convexflow.numerics.linalg.scaling import NOISE
from convexflow.sets.algebra.base import gives, through
from convexflow.sets.algebra.intersection import Intersection
from convexflow.sets.algebra.moved import unmoved
from convexflow.sets.algebra.preimage import Preimage
from convexflow.sets.base import FACE_TOL, ClosedConvexSet
from convexflow.sets.catalogue.ball import Round
from convexflow.sets.catalogue.box import Box, Singleton
from convexflow.sets.catalogue.closed_form import inner, unit
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.catalogue.polyhedron import Affine
from convexflow.sets.catalogue.roots import falling_root
from convexflow.sets.description import FORMULA, SHORTCUT, Rule, describe_set

# A cap of relative height h is √h wide, so only a height at rounding level counts as a touch.
_TOUCH = tolerances.FORMULA


class Cut(Intersection):
    """The set {x ∈ body : low ≤ ⟨normal, x⟩ ≤ high}, for a body with a projection."""

    def __init__(
        self, parts: list[ClosedConvexSet], body: ClosedConvexSet, normal: Array, bounds: Box
    ) -> None:
        super().__init__(parts)
        self._body, self._normal = body, normal
        self._low, self._high = float(bounds.lower.item()), float(bounds.upper.item())

    @cached_property
    def _remnant(self) -> ClosedConvexSet | None:
        """All that is left if the slab misses the body or only touches it; otherwise None."""
        for side, level in ((-1.0, -self._high), (1.0, self._low)):
            normal = side * self._normal
            height = self._body.support(normal) - level
            if height == math.inf or level == -math.inf:
                continue
            if height == -math.inf:
                return Empty(self.shape)
            # Each end is judged by its own terms: the other may be a bound of 1e20.
            scale = max(abs(level), norm(normal) * self._extent(normal))
            if height < -FACE_TOL * scale:
                return Empty(self.shape)
            if height <= _TOUCH * scale:
                return self._body.subdifferential(normal)
        return None

    def _extent(self, normal: Array) -> float:
        """Return the size of the entries that `normal` weighs in a point that maximises it."""
        try:
            point = self._body.support_point(normal)
        except AssumptionError:
            return 0.0
        return norm(point[np.abs(normal) > NOISE * largest(normal)])

    def _rule_for(self, oracle: str) -> Rule | None:
        match oracle:
            case "project":
                return through([self._body], oracle)
            case "is_empty":
                return FORMULA
            case "support" | "support_point" | "subdifferential":
                return SHORTCUT
        return super()._rule_for(oracle)

    def _is_empty(self) -> bool:
        return self._remnant is not None and self._remnant.is_empty

    def _project(self, x: Array, tol: float) -> Array:
        self._require_point()
        if self._remnant is not None:
            return self._remnant.project(x, tol=tol)
        return self._on_slab(lambda y: self._body.project(y, tol=tol), x)

    def _subdifferential(self, w: Array, tol: float) -> ClosedConvexSet | None:
        """A round body has one support point for each w − λ·normal that is not zero."""
        if self.is_empty or not w.any():
            return None
        if self._remnant is not None:
            return self._remnant.subdifferential(w, tol=tol)
        if not isinstance(unmoved(self._body)[0], Round):
            return super()._subdifferential(w, tol)
        w = unit(w)
        along = inner(self._normal, w)
        if largest(w - along * self._normal) > tol:
            return Singleton(self._on_slab(self._body.support_point, w))
        top, level = self._body.support_point(w), self._high if along > 0 else self._low
        if along * (inner(self._normal, top) - level) <= 0:
            return Singleton(top)
        return self._body & Affine(self._normal[None], [level])

    def _on_slab(self, oracle: Callable[[Array], Array], x: Array) -> Array:
        """Return oracle(x − λ·normal), for the multiplier λ that brings it to the slab."""
        free = oracle(x)
        height = inner(self._normal, free)
        if self._low <= height <= self._high:
            return free
        side, level = (1.0, self._high) if height > self._high else (-1.0, -self._low)
        normal = side * self._normal
        # The two tries that bracket the root most closely, as (excess, point).
        ends = {True: (side * height - level, free)}

        def excess(multiplier: float) -> float:
            point = oracle(x - multiplier * normal)
            value = inner(normal, point) - level
            if (value > 0) not in ends or abs(value) <= abs(ends[value > 0][0]):
                ends[value > 0] = value, point
            return value

        low, high, growth = 0.0, largest(x) or ends[True][0], 2.0
        while excess(high) > 0:
            low, high, growth = high, high * growth, growth * 2
            if not math.isfinite(high):
                raise ConvergenceError(f"No multiplier reaches {self!r}: it may be empty.")
        falling_root(excess, low, high, EPSILON * largest(x))
        # Where x dwarfs the body, one rounding of λ is a long step. The chord is on the slab.
        (above, outer), (below, within) = ends[True], ends[False]
        return within + below / (below - above) * (outer - within)

    def _normal_cone(self, x: Array, tol: float) -> ClosedConvexSet | None:
        if self._remnant is not None:
            return self._remnant.normal_cone(x, tol=tol)
        return super()._normal_cone(x, tol)

    def _lift(self) -> Lifting:
        if self.polyhedral or self._remnant is None:
            return super()._lift()
        return describe_set(self._remnant).lifting


def cut(parts: list[ClosedConvexSet]) -> Cut | None:
    """Return the intersection as a cut, if it is one."""
    if len(parts) != 2:
        return None
    for body, slab in (parts, parts[::-1]):
        if isinstance(slab, Preimage) and slab.C.size == 1 and gives(body, "project"):
            row, bounds = slab._form
            if isinstance(bounds, Box):
                return Cut(parts, body, row.adjoint(np.ones(1)).reshape(body.shape), bounds)
    return None
