"""Which description the missing oracles of a set are derived from."""

from convexflow.errors import OracleError
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.derived.base import Derivation
from convexflow.sets.derived.by_constraints import ByConstraints
from convexflow.sets.derived.by_faces import ByFaces
from convexflow.sets.derived.by_lifting import ByLifting
from convexflow.sets.derived.by_polyhedron import ByPolyhedron
from convexflow.sets.derived.by_projection import ByProjection
from convexflow.sets.derived.by_support import BySupport
from convexflow.sets.derived.by_vertices import ByVertices


def description(C: ClosedConvexSet) -> str:
    """Name the description that gives the most accurate oracles and flow."""
    lifting = C._lifting()
    is_atom = any(block.atom is C for block in lifting.blocks)
    if lifting.is_polyhedral:
        return "vertices" if is_atom else "polyhedron"
    if C._gives("project"):
        return "project"
    if not is_atom:
        return "lifting"
    for oracle in ("constraints", "support_point"):
        if C._gives(oracle):
            return oracle
    if C._gives("project_dual") and C._gives("argmin_on_face"):
        return "faces"
    raise OracleError(
        f"{type(C).__name__} has no description. Override one of project, constraints or "
        "support_point, or both project_dual and argmin_on_face."
    )


def choose_derivation(C: ClosedConvexSet) -> Derivation:
    """Return the derived oracles of C."""
    kinds: dict[str, type[Derivation]] = {
        "polyhedron": ByPolyhedron,
        "vertices": ByVertices,
        "project": ByProjection,
        "lifting": ByLifting,
        "constraints": ByConstraints,
        "support_point": BySupport,
        "faces": ByFaces,
    }
    return kinds[description(C)](C)
