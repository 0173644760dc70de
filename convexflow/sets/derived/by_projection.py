"""The oracles of a set that gives `project`."""

import math

import numpy as np

from convexflow.accuracy import PROXIMAL
from convexflow.inputs import Array, largest, norm
from convexflow.losses import Datafit
from convexflow.numerics.proximal import Model, ProximalSolver, Solution, prox_model
from convexflow.numerics.proximal.cones import Projection, flat_projection
from convexflow.numerics.proximal.model import TINIEST
from convexflow.sets.algebra.base import is_bounded, is_cone
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.derived.ascent import INFINITE, Supremum, maximize
from convexflow.sets.derived.base import Derivation
from convexflow.sets.derived.limit_face import face_at
from convexflow.sets.description import describe_set
from convexflow.sets.failures import no_face_error, unbounded_error

# The solver bounds a backward error, so it is asked for _MARGIN·(the error wanted in x).
_MARGIN = 1e-3


class ByProjection(Derivation):
    """Everything by proximal iterations, each step of which is a projection."""

    @staticmethod
    def model(C: ClosedConvexSet, loss: Datafit) -> Model:
        """Return the solver's model of a loss over C."""
        project = flat_projection(C, tol=0.0)
        return prox_model(lambda y, step: project(y), loss.A, loss.b)

    def support(self, w: Array, tol: float) -> float:
        if self.C.is_empty:
            return -np.inf
        return self._supremum(w, tol).value * norm(w) if w.any() else 0.0

    def support_point(self, w: Array, tol: float) -> Array:
        self._require_point()
        point = self._supremum(w, tol).point if w.any() else self.C.project(w)
        if point is None:
            raise no_face_error(self.C, w)
        return point.reshape(w.shape)

    def subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        if not w.any() or self.C.is_empty:
            return self.C
        point = self._supremum(w, tol).point
        if point is None:
            return Empty(self.C.shape)
        return face_at(self.C, w.ravel() / norm(w), point, tol, self.model)

    def project_dual(self, w: Array, tol: float) -> Array:
        self._require_point()
        if is_bounded(self.C) or not w.any():
            return w
        # The closure of dom ∂σ is the polar of the recession cone, so Moreau's identity applies.
        return np.asarray(w - norm(w) * self._supremum(w, tol).escape.reshape(w.shape))

    def minimize(self, loss: Datafit, tilt: Array | None, tol: float) -> Array:
        self._require_point()
        model = self.model(self.C, loss)
        w = np.zeros(self.C.size) if tilt is None else tilt.ravel()
        found = self._checked(model, w, solved(model, w, tol), tol)
        # Remove what rounding has put outside the set.
        return self.C.project(found.x.reshape(self.C.shape))

    def _projection(self) -> Projection:
        return flat_projection(self.C)

    def _farthest(self) -> float:
        """Return the distance past which the set, if it reaches there, is unbounded."""
        return INFINITE

    def _supremum(self, w: Array, tol: float) -> Supremum:
        unit, project = w.ravel() / norm(w), self._projection()
        tol = max(tol, describe_set(self.C).roughness, 1e-14)
        if not is_cone(self.C):
            return maximize(project, unit, tol, self._farthest())
        escape = project(unit)
        if largest(escape) > tol * largest(unit):
            return Supremum(np.inf, None, escape)
        return Supremum(0.0, np.zeros(w.size), np.zeros(w.size))

    @property
    def _size(self) -> float:
        """A length of the set, or 0 if none is known."""
        return 0.0

    def _checked(self, model: Model, w: Array, found: Solution, tol: float) -> Solution:
        """Return the solution, with the warning or the error that its accuracy calls for."""
        runs_away = norm(found.move) > max(1e-3 * norm(found.x), 100 * found.noise / model.sigma)
        # With no data, as in the projection of 0, only the set has a size.
        scale = _scale(model, w) or model.sigma * self._size
        scale += 0.0 if runs_away else model.sigma * norm(found.state[: model.B.shape[1]])
        if found.error <= max(PROXIMAL.warn_above, tol) * scale + model.sigma * TINIEST:
            return found
        if runs_away and w.any() and float(w @ found.move) > 0:
            heading = found.move.reshape(self.C.shape)
            if norm(heading - self.C.project_dual(heading)) > 0.5 * norm(heading):
                raise unbounded_error(self.C)
        error = found.error / (scale or norm(found.x) or 1.0)
        PROXIMAL.report(
            error if scale else math.inf,
            f"The minimiser over {self.C!r} meets its optimality conditions to only "
            f"{error:.1e}, and its error may be larger. "
            "It may not exist, the problem may be ill conditioned, or parts may only touch.",
        )
        return found


def solved(model: Model, w: Array, tol: float) -> Solution:
    """Minimise the model's loss less ⟨w, x⟩, to about `tol` if the problem is well conditioned."""
    return ProximalSolver(model).solve(w, 1.0, _MARGIN * tol * _scale(model, w))


def _scale(model: Model, w: Array) -> float:
    """Return the size of the data, in the units of a residual."""
    return model.sigma * norm(model.target) + norm(model.slope(w)) / model.sigma
