"""The error bound of a run, from its nodes.

Let Z be the broken line through the nodes, and X̄ the mean of the two ends of a step. If
Z' = b − AX̄ + δ, monotonicity gives ‖Z − z‖ ≤ (2∫ σ(W) − ⟨W, X̄⟩)^½ + ∫‖δ‖. The first integrand is
convex in W, so the trapezoidal rule bounds it.
"""

import math

import numpy as np

from convexflow.flows.face_ode.gauge import ROUNDING
from convexflow.flows.face_ode.state import Node
from convexflow.inputs import EPSILON, norm
from convexflow.operators import BLOCK_ENTRIES, LinearMap


class Bound:
    """The sums that bound the distance from the computed z to the true one."""

    def __init__(self, A: LinearMap) -> None:
        self.operator_norm = _spectral_norm(A)
        self._gap = self._defect = self._bend = 0.0
        # What the turning of W and X in the last step added to the first integral. It is O(step³).
        self.turning = 0.0

    @property
    def value(self) -> float:
        """The bound on w."""
        return self.operator_norm * (math.sqrt(2 * self._gap) + self._defect + self._bend)

    def add(self, start: Node, end: Node, step: float, bend: float, shift: float) -> None:
        """Count a step, on which the path is within `bend` of the chord.

        `shift` is the distance from the W of the nodes to w0 + Aᵀz.
        """
        gap = stray = 0.0
        for node, other in ((start, end), (end, start)):
            pair, weights = node.split, other.split.weights.tolist()
            mass, lowest = sum(weights), float(pair.gaps[0]) if len(pair.gaps) else 0.0
            size = abs(pair.level) + (float(pair.gaps[-1]) if len(pair.gaps) else 0.0)
            outside = -sum(weight for weight in weights if weight < 0)
            # W may be above its level by this much. The true X pays for that by its trace, for
            # which twice the computed trace stands in.
            excess = max(-lowest, 0.0) + node.unit * node.stray + shift
            excess += ROUNDING * len(node.W) * size
            gap += (pair.level * mass - float(np.vdot(node.W, other.X))) / 4
            gap += 1.5 * excess * abs(mass) + outside * size
            stray += (other.stray + outside) / 2
        self.turning = step * float(np.vdot(end.W - start.W, end.X - start.X)) / 4
        defect = end.z - start.z - (step / 2) * (start.residual + end.residual)
        self._gap += step * max(gap, 0.0)
        self._defect += math.sqrt(defect @ defect) + step * stray * self.operator_norm
        self._bend = max(self._bend, bend)

    def add_rounding(self, z: Node, time: float, b: float, steps: int) -> None:
        """Count the rounding of b − AX over a time, and of z over some steps."""
        self._defect += EPSILON * len(z.z) ** 0.5 * (time * b + steps * norm(z.z))


def _spectral_norm(A: LinearMap) -> float:
    """Bound ‖A‖. A flow of this kind costs far more than AAᵀ, so that is formed where it fits."""
    if not A.is_dense or A.shape[0] > A.shape[1] or A.shape[0] ** 2 > BLOCK_ENTRIES:
        return A.norm
    return math.sqrt(np.linalg.eigvalsh(A.matrix @ A.matrix.T)[-1])
