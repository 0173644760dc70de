"""The simplex, and the signed simplices that are its faces and those of the ℓ1 ball."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from convexflow.inputs import Array, Shape, as_number, frozen, largest
from convexflow.numerics.lifting import Lifting, bounded
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import Box, Singleton, filled, whole_space
from convexflow.sets.catalogue.closed_form import Compact, unit
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.catalogue.level_cone import LevelCone
from convexflow.sets.text import show, show_radius, show_shape


def project_on_simplex(x: Array, radius: float) -> Array:
    """Return max(x − θ, 0) for a vector x, with the θ at which it sums to `radius`.

    By sorting, as in the reference code of Blondel, Fujino and Ueda (ICPR 2014).
    """
    if radius == 0:
        return np.zeros(len(x))
    # Measured from the largest entry, a huge x cancels before the radius is added to it.
    with np.errstate(over="ignore"):
        gaps = np.maximum(x - x.max(), -radius) / radius
    leading = -np.sort(-gaps[gaps > -1])
    count = np.count_nonzero(leading * np.arange(1, len(leading) + 1) > np.cumsum(leading) - 1)
    weights = np.maximum(gaps - (leading[:count].sum() - 1) / count, 0.0)
    return np.asarray(radius * (weights / weights.sum()))


class SignedSimplex(Compact):
    """The convex hull of the points radius·signs[i]·eᵢ, over the signs that are not zero."""

    polyhedral = True

    def __init__(self, signs: Array, radius: float) -> None:
        super().__init__(signs.shape)
        self.radius = radius
        self._used = np.flatnonzero(signs)
        self._signs = frozen(signs.ravel()[self._used])

    def __repr__(self) -> str:
        signs = self._spread(np.ones(len(self._used)))
        return f"SignedSimplex({show(signs)}{show_radius(self.radius)})"

    def _gather(self, x: Array) -> Array:
        return x.ravel()[self._used] * self._signs

    def _spread(self, weights: Array) -> Array:
        x = np.zeros(self.shape)
        x.flat[self._used] = weights * self._signs + 0.0
        return x

    def _project(self, x: Array, tol: float) -> Array:
        return self._spread(project_on_simplex(self._gather(x), self.radius))

    def _support_point(self, w: Array, tol: float) -> Array:
        return self._spread(self.radius * (np.arange(len(self._used)) == self._gather(w).argmax()))

    def _subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        w = unit(w)
        values = self._gather(w)
        tied = values >= values.max() - tol * largest(w)
        return self if tied.all() else signed_simplex(self._spread(tied * 1.0), self.radius)

    def _normal_cone(self, x: Array, tol: float) -> ClosedConvexSet:
        """signs·w is largest, and so equal, on the entries of x that are not zero."""
        if not self.contains(x, tol=tol):
            return Empty(self.shape)
        if self.radius == 0:
            return whole_space(self.shape)
        weights = self._gather(x)
        signs = self._spread(np.ones(len(weights)))
        return LevelCone(signs, self._spread(1.0 * (weights > tol * weights.max())) != 0)

    def _constraints(self, x: Any) -> list[Any]:
        entries = x.flatten(order="C")
        weights = sparse.diags_array(self._signs) @ entries[self._used]
        unused = np.setdiff1d(np.arange(self.size), self._used)
        fixed = [entries[unused] == 0] if len(unused) else []
        return [weights >= 0, weights.sum() == self.radius, *fixed]

    def _lifting(self) -> Lifting:
        count = len(self._used)
        lifting = bounded(
            np.zeros(count),
            np.full(count, np.inf),
            L=sparse.csc_array(
                (self._signs.copy(), self._used, np.arange(count + 1)), shape=(self.size, count)
            ),
            E=np.ones((1, count)),
            e=np.array([self.radius]),
            names=self._used,
            coordinates=True,
        )
        return replace(lifting, count=self.size)


def signed_simplex(signs: Array, radius: float) -> ClosedConvexSet:
    """Return the hull of the points radius·signs[i]·eᵢ in its simplest form."""
    if radius == 0 or np.count_nonzero(signs) == 1:
        return Singleton(radius * signs)
    return SignedSimplex(signs, radius)


class Simplex(SignedSimplex):
    """The simplex {x : x ≥ 0, Σ x = radius}.

    Parameters
    ----------
    d : int or tuple of int
        The number of entries of x, or its shape.
    radius : float, default 1
        The sum of the entries: finite, and not negative.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.Simplex(3).project([1, 0.5, -1])
    array([0.75, 0.25, 0.  ])
    >>> cf.Simplex(3).subdifferential([1, 1, 0]).project([0, 0, 5])
    array([0.5, 0.5, 0. ])
    """

    def __init__(self, d: int | Shape, radius: float = 1) -> None:
        super().__init__(filled(d, 1.0), as_number(radius, "radius", minimum=0))

    def __repr__(self) -> str:
        return f"Simplex({show_shape(self.shape)}{show_radius(self.radius)})"

    def _polar(self) -> ClosedConvexSet:
        return Box(-np.inf, filled(self.shape, 1 / self.radius if self.radius else np.inf))
