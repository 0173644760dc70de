"""What would run for a set or a potential, read from the planners."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from convexflow.errors import InputError, OracleError
from convexflow.flows.plan import event_loop, plan, usable
from convexflow.flows.problem import Request, checked_tol
from convexflow.inputs import as_number
from convexflow.losses import Loss, as_loss
from convexflow.potentials import derived
from convexflow.potentials.base import Potential
from convexflow.potentials.description import ORACLES, Description
from convexflow.potentials.nonsmooth import Indicator, Support
from convexflow.sets import plan as set_plan
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.description import describe_set
from convexflow.sets.overrides import SET_ORACLES, followed

# What a set gains from a `project` method, for each basis of its derived oracles.
_GAINS = {
    "constraints": "with no conic solve in each step",
    "support_point": "with no cutting planes in each step",
    "faces": "of high order, with an error bound",
}
_BY_UNIT_BALL = "support_point of the unit ball P, and pass cf.norms.atomic(P)."


@dataclass(frozen=True, repr=False)
class Explanation:
    """A title, sections with rows of a name and a text, and advice."""

    title: str
    sections: dict[str, list[tuple[str, str]]]
    advice: tuple[str, ...]

    def __repr__(self) -> str:
        width = max((len(name) for rows in self.sections.values() for name, _ in rows), default=0)
        lines = [self.title]
        for heading, rows in self.sections.items():
            lines += ["", heading, *(f"  {name:{width}}  {text}" for name, text in rows)]
        advice = self.advice or (
            "Nothing to add: the flows take the best methods for this structure.",
        )
        return "\n".join([*lines, "", "For a better route", *(f"  {line}" for line in advice)])


def explain(
    geometry: ClosedConvexSet | Potential,
    loss: Loss | None = None,
    *,
    horizon: float | None = None,
    tol: float | None = None,
) -> Explanation:
    """Say how each oracle is computed, which methods a flow would try, and what would help.

    No flow is run. The result prints as a table, also as the last line of a notebook's cell.

    Parameters
    ----------
    geometry : ClosedConvexSet or Potential
    loss : Loss, optional
        It is checked against the geometry, and the flows are planned for its size.
    horizon, tol : float, optional
        Those of the flow. With a large loss, the route depends on them.

    Examples
    --------
    >>> import convexflow as cf
    >>> text = str(cf.explain(cf.PSDCone(3)))
    >>> print(text[text.index("limiting_flow") : text.index("inverse_scale_space")].strip())
    limiting_flow
      face_ode         it is spectral, so each rank has an ODE
      implicit         if that falls short: implicit steps, each by Newton's method on its prox
      on request       implicit, projected, explicit
    """
    if not isinstance(geometry, ClosedConvexSet | Potential):
        raise InputError(
            f"geometry must be a ClosedConvexSet or a Potential, not {type(geometry).__name__}."
        )
    tol = checked_tol(tol)
    if horizon is not None:
        horizon = as_number(horizon, "horizon", minimum=0, infinite=True)
    horizon = None if horizon == math.inf else horizon
    title, geometry, fit = repr(geometry), followed(geometry), None
    if loss is not None:
        fit = as_loss(loss, geometry.shape, geometry).compact()
        title += f", with a loss of {fit.A.shape[0]} row{'' if fit.A.shape[0] == 1 else 's'}"
    try:
        if isinstance(geometry, Potential):
            oracles = [(name, "; ".join(derived.plan(geometry, name))) for name in ORACLES]
            flows = {"mirror_flow": geometry}
        else:
            oracles = [
                (name, ", else ".join(map(str, set_plan.plan(geometry, name))))
                for name in SET_ORACLES
            ]
            flows = {"limiting_flow": Indicator(geometry), "inverse_scale_space": Support(geometry)}
        requests = {name: Request(h, fit, horizon=horizon, tol=tol) for name, h in flows.items()}
        sections = {"Oracles": oracles, **{name: _methods(r) for name, r in requests.items()}}
        advice = dict.fromkeys(line for r in requests.values() for line in _advice(r.description))
    except OracleError as error:
        return Explanation(title, {}, (str(error),))
    return Explanation(title, sections, tuple(advice))


def _methods(request: Request) -> list[tuple[str, str]]:
    first, *later = plan(request)
    rows = [(first.name, first.reason)]
    if loop := event_loop(request, first):
        rows.append(("loop", loop))
    rows += [(route.name, f"if that falls short: {route.reason}") for route in later]
    if rival := first.rival and first.rival():
        rows.append((rival.name, f"if that is measured to be quicker: {rival.reason}"))
    others = [name for name in usable(request) if name != first.name.partition("-")[0]]
    return [*rows, ("on request", ", ".join(others))] if others else rows


def _advice(h: Description) -> Iterator[str]:
    """Yield what could be added to the classes that h is built from."""
    if (C := h.indicator_of or h.support_of or h.inner_set) is not None:
        for own in describe_set(C).users:
            yield from _set_advice(followed(own))
    elif h.parts:
        for part in h.parts:
            yield from _advice(part)
    elif not h.gives("prox"):
        yield f"{h.potential!r}: add prox, so that implicit steps can take over at a large μ."
    elif not h.gives("mirror_map"):
        yield f"{h.potential!r}: if h* is differentiable, add mirror_map, for the smooth flow."


def _set_advice(C: ClosedConvexSet) -> Iterator[str]:
    known = describe_set(C)
    if known.polyhedral:
        if not known.gives("project"):
            yield (
                f"{C!r}: as a dual ball, add project: with polyhedral = True its exact flow is "
                f"then far faster. In high dimension, write {_BY_UNIT_BALL}"
            )
        if not known.gives("support_point"):
            yield f"{C!r}: if it is bounded, add support_point, for an exact limiting flow."
        return
    if (basis := set_plan.basis(C)) in _GAINS:
        yield f"{C!r}: add project, for implicit steps {_GAINS[basis]}."
        if basis != "support_point":
            yield f"{C!r}: if it is compact, support_point alone is quick in large limiting flows."
        yield f"{C!r}: as a dual ball it is slow in high dimension. Write {_BY_UNIT_BALL}"
    yield (
        f"{C!r}: if it is a polytope, support_point with polyhedral = True makes its flows exact. "
        "For a dual ball, project with polyhedral = True is faster, and so is P.polar() for a "
        "unit ball P with known vertices."
    )
