"""The diagonal network x = uᴸ − vᴸ as a mirror flow, for a depth L ≥ 3.

With c = μL(L − 2) and w = −∫∇ℓ ds, the weights obey u²⁻ᴸ = c(a − w) and v²⁻ᴸ = c(b + w). So w stays
in the box −b < w < a, and is within δ = 1 / (c·x^(1 − 2/L)) of its edge where x is not small.
"""

import math

import numpy as np

from convexflow.errors import AssumptionError
from convexflow.inputs import Array, frozen
from convexflow.networks.layers import Network
from convexflow.potentials import Potential, Support
from convexflow.potentials.jacobians import Diagonal, Jacobian
from convexflow.sets import Box, ClosedConvexSet

# A side of the box is at most e^_FARTHEST, which no w reaches, and δ is at least its inverse.
_FARTHEST = 690.0
# Halvings of that range of log δ, down to its rounding.
_HALVINGS = 60
# A distance from the edge below _NEAR of the side has lost its digits to the error of w.
_NEAR = 1e-2


class Poles(Potential):
    """The potential of the network, which tends to the support function of the box as μ grows."""

    def __init__(self, sides: Array, depth: int, log_mu: float) -> None:
        super().__init__(sides.shape[1])
        self.sides, self.depth = sides, depth
        self._log_c = log_mu + math.log(depth * (depth - 2))

    def __repr__(self) -> str:
        return f"the network of depth {self.depth}"

    def weights(self, distances: Array) -> Array:
        """Return u or v at these distances from their edges. Past an edge it is NaN."""
        with np.errstate(all="ignore"):
            return np.asarray(np.exp((self._log_c + np.log(distances)) / (2 - self.depth)))

    def distance(self, size: float) -> float:
        """Return δ for an x of this size."""
        return math.exp(min((2 / self.depth - 1) * math.log(size) - self._log_c, _FARTHEST))

    def creep(self, time: float) -> float:
        """Return δ after this time of δ′ = x = (cδ)⁻ᵖ from 0, for p = L / (L − 2)."""
        p = self.depth / (self.depth - 2)
        logs = math.log((p + 1) * time or math.ulp(0.0)) - p * self._log_c
        return math.exp(min(logs / (p + 1), _FARTHEST))

    def _domain(self) -> ClosedConvexSet:
        return Box(np.full(self.size, -np.inf), np.full(self.size, np.inf))

    def _powers(self, w: Array) -> tuple[Array, Array]:
        up, down = self.weights(self.sides[0] - w), self.weights(self.sides[1] + w)
        with np.errstate(over="ignore"):
            return up**self.depth, down**self.depth

    def _mirror_rows(self, rows: Array) -> Array:
        up, down = self._powers(rows)
        return up - down

    def _mirror_map(self, w: Array) -> Array:
        return self._mirror_rows(w)

    def _jacobian(self, w: Array, rounding: Array) -> Jacobian:
        up, down = self._powers(w)
        slopes = up / (self.sides[0] - w) + down / (self.sides[1] + w)
        return Diagonal(self.depth / (self.depth - 2) * slopes)

    def _prox(self, x: Array, step: float) -> Array:
        """Solve p + step·w(p) = x by bisection on log δ, which no rounding of w can hide."""
        width, is_up = self.sides.sum(axis=0), 2 * x >= step * (self.sides[0] - self.sides[1])
        signs, side = np.where(is_up, 1.0, -1.0), np.where(is_up, *self.sides)
        low, high = np.full(self.size, -_FARTHEST), np.log(width / 2)
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(_HALVINGS):
                delta = np.exp(middle := (low + high) / 2)
                size = self.weights(delta) ** self.depth - self.weights(width - delta) ** self.depth
                is_near = size + step * (side - delta) > signs * x
                low, high = np.where(is_near, middle, low), np.where(is_near, high, middle)
            # Of the two forms of p, each is taken where it does not cancel.
            rest = signs * x - step * (side - delta)
            return signs * np.where((rest > step * delta) & (rest > _NEAR**4 * abs(x)), rest, size)


class Deep(Network):
    """By default μ = α²⁻ᴸ / (L(L − 2)) for the largest weight α, so that the nearest side is 1."""

    sizes = ("u0", "v0")

    def __init__(self, u0: Array, v0: Array, depth: int, mu: float | None) -> None:
        for row, index in np.argwhere(np.array([u0, v0]) <= 0)[:1]:
            raise AssumptionError(
                f"{self.sizes[row]}[{index}] = {(u0, v0)[row][index]:g}, but the weights of a deep "
                "network must be positive."
            )
        logs = (2 - depth) * np.log([u0, v0]) - math.log(depth * (depth - 2))
        log_mu = float(logs.min()) if mu is None else math.log(mu)
        super().__init__(logs, math.exp(log_mu) if log_mu < _FARTHEST else math.inf, mu)
        sides = np.exp((logs - log_mu).clip(-_FARTHEST, _FARTHEST))
        self.poles, self.w0 = Poles(sides, depth, log_mu), np.zeros(len(u0))
        self.lambdas = frozen(sides[0].copy()) if np.array_equal(u0, v0) else None

    def potential(self) -> Potential:
        return self.poles

    def limit(self) -> tuple[Potential, Array]:
        return Support(Box(-self.poles.sides[1], self.poles.sides[0])), self.w0

    def weights(self, w: Array, x: Array) -> tuple[Array, Array]:
        """A weight whose edge is near comes from x and the other weight."""
        poles, (a, b), depth = self.poles, self.poles.sides, self.poles.depth
        u, v = (
            poles.weights(np.maximum(gap, _NEAR * side)) for gap, side in ((a - w, a), (b + w, b))
        )
        grown_u, grown_v = (np.maximum(p, 0.0) ** (1 / depth) for p in (x + v**depth, u**depth - x))
        return (
            np.where(a - w < _NEAR * a, np.maximum(u, grown_u), u),
            np.where(b + w < _NEAR * b, np.maximum(v, grown_v), v),
        )

    def limit_weights(self, x: Array) -> tuple[Array, Array]:
        root = np.abs(x) ** (1 / self.poles.depth)
        return root * (x > 0), root * (x < 0)
