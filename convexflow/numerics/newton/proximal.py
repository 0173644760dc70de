"""An iteration of proximal Newton on f(Ax) + g(x), where another solver minimises the models.

With v = −∇f(u) and a root W of the damped Hessian, the model of f at u is ½‖W(Ax − u) − W⁻ᵀv‖². Its
minimiser x is exact for a loss whose residual at Ax is the model's, v − WᵀW(Ax − u). Its distance
from the true residual is a backward error. The callers differ in when they stop.
"""

import math

import numpy as np

from convexflow.inputs import Array, norm
from convexflow.losses import Datafit
from convexflow.losses.terms import Metric
from convexflow.numerics.newton.search import step_length

# The least damping: a model's target is then 1 / √LEAST_DAMPING times the residual.
LEAST_DAMPING = 1e-6
# The damping is multiplied by _DAMPING_FACTOR after a step of length t < _SHORT, and else divided.
_SHORT, _DAMPING_FACTOR = 0.3, 30.0


class Trial:
    """The minimiser x of the model at u, held against the loss.

    `fitted` is Ax, `move` is Ax − u, and `change` is WᵀW·move. `error` is the backward error, and
    `size` that of the terms of the true residual.
    """

    def __init__(self, loss: Datafit, metric: Metric, u: Array, v: Array, x: Array) -> None:
        self._terms, self._u, self._v = loss.terms, u, v
        self.fitted = loss.A.apply(x)
        self.move = self.fitted - u
        self.change = metric.adjoint(metric.apply(self.move))
        true = loss.terms.residual(self.fitted)
        self.error = norm(true - (v - self.change))
        self.size = residual_size(loss, self.fitted, true)

    def length(self) -> float:
        """Return the step length. On the way to x, g rises by at most ⟨v − change, move⟩."""
        tilt = float((self._v - self.change) @ self.move)
        return step_length(self._terms, self._u, self._v, self.move, tilt)


def next_damping(damping: float, length: float, least: float = LEAST_DAMPING) -> float:
    """Return the damping, which is the floor of the curvature, after a step of some length ≤ 1."""
    if length < _SHORT:
        return min(damping * _DAMPING_FACTOR, 1.0)
    return max(damping / _DAMPING_FACTOR, least)


def residual_size(loss: Datafit, u: Array, v: Array) -> float:
    """Return the size of the terms of the residual v at the fitted values u."""
    return norm(loss.terms.sizes(u, v, np.abs(u) + norm(u) / math.sqrt(len(u))))
