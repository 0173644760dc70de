"""The oracles of an expression of sets, from the projections on its atoms."""

from dataclasses import replace

import numpy as np

from convexflow.caching import cached_property
from convexflow.inputs import Array, largest, norm
from convexflow.losses import Datafit, LeastSquares, as_datafit, distance_to
from convexflow.numerics.proximal import Model, ProximalSolver, Solution, lifted_model
from convexflow.numerics.proximal.cones import Projection, extent
from convexflow.operators import LinearMap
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
# Each repeat of a projection gains about twelve digits, of the three hundred that floats span, and
# then about one for each of the last twelve.
_REPEATS = 60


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
        return self._checked(*self._nearest(x.ravel(), tol), tol).x.reshape(x.shape)

    def contains(self, x: Array, tol: float) -> bool:
        if self.C.is_empty:
            return False
        nearest = self.C.project(x)
        # The sum that gives a point near 0 has the rounding of its terms.
        return largest(nearest - x) <= tol * max(largest(x), largest(nearest), 1e-2 * self._size)

    def is_empty(self) -> bool:
        return self._is_empty

    def minimize(self, loss: Datafit, tilt: Array | None, tol: float) -> Array:
        self._require_point()
        w = np.zeros(self.C.size) if tilt is None else tilt.ravel()
        model = self.model(self.C, loss.with_target(0 * loss.b))
        found = self._least(model, loss.A, loss.b, w, tol)
        return self._checked(*found, tol).x.reshape(self.C.shape)

    def _nearest(self, x: Array, tol: float) -> tuple[Model, Array, Solution]:
        return self._least(self._distance_model, self._distance.A, x, np.zeros(len(x)), tol)

    def _least(
        self, base: Model, A: LinearMap, b: Array, w: Array, tol: float
    ) -> tuple[Model, Array, Solution]:
        """Minimise ½‖Ax − b‖² − ⟨w, x⟩, from its model for b = 0. Return the last model and tilt.

        A minimiser stays one if its residual and w shrink alike. So a rough one is mended from data
        that is nearer by. That data is then rough too, so this is repeated until the answer stays.
        """
        target, tilt, last, allowed = b, w, None, max(_PROJECTION_TOL, tol)
        gain = A.norm or 1.0

        def pull(residual: Array, tilt: Array) -> float:
            """Return how far a gradient step goes."""
            return norm(A.adjoint(residual / gain) / gain + tilt / gain / gain)

        for _ in range(_REPEATS):
            found = solved(model := base.aimed_at(target), tilt, tol)
            size, error = max(norm(found.x), self._size), found.error / gain
            move, fitted = 0.0 if last is None else norm(found.x - last), A.apply(found.x)
            is_sharp = error <= allowed * size or pull(target - fitted, tilt) <= 100 * size
            if not size or (is_sharp and move <= allowed * size + 10 * error):
                return model, tilt, found
            last, share = found.x, min(10 * size / (pull(b - fitted, w) or 1.0), 1.0)
            target, tilt = fitted + share * (b - fitted), share * w
        return model, tilt, replace(found, error=max(found.error, gain * move))

    def _projection(self) -> Projection:
        """The far projections of `maximize` need only the accuracy of its drift."""
        return lambda x: self._checked(*self._nearest(x, 0.0), _FAR_ERROR).x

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
        return self.model(self.C, self._distance)

    @cached_property
    def _distance(self) -> Datafit:
        return as_datafit(distance_to(np.zeros(self.C.size)))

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
