"""The oracles of a compact set that gives `support_point`."""

import math

import numpy as np

from convexflow.accuracy import CUTTING_PLANES
from convexflow.caching import cached_property
from convexflow.errors import OracleError
from convexflow.inputs import EPSILON, Array, describe, largest, norm
from convexflow.losses import Datafit
from convexflow.numerics.hull.cutting import CuttingPlanes
from convexflow.numerics.hull.wolfe import Objective
from convexflow.numerics.tolerances import FORMULA, SHORT_SUM
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import Singleton
from convexflow.sets.derived.base import Derivation
from convexflow.sets.description import Description, describe_set


class BySupport(Derivation):
    """Every direction exposes a face, and a loss is minimised on hulls of support points."""

    def support_point(self, w: Array, tol: float) -> Array:
        raise OracleError(f"{type(self.C).__name__} must override support_point.")

    def project_dual(self, w: Array, tol: float) -> Array:
        return w

    def subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        if not w.any():
            return self.C
        if self.C.polyhedral:
            return PolytopeFace(self.C, w, tol, self._extent)
        if self._exposes_one_point(w / largest(w), tol):
            return Singleton(self.C.support_point(w))
        return CurvedFace(self.C, w, tol)

    def minimize(self, loss: Datafit, tilt: Array | None, tol: float) -> Array:
        A, blur = loss.A, _blur(self.C)
        w = np.zeros(self.C.size) if tilt is None else tilt.ravel()
        # In units where the fitted values are near 1, no product overflows.
        unit = max(norm(loss.b), norm(A.column_norms * self._extent.ravel())) or 1.0
        solver = CuttingPlanes(lambda v: flat_support_point(self.C, v), blur)
        answer = solver.solve(Objective(A, loss.b, w / unit, 1 / unit), loss.b / unit, 4 * blur)
        if not (answer.converged or CUTTING_PLANES.accepts(answer.error)):
            CUTTING_PLANES.report(
                answer.error,
                f"The minimum over {self.C!r} from support_point alone stalled at a relative "
                f"error of up to {answer.error:.1e}. Add project or constraints to its class.",
            )
        return answer.x.reshape(self.C.shape)

    def contains(self, x: Array, tol: float) -> bool:
        # The projection is a combination of support points, so it has their rounding error.
        nearest = self.C.project(x)
        noise = 256 * _blur(self.C) * largest(self._extent)
        return largest(nearest - x) <= max(tol * max(largest(x), largest(nearest)), noise)

    @cached_property
    def _probes(self) -> Array:
        """Fixed directions in general position, in opposite pairs."""
        half = np.random.default_rng(0).uniform(-1.0, 1.0, (3, *self.C.shape))
        return np.concatenate([half, -half])

    @cached_property
    def _extent(self) -> Array:
        """The size of each entry among a few extreme points."""
        return np.asarray(np.abs([self.C.support_point(v) for v in self._probes]).max(axis=0))

    def _exposes_one_point(self, w: Array, tol: float) -> bool:
        """Return whether the support points of the directions around `w` close in on one."""

        def spread(tilt: float) -> float:
            points = [self.C.support_point(w + tilt * v) for v in self._probes]
            return largest(np.ptp(points, axis=0))

        least = max(10 * tol, 1e3 * _blur(self.C))
        near, far = spread(least), spread(min(1e4 * least, 0.1))
        return near <= SHORT_SUM * largest(self._extent) or near <= far / 4


def flat_support_point(C: ClosedConvexSet, w: Array) -> Array:
    """Call the oracle on a direction of size near 1, where the user's formula is safest.

    Every point of C answers w = 0, where a formula such as w / ‖w‖ does not.
    """
    if not (size := largest(w)):
        w, size = np.ones(len(w)), 1.0
    exponent = math.frexp(size)[1]
    return C.support_point(np.ldexp(w, -exponent).reshape(C.shape)).ravel()


def _blur(C: ClosedConvexSet) -> float:
    """Return the relative error of the support points of C."""
    return C.tilt if isinstance(C, CurvedFace) else EPSILON


class _Face(ClosedConvexSet):
    """The face of C that w exposes. Its support point for v is that of C for w + εv, as ε → 0."""

    def __init__(self, C: ClosedConvexSet, w: Array) -> None:
        super().__init__(C.shape)
        self._C, self._w, self._name = C, w / largest(w), describe(w)

    def _build_description(self) -> Description:
        depth = describe_set(self._C).depth + 1
        return super()._build_description().having(depth=depth, bounded=self.polyhedral)

    def _tilted(self, v: Array, tilt: float) -> Array:
        return self._C.support_point(self._w + tilt * (v / (largest(v) or 1.0)))

    def __repr__(self) -> str:
        return f"{self._C!r}.subdifferential({self._name})"


class PolytopeFace(_Face):
    """A face of a polytope. It is exact: a maximiser of w + εv on the face maximises v there."""

    polyhedral = True

    def __init__(self, C: ClosedConvexSet, w: Array, tol: float, extent: Array) -> None:
        super().__init__(C, w)
        self._vertex, self._tol = C.support_point(self._w), tol
        self._rounding = FORMULA * float(np.vdot(np.abs(self._w), extent))

    def _support_point(self, w: Array, tol: float) -> Array:
        v, tilt = w / (largest(w) or 1.0), 1.0
        while tilt > EPSILON:
            point = self._tilted(v, tilt)
            edge = point - self._vertex
            loss, gain = -float(np.vdot(self._w, edge)), float(np.vdot(v, edge))
            if loss <= self._tol * float(np.abs(edge).sum()) + self._rounding:
                return point
            # This vertex is off the face, and beats the known one only for ε above loss / gain.
            tilt = min(tilt, loss / gain if gain > 0 else tilt) / 2
        return self._vertex.copy()


class CurvedFace(_Face):
    """A face of a curved set, with a fixed ε. Its points are off by about ε, which is 1e-8 or more.

    A smaller ε would leave the choice among the points of the face to the rounding error of w.
    """

    def __init__(self, C: ClosedConvexSet, w: Array, tol: float) -> None:
        super().__init__(C, w)
        self.tilt = max(math.sqrt(_blur(C)), min(10 * tol, 0.1))

    def _support_point(self, w: Array, tol: float) -> Array:
        return self._tilted(w, self.tilt)
