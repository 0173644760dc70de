"""Whether a flow can start from w0, and the error that says why not."""

from dataclasses import replace
from typing import Any

import numpy as np

from convexflow.errors import AssumptionError, InputError
from convexflow.flows.problem import Problem
from convexflow.inputs import Array, entry_name, frozen, largest, norm
from convexflow.numerics.proximal.cones import extent
from convexflow.numerics.tolerances import SOLVED
from convexflow.sets.base import POINT_TOL, ClosedConvexSet, point_tol
from convexflow.sets.description import describe_set

# A start is moved onto the valid ones if it is within room·‖w0‖∞ of them. The room is the error of
# a projection, POINT_TOL or _CONIC_ROOM for a conic solver's, or if more that of a path's w: tol.
_CONIC_ROOM = 1e-7
# A path's w is outside the valid starts by far less than tol·‖w0‖∞. Below _SHRUNK·‖w0‖∞, that may
# still be more than tol·‖w‖∞.
_SHRUNK = 0.1
# A start within _UNMOVED·‖w0‖∞ is left as it is, since a projection would round its small entries.
_UNMOVED = SOLVED / 10
# Near 0 a projection on K has the rounding of K's terms, so ‖w0‖∞ counts as ≥ _LEAST_SIZE·size of
# K.
_LEAST_SIZE = 1e-3


def valid_start(problem: Problem, *, is_rough: bool = False) -> Array:
    """Return the valid start nearest to w0, or raise the error for a w0 that is not near one.

    A projection that `is_rough` only tests w0: it would move a valid start by its own error.
    """
    C, w0 = problem.set, problem.w0.reshape(problem.shape)
    if C is None:
        return problem.w0
    known = describe_set(C)
    is_on_balls = problem.is_inverse and known.groups is not None
    if not is_on_balls and C.is_empty:
        raise start_error(problem)
    # The valid starts need not be a closed set, so w0 must have a maximiser, not just be near one.
    may_be_open = not (problem.is_inverse or known.cone or known.bounded or known.polyhedral)
    if may_be_open and _has_maximiser(C, w0, _UNMOVED):
        return problem.w0
    room = max(_CONIC_ROOM if is_rough else POINT_TOL, problem.tol)
    nearest = nearest_start(problem, w0)
    scale, distance = largest(w0), largest(nearest - w0)
    if problem.is_inverse and distance > room * scale and not known.cone:
        scale = max(scale, _LEAST_SIZE * dual_extent(problem))
    if distance > room * scale or (may_be_open and not _has_maximiser(C, nearest, POINT_TOL)):
        raise start_error(problem)
    is_kept = is_rough or not w0.any() or (distance <= _UNMOVED * scale and not may_be_open)
    return problem.w0 if is_kept else nearest.ravel()


def unrounded(problem: Problem, given: Any) -> Problem:
    """Move a w0 that was `given` in float32 onto the valid starts, if rounding has put it off."""
    if (room := point_tol(given)) > POINT_TOL and not (problem.set is None or problem.set.is_empty):
        nearest = nearest_start(problem, problem.w0.reshape(problem.shape)).ravel()
        scale = largest(problem.w0)
        if _UNMOVED * scale < largest(nearest - problem.w0) <= room * scale:
            return replace(problem, w0=frozen(nearest))
    return problem


def mended_start(problem: Problem) -> Array | None:
    """Return the valid start near a w0 that an exact method has refused, or None.

    Such a method tests w0 to rounding, and w0 + Aᵀz has κ(A) times that. The sign of an entry is
    exact, however, so a wrong one stays refused.
    """
    if problem.set is None or problem.set.is_empty:
        return None
    w0 = problem.w0
    nearest = nearest_start(problem, w0.reshape(problem.shape)).ravel()
    room, moves = max(POINT_TOL, problem.tol) * largest(w0), np.abs(nearest - w0)
    is_near = 0 < largest(moves) <= room and nearest[moves.argmax()] != 0
    return nearest if is_near else None


