"""The readers of a step: ξ, u and the weights are polynomials, and x is λ_g u_g."""

from dataclasses import dataclass

import numpy as np

from convexflow.flows.methods.face_ode.groups.curve import bernstein
from convexflow.flows.methods.face_ode.groups.span import Span
from convexflow.inputs import Array, Indices


@dataclass(slots=True, eq=False)
class OnFace:
    """The control points of a step from the time `start`, for groups of `sizes` of the `members`.

    `signs` are those of the members that have an ℓ1 weight, and else 0.
    """

    span: Span
    members: Indices
    sizes: Indices
    signs: Array
    start: float
    duration: float
    xi: Array
    u: Array
    weights: Array
    free: Array

    def _at(self, controls: Array, s: Array) -> Array:
        # A step may be shorter than the rounding of s.
        basis = bernstein(((s - self.start) / self.duration).clip(0.0, 1.0))
        return np.asarray(controls[0] + basis @ (controls - controls[0]))

    def z(self, s: Array) -> Array:
        return self.span.expand(self.span.length * self._at(self.xi, s))

    def x(self, s: Array) -> Array:
        u, weights, free = (self._at(part, s) for part in (self.u, self.weights, self.free))
        values = np.repeat(weights.clip(0.0), self.sizes, axis=1) * u * (self.signs * u >= 0)
        pairs = zip(values, free, strict=True)
        return np.array([self.span.point(self.members, *pair) for pair in pairs])
