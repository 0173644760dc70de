"""How accurate the points are that the oracles of a set return."""

from convexflow.accuracy import CONIC
from convexflow.numerics.tolerances import SOLVED
from convexflow.sets.algebra.base import Expression, distinct
from convexflow.sets.algebra.normal_cone import NormalCone
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.spectral.base import SpectralSet
from convexflow.sets.derived.by_support import CurvedFace
from convexflow.sets.derived.limit_face import LimitFace
from convexflow.sets.description import describe_set


def point_error(C: ClosedConvexSet, oracle: str) -> float:
    """Return the likely relative error of `project` or `support_point`, if it does not warn."""
    known = describe_set(C)
    if isinstance(C, CurvedFace):
        return max(C.tilt, CONIC.warn_above)
    is_exact = known.gives(oracle) or known.is_lifted_polyhedron
    errors = [
        SOLVED if is_exact and not isinstance(C, LimitFace | NormalCone) else CONIC.warn_above
    ]
    if isinstance(C, Expression):
        errors += [point_error(part, oracle) for part in distinct(C.parts)]
    elif isinstance(C, SpectralSet):
        errors.append(point_error(C._values, oracle))
    elif oracle == "project" and (rough := known.iteration) is not None:
        errors.append(rough.error / rough.size)
    return max(errors)
