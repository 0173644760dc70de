"""The support function of a conic form, up to the edge of its domain.

A solver needs an interior point, for the problem and for its dual. Where one is missing, the
cones give way to their faces until it is there (Borwein and Wolkowicz's facial reduction).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from convexflow.accuracy import CONIC_VALUE
from convexflow.caching import cached_property
from convexflow.errors import ConvergenceError
from convexflow.inputs import Array, largest
from convexflow.numerics.conic.certificates import (
    PROOF_TOL,
    denoised,
    in_dual_cones,
    proves_unbounded,
    recession_error,
    violation,
)
from convexflow.numerics.conic.cones import Cone
from convexflow.numerics.conic.feasibility import with_margin
from convexflow.numerics.conic.fit import Scaled, least_length, maxima, maximize
from convexflow.numerics.conic.form import ConicForm
from convexflow.numerics.conic.solvers import FINEST

# A number below RESOLUTION·(the size of the direction) counts as 0: a solver's answer is good to
# about 1e-13, and less where the problem is badly conditioned.
RESOLUTION = 1e-9
# In a solver's answer to a degenerate problem, parts below _DEGENERATE·(the largest) count as 0.
_DEGENERATE = 1e-6
# A set has no interior point if its margin's multipliers y have |⟨h, y⟩| ≤ _NO_MARGIN·⟨|h|, |y|⟩.
_NO_MARGIN = 1e-12
# A ray in faces that are only known to some error needs a slope above _CLEAR·(that error).
# Two values contradict each other if they differ by more than _CLEAR·(their gaps).
_CLEAR = 100.0


@dataclass(frozen=True)
class Peak:
    """The supremum of ⟨w, x⟩, and if it is finite, the form of its face, which may be empty.

    `point` is a maximiser if one was found on the way, and `error` its relative error. `gap` is
    that of the value: infinite for a value of +∞ that has no proof.
    """

    value: float
    face: ConicForm | None = None
    point: Array | None = None
    error: float = 0.0
    gap: float = 0.0


def checked(found: Scaled, *allowed: str) -> Scaled:
    """Raise unless the program was solved, or ended in one of the `allowed` proofs."""
    if found.solution.status not in ("solved", *allowed):
        raise _no_answer()
    return found


def _no_answer() -> ConvergenceError:
    return ConvergenceError(
        "The conic solver found no accurate answer. The constraints may be badly scaled, or "
        "leave a curved cone no interior point: write what they force as equalities."
    )


def with_interior(form: ConicForm) -> ConicForm:
    """Return the same set, in faces of its curved cones if it has no point inside them."""
    while not all(cone.is_flat for cone in form.cones):
        # Maximise the margin t by which h − Gu is inside the cones, up to a cap.
        wider, center = with_margin(form), form.center()
        top = np.eye(1, wider.variables, form.variables)[0]
        found, h = maximize(wider, top).solution, wider.h
        # The margin is ⟨h, y⟩. If that cancels, every point of the set is orthogonal to y.
        y = np.where(np.abs(found.y) > RESOLUTION, found.y, 0.0)
        if found.error > RESOLUTION or abs(h @ y) > _NO_MARGIN * (np.abs(h) @ np.abs(y)):
            break
        y = _sparsest(wider, y, top)
        smaller = form.restricted(y[:-1], _DEGENERATE * largest(y[:-1] * (center != 0)))
        if smaller.cones == form.cones:
            break
        form = smaller
    return form


def _sparsest(wider: ConicForm, y: Array, top: Array) -> Array:
    """Return the sparsest version of y that shows a margin of 0 as well as y does.

    Along a curved boundary y has noise of the root of its error, which would turn its face.
    """
    allowed = 10 * max(largest(wider.G.T @ y - top), FINEST)
    for sparser in denoised(y):
        z = in_dual_cones(wider, sparser / ((wider.G.T @ sparser)[-1] or 1.0))
        margin = abs(float(wider.h @ z)) / largest(wider.h)
        if max(largest(wider.G.T @ z - top), margin) <= allowed:
            return z
    return y


class SupportFunction:
    """σ of a set in conic form that is not empty."""

    def __init__(self, form: ConicForm) -> None:
        self._form = form

    @cached_property
    def _recession(self) -> ConicForm:
        return with_interior(self._form.recession())

    def outside(self, w: Array) -> tuple[Array, float]:
        """Return the part of w outside the closure of dom σ, and its error relative to w."""
        found = checked(_steepest(self._recession, w))
        excess = _excess(found, w)
        if largest(excess) > RESOLUTION and not proves_unbounded(self._form, w, found.u):
            return excess, max(found.solution.error, largest(excess))
        return excess, min(found.solution.error, largest(excess) + found.gap)

    def peak(self, w: Array, tol: float) -> Peak:
        """Return σ(w) and its face, for a w whose largest entry is 1."""
        form, rows = self._form, sparse.eye_array(len(self._form.h), format="csr")
        recession, given, tol = self._recession, w, max(tol, RESOLUTION)
        # The error of the faces in `form`. That of a direction can turn its face by the root.
        face_error = 0.0
        while (steepest := _steepest(recession, w)).solution.status == "solved":
            if largest(excess := _excess(steepest, w)) > tol:
                if proves_unbounded(form, w, steepest.u, _CLEAR * face_error):
                    return Peak(math.inf)
                return self._in_doubt(given, tol)
            w = w - excess
            # On the edge of dom σ the set has a direction that w does not see. Going to infinity
            # along it keeps σ(w), and in the end makes it attained or plainly infinite.
            if (level := _level_direction(form, recession, w, tol)) is None:
                break
            slack = -(form.G @ level[0])
            wider, kept = form.relaxed(slack, _DEGENERATE * largest(slack))
            if wider.cones == form.cones:
                break
            form, rows, face_error = wider, kept @ rows, max(face_error, math.sqrt(level[1]))
            recession = with_interior(form.recession())
        found, gap = _least_gap(form, w, tol, face_error**2)
        if found.solution.status == "unbounded":
            if proves_unbounded(form, w, found.solution.u, max(tol, _CLEAR * face_error)):
                return Peak(math.inf)
            return self._in_doubt(given, tol)
        peak = self._peak_at(found, gap, rows.T @ found.solution.y, w, tol)
        if form is not self._form:
            peak = peak and replace(peak, point=None)
            if face_error or peak is None:
                peak = _agreed(peak, self._directly(w, tol)[0], least_length(self._form, 0 * w))
        if peak is None:
            raise _no_answer()
        return peak

    def _directly(self, w: Array, tol: float) -> tuple[Peak | None, Scaled]:
        found, gap = _least_gap(self._form, w, tol)
        return self._peak_at(found, gap, found.solution.y, w, tol), found

    def _in_doubt(self, w: Array, tol: float) -> Peak:
        """Settle a direction that seems to be a ray, and fails its check."""
        peak, found = self._directly(w, tol)
        if peak is not None:
            return peak
        is_proved = proves_unbounded(self._form, w, found.solution.u, tol)
        return Peak(math.inf, gap=0.0 if is_proved else math.inf)

    def _peak_at(self, found: Scaled, gap: float, y: Array, w: Array, tol: float) -> Peak | None:
        if not gap <= CONIC_VALUE.refuse_above:
            return None
        x, error = found.u[: len(w)], found.solution.error
        face = self._form.restricted(y, max(tol, 10 * error))
        return Peak(float(w @ x), face, x, max(error, gap), gap)


def _agreed(relaxed: Peak | None, direct: Peak | None, length: float) -> Peak | None:
    """Return the peak of the relaxed form, unless the form as given contradicts it."""
    if relaxed is None or direct is None:
        return relaxed or direct
    apart = abs(relaxed.value - direct.value) / max(abs(direct.value), length or 1.0)
    if apart <= _CLEAR * max(direct.gap, relaxed.gap, RESOLUTION):
        return relaxed
    return replace(direct, gap=max(direct.gap, apart), error=max(direct.error, apart))


def _least_gap(form: ConicForm, w: Array, tol: float, error: float = 0.0) -> tuple[Scaled, float]:
    """Maximise ⟨w, x⟩ where G has an `error`, and return the solution with its relative gap."""
    judged = [(found, _relative_gap(form, w, found, error)) for found in maxima(form, w)]
    found, gap = judged[0]
    if found.solution.status == "unbounded" or CONIC_VALUE.accepts(gap, tol):
        return found, gap
    return min(judged, key=lambda pair: pair[1])


def _relative_gap(form: ConicForm, w: Array, found: Scaled, error: float) -> float:
    """Return the duality gap relative to ⟨w, x⟩, or to the constants of the set if that cancels."""
    if found.solution.status != "solved":
        return math.inf
    x = found.u[: len(w)]
    gap = found.gap + error * largest(found.u) * largest(found.solution.y)
    return gap / max(abs(float(w @ x)), least_length(form, x) or 1.0)


def _steepest(recession: ConicForm, w: Array) -> Scaled:
    """Maximise ⟨w, d⟩ over the directions of length at most 1 in the recession cone.

    The value is the distance of w from dom σ. A projection would give it only to √ε near 0.
    """
    ball = -sparse.eye_array(len(w) + 1, recession.variables, k=-1)
    G = sparse.vstack([recession.G, ball], format="csc")
    h = np.append(recession.h, np.eye(1, len(w) + 1))
    return maximize(ConicForm(G, h, (*recession.cones, Cone("soc", len(w) + 1)), len(w)), w)


def _excess(steepest: Scaled, w: Array) -> Array:
    """Return the projection of w on the recession cone, whose polar is the closure of dom σ."""
    d = steepest.u[: len(w)]
    return d * float(w @ d) if w @ d > steepest.gap else np.zeros(len(w))


def _level_direction(
    form: ConicForm, recession: ConicForm, w: Array, tol: float
) -> tuple[Array, float] | None:
    """Return a direction of the set, not along a line, that keeps ⟨w, ·⟩, and its error."""
    height = -(recession.center() @ recession.G)
    if largest(height) <= RESOLUTION:
        return None
    base = recession.with_equalities(height[None] / largest(height), np.ones(1))
    found = maximize(base, w)
    if found.solution.status != "solved":
        return None
    # The solver may drift along a line, so the size of a direction is that of its slack.
    size = min(largest(found.u), largest(form.G @ found.u))
    if w @ found.u[: len(w)] < -tol * size:
        return None
    for d in denoised(found.u):
        slope, slack = abs(float(w @ d[: len(w)])), -(form.G @ d)
        error = max(recession_error(form, d), violation(form, slack, np.full(len(slack), size)))
        if largest(slack) > size / 2 and slope <= tol * size and error <= PROOF_TOL:
            # A direction that holds exactly owes nothing to the solver.
            return d, max(error, slope / size, found.solution.error) if error or slope else 0.0
    return None
