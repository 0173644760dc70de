"""The readers of a step: a polynomial for z, and the same blend of the factors of X."""

from dataclasses import dataclass

import numpy as np

from convexflow.flows.methods.face_ode.spectral.embedding import Embedding, Layout
from convexflow.flows.methods.face_ode.spectral.state import Node, eigh
from convexflow.flows.trajectory import Polynomial
from convexflow.inputs import Array


@dataclass(frozen=True)
class Frame:
    """What is kept of an `Embedding`: the user's x is sign·layout.point(X) + shift."""

    layout: Layout
    trace: float | None
    sign: float
    shift: Array | float


@dataclass(slots=True, eq=False)
class Blend:
    """x from Σ Lᵢ(s)·FᵢFᵢᵀ over the `factors` Fᵢ, with the weights Lᵢ of the polynomial `z`."""

    z: Polynomial
    factors: list[Array]
    frame: Frame

    def __call__(self, s: Array) -> Array:
        frame = self.frame
        points = [frame.layout.point(self._nearest(weights)) for weights in self.z.weights(s)]
        return np.asarray(frame.sign * np.array(points) + frame.shift)

    def _nearest(self, weights: Array) -> Array:
        """Return the member of the set, of the factors' rank, that is nearest to the sum."""
        order, rank = self.factors[0].shape
        if not rank:
            return np.zeros((order, order))
        basis, triangle = np.linalg.qr(np.hstack(self.factors))
        values, vectors = eigh((triangle * np.repeat(weights, rank)) @ triangle.T)
        values = np.maximum(values[-rank:], 0.0)
        if self.frame.trace is not None:
            values *= self.frame.trace / values.sum()
        factor = basis @ vectors[:, -rank:] * np.sqrt(values)
        return np.asarray(factor @ factor.T)


class Stencil:
    """The nodes of one phase, with times from its `start`. `z` and `x` read the last step."""

    def __init__(self, data: Embedding, start: float, first: Node) -> None:
        shift = 0.0 if data.shift is None else data.shift
        self.start, self._frame = start, Frame(data.layout, data.trace, data.sign, shift)
        self.times: list[float] = []
        self._states: list[Array] = []
        self._factors: list[Array] = []
        self.add(0.0, first, 0)

    def add(self, time: float, node: Node, degree: int) -> None:
        """End a step, which is read through this node and the `degree` before it."""
        pair, used = node.split, slice(-degree - 1, None)
        weights = pair.weights if pair.least_weight > 0 else np.maximum(pair.weights, 0.0)
        self.times.append(time)
        self._states.append(node.z if self._frame.sign > 0 else -node.z)
        self._factors.append(pair.range * np.sqrt(weights))
        self.z = Polynomial(self.times[used], self._states[used], self.start)
        self.x = Blend(self.z, self._factors[used], self._frame)
