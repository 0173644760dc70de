"""The Cartesian product."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexflow.caching import cached_property
from convexflow.errors import InputError
from convexflow.inputs import Array, Indices, as_array, largest
from convexflow.numerics import lifting
from convexflow.sets.algebra.base import (
    Expression,
    face_of,
    flattened,
    for_each,
    is_cone,
    member_of,
    normal_cone_of,
    require_sets,
    support_of,
    support_point_of,
    within_limits,
)
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.ball import Ball
from convexflow.sets.catalogue.closed_form import inner, is_near
from convexflow.sets.catalogue.l1_ball import L1Ball
from convexflow.sets.catalogue.simplex import Simplex
from convexflow.sets.description import Binding, Description, Rule, describe_set
from convexflow.sets.groups import Groups
from convexflow.sets.text import listing, operand

# Whether the parts are ℓ1 balls and not simplices, a row of coordinates for each, and their radii.
_Table = tuple[bool, Indices, Array]


class Product(Expression):
    """The Cartesian product of sets, also written ``C * D``. Nested products flatten.

    A point is the flat concatenation of its parts, matrices row by row.

    Parameters
    ----------
    *sets : ClosedConvexSet
        The factors: one or more, of any shapes.

    Attributes
    ----------
    parts : tuple of ClosedConvexSet
        The factors, after flattening.

    Examples
    --------
    >>> import convexflow as cf
    >>> C = cf.Orthant(1) * cf.Simplex(2)
    >>> C.split(C.project([-1, 3, 3]))
    (array([0.]), array([0.5, 0.5]))
    >>> C.join([2], [0, 1])
    array([2., 0., 1.])
    """

    def __init__(self, *sets: ClosedConvexSet) -> None:
        self._hold(flattened(require_sets(sets, "Product", same_shape=False), Product))
        within_limits(self)

    def _hold(self, parts: list[ClosedConvexSet]) -> None:
        ends = list(itertools.accumulate(for_each(lambda part: part.size, parts), initial=0))
        super().__init__((ends[-1],), parts)
        self._spans = [slice(*pair) for pair in itertools.pairwise(ends)]

    def _build_description(self) -> Description:
        binding = Binding.PRODUCT if len(self.parts) > 1 else Binding.CALL
        return super()._build_description().having(binding=binding, groups=self._balls)

    def _of(self, parts: Iterable[ClosedConvexSet]) -> "Product":
        """Return the product of other sets in the places of the parts."""
        other = Product.__new__(Product)
        other._hold(list(parts))
        return other

    def __repr__(self) -> str:
        if len(self.parts) == 1:
            return f"Product({operand(self.parts[0])})"
        return listing(self.parts, " * ", lambda part: operand(part, Binding.CALL))

    def split(self, x: ArrayLike) -> tuple[Array, ...]:
        """Return the parts of a point, each in its own shape.

        Parameters
        ----------
        x : array_like
            A flat point, or one in each row: of shape ``(..., size)``.

        Returns
        -------
        tuple of ndarray
            One for each of `parts`, of shape ``(..., *part.shape)``.
        """
        points = as_array(x, "x")
        if points.shape[-1:] != self.shape:
            points = self._point(points)
        return tuple(
            points[..., span].reshape(*points.shape[:-1], *part.shape)
            for part, span in zip(self.parts, self._spans, strict=True)
        )

    def join(self, *points: Any) -> Array:
        """Return the point with these parts.

        Parameters
        ----------
        *points : array_like
            One for each of `parts`, in its shape; or one sequence of them, as `split` returns.

        Returns
        -------
        ndarray
            Of shape ``(size,)``.
        """
        if len(points) == 1 and isinstance(points[0], tuple | list):
            listed, axes = points[0], len(self.parts[0].shape)
            if len(self.parts) > 1 or (len(listed) == 1 and np.ndim(listed[0]) == axes):
                points = tuple(listed)
        if len(points) != len(self.parts):
            raise InputError(f"{self!r} has {len(self.parts)} parts, but join got {len(points)}.")
        return _joined(
            as_array(point, f"part {index}", part.shape)
            for index, (part, point) in enumerate(zip(self.parts, points, strict=True))
        )

    def _pieces(self, x: Array) -> Iterator[tuple[ClosedConvexSet, Array]]:
        for part, span in zip(self.parts, self._spans, strict=True):
            yield part, x[span].reshape(part.shape)

    @cached_property
    def _balls(self) -> Groups | None:
        """The parts as one array if all are balls, as the many groups of group sparsity are."""
        radii = [part.radius for part in self.parts if type(part) is Ball]
        if len(radii) < len(self.parts):
            return None
        sizes = np.array([span.stop - span.start for span in self._spans])
        return Groups(sizes, np.array(radii), np.arange(self.size))

    @cached_property
    def _tables(self) -> tuple[list[_Table], list[tuple[ClosedConvexSet, slice]]]:
        """The simplices and ℓ1 balls, as one table for each kind and size, and the other parts."""
        kinds: dict[tuple[bool, int], list[tuple[int, float]]] = {}
        others = []
        for part, span in zip(self.parts, self._spans, strict=True):
            if type(part) is Simplex or type(part) is L1Ball:
                kind = type(part) is L1Ball, part.size
                kinds.setdefault(kind, []).append((span.start, part.radius))
            else:
                others.append((part, span))
        tables = [
            (is_signed, np.add.outer(starts, np.arange(size)), np.array(radii))
            for (is_signed, size), rows in kinds.items()
            for starts, radii in [zip(*rows, strict=True)]
        ]
        return tables, others

    def _rule_for(self, oracle: str) -> Rule | None:
        if oracle == "polar" and not (is_cone(self) or len(self.parts) == 1):
            return None
        return super()._rule_for(oracle)

    def _support(self, w: Array, tol: float) -> float:
        if self._balls is not None:
            return inner(self._balls.norms(w), self._balls.radii)
        error = tol * largest(w)
        values = [support_of(part, piece, error, tol) for part, piece in self._pieces(w)]
        return -math.inf if -math.inf in values else sum(values)

    def _support_point(self, w: Array, tol: float) -> Array:
        if self._balls is not None and np.isfinite(self._balls.norms(w)).all():
            return self._balls.support_point(w)
        (tables, others), x = self._tables, np.zeros(self.size)
        for is_signed, places, radii in tables:
            entries = w[places]
            best = places[
                np.arange(len(places)), (abs(entries) if is_signed else entries).argmax(1)
            ]
            x[best] = radii * np.sign(w[best]) if is_signed else radii

        def filled() -> Array:
            error = tol * largest(w)
            for part, span in others:
                x[span] = support_point_of(part, w[span].reshape(part.shape), error, tol).ravel()
            return x

        return self._maximiser(w, filled)

    def _subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        error = tol * largest(w)
        return self._of(face_of(part, piece, error, tol) for part, piece in self._pieces(w))

    def _project(self, x: Array, tol: float) -> Array:
        if self._balls is not None:
            return self._balls.project(x)
        return _joined(part.project(piece, tol=tol) for part, piece in self._pieces(x))

    def _project_dual(self, w: Array, tol: float) -> Array:
        if self._balls is not None:
            return w
        return _joined(part.project_dual(piece, tol=tol) for part, piece in self._pieces(w))

    def _contains(self, x: Array, tol: float) -> bool:
        if self._balls is not None:
            return is_near(x, self._balls.project(x), tol)
        error = tol * largest(x)
        return all(member_of(part, y, error, tol) is not None for part, y in self._pieces(x))

    def _normal_cone(self, x: Array, tol: float) -> ClosedConvexSet:
        error = tol * largest(x)
        return self._of(normal_cone_of(part, y, error, tol) for part, y in self._pieces(x))

    def _polar(self) -> ClosedConvexSet:
        return self._of(part.polar() for part in self.parts)

    def _scaled(self, factor: float) -> ClosedConvexSet | None:
        parts = for_each(lambda part: describe_set(part).scaled(factor), self.parts)
        return None if None in parts else self._of(parts)

    def _constraints(self, x: Any) -> list[Any]:
        return [
            constraint
            for part, span in zip(self.parts, self._spans, strict=True)
            for constraint in part.constraints(x[span].reshape(part.shape, order="C"))
        ]

    def _lift(self) -> lifting.Lifting:
        if self._balls is not None and self._balls.radii.all():
            # Equal balls become one atom, so that a solver can tell that their blocks are alike.
            return lifting.atomic(*for_each(lambda ball: ball, self.parts))
        return lifting.product(for_each(lambda part: describe_set(part).lifting, self.parts))


def _joined(points: Iterable[Array]) -> Array:
    return np.concatenate([point.ravel() for point in points])
