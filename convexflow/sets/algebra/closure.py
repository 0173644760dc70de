"""The one place where an exact rule for faces can fail: a sum or an image that is not closed."""

import math

import numpy as np

from convexflow.errors import warn_inaccurate
from convexflow.inputs import Array, describe
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.closed_form import unit

# The sum of _PROBES random points of a cone is well inside it.
_PROBES = 3
# Along a curved boundary a step t leaves dom σ by t², which must stay above the face tolerance.
_STEP = 1e-3


def checked_face(C: ClosedConvexSet, w: Array, face: ClosedConvexSet) -> ClosedConvexSet:
    """Return `face`, which the parts' faces make, and warn if the closure C has a larger one.

    The support function of the true face is the derivative of σ_C at w. So σ_C must be finite at
    w only if there is a face, and stay so along a direction well inside the domain of σ_face.
    """
    w = unit(w)
    if face.is_empty:
        suspect = math.isfinite(C.support(w))
    else:
        probes = np.random.default_rng(0).standard_normal((_PROBES, *C.shape))
        inward = np.sum([face.project_dual(g) + face.project_dual(-g / 2) for g in probes], axis=0)
        suspect = math.isinf(C.support(w + _STEP * unit(inward)))
    if suspect:
        warn_inaccurate(
            f"{C!r} is the closure of a set that may not be closed. The face returned for the "
            f"direction {describe(w)} may lack points that only the closure has."
        )
    return face
