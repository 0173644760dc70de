"""What each step adds to the errors of a run.

Let Z be the broken line through the nodes, and X̄ the mean of the two ends of a step. If
Z' = b − AX̄ + δ, monotonicity gives ‖Z − z‖ ≤ (2∫ σ(W) − ⟨W, X̄⟩)^½ + ∫‖δ‖. The first integrand is
convex in W, so the trapezoidal rule bounds it, by ¼⟨ΔW, ΔX⟩ if the nodes are on their faces.
"""

import math

import numpy as np

from convexflow.flows.error import spectral_norm
from convexflow.flows.methods.face_ode.spectral.embedding import Embedding
from convexflow.flows.methods.face_ode.spectral.settings import SpectralSettings
from convexflow.flows.methods.face_ode.spectral.state import Node
from convexflow.flows.piece import StepError
from convexflow.inputs import EPSILON, Array, norm, normalized
from convexflow.numerics.tolerances import SPECTRAL
from convexflow.operators import LinearMap


class Bound:
    """The errors of the steps since the last piece, and the sum of all gaps so far."""

    def __init__(self, A: LinearMap, data: Embedding) -> None:
        self._data, self._gap = data, 0.0
        self._norm, self._frobenius = _rough_norm(A, data.settings), norm(A.column_norms)
        self._errors: list[StepError] = []

    def take(self) -> list[StepError]:
        errors, self._errors = self._errors, []
        return errors

    def add_local(self, error: Array | None = None, size: float = 0.0) -> None:
        """Count an error in W, or the size of one."""
        margin = self._data.settings.estimate_margin
        local = None if error is None else margin * error
        self._errors.append(StepError(local, margin * size, root_gap=0.0))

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
            gap += 1.5 * abs(mass) * (excess + SPECTRAL * len(node.W) * size) + outside * size
            drift += (node.drift + outside) / 2
        defect = end.z - start.z - (step / 2) * (start.residual + end.residual)
        rounding = EPSILON * self._data.order * (step * self._data.target + norm(end.z))
        # An error of `drift` in X is a defect of at most ‖A‖·drift.
        defects = math.sqrt(defect.dot(defect)) + step * drift * self._frobenius + rounding
        self._gap += step * gap
        self._errors.append(
            StepError(root_gap=math.sqrt(2 * step * gap), defect=defects, chord=chord_error)
        )
        return 2 * step * turning * self._norm**2

    def bound_ratio(self, added: float, size: float) -> float:
        """Return what a step added to the squared bound, over what it may add for a w of `size`."""
        used, settings = 2 * self._gap * (self._norm / size) ** 2, self._data.settings
        penalty = min(max(1.0, used / settings.bound_level**2) ** 2, settings.max_bound_penalty)
        return added / (settings.bound_fraction * size) ** 2 * penalty


def _rough_norm(A: LinearMap, settings: SpectralSettings) -> float:
    """Return ‖A‖ or, where that is costly, a little less by power iteration."""
    if not A.is_dense or A.shape[0] > A.shape[1]:
        return A.norm
    if A.shape[0] <= settings.exact_norm_rows:
        return spectral_norm(A)
    z = np.random.default_rng(0).standard_normal(A.shape[0])
    for _ in range(settings.power_iterations):
        z = A.apply(normalized(A.adjoint(normalized(z))))
    return norm(z)
