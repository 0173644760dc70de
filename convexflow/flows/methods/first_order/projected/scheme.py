"""One step: w moves against the gradient and is projected, and x minimises on the new face."""

import math
from dataclasses import dataclass

import numpy as np

from convexflow.flows.methods.first_order.iterates import first_minimiser
from convexflow.flows.methods.first_order.projected.settings import ProjectedSettings
from convexflow.flows.problem import Problem
from convexflow.inputs import Array, largest, norm
from convexflow.losses.datafit import Datafit, model
from convexflow.losses.quadratic import Quadratic, as_quadratic
from convexflow.numerics.hull.cutting import CuttingPlanes
from convexflow.numerics.hull.wolfe import Objective
from convexflow.numerics.newton.proximal import LEAST_DAMPING
from convexflow.numerics.newton.search import step_length
from convexflow.sets.newton import Newton


@dataclass(frozen=True)
class Node:
    """The flat w and x at the time s, with the residual b − Ax and the velocity −∇ℓ(x).

    `clipped` is how far the projection moved w.
    """

    s: float
    w: Array
    x: Array
    residual: Array
    velocity: Array
    clipped: float = 0.0


class Scheme:
    """The two routines of a flow. For h = σ_K they project on K and minimise on a normal cone."""

    def __init__(self, problem: Problem, settings: ProjectedSettings) -> None:
        C, self.settings = problem.set, settings
        assert C is not None
        self._problem, self._set, self._loss = problem, C, problem.loss
        self._planes = CuttingPlanes(lambda w: self._argmin(self._project(w)))
        # Ax at the last minimiser, from which Newton's method starts.
        self._fitted: Array | None = None

    def start(self) -> Node:
        return self._node(0.0, self._problem.w0, first_minimiser(self._problem, self._argmin))

    def at(self, s: float, free: Array) -> Node:
        """Return the node whose w is the projection of `free`."""
        w = self._project(free)
        return self._node(s, w, self._argmin(w), largest(w - free))

    def explicit_step(self, node: Node, s: float) -> Node:
        """Step to the time s, even across a tie."""
        return self.at(s, node.w + (s - node.s) * node.velocity)

    def step(self, node: Node, s: float) -> Node:
        """Step to the time s."""
        after = self.explicit_step(node, s)
        w = after.w
        if self._overshot(node, after) and not self._set.polyhedral and w.any():
            # On a curved set a tie drifts a little at each step, which a tolerance can take up.
            tol = min(
                self.settings.tie_drift * (s - node.s) * largest(node.velocity) / largest(w), 0.5
            )
            tied = self._node(s, w, self._argmin(w, tol), after.clipped)
            after = after if self._overshot(node, tied) else tied
        return self.land(node, after) if self._overshot(node, after) else after

    def change(self, node: Node, after: Node) -> float:
        """Return how far the fitted values moved, or 0 if that is noise."""
        size = max(largest(self._loss.force), largest(node.residual))
        distance = norm(after.residual - node.residual)
        return distance if distance > self.settings.oracle_noise * size else 0.0

    def _overshot(self, node: Node, after: Node) -> bool:
        """Return whether w crossed a tie that the flow stays on.

        The flow's new face holds the old x too, so no point between the two has a lower loss.
        """
        distance = self.change(node, after)
        if self._problem.is_inverse or not distance:
            return False
        direction = (after.residual - node.residual) / distance
        if not self._loss.is_quadratic:
            back = self._loss.A.apply(node.x - after.x)
            direction, distance = back, float((after.residual - node.residual) @ back)
        return float(after.residual @ direction) > self.settings.overshoot * distance

    def land(self, node: Node, crossed: Node) -> Node:
        """Take the step again, with the gradient at its end, which puts w on the tie.

        No projection does so where the tie is inside dom ∂σ, as on the simplex. Without this, x
        would hop between the vertices of the face and never be the minimiser on it.
        """
        tau, loss = crossed.s - node.s, self._loss
        self._planes.remember(node.x, crossed.x)
        accuracy = self.settings.landing_tol * tau * self.change(node, crossed)
        if not loss.is_quadratic:
            loss, accuracy = self._model(node, crossed), accuracy / math.sqrt(loss.stiffness)
        objective = Objective(loss.A, loss.b, node.w, tau)
        answer = self._planes.solve(objective, tau * loss.residual(node.x), accuracy)
        w = self._project(objective.direction(answer.y))
        nodes = [self._node(crossed.s, w, x) for x in (self._argmin(w), answer.x)]
        if self._loss.is_quadratic:
            return min(nodes, key=lambda candidate: norm(candidate.residual))
        return min(nodes, key=lambda each: self._loss.value_at(each.x, each.residual))

    def _model(self, node: Node, crossed: Node) -> Datafit:
        """Return Newton's model of the loss at the best point between two nodes."""
        A, terms = self._loss.A, self._loss.terms
        u, move = A.apply(node.x), A.apply(crossed.x - node.x)
        with np.errstate(over="ignore", invalid="ignore"):
            u = u + step_length(terms, u, node.residual, move) * move
        v = terms.residual(u)
        return model(self._loss, terms.metric(u, v, LEAST_DAMPING), u, v)

    def _node(self, s: float, w: Array, x: Array, clipped: float = 0.0) -> Node:
        residual = self._loss.residual(x)
        return Node(s, w, x, residual, self._loss.A.adjoint(residual), clipped)

    def _project(self, w: Array) -> Array:
        project = self._set.project if self._problem.is_inverse else self._set.project_dual
        return project(w.reshape(self._set.shape)).ravel()

    def _argmin(self, w: Array, tol: float | None = None) -> Array:
        C, point = self._set, np.reshape(w, self._set.shape)
        cone = C.normal_cone(point) if self._problem.is_inverse else None

        def solve(loss: Quadratic) -> Array:
            x = C.argmin_on_face(loss, point, tol=tol) if cone is None else cone.minimize(loss)
            return x.ravel()

        if self._loss.is_quadratic:
            return solve(self._loss.public)
        newton = Newton(
            self._loss,
            lambda quadratic: solve(as_quadratic(quadratic)),
            lambda: C.subdifferential(point, tol=tol) if cone is None else cone,
        )
        x = newton.minimize(self._fitted)
        self._fitted = self._loss.A.apply(x)
        return x
