"""A potential of a linear image of x."""

from dataclasses import replace

import numpy as np

from convexflow.caching import cached_property
from convexflow.inputs import Array, Shape
from convexflow.numerics.lifting import Lifting
from convexflow.potentials.base import Potential, divergence, multiply
from convexflow.potentials.composite import (
    Composite,
    dual_domain,
    has_slow_domain,
    plain_domain,
    standard_form,
    value_near,
)
from convexflow.potentials.description import Description, Rows, describe_potential
from convexflow.potentials.jacobians import Jacobian
from convexflow.potentials.nonsmooth import Indicator
from convexflow.potentials.sum import Sum
from convexflow.sets.algebra.image import image
from convexflow.sets.algebra.linear import Matrix, RowBasis, row_basis
from convexflow.sets.algebra.preimage import preimage
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import is_whole_space, whole_space
from convexflow.sets.description import Cost
from convexflow.sets.text import show


class Composition(Composite):
    """The potential x ↦ h(Lx).

    It is smooth if h is and L is one to one. Then its mirror map is L⁺∇g*(L⁺ᵀw), where g is h on
    the range of L.
    """

    def __init__(self, h: Potential, L: Matrix, shape: Shape) -> None:
        super().__init__(shape, [h])
        self._h, self._L = h, L

    def __repr__(self) -> str:
        return f"({self._h!r}).compose({show(self._L.matrix)})"

    @cached_property
    def _inverse(self) -> RowBasis | None:
        """The basis of Lᵀ, if the composition is smooth."""
        if self._L.shape[0] < self.size or not describe_potential(self._h).smooth:
            return None
        basis = row_basis(self._L.T, decompose=True)
        return basis if basis is not None and basis.is_onto else None

    @cached_property
    def _on_range(self) -> Potential:
        return self._h if self._h.size == self.size else self._restricted()

    def _restricted(self) -> Sum:
        return Sum([self._h, Indicator(image(self._L, whole_space(self.shape), self._h.shape))])

    @property
    def is_proper(self) -> bool:
        """Whether some Lx is in the domain of h."""
        if has_slow_domain(self._h):
            return self._restricted().is_proper
        return not self.domain.is_empty

    def _describe(self) -> Description:
        description = replace(
            super()._describe(),
            scaled=lambda factor: Composition(multiply(factor, self._h), self._L, self.shape),
            dual_domain=self._dual_domain,
            weight=describe_potential(self._h).weight,
        )
        if self._inverse is None:
            return description
        rules = {**description.rules, "mirror_map": Cost.SEARCH}
        return replace(description, rules=rules, differentiable=True)

    def _lifting(self) -> Lifting:
        return standard_form(self._h).preimage(self._L.matrix)

    def _domain(self) -> ClosedConvexSet:
        D = plain_domain(self._h)
        return whole_space(self.shape) if is_whole_space(D) else preimage(self._L, D, self.shape)

    def _dual_domain(self) -> ClosedConvexSet | None:
        D = dual_domain(self._h)
        return None if D is None else image(self._L.T, D, self.shape)

    def _pushed(self, x: Array) -> Array:
        return self._L.apply(x.ravel()).reshape(self._h.shape)

    def _value(self, x: Array) -> float:
        # Where Lx is 0 but for rounding, only the preimage can tell that x is in the domain.
        value = self._h(self._pushed(x))
        return self._value_near(x) if value == np.inf and self.domain.contains(x) else value

    def _value_near(self, x: Array) -> float:
        return value_near(self._h, self._pushed(x))

    def _gradient(self, x: Array) -> Array:
        return self._L.adjoint(self._h.gradient(self._pushed(x)).ravel()).reshape(self.shape)

    def _bregman(self, x: Array, y: Array) -> float:
        return divergence(self._h, self._pushed(x), self._pushed(y))

    def _mirror_map(self, w: Array) -> Array:
        if (basis := self._inverse) is None:
            return super()._mirror_map(w)
        y = self._on_range.mirror_map(basis.solve(w.ravel()).reshape(self._h.shape))
        return basis.solve_adjoint(y.ravel()).reshape(self.shape)

    def _through(self, rows: Array, inner: Rows) -> Array:
        """Apply L⁺ ∘ inner ∘ L⁺ᵀ to each row."""
        basis = self._inverse
        assert basis is not None
        images = inner(np.array([basis.solve(w) for w in rows]))
        return np.array([basis.solve_adjoint(y) for y in images])

    def _mirror_rows(self, rows: Array) -> Array:
        return self._through(rows, describe_potential(self._on_range).mirror_rows)

    def _jacobian(self, w: Array, rounding: Array) -> Jacobian:
        assert self._inverse is not None
        v = self._inverse.solve(w)
        noise = np.full(len(v), rounding.max() / self._inverse.values.min())
        inner = describe_potential(self._on_range).jacobian(v, noise)
        return Jacobian(lambda rows: self._through(rows, inner.apply))
