"""Boxes: the sets given by bounds on each entry, with the orthant, the space and a point."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexflow.errors import InputError
from convexflow.inputs import (
    Array,
    Mask,
    Shape,
    as_array,
    as_shape,
    entry_name,
    frozen,
    largest,
    require_size,
)
from convexflow.losses import Datafit
from convexflow.numerics.lifting import Lifting, bounded
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.closed_form import ClosedForm, inner
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.description import Description, describe_set
from convexflow.sets.failures import no_face_error
from convexflow.sets.text import show, show_shape


class Box(ClosedForm):
    """The box {x : lower ≤ x ≤ upper}.

    Parameters
    ----------
    lower, upper : array_like
        Of one shape; a number stands for the same bound on every entry. They may be infinite.

    Examples
    --------
    >>> import numpy as np, convexflow as cf
    >>> strip = cf.Box([0, -np.inf], [1, np.inf])
    >>> strip.project([3, 5]), strip.subdifferential([1, 0])
    (array([1., 5.]), Box([1, -inf], [1, inf]))
    """

    polyhedral = True

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        low, high = as_array(lower, "lower", infinite=True), as_array(upper, "upper", infinite=True)
        if low.ndim and high.ndim and low.shape != high.shape:
            raise InputError(f"lower has shape {low.shape}, but upper has shape {high.shape}.")
        super().__init__(low.shape or high.shape or 1)
        self.lower, self.upper = (frozen(np.full(self.shape, bound)) for bound in (low, high))
        self._require_order()

    def _require_order(self) -> None:
        wrong = (self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)
        if wrong.any():
            index = int(wrong.argmax())
            low, high = (entry_name(name, index, self.shape) for name in ("lower", "upper"))
            raise InputError(
                f"No number lies between {low} = {self.lower.flat[index]:g} and "
                f"{high} = {self.upper.flat[index]:g}: lower must not exceed upper. "
                "The set with no point is Empty(shape)."
            )

    def __repr__(self) -> str:
        return f"Box({show(self.lower)}, {show(self.upper)})"

    def _build_description(self) -> Description:
        bounds = np.array([self.lower, self.upper])
        is_cone = bool((np.isinf(bounds) | (bounds == 0)).all())
        return (
            super()
            ._build_description()
            .having(bounded=bool(np.isfinite(bounds).all()), cone=is_cone)
        )

    def _project(self, x: Array, tol: float) -> Array:
        return np.minimum(np.maximum(x, self.lower, out=x), self.upper, out=x)

    def _escapes(self, w: Array) -> Mask:
        """Return the entries in which w points to an infinite bound."""
        return np.asarray(np.isinf(np.where(w > 0, self.upper, self.lower)) & (w != 0))

    def _corner(self, w: Array, tol: float) -> Array | None:
        """Return a maximiser of ⟨w, x⟩, or None if there is none."""
        if largest(w[self._escapes(w)]) > tol * largest(w):
            return None
        corner = np.where(w > 0, self.upper, self.lower)
        return np.where(np.isinf(corner) | (w == 0), self.project(np.zeros(self.shape)), corner)

    def _support(self, w: Array, tol: float) -> float:
        corner = self._corner(w, tol)
        return math.inf if corner is None else inner(w, corner)

    def _support_point(self, w: Array, tol: float) -> Array:
        corner = self._corner(w, tol)
        if corner is None:
            raise no_face_error(self, w)
        return corner

    def _subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        tie = tol * largest(w)
        return between(
            np.where(w > tie, self.upper, self.lower), np.where(w < -tie, self.lower, self.upper)
        )

    def _project_dual(self, w: Array, tol: float) -> Array:
        return np.where(self._escapes(w), 0.0, w)

    def _normal_cone(self, x: Array, tol: float) -> ClosedConvexSet:
        if not self.contains(x, tol=tol):
            return Empty(self.shape)
        # A short side is judged on its own scale, or both of its ends would look active.
        slack = tol * np.minimum(largest(x), np.maximum(np.abs(self.lower), np.abs(self.upper)))
        return between(
            np.where(x <= self.lower + slack, -np.inf, 0.0),
            np.where(x >= self.upper - slack, np.inf, 0.0),
        )

    def _scaled(self, factor: float) -> ClosedConvexSet:
        return scaled_box(self, factor)

    def _constraints(self, x: Any) -> list[Any]:
        entries, lower, upper = x.flatten(order="C"), self.lower.ravel(), self.upper.ravel()
        fixed = np.flatnonzero(lower == upper)
        above, below = (np.flatnonzero(np.isfinite(b) & (lower < upper)) for b in (lower, upper))
        return [
            *([entries[fixed] == lower[fixed]] if len(fixed) else []),
            *([entries[above] >= lower[above]] if len(above) else []),
            *([entries[below] <= upper[below]] if len(below) else []),
        ]

    def _lifting(self) -> Lifting:
        return bounded(self.lower.flatten(), self.upper.flatten())


class Orthant(Box):
    """The non-negative orthant {x : x ≥ 0}.

    Parameters
    ----------
    d : int or tuple of int
        The number of entries of x, or its shape.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.Orthant(2).project([3, -1]), cf.Orthant(2).project_dual([3, -1])
    (array([3., 0.]), array([ 0., -1.]))
    """

    def __init__(self, d: int | Shape) -> None:
        super().__init__(filled(d, 0.0), np.inf)

    def __repr__(self) -> str:
        return f"Orthant({show_shape(self.shape)})"


class Space(Box):
    """The set of all arrays of one shape. ``Euclidean(Space(d))`` is ½‖x‖².

    Parameters
    ----------
    shape : int or tuple of int
        The number of entries of x, or its shape.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.Space(2).project([3, -1]), cf.Space(2).support([1, 0])
    (array([ 3., -1.]), inf)
    """

    def __init__(self, shape: int | Shape) -> None:
        super().__init__(filled(as_shape(shape), -np.inf), np.inf)

    def __repr__(self) -> str:
        return f"Space({show_shape(self.shape)})"


class Singleton(Box):
    """The set {x} of one point.

    Parameters
    ----------
    x : array_like
        The point, which gives the set its shape.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.Singleton([1, 2]).support([3, 1])
    5.0
    """

    def __init__(self, x: ArrayLike) -> None:
        point = as_array(x, "x")
        super().__init__(point, point)
        self.x = self.lower

    def __repr__(self) -> str:
        return f"Singleton({show(self.x)})"

    def _minimize(self, loss: Datafit, tilt: Array | None, tol: float) -> Array:
        return self.x.copy()


def scaled_box(box: Box, factor: float | Array) -> ClosedConvexSet:
    """Return the entrywise product of a number or an array and a box."""
    if describe_set(box).cone and np.all(factor > 0):
        return box
    kept = [np.where(factor == 0, 0.0, bound) for bound in (box.lower, box.upper)]
    with np.errstate(over="ignore"):
        ends = [bound * factor for bound in kept]
    if (np.isinf(ends) != np.isinf(kept)).any():
        raise InputError(f"{show(factor)} * {box!r} is past the range of floating point.")
    return between(np.minimum(*ends), np.maximum(*ends))


def filled(d: int | Shape, value: float) -> Array:
    """Return the array of the shape d with every entry equal to `value`."""
    shape = as_shape(d, "d")
    require_size(shape, "A point of this set")
    return np.full(shape, value)


def between(lower: Array, upper: Array) -> ClosedConvexSet:
    """Return {x : lower ≤ x ≤ upper} in its simplest form. It may be empty."""
    if ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        return Empty(lower.shape)
    return Singleton(lower) if (lower == upper).all() else Box(lower, upper)


def whole_space(shape: Shape) -> Box:
    """Return the set of all arrays of a shape."""
    return Space(shape)


def is_whole_space(C: ClosedConvexSet) -> bool:
    """Return whether C is a box with no bound."""
    return isinstance(C, Box) and bool(np.isinf(C.lower).all() and np.isinf(C.upper).all())


def origin(shape: Shape) -> Singleton:
    """Return the set {0}."""
    return Singleton(np.zeros(shape))
