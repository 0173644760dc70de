"""Whether a conic form has a point. Either answer is checked: by a member, or by a certificate."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from convexflow.accuracy import CONIC
from convexflow.errors import ConvergenceError
from convexflow.inputs import EPSILON, Array, largest
from convexflow.numerics.conic.certificates import (
    PROOF_TOL,
    denoised,
    farkas_error,
    in_dual_cones,
    violation,
)
from convexflow.numerics.conic.cones import Cone
from convexflow.numerics.conic.fit import Scaled, maxima
from convexflow.numerics.conic.form import ConicForm
from convexflow.numerics.conic.solvers import FINEST

# A member may violate a constraint by MEMBER_TOL·(its terms): the tolerance of `contains`.
MEMBER_TOL = 1e-9
# A vector y that is no proof still shows that the set is far away, if ‖Gᵀy‖∞·R ≤
# _CERTIFICATE_TOL·|⟨h, y⟩|, where R is the size of the constants and of the points that were found.
_CERTIFICATE_TOL = 1e-3
# Either needs ⟨h, y⟩ < −_SIGNIFICANT·(its terms), which rounding of the data cannot explain.
_SIGNIFICANT = 1e-12


@dataclass(frozen=True)
class Membership:
    """A flat point and its relative violation, or None for a set that was found empty.

    That is proved if `distance` is infinite. Else it is known only of the u with ‖u‖₁ < distance.
    """

    point: Array | None
    violation: float = 0.0
    distance: float = math.inf


def find_member(form: ConicForm) -> Membership:
    """Return a point of the set, a proof of none, or else the point that misses by least."""
    if not form.h.any():
        return Membership(np.zeros(form.size))
    best, extent, distance = Membership(None, math.inf), 0.0, 0.0
    for search in (_any_point, _deepest_point):
        chosen, *others = search(form)
        for found in (chosen, *others):
            if found.solution.status == "solved":
                u = found.u[: form.variables]
                if (miss := _violation(form, u, 0.0)) <= MEMBER_TOL:
                    return Membership(u[: form.size], miss)
        if chosen.solution.status == "solved":
            u = chosen.u[: form.variables]
            extent = max(extent, largest(u))
            # Short of a certificate, a row with tiny terms is judged by the solver's noise in u.
            if (miss := _violation(form, u, 10 * FINEST * largest(u))) < best.violation:
                best = Membership(u[: form.size], miss)
        distance = max(distance, _distance(form, chosen.solution.y[: len(form.h)], extent))
        if distance == math.inf:
            break
    if distance:
        return Membership(None, distance=distance)
    if best.violation > CONIC.refuse_above:
        raise ConvergenceError(
            "The conic solver found neither a point of the set nor a proof that it has none. The "
            "constraints may be badly scaled, or leave a curved cone no interior point: write what "
            "they force as equalities."
        )
    return best


def _any_point(form: ConicForm) -> list[Scaled]:
    return maxima(form, np.zeros(form.size))


def _deepest_point(form: ConicForm) -> list[Scaled]:
    """Maximise the margin t by which h − Gu is inside the cones, up to a cap.

    This program has an interior however thin the set is. If t < 0, its multiplier is a certificate.
    """
    wider = with_margin(form)
    return maxima(wider, np.eye(1, wider.variables, form.variables)[0])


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
    return violation(form, slack, terms)


def _distance(form: ConicForm, y: Array, extent: float) -> float:
    """Return a bound below ‖u‖₁ on the set, or 0 if y gives none that is far beyond `extent`.

    For y in the dual cones a point has ⟨Gᵀy, u⟩ ≤ ⟨h, y⟩. So Gᵀy = 0 > ⟨h, y⟩ leaves none.
    """
    if not (np.isfinite(y).all() and y.any()):
        return 0.0
    y = in_dual_cones(form, y / largest(y))
    gap, terms = -float(form.h @ y), float(np.abs(form.h) @ np.abs(y))
    reach = max(extent, terms, largest(form.h[np.abs(y) > MEMBER_TOL]))
    residual = largest(form.G.T @ y)
    if gap <= _SIGNIFICANT * terms or residual * reach > _CERTIFICATE_TOL * gap:
        return 0.0
    if any(form.h @ z < -gap / 2 and farkas_error(form, z) <= PROOF_TOL for z in denoised(y)):
        return math.inf
    return gap / max(residual, EPSILON)
