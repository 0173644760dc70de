"""The oracles of an expression of sets, from the projections on its atoms."""

import numpy as np

from convexflow.caching import cached_property
from convexflow.inputs import Array, largest, norm
from convexflow.losses import Datafit, LeastSquares, as_datafit, distance_to
from convexflow.numerics.proximal import Model, ProximalSolver, Solution, lifted_model
from convexflow.numerics.proximal.cones import Projection, extent
from convexflow.sets.algebra.base import gives, is_cone
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.derived.ascent import Supremum
from convexflow.sets.derived.by_projection import ByProjection, solved
from convexflow.sets.description import describe_set
from convexflow.threads import per_thread

# Equalities whose least residual is > _APART·(their terms) show an empty set.
_APART = 1e-9
# A projection with an error > max(_PROJECTION_TOL, tol)·(the set's size) is redone from nearer by.
_PROJECTION_TOL = 1e-11
# A maximiser is accepted from one solve if its relative error is ≤ max(_ATTAINED, tol).
_ATTAINED = 1e-10
# A set counts as unbounded if it extends past _BEYOND·(its largest term).
_BEYOND = 1e13
# The projections of the proximal point method may have a relative error of _FAR_ERROR.
_FAR_ERROR = 1e-6
# Each repeat of a projection gains about twelve digits, of the three hundred that floats span.
_REPEATS = 26


class ByLifting(ByProjection):
    """The proximal solver works on the standard form, and gives the projection as well."""

    @staticmethod
    def model(C: ClosedConvexSet, loss: Datafit) -> Model:
        return lifted_model(describe_set(C).lifting, loss.A, loss.b)

    def project(self, x: Array, tol: float) -> Array:
        self._require_point()
        # The points of its polar project on the apex of a cone, where a solver has no scale.
        if is_cone(self.C) and gives(self.C, "support") and self.C.support(x, tol=0.0) == 0:
            return np.zeros(x.shape)
        model, found = self._nearest(x.ravel(), tol)
        return self._checked(model, np.zeros(x.size), found, tol).x.reshape(x.shape)

    def contains(self, x: Array, tol: float) -> bool:
        if self.C.is_empty:
            return False
        nearest = self.C.project(x)
        # The sum that gives a point near 0 has the rounding of its terms.
        return largest(nearest - x) <= tol * max(largest(x), largest(nearest), 1e-2 * self._size)

    def is_empty(self) -> bool:
        return self._is_empty

    def _member(self, x: Array) -> Array:
        return x

    def _nearest(self, x: Array, tol: float) -> tuple[Model, Solution]:
        target = x
        for _ in range(_REPEATS):
            model = self._distance_model.aimed_at(target)
            found = solved(model, np.zeros(len(x)), tol)
            size = max(norm(found.x), self._size)
            is_sharp = found.error <= max(_PROJECTION_TOL, tol) * size
            if is_sharp or not size or norm(target) <= 100 * size:
                break
            # All the points of the segment from x to its projection have that same projection.
            away = x - found.x
            target = found.x + away * (10 * size / norm(away))
        return model, found

    def _projection(self) -> Projection:
        """The far projections of `maximize` need only the accuracy of its drift."""

        def project(x: Array) -> Array:
            model, found = self._nearest(x, 0.0)
            return self._checked(model, np.zeros(len(x)), found, _FAR_ERROR).x

        return project

    def _farthest(self) -> float:
        model = self._distance_model
        return _BEYOND * (max(largest(self._terms), model.sigma * norm(model.target)) or 1.0)

    def _supremum(self, w: Array, tol: float) -> Supremum:
        """Try one solve with no loss, which is far quicker than many projections."""
        if not is_cone(self.C):
            unit, model = w.ravel() / norm(w), self._linear_model
            size = norm(model.target) or self._size or 1.0
            found = solved(model, unit * (size / (norm(model.slope(unit)) or 1.0)), tol)
            size = max(size, norm(found.state[: model.B.shape[1]]))
            if (
                norm(found.move) <= 1e-3 * norm(found.x)
                and found.error <= max(_ATTAINED, tol) * size
            ):
                return Supremum(float(unit @ found.x), found.x, np.zeros(w.size))
        return super()._supremum(w, max(tol, _ATTAINED))

    # A model holds the warm starts of its projections.
    @per_thread
    def _linear_model(self) -> Model:
        return self.model(self.C, as_datafit(LeastSquares(np.zeros((1, self.C.size)), [0.0])))

    @per_thread
    def _distance_model(self) -> Model:
        return self.model(self.C, as_datafit(distance_to(np.zeros(self.C.size))))

    @property
    def _size(self) -> float:
        """The size of the smallest bounded term of a point, which is 0 for a cone."""
        return float(self._terms.min()) if len(self._terms) and not is_cone(self.C) else 0.0

    @cached_property
    def _terms(self) -> Array:
        """The sizes of the terms of a point that have one."""
        lifting = describe_set(self.C).lifting
        sizes = np.fmax(
            *(np.where(np.isinf(b), 0.0, abs(b)) for b in (lifting.lower, lifting.upper))
        )
        for block in lifting.blocks:
            if not describe_set(block.atom).cone:
                size = extent(block.atom)
                sizes[block.start] = 1 / size if block.kind == "polar" else size
        terms = np.append(abs(lifting.L).max(axis=0).toarray().ravel() * sizes, norm(lifting.shift))
        return np.asarray(terms[terms > 0])

    @cached_property
    def _is_empty(self) -> bool:
        """Whether the equalities have a least misfit above zero under the other constraints."""
        lifting = describe_set(self.C).lifting
        atoms = (block.atom for block in lifting.blocks if block.kind == "set")
        if any(isinstance(atom, ClosedConvexSet) and atom.is_empty for atom in atoms):
            return True
        if is_cone(self.C) or not len(lifting.e):
            return False
        relaxed = self._distance_model.equalities()
        found = ProximalSolver(relaxed).solve(np.zeros(lifting.size), 1.0, 0.0)
        misfit, size = norm(found.shift), norm(found.state) + norm(relaxed.target)
        # The least misfit is at least misfit² − 2·error·size, by convexity.
        return bool(misfit > _APART * size and (misfit / size) ** 2 > 4 * found.error / size)
