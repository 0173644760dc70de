"""The one place where an exact rule for faces can fail: a sum or an image that is not closed."""

import math

import numpy as np

from convexflow.errors import warn_inaccurate
from convexflow.inputs import Array, describe
from convexflow.sets.algebra.base import is_bounded
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.closed_form import unit

_PROBES = 4
# Along a curved boundary a step t leaves dom σ by t², which must stay above the face tolerance.
_STEP = 1e-4
# A probe this near the edge of dom σ_F, relative to its size, could leave dom σ within the step.
_MARGIN = 1e-2


def checked_face(C: ClosedConvexSet, w: Array, face: ClosedConvexSet) -> ClosedConvexSet:
    """Return `face`, the image of the parts' faces, and warn if the closure C has a larger one.

    The support function of the true face is the derivative of σ_C at w. So σ_C must stay finite
    along each direction well inside the domain of σ_face.
    """
    w = unit(w)
    if face.is_empty:
        suspect = math.isfinite(C.support(w))
    else:
        probes = np.random.default_rng(0).standard_normal((_PROBES, *C.shape))
        suspect = any(_leaves_domain(C, w, face, v) for v in (*probes, *-probes))
    if suspect:
        warn_inaccurate(
            f"{C!r} is the closure of a set that may not be closed. The face returned for the "
            f"direction {describe(w)} may lack points that only the closure has."
        )
    return face


def _leaves_domain(C: ClosedConvexSet, w: Array, face: ClosedConvexSet, v: Array) -> bool:
    if not (is_bounded(face) or math.isfinite(face.support(v))):
        return False
    outward = w + _STEP * v
    if math.isfinite(C.support(outward)):
        return False
    excess = outward - C.project_dual(outward)
    return math.isfinite(face.support(v + _MARGIN * unit(excess)))
