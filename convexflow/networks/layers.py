"""The two diagonal networks as mirror flows, in the rescaled time and dual of their limits.

Source: Berthier and Pillaud-Vivien, "Incremental Learning in Mirror Flows", the section
"Connection to diagonal linear networks".
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from convexflow.errors import AssumptionError, InputError
from convexflow.inputs import Array, as_array, frozen, largest, norm
from convexflow.potentials import Entropy, Indicator, Potential, Support
from convexflow.potentials.jacobians import Diagonal, Jacobian
from convexflow.sets import Box, ClosedConvexSet, Orthant

# The product of two larger weights is at the end of the float range.
_LARGEST_WEIGHT = 1e150


def as_weights(value: ArrayLike, name: str) -> Array:
    """Convert weights to a new array, and refuse those whose products would overflow."""
    weights = as_array(value, name)
    if largest(weights) > _LARGEST_WEIGHT:
        raise InputError(
            f"{name} has an entry of size {largest(weights):.3g}; the limit is {_LARGEST_WEIGHT:g}."
        )
    return weights


class Network(ABC):
    """An initialisation, and the potentials and weights that follow from it.

    `logs` has one row for each sign that x can take: the logarithms of the weights that grow when
    x takes that sign. `sizes` names those weights.
    """

    sizes: tuple[str, ...]
    w0: Array
    lambdas: Array | None = None

    def __init__(self, logs: Array, natural: float, mu: float | None) -> None:
        if mu is None and natural == 0:
            raise AssumptionError(
                f"Each entry of {' and '.join(self.sizes)} is 1, so the default mu is zero. "
                "Pass a positive mu, or smaller weights."
            )
        self.logs, self.mu = logs, natural if mu is None else mu

    @abstractmethod
    def potential(self) -> Potential: ...

    @abstractmethod
    def limit(self) -> tuple[Potential, Array]:
        """Return the potential of the limit, and its start."""

    @abstractmethod
    def weights(self, w: Array, x: Array) -> tuple[Array, Array]:
        """Return u and v where the dual is w and the primal x."""

    @abstractmethod
    def limit_weights(self, x: Array) -> tuple[Array, Array]:
        """Return the limits of u and v where that of their product is x."""


class Tied(Network):
    """x = u∘u, with w = log|u| / 2μ."""

    sizes = ("|u0|",)

    def __init__(self, u0: Array, mu: float | None) -> None:
        for index in np.flatnonzero(u0 == 0)[:1]:
            raise AssumptionError(
                f"u0[{index}] is zero. A zero weight never moves, and has no logarithm: make it "
                "small instead, or drop its column."
            )
        logs = np.log(np.abs(u0))
        super().__init__(logs[None], norm(logs) / 2, mu)
        self.signs, self.w0 = np.sign(u0), logs / (2 * self.mu)

    def potential(self) -> Potential:
        return Entropy(len(self.w0)) / (4 * self.mu)

    def limit(self) -> tuple[Potential, Array]:
        return Indicator(Orthant(len(self.w0))), self.w0

    def weights(self, w: Array, x: Array) -> tuple[Array, Array]:
        u = self.signs * np.exp(2 * self.mu * w)
        return u, u

    def limit_weights(self, x: Array) -> tuple[Array, Array]:
        u = self.signs * np.sqrt(np.maximum(x, 0.0))
        return u, u


class TwoLayer(Network):
    """x = u∘v, with |u ± v| / 2 = exp μ(±w − λ). The signs of u ± v never change."""

    sizes = ("|u0 + v0| / 2", "|u0 − v0| / 2")
    lambdas: Array

    def __init__(self, u0: Array, v0: Array, mu: float | None) -> None:
        for index in np.flatnonzero(np.abs(u0) == np.abs(v0))[:1]:
            if u0[index] == 0:
                raise AssumptionError(
                    f"u0[{index}] and v0[{index}] are both zero, so u0 = ±v0 there. Such a zero "
                    "weight never moves: make one of them small instead, or drop their column."
                )
            raise AssumptionError(
                f"u0[{index}] = {u0[index]:.6g} and v0[{index}] = {v0[index]:.6g}, but u0 = ±v0 is "
                f"excluded: x[{index}] could never change sign. For tied weights leave out v0."
            )
        logs = np.log(np.abs([u0 + v0, u0 - v0])) - np.log(2.0)
        super().__init__(logs, norm(logs), mu)
        # One layer is the larger for ever, and keeps its sign. The other has the sign of x.
        self.is_u_larger = np.abs(u0) > np.abs(v0)
        larger, smaller = np.where(self.is_u_larger, [u0, v0], [v0, u0])
        self.signs = np.sign(larger)
        # The difference of the logarithms loses a layer that is far below the other.
        ratio = smaller / larger
        angle = np.where(np.abs(ratio) < 0.5, np.arctanh(ratio), (logs[0] - logs[1]) / 2)
        self.w0, self.lambdas = angle / self.mu, frozen(-logs.mean(axis=0) / self.mu)

    def potential(self) -> Potential:
        return Hyperbolic(self.lambdas, self.mu)

    def limit(self) -> tuple[Potential, Array]:
        K = Box(-self.lambdas, self.lambdas)
        return Support(K), K.project(self.w0)

    def weights(self, w: Array, x: Array) -> tuple[Array, Array]:
        return self._layers(*_cosh_and_sinh(self.mu * w, self.mu * self.lambdas))

    def limit_weights(self, x: Array) -> tuple[Array, Array]:
        root = np.sqrt(np.abs(x))
        return self._layers(root, np.sign(x) * root)

    def _layers(self, larger: Array, smaller: Array) -> tuple[Array, Array]:
        u, v = self.signs * np.where(self.is_u_larger, [larger, smaller], [smaller, larger])
        return u, v


def _cosh_and_sinh(angle: Array, depth: Array) -> tuple[Array, Array]:
    """Return exp(angle − depth) ± exp(−angle − depth), with no overflow or cancellation."""
    size, drop = np.exp(np.abs(angle) - depth), np.expm1(-2 * np.abs(angle))
    return size * (2 + drop), np.copysign(size * drop, angle)


class Hyperbolic(Potential):
    """The potential of a two-layer network, which tends to Σ λᵢ|xᵢ| as μ grows."""

    def __init__(self, lambdas: Array, mu: float) -> None:
        super().__init__(len(lambdas))
        self._depths, self._rate = 2 * mu * lambdas, 2 * mu

    def __repr__(self) -> str:
        return "the two-layer network"

    def _domain(self) -> ClosedConvexSet:
        return Box(np.full(self.size, -np.inf), np.full(self.size, np.inf))

    def _mirror_rows(self, rows: Array) -> Array:
        return _cosh_and_sinh(self._rate * rows, self._depths)[1]

    def _mirror_map(self, w: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._mirror_rows(w)

    def _jacobian(self, w: Array, rounding: Array) -> Jacobian:
        return Diagonal(self._rate * _cosh_and_sinh(self._rate * w, self._depths)[0])
