"""The sizes that a run has met, and the tolerances that follow from them."""

import math

import numpy as np

from convexflow.flows.methods.face_ode.spectral.embedding import Embedding
from convexflow.flows.methods.face_ode.spectral.state import Node, Trial, eigh
from convexflow.flows.stopping import is_rounding
from convexflow.inputs import norm
from convexflow.numerics.tolerances import SPECTRAL


class Tolerances:
    """Turns the relative `tol` into absolute tolerances, from the largest values so far."""

    def __init__(self, data: Embedding, tol: float) -> None:
        self._data, self._tol, self.settings = data, tol, data.settings
        self.target = data.target
        # The largest entry of W, the spread and the level of its eigenvalues, and ‖AX‖².
        self.entry = self.spread = self._level = self._fitted = 0.0
        self._first_misfit = math.inf
        # The rounding error of an eigenvalue of W, and how far one may be from where it belongs.
        self.rounding = self.slack = 0.0
        # The size of w that the error bound is held against: an entry, and more at a high order.
        self.size = 0.0

    def observe(self, node: Node) -> None:
        data, pair = self._data, node.split
        self.entry = max(self.entry, data.entry_scale(node.W, pair.level))
        self.spread, self._level = max(self.spread, pair.spread), max(self._level, abs(pair.level))
        fitted = data.b - node.residual
        self._fitted = max(self._fitted, float(fitted.dot(fitted)))
        if self._first_misfit == math.inf:
            self._first_misfit = float(node.residual @ node.residual)
        self.rounding = SPECTRAL * data.order * (self.spread + self._level)
        self.slack = self.settings.slack_fraction * self._tol * self.entry + self.rounding
        entry = self.entry * (1 + data.layout.is_corner)
        self.size = max(entry, self.spread * math.sqrt(data.order) / 8) + self.rounding

    def weight_slack(self, largest_weight: float, time: float) -> float:
        """Return how negative an eigenvalue of X may be: too little to have moved W in `time`."""
        harmless = self.slack / (self.settings.slack_fraction * time * self._data.column**2)
        floor = SPECTRAL * self._data.order * largest_weight
        return min(harmless, self._tol * largest_weight) + floor

    def _step_error(self, step: float) -> float:
        """Return the error in an entry of W that one step may make."""
        noise = self.rounding + SPECTRAL * step * self.target * self._data.column
        return self.settings.step_fraction * self._tol * self.entry + noise

    def error_ratios(self, trial: Trial, constants: list[float], step: float) -> list[float]:
        """Return the error of a step at each order, over what it may make."""
        hidden, allowed = self.settings.hidden_weight * self._data.column, self._step_error(step)
        sizes = zip(trial.lengths, trial.peaks, constants, strict=True)
        return [max(hidden * length, peak) * constant / allowed for length, peak, constant in sizes]

    def resolution(self, node: Node) -> float:
        """Return a time in which z moves from a node by no more than the error of a step."""
        speed = norm(node.residual)
        return self._step_error(0.0) / self._data.column / speed if speed else math.inf

    def has_collapsed(self, node: Node) -> bool:
        """Return whether all gaps are within tol of zero, so that the face is the whole set."""
        return node.split.spread <= self._tol * self.entry and len(node.split.gaps) > 0

    def unit(self, node: Node, step: float) -> float:
        """Return how far W moves in a step for a unit change of X, but keep X no larger than W.

        With this factor the errors of a prediction weigh the same in W and in X.
        """
        unit, weights = step * self._data.typical_column**2, node.split.weights
        return min(unit or 1.0, (self.spread or 1.0) / weights.item(0)) if len(weights) else 1.0

    def has_stalled(self, start: Node, end: Node) -> bool:
        """Return whether a step lowered the loss by so little that it may be at its minimum."""
        fall = (start.residual - end.residual) @ (start.residual + end.residual)
        return bool(fall <= self._tol * self._fitted)

    @property
    def noise(self) -> float:
        """The rounding error of a residual."""
        return SPECTRAL * self._data.order * (self.target + math.sqrt(self._fitted))

    def is_still(self, node: Node) -> bool:
        """Return whether the velocity of W is rounding error, which time must not add up."""
        is_zero = is_rounding(self._data.adjoint(node.residual), self.noise, self._data.column)
        return bool(is_zero.all()) and self.is_stationary(node)

    def is_stationary(self, node: Node) -> bool:
        """Return whether X minimises the loss over the set, to rounding."""
        return max(self.remainder(node, 0.0)) <= 0

    def remainder(self, node: Node, tol: float) -> tuple[float, float]:
        """Bound ℓ − min ℓ and the way that AX has left; by inf if the first is > 2·tol·ℓ(0).

        With G = −∇ℓ, the excess loss is at most λ_max(G)·tr X* − ⟨G, X⟩. On the cone tr X* is not
        known. There, an eigenvector v of G with λ > 0 would move AX by δ = λ / ‖A(vvᵀ)‖, and lower
        ℓ by δ² / 2.
        """
        data, mass = self._data, float(node.split.weights.sum())
        velocity = data.adjoint(node.residual)
        allowance = float(np.vdot(velocity, node.X)) + self.noise * data.column * mass
        # No diagonal entry is above λ_max, so most nodes need no decomposition.
        if velocity.diagonal().max() * mass > allowance + tol * self._first_misfit:
            return math.inf, math.inf
        values, vectors = eigh(velocity)
        if (excess := float(values[-1]) * mass - allowance) > tol * self._first_misfit:
            return math.inf, math.inf
        distance, zero = 0.0, SPECTRAL * data.order * max(-values[0], values[-1])
        for value, vector in zip(values[::-1], vectors.T[::-1], strict=True):
            if data.trace is not None or value <= zero or distance**2 > tol**2 * self._first_misfit:
                break
            length = norm(data.apply(np.outer(vector, vector)))
            distance = max(distance, float(value) / length - self.noise if length else math.inf)
        return max(excess, distance**2 / 2), distance
