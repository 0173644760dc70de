"""The one mechanism of spectral sets: a vector set, lifted to eigenvalues or singular values."""

import math
from typing import Any

import numpy as np

from convexflow.errors import AssumptionError
from convexflow.inputs import Array, Shape, largest
from convexflow.numerics.tolerances import SPECTRAL
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.closed_form import ClosedForm
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.catalogue.spectral.frames import Block, Spectrum
from convexflow.sets.description import Cost, Description, Rule, describe_set
from convexflow.sets.failures import no_face_error
from convexflow.sets.plan import basis

# The projection on a subspace, as a sum of signed projections on blocks.
Subspace = tuple[tuple[int, Block], ...]
# The oracles from which flows and expressions choose their routes.
_DESCRIBING = ("project", "support_point", "constraints")


class SpectralSet(ClosedForm):
    """The matrices in the span of a frame whose spectrum is in a vector set, plus a free subspace.

    The vector set must not change when values are permuted within a block, or singular values
    change sign. By von Neumann's trace inequality each oracle is then that of the vector set at
    the spectrum. Faces, normal cones and polars are sets of the same kind.
    """

    def __init__(
        self,
        shape: Shape,
        values: ClosedConvexSet,
        frame: tuple[Block, ...],
        free: Subspace = (),
        name: str = "",
    ) -> None:
        super().__init__(shape)
        self._values, self._frame, self._free, self._name = values, frame, free, name
        self._user_parts = describe_set(values).users

    def _build_description(self) -> Description:
        values = describe_set(self._values)
        facts = {"cone": values.cone, "depth": values.depth, "roughness": values.roughness}
        is_bounded = values.bounded and not self._free
        return super()._build_description().having(bounded=is_bounded, **facts)

    def _rule_for(self, oracle: str) -> Rule | None:
        """A rule costs what that of the vector set does, unless it is a subclass's own."""
        own, values = super()._rule_for(oracle), describe_set(self._values)
        source = "project" if oracle == "contains" else oracle
        if source not in _DESCRIBING or self._is_users:
            return own
        if values.gives(source) or source == "constraints":
            return Rule(values.cost(source))
        # A solver on the spectrum is cheaper than any on the matrices, if it is accurate enough.
        is_sharp = source == "project" and basis(self._values) not in _DESCRIBING
        return Rule(Cost.SEARCH if is_sharp or values.is_lifted_polyhedron else Cost.SOLVER)

    def __repr__(self) -> str:
        return self._name

    def _support(self, w: Array, tol: float) -> float:
        if self._leans(w, tol):
            return math.inf
        return self._values.support(self._slopes(w, tol)[1], tol=tol)

    def _support_point(self, w: Array, tol: float) -> Array:
        if self._leans(w, tol):
            raise no_face_error(self, w)
        spectrum, slopes = self._slopes(w, tol)
        try:
            return spectrum.compose(self._values.support_point(slopes, tol=tol))
        except AssumptionError:
            raise no_face_error(self, w) from None

    def _subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        if self._leans(w, tol):
            return Empty(self.shape)
        values, frame = self._tied(w, tol)
        if not values.any():
            return self
        face = self._values.subdifferential(values, tol=tol)
        if face.is_empty:
            return Empty(self.shape)
        return SpectralSet(self.shape, face, frame, self._free, f"<face of {self!r}>")

    def _normal_cone(self, x: Array, tol: float) -> ClosedConvexSet:
        if not self.contains(x, tol=tol):
            return Empty(self.shape)
        values, frame = self._tied(x, tol)
        # x is a member only up to tol, and its spectrum may be further out than its entries.
        cone = self._values.normal_cone(self._values.project(values), tol=tol)
        return SpectralSet(self.shape, cone, frame, self._across(), f"<normal cone of {self!r}>")

    def _project(self, x: Array, tol: float) -> Array:
        spectrum = Spectrum(self._frame, x)
        values = self._values.project(spectrum.values, tol=tol)
        if not self._free:
            return spectrum.compose(values)
        # A member stays exactly, or x − project(x) would be noise with a part in the free space.
        if np.array_equal(values, spectrum.values):
            return x - _part(self._across(), x)
        return spectrum.compose(values) + _part(self._free, x)

    def _project_dual(self, w: Array, tol: float) -> Array:
        spectrum = Spectrum(self._frame, w)
        nearest = self._values.project_dual(spectrum.values, tol=tol)
        if not self._free and np.array_equal(nearest, spectrum.values):
            return w
        return spectrum.compose(nearest) + _part(self._across(), w)

    def _polar(self) -> ClosedConvexSet:
        name = f"{self!r}.polar()"
        return SpectralSet(self.shape, self._values.polar(), self._frame, self._across(), name)

    def _scaled(self, factor: float) -> ClosedConvexSet | None:
        return self if describe_set(self).cone and factor > 0 else None

    def _constraints(self, x: Any) -> list[Any]:
        import cvxpy as cp

        values = cp.Variable(self._values.size)
        rules, start = self._values.constraints(values), 0
        spare = cp.Variable(self.shape)
        total = sum(sign * block.part(spare) for sign, block in self._free)
        for block in self._frame:
            stop = start + min(block.shape)
            unit = np.eye(1, self._values.size, start)[0]
            if self._values.support(unit) <= -self._values.support(-unit):
                core = values[start] * np.eye(*block.shape)
            else:
                core = cp.Variable(block.shape, symmetric=block.symmetric)
                rules += _majorised(core, values[start:stop], block.symmetric)
            total, start = total + block.expand(core), stop
        return [*rules, x == total]

    def _leans(self, w: Array, tol: float) -> bool:
        """Return whether `w` has a part along the free subspace, where ⟨w, x⟩ has no bound."""
        return bool(self._free) and largest(_part(self._free, w)) > tol * largest(w)

    def _spans(self, x: Array, tol: float) -> bool:
        """Return whether `x` is in the span of the frame and the free subspace."""
        return largest(_part(self._across(), x)) <= tol * largest(x)

    def _slopes(self, w: Array, tol: float) -> tuple[Spectrum, Array]:
        """Return the spectrum of `w`, and its values with those that are 0 up to `tol` at 0."""
        spectrum = Spectrum(self._frame, w)
        values = spectrum.values
        if math.isfinite(self._values.support(values, tol=tol)):
            return spectrum, values
        return spectrum, np.where(np.abs(values) <= tol * largest(w), 0.0, values)

    def _tied(self, x: Array, tol: float) -> tuple[Array, tuple[Block, ...]]:
        spectrum = Spectrum(self._frame, x)
        return spectrum.tied(tol * max(largest(x), largest(spectrum.values)))

    def _across(self) -> Subspace:
        """Return the directions orthogonal to both the frame and the free subspace."""
        everything = Block((self.shape[0], self.shape[1]), symmetric=False)
        inside = (*self._free, *((1, block) for block in self._frame))
        return ((1, everything), *((-sign, block) for sign, block in inside))


def _part(subspace: Subspace, x: Array) -> Array:
    """Return the projection of `x` on a subspace, which is exactly 0 if it is only rounding."""
    part = sum((sign * block.part(x) for sign, block in subspace), np.zeros_like(x))
    return part if largest(part) > SPECTRAL * max(x.shape) * largest(x) else np.zeros_like(x)


def _majorised(core: Any, values: Any, symmetric: bool) -> list[Any]:
    """Return constraints that put the spectrum of `core` in the hull of the orbit of `values`."""
    import cvxpy as cp

    count = values.size
    if symmetric:
        rules, sums = [cp.trace(core) == cp.sum(values)], range(1, count)
    else:
        # The singular values of Y are the largest eigenvalues of [[0, Y], [Yᵀ, 0]].
        m, n = core.shape
        core = cp.bmat([[np.zeros((m, m)), core], [core.T, np.zeros((n, n))]])
        rules, sums = [], range(1, count + 1)
    # The order of the values is free, so the partial sums of any one order will do.
    return rules + [cp.lambda_sum_largest(core, k) <= cp.sum(values[:k]) for k in sums]
