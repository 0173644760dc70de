"""Data with no fit: the infimum of a loss over the domain, and the warnings that end a flow."""

from dataclasses import dataclass

from convexflow.errors import warn_inaccurate
from convexflow.flows.problem import Problem
from convexflow.inputs import Array
from convexflow.losses.quadratic import as_quadratic
from convexflow.numerics.newton.escape import NoMinimiser
from convexflow.potentials.base import domain_of
from convexflow.sets.newton import Newton

_REMEDY = "For a fit, bound the set or add a ridge term to the loss."


@dataclass(frozen=True)
class Infimum:
    """A flat x of the domain at which the loss is at its infimum, or within rounding of it."""

    x: Array
    is_attained: bool


def infimum(problem: Problem) -> Infimum:
    """Minimise the loss over the domain of the potential."""
    C, loss = domain_of(problem.h), problem.loss
    if loss.is_quadratic:
        return Infimum(C.minimize(loss.public).ravel(), True)
    newton = Newton(loss, lambda model: C.minimize(as_quadratic(model)).ravel(), lambda: C)
    try:
        return Infimum(newton.minimize(to_infimum=True), True)
    except NoMinimiser as error:
        assert error.x is not None
        return Infimum(error.x, False)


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
