"""The readers of a step: ξ is a polynomial, and x follows from it by the fit on the face."""

from dataclasses import dataclass

import numpy as np

from convexflow.flows.methods.face_ode.groups.face import Face
from convexflow.flows.methods.face_ode.groups.span import Span
from convexflow.flows.piece import Reader
from convexflow.inputs import Array, Indices


@dataclass(slots=True, eq=False)
class OnFace:
    """ξ = origin + move(s), while the groups `active` are in use."""

    span: Span
    active: Indices
    origin: Array
    move: Reader

    def z(self, s: Array) -> Array:
        xi = self.origin + self.move(s)
        return np.asarray(self.span.length * xi @ self.span.basis[: len(self.origin)])

    def x(self, s: Array) -> Array:
        face = Face(self.span, self.active, self.origin)
        return np.array([self.span.point(face.members, face.point(row)) for row in self.move(s)])
