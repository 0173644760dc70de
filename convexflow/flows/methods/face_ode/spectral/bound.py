"""The error bound of a run, from its nodes.

Let Z be the broken line through the nodes, and X̄ the mean of the two ends of a step. If
Z' = b − AX̄ + δ, monotonicity gives ‖Z − z‖ ≤ (2∫ σ(W) − ⟨W, X̄⟩)^½ + ∫‖δ‖. The first integrand is
convex in W, so the trapezoidal rule bounds it, by ¼⟨ΔW, ΔX⟩ if the nodes are on their faces.
"""

import math
from dataclasses import dataclass

import numpy as np

from convexflow.flows.estimate import LocalErrors
from convexflow.flows.methods.face_ode.spectral.state import Node
from convexflow.flows.methods.face_ode.spectral.tolerances import ROUNDING
from convexflow.inputs import norm, normalized
from convexflow.operators import BLOCK_ENTRIES, LinearMap

# A step may add (this·|w|)² to the squared bound, which keeps it useful over hundreds of steps.
_STEP_SHARE = 0.008
# Once the bound B is above this·|w|, a step may add (this·|w| / B)⁴ times as much.
_CROWDED = 0.12
# That factor is at least 1 / this, which doubles the number of steps.
_MOST = 8.0
# The steps need only a rough ‖A‖. Past this many rows, this many products with AAᵀ are cheaper.
_FEW_ROWS, _POWERS = 100, 4


class Bound:
    """The sums that bound the distance from the computed z to the true one."""

    def __init__(self, A: LinearMap) -> None:
        self._A, self._norm = A, _rough_norm(A)
        self._gap = self._defect = self._drift = self._chord_error = 0.0
        # The time in which z has moved.
        self.duration = 0.0
        self.errors = LocalErrors()

    def add(self, start: Node, end: Node, step: float, chord_error: float, offset: float) -> float:
        """Count a step, and return what its turning adds to the square of the bound: O(step³).

        The path is within `chord_error` of the chord, and the nodes' W within `offset` of w0 + Aᵀz.
        """
        turning = max(float(np.vdot(end.W - start.W, end.X - start.X)), 0.0) / 4
        gap, drift, mass = turning, 0.0, sum(end.split.weights.tolist())
        for node in (start, end):
            pair = node.split
            size = abs(pair.level) + pair.spread
            outside = pair.rank * -pair.least_weight if pair.least_weight < 0 else 0.0
            excess = max(-pair.least_gap, 0.0) + node.unit * node.drift + offset
            # W may be above its level by the excess, which X̄ and the true X pay for by their
            # traces. Twice the computed trace stands in for that of the true X.
            gap += 1.5 * abs(mass) * (excess + ROUNDING * len(node.W) * size) + outside * size
            drift += (node.drift + outside) / 2
        defect = end.z - start.z - (step / 2) * (start.residual + end.residual)
        self.duration += step
        self._gap += step * gap
        self._defect += math.sqrt(defect.dot(defect))
        self._drift += step * drift
        self._chord_error = max(self._chord_error, chord_error)
        return 2 * step * turning * self._norm**2

    def bound_ratio(self, added: float, size: float) -> float:
        """Return what a step added to the squared bound, over what it may add for a w of `size`."""
        used = 2 * self._gap * (self._norm / size) ** 2
        return added / (_STEP_SHARE * size) ** 2 * min(max(1.0, used / _CROWDED**2) ** 2, _MOST)

    def total(self, rounding: float, start_error: float) -> "Total":
        """Return the bound on w so far, given what rounding may have added to z and to w0."""
        linear = math.sqrt(2 * self._gap) + self._defect + self._chord_error + rounding
        return Total(self._A, self._norm, (start_error, linear, self._drift))


@dataclass(frozen=True)
class Total:
    """A polynomial in ‖A‖, with its `terms` from the constant on. Calling it gives its value."""

    A: LinearMap
    rough_norm: float
    terms: tuple[float, float, float]

    def __call__(self) -> float:
        return self._at(_spectral_norm(self.A))

    def cap(self, estimate: float) -> float:
        """Return the lesser of an estimate and the bound."""
        return estimate if estimate <= self._at(self.rough_norm) else min(estimate, self())

    def _at(self, size: float) -> float:
        return self.terms[0] + size * (self.terms[1] + size * self.terms[2])


def _forms_gram(A: LinearMap) -> bool:
    """Return whether ‖A‖ comes from AAᵀ, which is formed where it fits."""
    return A.is_dense and A.shape[0] <= A.shape[1] and A.shape[0] ** 2 <= BLOCK_ENTRIES


def _spectral_norm(A: LinearMap) -> float:
    """Bound ‖A‖."""
    return math.sqrt(np.linalg.eigvalsh(A.matrix @ A.matrix.T)[-1]) if _forms_gram(A) else A.norm


def _rough_norm(A: LinearMap) -> float:
    """Return that bound or, where it is costly, a little less by power iteration."""
    if not (_forms_gram(A) and A.shape[0] > _FEW_ROWS):
        return _spectral_norm(A)
    z = np.random.default_rng(0).standard_normal(A.shape[0])
    for _ in range(_POWERS):
        z = A.apply(normalized(A.adjoint(normalized(z))))
    return norm(z)