def as_starts(problem: Problem, rows: Array, error: float, is_noise: bool) -> Array:
    """Return values of w with this `error` so that each is a valid start, also where it is near 0.

    Where the valid starts are a cone, nothing in such a w alone tells its error from a fault. A
    projection brings it no further from the true w. If `is_noise`, the true w stays at 0.
    """
    if problem.set is None:
        return rows
    known, size = describe_set(problem.set), np.inf if is_noise else largest(problem.w0)
    if problem.is_inverse and not known.cone:
        return rows
    sizes = np.abs(rows).max(axis=1, initial=0.0)
    is_zero = sizes <= min(error, _SHRUNK * problem.tol * size)
    rows = np.where(is_zero[:, None], 0.0, rows)
    oracle = "project" if problem.is_inverse else "project_dual"
    if not known.bounded and known.gives(oracle):
        for k in np.flatnonzero(~is_zero & (sizes < _SHRUNK * size)):
            rows[k] = nearest_start(problem, rows[k].reshape(problem.shape)).ravel()
    return rows


def nearest_start(problem: Problem, w: Array) -> Array:
    """Project w, in the shape of a point, on the closure of dom ∂h*. On a polar, shrink it."""
    if problem.atoms is not None:
        return w / max(_support(problem.atoms, w), 1.0)
    if (C := problem.set) is None:
        return w
    if not problem.is_inverse:
        return C.project_dual(w)
    # The set's own projection would pass through each of its balls in turn.
    groups = describe_set(C).groups
    return C.project(w) if groups is None else groups.project(w.ravel()).reshape(w.shape)


def dual_extent(problem: Problem) -> float:
    """Return the size of a typical point of K. Of a polar, it is one over that of an atom."""
    assert problem.set is not None
    if (variation := describe_set(problem.set).variation) is not None:
        return variation.radius
    if problem.atoms is None:
        return extent(problem.set)
    probe = np.random.default_rng(0).standard_normal(problem.shape)
    return 1 / (max(norm(problem.atoms.support_point(v)) for v in (probe, -probe)) or 1.0)


def _support(P: ClosedConvexSet, w: Array) -> float:
    """A user's formula for a support point may divide by the length of w."""
    return P.support(w) if w.any() else 0.0


def _has_maximiser(C: ClosedConvexSet, w: Array, tol: float) -> bool:
    try:
        C.support_point(w, tol=tol)
    except AssumptionError:
        return False
    return True


def mirror_start(problem: Problem) -> Array:
    """Return x = ∇h*(w0), or raise the error for a w0 at which that or the loss is not finite."""
    with np.errstate(all="ignore"):
        try:
            x = problem.h.mirror_map(problem.w0.reshape(problem.shape)).ravel()
        except InputError as error:
            raise AssumptionError(f"The flow cannot start from w0. {error}") from error
        if not (problem.loss.is_quadratic or np.isfinite(problem.loss.residual(x)).all()):
            raise AssumptionError("The flow cannot start from w0: the loss overflows at its x.")
    return x


def start_error(problem: Problem) -> AssumptionError:
    """Return the error for a flow that cannot start: the set is empty or w0 is outside."""
    C = problem.set
    if C is None:
        return AssumptionError(f"w0 is outside the domain of ∂h* for h = {problem.h!r}.")
    if C.is_empty:
        return AssumptionError(f"{C!r} is empty, so it has no flow.")
    w0 = problem.w0.reshape(problem.shape)
    if problem.atoms is not None and (value := _support(problem.atoms, w0)) > 1:
        return AssumptionError(
            f"w0 is not in K = {C!r}: its product with an atom is {value:.12g}, which is above 1. "
            "Divide w0 by that."
        )
    fault, remedy = f"w0 exposes no face of {C!r}", "C.project_dual(w0)"
    if problem.is_inverse:
        fault, remedy = f"w0 is not in K = {C!r}", "K.project(w0)"
    nearest = nearest_start(problem, w0)
    index = int(np.abs(nearest - w0).argmax())
    if nearest.flat[index] == w0.flat[index]:
        return AssumptionError(f"{fault}: it is on the edge of the valid starts, but not one.")
    side = "above" if w0.flat[index] > nearest.flat[index] else "below"
    if nearest.flat[index] == 0:
        cause = "positive" if side == "above" else "negative"
    else:
        cause = f"{side} {nearest.flat[index]:.6g}"
    return AssumptionError(
        f"{fault}: {entry_name('w0', index, problem.shape)} = {w0.flat[index]:.6g} is {cause}. "
        f"The nearest valid start is {remedy}."
    )
