"""The support function of a conic form, up to the edge of its domain.

A solver needs an interior point, for the problem and for its dual. Where one is missing, the
cones give way to their faces until it is there (Borwein and Wolkowicz's facial reduction).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from convexflow.caching import cached_property
from convexflow.errors import ConvergenceError
from convexflow.inputs import Array, largest
from convexflow.numerics.conic.feasibility import with_margin
from convexflow.numerics.conic.fit import Fit, Scaled, maximize
from convexflow.numerics.conic.form import ConicForm
from convexflow.operators import LinearMap

# A number below RESOLUTION·(the size of the direction) counts as 0: a solver's answer is good to
# about 1e-13, and less where the problem is badly conditioned.
RESOLUTION = 1e-9
# In a solver's answer to a degenerate problem, parts below _DEGENERATE·(the largest) count as 0.
_DEGENERATE = 1e-6
# A set has no interior point if its margin's multipliers y have |⟨h, y⟩| ≤ _NO_MARGIN·⟨|h|, |y|⟩.
_NO_MARGIN = 1e-12


@dataclass(frozen=True)
class Peak:
    """The supremum of ⟨w, x⟩, and if it is finite, the form of its face, which may be empty.

    `point` is a maximiser if one was found on the way, and `error` the solver's relative error.
    """

    value: float
    face: ConicForm | None = None
    point: Array | None = None
    error: float = 0.0


def checked(found: Scaled, *allowed: str) -> Scaled:
    """Raise unless the program was solved, or ended in one of the `allowed` proofs."""
    if found.solution.status not in ("solved", *allowed):
        raise ConvergenceError(
            "The conic solver found no accurate answer. The constraints may be badly scaled, or "
            "leave a curved cone no interior point: write what they force as equalities."
        )
    return found


def with_interior(form: ConicForm) -> ConicForm:
    """Return the same set, in faces of its curved cones if it has no point inside them."""
    while not all(cone.is_flat for cone in form.cones):
        # Maximise the margin t by which h − Gu is inside the cones, up to a cap.
        wider, center = with_margin(form), form.center()
        found, h = maximize(wider, np.eye(1, wider.variables, form.variables)[0]).solution, wider.h
        # The margin is ⟨h, y⟩. If that cancels, every point of the set is orthogonal to y.
        y = np.where(np.abs(found.y) > RESOLUTION, found.y, 0.0)
        if found.error > RESOLUTION or abs(h @ y) > _NO_MARGIN * (np.abs(h) @ np.abs(y)):
            break
        smaller = form.restricted(y[:-1], _DEGENERATE * largest(y[:-1] * (center != 0)))
        if smaller.cones == form.cones:
            break
        form = smaller
    return form


class SupportFunction:
    """σ of a set in conic form that is not empty."""

    def __init__(self, form: ConicForm) -> None:
        self._form = form

    @cached_property
    def _recession(self) -> ConicForm:
        return with_interior(self._form.recession())

    def outside(self, w: Array) -> tuple[Array, float]:
        """Return the part of w outside the closure of dom σ, and its error relative to w."""
        return _outside(self._recession, w)

    def peak(self, w: Array, tol: float) -> Peak:
        """Return σ(w) and its face, for a w whose largest entry is 1."""
        form, rows = self._form, sparse.eye_array(len(self._form.h), format="csr")
        recession = self._recession
        while True:
            excess, error = _outside(recession, w)
            tol = max(tol, RESOLUTION, 10 * error)
            if largest(excess) > tol:
                return Peak(math.inf)
            w = w - excess
            # On the edge of dom σ the set has a direction that w does not see. Going to infinity
            # along it keeps σ(w), and in the end makes it attained or plainly infinite.
            if (direction := _level_direction(recession, w, tol)) is None:
                break
            slack = -(form.G @ direction)
            wider, kept = form.relaxed(slack, _DEGENERATE * largest(slack))
            if wider.cones == form.cones:
                break
            form, rows = wider, kept @ rows
            recession = with_interior(form.recession())
        found = checked(maximize(form, w), "unbounded")
        if found.solution.status == "unbounded":
            return Peak(math.inf)
        x, y, error = found.u[: len(w)], rows.T @ found.solution.y, found.solution.error
        face = self._form.restricted(y, max(tol, 10 * error))
        return Peak(float(w @ x), face, x if form is self._form else None, error)


def _outside(recession: ConicForm, w: Array) -> tuple[Array, float]:
    """Project onto the recession cone, whose polar is the closure of dom σ."""
    identity, no_tilt = LinearMap(sparse.eye_array(len(w))), np.zeros(len(w))
    part, found = Fit(recession, identity, w, no_tilt).solve(no_tilt, 1.0)
    return part, checked(found).solution.error


def _level_direction(recession: ConicForm, w: Array, tol: float) -> Array | None:
    """Return a direction of the cone, not along a line of it, in which ⟨w, ·⟩ does not fall."""
    height = -(recession.center() @ recession.G)
    if largest(height) <= RESOLUTION:
        return None
    base = recession.with_equalities(height[None] / largest(height), np.ones(1))
    found = checked(maximize(base, w), "infeasible", "unbounded")
    if found.solution.status != "solved" or w @ found.u[: len(w)] < -tol * largest(found.u):
        return None
    return found.u
