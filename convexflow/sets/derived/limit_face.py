"""The face of a set that is known by its projection: Π(x + ρw) tends to the face's as ρ grows."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from convexflow.accuracy import LIMIT_POINT
from convexflow.errors import warn_inaccurate
from convexflow.inputs import EPSILON, Array, describe, frozen, norm
from convexflow.losses import Datafit
from convexflow.numerics.extrapolation import aitken, richardson_row
from convexflow.numerics.proximal import Model, ProximalSolver
from convexflow.numerics.proximal.cones import Projection, extent, flat_projection
from convexflow.numerics.tolerances import SHORT_SUM
from convexflow.sets.algebra.base import through
from convexflow.sets.base import FACE_TOL, ClosedConvexSet
from convexflow.sets.catalogue.box import Singleton
from convexflow.sets.description import FORMULA, Description, Rule, describe_set

# ρₖ₊₁ = _RATIO·ρₖ: a power of two, so that the ratio has no rounding.
_RATIO = 4.0
# Extrapolation removes the first _TERMS powers of 1/ρ. More would only magnify rounding.
_TERMS = 6
# An extrapolated point is final at a relative error ≤ _SHARP, which is near rounding.
_SHARP = 1e-13
# The relative error of `project`, below which its derived oracles cannot tell anything.
_ROUGHNESS = 1e-9


class ModelMaker(Protocol):
    def __call__(self, C: ClosedConvexSet, loss: Datafit) -> Model: ...


class LimitFace(ClosedConvexSet):
    """The face of C that the flat unit vector `normal` exposes, and that holds `point`."""

    def __init__(self, C: ClosedConvexSet, normal: Array, point: Array, model: ModelMaker) -> None:
        super().__init__(C.shape)
        self._C, self._normal, self._member, self._model = C, frozen(normal), frozen(point), model

    def _build_description(self) -> Description:
        whole = describe_set(self._C)
        facts = {"cone": whole.cone, "bounded": whole.bounded, "roughness": _ROUGHNESS}
        return super()._build_description().having(**facts)

    def __repr__(self) -> str:
        return f"{self._C!r}.subdifferential({describe(self._normal.reshape(self.shape))})"

    def _project(self, x: Array, tol: float) -> Array:
        return self._reported(*self.nearest(x.ravel()))

    def _minimize(self, loss: Datafit, tilt: Array | None, tol: float) -> Array | None:
        if tilt is not None and tilt.any():
            return None
        # The face's minimiser is the limit of those over C under a growing tilt along the normal.
        solver, A = ProximalSolver(self._model(self._C, loss)), loss.A
        force = A.norm * norm(loss.residual(self._member))
        if force == 0:
            return self._member.reshape(self.shape).copy()
        start: tuple[Array, Array] | None = None

        def tilted(rho: float) -> Array:
            nonlocal start
            found = solver.solve(rho * force * self._normal, 1.0, 0.0, start)
            start = found.state, found.shift
            return found.x

        return self._reported(*self._limit(tilted, norm(self._member) or force / A.norm**2))

    def _constraints(self, x: Any) -> list[Any]:
        import cvxpy as cp

        value = cp.sum(cp.multiply(self._normal.reshape(self.shape), x))
        return [*self._C.constraints(x), value >= float(self._normal @ self._member)]

    def _rule_for(self, oracle: str) -> Rule | None:
        if oracle == "constraints":
            return through([self._C], oracle)
        return FORMULA.partly() if oracle == "minimize" else super()._rule_for(oracle)

    def nearest(self, x: Array, goal: float = _SHARP) -> tuple[Array, float]:
        project, size = flat_projection(self._C, tol=goal), max(norm(x), norm(self._member))
        if size == 0:
            return x, 0.0
        return self._limit(lambda rho: project(x + rho * size * self._normal), size, goal)

    def _limit(
        self, term: Callable[[float], Array], size: float, goal: float = _SHARP
    ) -> tuple[Array, float]:
        """Extrapolate term(ρ) to ρ = ∞; return the limit and its relative error.

        Richardson's table removes whole powers of 1/ρ. Where the set is flatter than a parabola
        the power is a fraction, which Aitken's formula finds.
        """
        terms, rho = [term(1.0)], 1.0
        row, guess = terms[:], terms[0]
        best, least = terms[0], math.inf
        while least > max(goal, EPSILON * rho * _RATIO):
            rho *= _RATIO
            terms.append(term(rho))
            above, row = row, richardson_row(row[:_TERMS], terms[-1], _RATIO)
            pairs = [(row[k], row[k - 1] - above[k - 1]) for k in range(1, len(row))]
            before, guess = guess, _geometric_limit(terms)
            for point, step in [*pairs, (guess, guess - before)]:
                # A term can stand still for a while at a vertex that is not on the face.
                miss = abs(float(self._normal @ (point - self._member)))
                error = max(norm(step), miss) / max(size, norm(point))
                if error < least:
                    best, least = point, error
        return best, least

    def _reported(self, x: Array, error: float) -> Array:
        if error > LIMIT_POINT.warn_above:
            warn_inaccurate(
                f"A point of {self!r} was found to only {error:.1e}: the set is very flat there, "
                "or w is near a tie. Add the method subdifferential(self, w) to its class."
            )
        return self._C.project(x.reshape(self.shape))


def _geometric_limit(terms: list[Array]) -> Array:
    """Return the limit of the last three terms, if their differences shrink geometrically."""
    if len(terms) < 3:
        return terms[-1]
    first, second = norm(terms[-2] - terms[-3]), norm(terms[-1] - terms[-2])
    if not 0 < second < first:
        return terms[-1]
    return aitken(terms[-1], terms[-1] - terms[-2], first / second)


def face_at(
    C: ClosedConvexSet, w: Array, point: Array, tol: float, model: ModelMaker
) -> ClosedConvexSet:
    """Return the face of a flat unit w that `point` maximises. Values within `tol` tie."""
    size = norm(point) or extent(C)
    probes = size * np.random.default_rng(0).standard_normal((2, len(w))) / math.sqrt(len(w))
    normal, point = _tied(flat_projection(C, tol=_SHARP), w, point, probes, tol)
    face = LimitFace(C, normal, point, model)
    # A face with any extent has some along a random direction, one way or the other.
    for sign in (1, -1):
        found, error = face.nearest(point + sign * probes[0], 1e-3 * LIMIT_POINT.warn_above)
        if (
            norm(found - point)
            > 10 * min(max(error, 1e-2 * LIMIT_POINT.warn_above), LIMIT_POINT.warn_above) * size
        ):
            return face
    return Singleton(point.reshape(C.shape))


def _tied(
    project: Projection, w: Array, point: Array, probes: Array, tol: float
) -> tuple[Array, Array]:
    """Return a normal within `tol` of w on whose face the near ties are ties, and a point there.

    Under a moderate step, the projections of scattered points stay on that face, and their mean is
    inside it. From there short steps drift evenly, by just the part of w that breaks the ties.
    """
    # The extrapolation ends before a gap this small has moved its terms.
    if tol <= FACE_TOL:
        return w, point
    size = norm(probes[0])
    scattered = [point + sign * probe for probe in probes for sign in (1, -1)]
    x = np.mean([project(y + size * min(tol**-0.5, 1e3) * w) for y in scattered], axis=0)
    drift = np.zeros(len(w))
    for _ in range(12):
        new = project(x + 30 * size * w)
        before, drift, x = drift, (new - x) / (30 * size), new
        if norm(drift - before) <= 1e-3 * norm(drift) + SHORT_SUM:
            break
    else:
        return w, point
    if not SHORT_SUM < norm(drift) <= tol * math.sqrt(len(w)):
        return w, point
    return (w - drift) / norm(w - drift), x
