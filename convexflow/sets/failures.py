"""The errors that every set raises in the same words."""

from convexflow.errors import AssumptionError
from convexflow.inputs import Array, describe


def empty_error(C: object) -> AssumptionError:
    """The error for an oracle that must return a point of an empty set."""
    return AssumptionError(f"{C!r} is empty, so it has no point to return.")


def no_face_error(C: object, w: Array) -> AssumptionError:
    """The error for a direction that no point of the set maximises."""
    return AssumptionError(
        f"w = {describe(w)} exposes no face of {C!r}: no point maximises ⟨w, x⟩. "
        "C.project_dual(w) is the nearest direction in the closure of those that do."
    )


def unbounded_error(C: object) -> AssumptionError:
    """The error for a tilted loss with no minimum."""
    return AssumptionError(f"loss(x) − ⟨tilt, x⟩ is unbounded below on {C!r}.")
