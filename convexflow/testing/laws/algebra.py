"""The laws of composed potentials: the whole agrees with its terms, and with its conjugate."""

import numpy as np

from convexflow.inputs import Array, largest, norm
from convexflow.potentials.algebra import conjugate_of, sublevel_of, terms_of
from convexflow.potentials.base import Potential, divergence, domain_of
from convexflow.potentials.composite import value_near
from convexflow.sets.algebra.base import common
from convexflow.testing.law import Chapter, Inapplicable, assume, require, require_limit
from convexflow.testing.subjects.potentials import PotentialSubject

LAWS = Chapter()

# The μ that are tried. A limit is attained when the relative error is ≤ _NEAR_LIMIT at one of them.
_MUS, _NEAR_LIMIT = (1e4, 1e6, 1e8), 0.01


def _terms(subject: PotentialSubject) -> list[PotentialSubject]:
    if len(terms := terms_of(subject.target)) < 2:
        raise Inapplicable("the potential is no sum")
    return [PotentialSubject(h, subject.tol) for h in terms]


def _composed(subject: PotentialSubject) -> Potential:
    if not subject.structure.operands and len(terms_of(subject.target)) < 2:
        raise Inapplicable("the potential is not composed")
    return subject.target


@LAWS.law("value", "conjugate")
def conjugate_of_sum(subject: PotentialSubject, x: Array, w: Array, v: Array) -> None:
    """(h + g)* is the infimal convolution: the least h*(u) + g*(v), reached at ∂h(p) and ∂g(p)."""
    terms, p = _terms(subject), (subject.pair(x, w).x + subject.inner.x) / 2
    assume(all(term.target(p) < np.inf for term in terms))
    tight = [term.target.gradient(p) for term in terms]
    for slopes in (tight, [term.pair(x, v).w for term in terms]):
        parts = [term.conjugate(u) for term, u in zip(terms, slopes, strict=True)]
        whole = subject.conjugate(total := np.sum(slopes, axis=0))
        gap, slack = sum(parts) - whole, subject.value_slack(p, np.abs(slopes).sum(axis=0), *parts)
        require(gap >= -slack, "(h + g)* is above a sum of the conjugates.", at=total, gap=gap)
        fault = "(h + g)* is below the least sum of the conjugates."
        require(slopes is not tight or gap <= slack, fault, at=total, gap=gap)


@LAWS.law("value", "conjugate")
def moreau_envelopes_add_up(subject: PotentialSubject, x: Array) -> None:
    """The Moreau envelopes of t·h at x and of h* / t at x / t add up to ½‖x‖² / t."""
    h, t = _composed(subject), subject.step
    dual = conjugate_of(h)
    p, u = h.prox(x, t), dual.prox(x / t, 1 / t)
    values = value_near(h, p), value_near(dual, u)
    gap = sum(values) + (norm(x - p) ** 2 + norm(x - t * u) ** 2 - norm(x) ** 2) / (2 * t)
    holds = abs(gap) <= subject.value_slack(np.abs(x) + np.abs(p), x / t, *values)
    require(holds, "The two envelopes do not add up.", p=p, u=u, gap=gap)


@LAWS.law("value", "conjugate")
def bregman_is_fenchel_gap(subject: PotentialSubject, x: Array, w: Array, y: Array) -> None:
    """bregman(q, p) = h(q) + h*(u) − ⟨u, q⟩ for u = gradient(p)."""
    h = _composed(subject)
    p, q = ((subject.pair(point, w).x + subject.inner.x) / 2 for point in (x, y))
    assume(h(p) + h(q) < np.inf)
    values = h(q), subject.conjugate(u := h.gradient(p))
    gap, found = sum(values) - float(np.vdot(u, q)), divergence(h, q, p)
    holds = abs(found - gap) <= subject.value_slack(np.abs(p) + np.abs(q), u, *values)
    require(holds, "The divergence is not the gap.", p=p, q=q, divergence=found, gap=gap)


@LAWS.law("value", "prox")
def prox_projects_on_sublevel(subject: PotentialSubject, x: Array) -> None:
    """p = prox(x, t) is the projection of x on the sublevel set through p."""
    h = _composed(subject)
    p = h.prox(x, subject.step / 4)
    level, lower = (value_near(h, q) for q in (p, h.prox(x, 4 * subject.step)))
    # At the least value of h, the set is too sensitive to the rounding of its level.
    assume(level - lower > _NEAR_LIMIT * subject.survey.scale * subject.dual_scale)
    nearest = sublevel_of(h, level).project(x)
    subject.require_close("The prox is not the projection.", x, prox=p, projection=nearest)


@LAWS.law("prox", "domain")
def mosco_limit_of_sum(subject: PotentialSubject, x: Array) -> None:
    """(h + g) / μ tends to the indicator of dom h ∩ dom g: its prox tends to that projection."""
    terms = _terms(subject)
    for term in terms:
        term.require_own("domain")
    p = common(domain_of(term.target) for term in terms).project(x)
    reach = max(subject.survey.scale, largest(x), largest(p))
    points = ((subject.target / mu).prox(x, subject.step) for mu in _MUS)
    fault = f"The prox stays away from the projection {p.tolist()}."
    require_limit((largest(point - p) / reach for point in points), _NEAR_LIMIT, fault)
