"""Products of potentials: h(x₁, x₂, …) = h₁(x₁) + h₂(x₂) + …"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexflow.errors import InputError
from convexflow.inputs import Array, largest
from convexflow.numerics.lifting import Lifting, product
from convexflow.potentials.base import Potential, domain_of, multiply
from convexflow.potentials.description import ORACLES, Description, describe_potential
from convexflow.potentials.jacobians import Blocks, Jacobian
from convexflow.sets import Empty, Product
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.description import Cost
from convexflow.sets.overrides import followed


class ProductPotential(Potential):
    """The sum of potentials of separate variables, also written ``h * g``.

    A point is the flat concatenation of its parts, as in a `Product` of sets. Nested products
    flatten.

    Parameters
    ----------
    *potentials : Potential
        The terms: one or more, of any shapes.

    Attributes
    ----------
    parts : tuple of Potential
        The terms, after flattening.

    Examples
    --------
    >>> import convexflow as cf
    >>> h = cf.Entropy(1) * cf.SimplexEntropy(2)
    >>> h.split(h.mirror_map([0, 7, 7]))
    (array([1.]), array([0.5, 0.5]))
    """

    parts: tuple[Potential, ...]

    def __init__(self, *potentials: Potential) -> None:
        if not potentials:
            raise InputError("A product needs at least one potential.")
        parts: list[Potential] = []
        for h in potentials:
            if not isinstance(h, Potential):
                raise InputError(f"Each part must be a Potential, not {type(h).__name__}.")
            part = followed(h)
            parts.extend(part.parts if isinstance(part, ProductPotential) else [part])
        self.parts = tuple(parts)
        # Any sets of the parts' shapes lay a point out, and the true domains may be costly.
        self._layout = Product(*(Empty(h.shape) for h in parts))
        ends = accumulate((h.size for h in parts), initial=0)
        self._spans = [slice(*pair) for pair in pairwise(ends)]
        super().__init__(self._layout.shape)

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
        return self._layout.split(x)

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
        try:
            return self._layout.join(*points)
        except InputError as error:
            raise InputError(str(error).replace(repr(self._layout), repr(self))) from None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.parts))})"

    def _pieces(self, x: Array) -> Iterator[tuple[Potential, Array]]:
        for h, span in zip(self.parts, self._spans, strict=True):
            yield h, x[span].reshape(h.shape)

    def _value(self, x: Array) -> float:
        return sum(h(piece) for h, piece in self._pieces(x))

    def _gradient(self, x: Array) -> Array:
        return np.concatenate([h.gradient(piece).ravel() for h, piece in self._pieces(x)])

    def _conjugate(self, w: Array) -> float:
        return sum(h.conjugate(piece) for h, piece in self._pieces(w))

    def _mirror_map(self, w: Array) -> Array:
        return np.concatenate([h.mirror_map(piece).ravel() for h, piece in self._pieces(w)])

    def _prox(self, x: Array, step: float) -> Array:
        return np.concatenate([h.prox(piece, step).ravel() for h, piece in self._pieces(x)])

    def _domain(self) -> ClosedConvexSet:
        return Product(*map(domain_of, self.parts))

    def _describe(self) -> Description:
        parts = tuple(map(describe_potential, self.parts))
        balls = [part.support_of for part in parts if part.support_of is not None]
        is_indicator = all(part.indicator_of is not None for part in parts)
        return replace(
            super()._describe(),
            rules={name: Cost.FORMULA for name in ORACLES if all(p.gives(name) for p in parts)},
            differentiable=all(part.differentiable for part in parts),
            scaled=lambda factor: ProductPotential(*(multiply(factor, h) for h in self.parts)),
            lift=self._lifting,
            indicator_of=self.domain if is_indicator else None,
            support_of=Product(*balls) if len(balls) == len(parts) else None,
            parts=parts,
        )

    def _lifting(self) -> Lifting | None:
        liftings = [form for part in self._description.parts if (form := part.lifting) is not None]
        return product(liftings) if len(liftings) == len(self.parts) else None

    def _face(self, w: Array, tol: float) -> ClosedConvexSet:
        # The tolerance is relative to the whole of w, and a part may be far smaller.
        slack, faces = tol * largest(w), []
        for h, piece in self._pieces(w):
            part = describe_potential(h)
            if largest(piece) > slack:
                faces.append(part.face(piece, slack / largest(piece)))
            else:
                faces.append(part.face(piece if part.smooth else np.zeros(h.shape), tol))
        return Product(*faces)

    def _mirror_rows(self, rows: Array) -> Array:
        pairs = zip(self._description.parts, self._spans, strict=True)
        return np.hstack([h.mirror_rows(rows[:, span]) for h, span in pairs])

    def _jacobian(self, w: Array, rounding: Array) -> Jacobian:
        pairs = zip(self._description.parts, self._spans, strict=True)
        return Blocks([h.jacobian(w[span], rounding[span]) for h, span in pairs], self._spans)


@multiply.register
def _product(other: Potential, h: Potential) -> Potential:
    return ProductPotential(h, other)


def dual_ball(h: Potential) -> ClosedConvexSet | None:
    """Return K if h is σ_K. A sum of support functions of separate parts is that of a product."""
    h = followed(h)
    if not isinstance(h, ProductPotential):
        return describe_potential(h).support_of
    balls = [ball for ball in map(dual_ball, h.parts) if ball is not None]
    return Product(*balls) if len(balls) == len(h.parts) else None
