"""The faces of any polyhedron, by a solver for quadratics.

It minimises each of Newton's models over the face. It also finds the next event: at the minimiser
x, with the residual v, the quadratic ½‖A· − (Ax + cv)‖² has the gradient c∇ℓ(x). So its flow has
the same x and leaves ∂h(x) at the same w, c times as soon.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from convexflow.accuracy import POLYHEDRAL
from convexflow.errors import ConvergenceError
from convexflow.flows.methods.pivots.lifted.integrator import polyhedral_solver
from convexflow.flows.methods.pivots.newton.faces import RESIDUAL_ERROR, Stage
from convexflow.flows.methods.pivots.normals.integrator import NormalPivots
from convexflow.flows.methods.pivots.normals.walk import Walk
from convexflow.flows.methods.pivots.settings import PivotSettings
from convexflow.flows.problem import Problem
from convexflow.flows.start import start_error
from convexflow.flows.stopping import is_rounding
from convexflow.inputs import EPSILON, Array, frozen, largest, norm
from convexflow.losses import Datafit
from convexflow.numerics.active_set.solver import ActiveSet
from convexflow.numerics.active_set.walk import Segment
from convexflow.numerics.claims import Infeasible, Query, Unbounded
from convexflow.numerics.newton.proximal import residual_size
from convexflow.numerics.polyhedral.readings import Reading
from convexflow.numerics.polyhedral.solver import plain, presolved, violated_cuts
from convexflow.numerics.tolerances import DOUBTFUL, SOLVED
from convexflow.sets.base import FACE_TOL, ClosedConvexSet
from convexflow.sets.newton import Newton


class ModelledFaces(ABC):
    """`_w` is the dual, and `_tol` the width of its ties, relative to its largest entry."""

    is_certified = True

    def __init__(self, problem: Problem, settings: PivotSettings) -> None:
        self._settings = settings
        self._problem, self._w, self._tol = problem, problem.w0, 0.0
        self._fitted: Array | None = None
        self._size, self._drift = largest(problem.w0), 0.0

    @abstractmethod
    def _argmin(self, quadratic: Datafit) -> Array:
        """Return a minimiser over the face."""

    @abstractmethod
    def _first_phase(self, quadratic: Datafit) -> tuple[float, Array]:
        """Return the time of the first event of its flow from w, and its residual until then."""

    def _in_use(self, x: Array) -> tuple[frozenset[int], bool]:
        """Return the indices in use at the last minimiser, and whether they are coordinates."""
        return frozenset(np.flatnonzero(np.abs(x) > SOLVED * largest(x)).tolist()), True

    def _face(self) -> ClosedConvexSet:
        problem = self._problem
        return problem.description.face(self._w.reshape(problem.shape), max(self._tol, FACE_TOL))

    def settle(self) -> Stage:
        loss, A = self._problem.loss, self._problem.loss.A
        x = Newton(loss, self._argmin, self._face).minimize(self._fitted)
        u = self._fitted = A.apply(x)
        v, duration = loss.terms.residual(u), math.inf
        size = residual_size(loss, u, v)
        if not is_rounding(A.adjoint(v), RESIDUAL_ERROR * size, A.column_norms).all():
            # With this c the sum Ax + cv keeps the digits of v, and does not magnify its error.
            c = (norm(u) if norm(u) > SOLVED * loss.terms.unit else loss.terms.unit) / size
            time, scaled = self._first_phase(Datafit(A, frozen(u + c * v), loss.shape))
            duration, v = c * time, scaled / c
        self._stage = Stage(x, u, v, size, duration, *self._in_use(x))
        return self._stage

    def advance(self) -> None:
        A, stage = self._problem.loss.A, self._stage
        velocity = A.adjoint(stage.velocity)
        w = self._w + stage.duration * velocity
        self._size = max(self._size, largest(w))
        self._drift += stage.duration * EPSILON * stage.size * largest(A.column_norms)
        if self._settings.tie_margin * self._drift > SOLVED * self._size and stage.x.any():
            # Rounding has moved w off its face. Back on it, w may be short of the event by as much.
            ahead = self._settings.tie_margin * norm(self._onto_face(w) - w) / norm(velocity)
            w = self._onto_face(w + min(ahead, DOUBTFUL * stage.duration) * velocity)
        width = max(FACE_TOL * self._size, self._settings.tie_margin * self._drift)
        # An entry that is zero up to rounding is zero: on a cone, its sign decides the face.
        self._w = frozen(np.where(np.abs(w) > SOLVED * self._size, w, 0.0))
        self._tol = min(width / (largest(self._w) or math.inf), 0.5)

    def _onto_face(self, w: Array) -> Array:
        """With p = prox_th(x + tw), the point w + (x − p) / t is in ∂h(p)."""
        h, x = self._problem.h, self._stage.x
        t = largest(x) / self._size
        return w + (x - h.prox((x + t * w).reshape(h.shape), t).ravel()) / t


class LiftedFaces(ModelledFaces):
    """By the checked solver on the standard form."""

    def __init__(self, problem: Problem, settings: PivotSettings) -> None:
        super().__init__(problem, settings)
        self._solver = polyhedral_solver(problem)

    def _argmin(self, quadratic: Datafit) -> Array:
        try:
            self._last = self._solver.optimum(Query(self._w, self._tol, quadratic.compact()))
        except (Infeasible, Unbounded) as error:
            if self._fitted is None:
                raise start_error(self._problem) from None
            raise ConvergenceError("Rounding has moved w off its face.") from error
        return self._last[0].image(self._last[1].u)

    def _in_use(self, x: Array) -> tuple[frozenset[int], bool]:
        form, u = self._last[0].given, self._last[1].u
        if form.blocks:
            return super()._in_use(x)
        inside = np.minimum(u - form.lower, form.upper - u) > SOLVED * largest(u)
        return frozenset(form.names[inside].tolist()) - {-1}, form.coordinates

    def _first_phase(self, quadratic: Datafit) -> tuple[float, Array]:
        assert self._fitted is not None
        wanted = quadratic.b - self._fitted

        def attempt(reading: Reading, method: ActiveSet) -> tuple[tuple[float, Array], float]:
            flow = method.flow(quadratic, self._w, self._tol)
            has_polar = any(block.kind == "polar" for block in flow.form.blocks)

            def point(segment: Segment) -> Array:
                return flow.form.variables(flow.walk.point(segment))

            def is_cut(segment: Segment) -> bool:
                return has_polar and bool(violated_cuts(reading, point(segment)))

            last = flow.walk.run(lambda segment: segment.events > 0 or is_cut(segment))
            self._solver.cut(reading, point(last))
            reading.require_reach(point(last))
            v = flow.walk.segments[0].velocity[flow.walk.system.equalities :]
            error = norm(wanted - v) / (norm(quadratic.b) + norm(v))
            return (last.time if last.events else math.inf, v), error

        query = Query(self._w, self._tol, quadratic)
        return self._solver.best(query, (presolved, plain), attempt, POLYHEDRAL.warn_above)


class NormalFaces(ModelledFaces):
    """On a user's polytope as the dual ball, by the walk that generates its normals."""

    def __init__(self, problem: Problem, settings: PivotSettings, normals: NormalPivots) -> None:
        super().__init__(problem, settings)
        self._normals = replace(normals, settings=settings)

    def _argmin(self, quadratic: Datafit) -> Array:
        local = replace(self._problem, loss=quadratic.compact(), w0=self._w)
        return self._normals.walked(local, lambda walk: next(walk.phases()).x)

    def _first_phase(self, quadratic: Datafit) -> tuple[float, Array]:
        def read(walk: Walk) -> tuple[float, Array]:
            x = next(phases := walk.phases()).x
            return next((each.time for each in phases if each.is_event), math.inf), x

        time, x = self._normals.walked(replace(self._problem, loss=quadratic, w0=self._w), read)
        return time, quadratic.residual(x)
