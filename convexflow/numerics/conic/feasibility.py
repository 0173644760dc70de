"""Whether a conic form has a point. Either answer is checked: by a member, or by a certificate."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from convexflow.accuracy import CONIC
from convexflow.errors import ConvergenceError
from convexflow.inputs import EPSILON, Array, largest
from convexflow.numerics.conic.cones import Cone
from convexflow.numerics.conic.fit import Scaled, maximize
from convexflow.numerics.conic.form import ConicForm
from convexflow.numerics.conic.solvers import FINEST
from convexflow.numerics.linalg.breakdown import dense_solve

# A member may violate a constraint by MEMBER_TOL·(its terms): the tolerance of `contains`.
MEMBER_TOL = 1e-9
# A certificate y needs ‖Gᵀy‖∞·R ≤ _CERTIFICATE_TOL·|⟨h, y⟩|, where R is the size of the constants
# and of the points that were found. It then rules out each u with ‖u‖₁ < R / _CERTIFICATE_TOL.
_CERTIFICATE_TOL = 1e-3
# It also needs ⟨h, y⟩ < −_SIGNIFICANT·(its terms), which rounding of the data cannot explain.
_SIGNIFICANT = 1e-12


@dataclass(frozen=True)
class Membership:
    """A flat point, or None for a set that is proved empty, and the point's relative violation."""

    point: Array | None
    violation: float = 0.0


def find_member(form: ConicForm) -> Membership:
    """Return a point of the set, a proof of none, or else the point that misses by least."""
    if not form.h.any():
        return Membership(np.zeros(form.size))
    best, extent = Membership(None, math.inf), 0.0
    for search in (_any_point, _deepest_point):
        found = search(form)
        if found.solution.status == "solved":
            u = found.u[: form.variables]
            extent = max(extent, largest(u))
            if (miss := _violation(form, u, 0.0)) <= MEMBER_TOL:
                return Membership(u[: form.size], miss)
            # Short of a certificate, a row with tiny terms is judged by the solver's noise in u.
            if (miss := _violation(form, u, 10 * FINEST * largest(u))) < best.violation:
                best = Membership(u[: form.size], miss)
        if _proves_empty(form, found.solution.y[: len(form.h)], extent):
            return Membership(None)
    if best.violation > CONIC.refuse_above:
        raise ConvergenceError(
            "The conic solver found neither a point of the set nor a proof that it has none. The "
            "constraints may be badly scaled, or leave a curved cone no interior point: write what "
            "they force as equalities."
        )
    return best


def _any_point(form: ConicForm) -> Scaled:
    return maximize(form, np.zeros(form.size))


def _deepest_point(form: ConicForm) -> Scaled:
    """Maximise the margin t by which h − Gu is inside the cones, up to a cap.

    This program has an interior however thin the set is. If t < 0, its multiplier is a certificate.
    """
    wider = with_margin(form)
    return maximize(wider, np.eye(1, wider.variables, form.variables)[0])


def with_margin(form: ConicForm) -> ConicForm:
    """Return the form with a last variable t ≤ cap, and h − Gu − t·center in the cones."""
    top = np.eye(1, form.variables + 1, form.variables)
    G = sparse.vstack([sparse.hstack([form.G, sparse.csc_array(form.center()[:, None])]), top])
    h, cones = np.append(form.h, largest(form.h) or 1.0), (*form.cones, Cone("orthant", 1))
    return ConicForm(sparse.csc_array(G), h, cones, form.size)


def _violation(form: ConicForm, u: Array, noise: float) -> float:
    """Return how far h − Gu is outside the cones, relative to the terms of each constraint."""
    slack, sizes = form.h - form.G @ u, abs(form.G)
    terms = np.abs(form.h) + sizes @ (np.abs(u) + noise / MEMBER_TOL)
    # Far out along an asymptote any violation is small beside the terms: only rounding counts.
    terms = np.minimum(terms, np.maximum(largest(form.h), 8 * EPSILON / MEMBER_TOL * terms))
    worst = 0.0
    for cone, rows in form.blocks():
        size = terms[rows] if cone.is_flat else largest(terms[rows])
        worst = max(worst, largest(cone.shortfall(slack[rows]) / np.where(size > 0, size, 1.0)))
    return worst


def _proves_empty(form: ConicForm, y: Array, extent: float) -> bool:
    """For y in the dual cones a point has ⟨Gᵀy, u⟩ ≤ ⟨h, y⟩. So Gᵀy = 0 > ⟨h, y⟩ leaves none."""
    if not (np.isfinite(y).all() and y.any()):
        return False
    y = y / largest(y)
    for cone, rows in form.blocks():
        if cone.kind != "zero":
            to_dual, s = cone.to_dual(), y[rows]
            if cone.kind in ("exp", "power"):
                s = dense_solve(to_dual.toarray(), s)
            y[rows] += to_dual @ (cone.shortfall(s) * cone.center())
    gap, terms = -float(form.h @ y), float(np.abs(form.h) @ np.abs(y))
    reach = max(extent, terms, largest(form.h[np.abs(y) > MEMBER_TOL]))
    return gap > _SIGNIFICANT * terms and largest(form.G.T @ y) * reach <= _CERTIFICATE_TOL * gap
