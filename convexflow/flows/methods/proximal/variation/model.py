"""The loss as the steps see it: from its best constant on, under a bound on its curvature."""

import math

import numpy as np
from scipy import optimize, sparse

from convexflow.caching import cached_property
from convexflow.errors import ConvergenceError
from convexflow.flows.methods.proximal.variation.settings import VariationSettings
from convexflow.flows.piece import Lowest
from convexflow.flows.problem import Problem
from convexflow.inputs import Array, Indices, largest, norm, require_size
from convexflow.losses import Datafit
from convexflow.numerics.newton.bounded import BoundedNewton, Columns
from convexflow.numerics.newton.escape import NoMinimiser
from convexflow.numerics.tolerances import DOUBTFUL, ROUNDING
from convexflow.numerics.variation import Variation
from convexflow.operators import LinearMap


class Model:
    """x = `origin` + a flat move. `slope` is w′ at the origin, and `contrast` a guess of σ.

    The Hessian is `diagonal` in the basis of the variation's solver, or else at most `curvature`.
    """

    def __init__(self, problem: Problem, D: Variation, settings: VariationSettings) -> None:
        self._problem, self._settings, loss = problem, settings, problem.loss
        self.origin = _best_constant(loss, D.components)
        self._u = loss.A.apply(self.origin)
        self._v = loss.terms.residual(self._u)
        self.slope = loss.A.adjoint(self._v)
        noise = ROUNDING * norm(loss.terms.sizes(self._u, self._v, np.abs(self._u)))
        self.is_still = norm(self.slope) <= noise * largest(loss.A.column_norms)
        self.diagonal = D.diagonal(self._hessian) if loss.is_quadratic else None
        self.contrast = self.curvature = 0.0
        direction = self.slope
        for count in range(0 if self.is_still else settings.power_steps):
            direction = self._hessian(direction / norm(direction))
            self.curvature = norm(direction)
            if not count:
                self.contrast = norm(self.slope) / self.curvature / math.sqrt(len(direction))
            if self.diagonal is not None:
                break

    def _hessian(self, move: Array) -> Array:
        """Multiply by the Hessian at the origin, or by what stands for it where f is flat."""
        A, metric = self._problem.loss.A, self._problem.loss.terms.metric(self._u, self._v, 1.0)
        return A.adjoint(metric.adjoint(metric.apply(A.apply(move))))

    def residual(self, move: Array) -> Array:
        loss = self._problem.loss
        with np.errstate(all="ignore"):
            return loss.terms.residual(self._u + loss.A.apply(move.astype(float)))

    def slope_at(self, move: Array) -> Array:
        """Return w′, which is not finite where the loss overflows."""
        v = self.residual(move)
        return self._problem.loss.A.adjoint(v) if np.isfinite(v).all() else self.slope + np.inf

    @cached_property
    def lowest(self) -> Lowest:
        """The minimum, by L-BFGS. No factor of so large an A could be formed."""
        loss, size = self._problem.loss, norm(self.slope) * self.contrast * len(self.slope) ** 0.5

        def scaled(y: Array) -> tuple[float, Array]:
            u = self._u + loss.A.apply(self.contrast * y)
            with np.errstate(all="ignore"):
                value, v = loss.terms.value(u), loss.terms.residual(u)
            return value / size, -self.contrast / size * loss.A.adjoint(np.nan_to_num(v))

        options = {"maxfun": self._settings.rest_steps, "ftol": 0, "gtol": 0, "maxcor": 4}
        found = optimize.minimize(scaled, 0 * self.slope, (), "L-BFGS-B", True, options=options)
        move = self.contrast * found.x
        if (left := norm(self.slope_at(move)) / norm(self.slope)) > 100 * DOUBTFUL:
            raise ConvergenceError(
                "The minimum of the loss was not found, as where A blurs, so the flow cannot tell "
                "when it is at rest. Give a target_loss above that minimum, or a horizon."
            )
        noise = math.sqrt(max(left, DOUBTFUL)) * norm(self._v)
        return Lowest(self.residual(move), self.origin + move, noise)


def _best_constant(loss: Datafit, components: Indices) -> Array:
    """Return the minimiser among the x that are constant on each component."""
    count, rows = int(components.max()) + 1, loss.A.shape[0]
    require_size((max(loss.A.shape), count), "The fit of a constant to each component")
    ones = sparse.csr_array((np.ones(len(components)), (np.arange(len(components)), components)))
    B = loss.A.apply(ones.toarray())
    # A column that is only rounding, as where A takes differences, is no column.
    B[:, LinearMap(B).column_norms <= ROUNDING * (loss.A.column_norms @ ones)] = 0.0
    bounds, zeros = np.outer([-np.inf, np.inf], np.ones(count)), np.zeros(rows)
    values, used = np.zeros(count), np.zeros(count, dtype=bool)
    face = Columns(LinearMap(B), np.arange(count), values, bounds[0], bounds[1], used, zeros, zeros)
    try:
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            BoundedNewton(loss, face).solve()
    except NoMinimiser as error:
        raise NoMinimiser(str(error), face.values[components]) from None
    return face.values[components]
