"""Data with no fit: the infimum of a loss over the domain, and the warnings that end a flow."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from convexflow.errors import warn_inaccurate
from convexflow.flows.problem import Problem
from convexflow.inputs import Array, norm
from convexflow.losses import Datafit
from convexflow.losses.quadratic import as_quadratic
from convexflow.numerics.newton.escape import NoMinimiser
from convexflow.potentials.base import domain_of
from convexflow.sets.newton import Newton

_REMEDY = "For a fit, bound the set or add a ridge term to the loss."
# The active-set solver takes a step for each unit of rank. Past this many, LSQR first gets as many.
_LSQR_STEPS = 200
# LSQR's reasons to stop that mean a solution, and not a limit on steps or on the condition number.
_LSQR_SOLVED = (0, 1, 2, 4, 5)


@dataclass(frozen=True)
class Infimum:
    """A flat x of the domain at which the loss is at its infimum, or within rounding of it."""

    x: Array
    is_attained: bool


def infimum(problem: Problem) -> Infimum:
    """Minimise the loss over the domain of the potential."""
    C, loss = domain_of(problem.h), problem.loss
    if loss.is_quadratic:
        free = _free_fit(loss) if min(loss.A.shape) > _LSQR_STEPS else None
        if free is not None and C.contains(free.reshape(C.shape)):
            return Infimum(free, True)
        return Infimum(C.minimize(loss.public).ravel(), True)
    newton = Newton(loss, lambda model: C.minimize(as_quadratic(model)).ravel(), lambda: C)
    try:
        return Infimum(newton.minimize(to_infimum=True), True)
    except NoMinimiser as error:
        assert error.x is not None
        return Infimum(error.x, False)


def _free_fit(loss: Datafit) -> Array | None:
    """Return a least-squares fit with no constraint, if LSQR finds one to rounding."""
    A, lengths = loss.A, np.where(loss.A.column_norms > 0, loss.A.column_norms, 1.0)
    unit = LinearOperator(
        A.shape, lambda x: A.apply(x / lengths), lambda z: A.adjoint(z) / lengths, dtype=float
    )
    size = norm(loss.b) or 1.0
    x, reason = lsqr(unit, loss.b / size, atol=0, btol=0, conlim=0, iter_lim=_LSQR_STEPS)[:2]
    return size * x / lengths if reason in _LSQR_SOLVED else None


def warn_of_face(problem: Problem, time: float) -> None:
    """Say that a flow ends on a face over which the loss has no minimiser."""
    point = "The last x is that of just before." if time else "Its x is only a point on the way."
    warn_inaccurate(
        f"The path ends at s = {time:.6g}, before rest. The loss has no minimiser on the face that "
        f"w exposes there: {problem.loss.terms.cause}. {point} {_REMEDY}"
    )


def warn_of_infimum(problem: Problem, time: float) -> None:
    """Say that a flow was stopped on its way to an infimum that no point attains."""
    warn_inaccurate(
        f"The flow was stopped at s = {time:.6g}, before rest. The loss has no minimiser, and x "
        f"would grow for ever: {problem.loss.terms.cause}. A horizon follows it further. {_REMEDY}"
    )
