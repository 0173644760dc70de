"""Mosco convergence: as μ grows, h / μ tends to the indicator of C = dom h."""

from collections.abc import Iterator

import numpy as np

from convexflow.errors import OracleError
from convexflow.inputs import Array, largest, norm
from convexflow.testing.law import Chapter, Vacuous, require, require_limit
from convexflow.testing.subjects.potentials import PotentialSubject

LAWS = Chapter()

# The μ that are tried, up to where μw still has a few digits of u in μw + u.
_MUS = 10.0 ** np.arange(1, 13)
# A limit is attained when the relative error is ≤ _NEAR_LIMIT at one of them.
_NEAR_LIMIT = 0.01


def _rescaled(subject: PotentialSubject, x: Array, mu: float) -> float:
    """Return (h / μ)(x), relative to the size of ⟨w, x⟩."""
    return (subject.target / mu)(x) / (subject.survey.scale * subject.dual_scale)


@LAWS.law("value", "domain")
def mosco_liminf(subject: PotentialSubject, x: Array, w: Array) -> None:
    """liminf h(x_μ) / μ ≥ ι_C(x) along a sequence x_μ that tends to x."""
    subject.require_own("value")
    nearest = subject.domain.target.project(x)
    reach = max(subject.survey.scale, largest(x))
    mu = _MUS[-1]
    for limit in (x, nearest):
        moving = limit + reach * w / (np.sqrt(mu) * max(1.0, norm(w)))
        value = _rescaled(subject, moving, mu)
        if largest(limit - nearest) > _NEAR_LIMIT * reach:
            fault = "h is finite near a point outside its domain."
            require(value == np.inf, fault, point=moving, nearest_in_domain=nearest)
        require(value >= -_NEAR_LIMIT, "h / μ stays below 0.", point=moving, mu=mu, value=value)


@LAWS.law("value", "domain")
def mosco_recovery(subject: PotentialSubject, x: Array) -> None:
    """Each p in C is the limit of a sequence p_μ along which h(p_μ) / μ tends to 0."""
    subject.require_own("value")
    p = subject.domain.target.project(x)
    values = (_rescaled(subject, p + (subject.inner.x - p) / np.sqrt(mu), mu) for mu in _MUS[5:])
    fault = f"h / μ does not tend to 0 on the way from inside to p = {p.tolist()} in the domain."
    require_limit(map(abs, values), _NEAR_LIMIT, fault)


@LAWS.law("conjugate", "domain")
def conjugates_tend_to_support(subject: PotentialSubject, w: Array) -> None:
    """(h / μ)* tends to σ_C: h*(μw + u) / μ tends to σ_C(w), for a u in the domain of h*."""
    subject.require_own("conjugate")
    subject.require_own("domain")
    domain = subject.domain
    size = max(subject.survey.scale, domain.survey.scale)
    # A domain far larger than the points near w = 0 takes a μ that much larger to be reached.
    mus = _MUS * subject.dual_scale * size / subject.survey.scale

    def conjugates(u: Array, mus: Array) -> Iterator[float]:
        return (subject.conjugate(mu * u + subject.inner.w) / mu for mu in mus)

    edge = domain.admit(w)
    inside = edge if domain.survey.bounded else domain.inward(edge, 1.0)
    support = domain.support(inside)
    unit = max(size * max(1.0, norm(inside)), abs(support))
    errors = (abs(value - support) / unit for value in conjugates(inside, mus))
    fault = f"(h / μ)* stays away from σ_C = {support:.10g} at {inside.tolist()}."
    require_limit(errors, _NEAR_LIMIT, fault)
    if norm(w - edge) > norm(w) / 4:
        try:
            early, late = conjugates(w, mus[[2, -1]])
        except OracleError:  # So far out, a formula may meet inf − inf.
            raise Vacuous from None
        fault = "σ_C(w) is infinite, but (h / μ)*(w) settles."
        require(late == np.inf or late - early > _NEAR_LIMIT * size * norm(w), fault, near=late)


@LAWS.law("prox", "domain")
def prox_tends_to_projection(subject: PotentialSubject, x: Array) -> None:
    """The prox of h / μ tends to the projection onto C."""
    subject.require_own("domain")
    p = subject.domain.target.project(x)
    reach = max(subject.survey.scale, largest(x), largest(p))
    points = ((subject.target / mu).prox(x, subject.step) for mu in _MUS[3::2])
    fault = f"The prox stays away from the projection {p.tolist()}."
    require_limit((largest(point - p) / reach for point in points), _NEAR_LIMIT, fault)
