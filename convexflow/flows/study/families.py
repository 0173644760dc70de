"""What a convergence study compares: a flow for each μ, their limit, and what the theorem asks."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from inspect import signature

import numpy as np
from numpy.typing import ArrayLike

from convexflow.errors import AssumptionError, ConvergenceError, InputError, warn_inaccurate
from convexflow.flows.api import limiting_flow, mirror_flow
from convexflow.flows.path import Path, solution_of
from convexflow.inputs import Array, as_array, largest
from convexflow.losses import Datafit, Loss, Quadratic
from convexflow.losses.datafit import model
from convexflow.losses.quadratic import as_quadratic
from convexflow.potentials.base import Potential, domain_of
from convexflow.potentials.derived import Domain
from convexflow.potentials.description import describe_potential
from convexflow.sets.base import POINT_TOL, ClosedConvexSet
from convexflow.sets.description import describe_set
from convexflow.sets.overrides import followed

# A flow that stands in for the limit has μ = _SHARPEST, at which x keeps seven digits.
_SHARPEST = 1e9
# That μ is clipped to _SHARPER·(the largest μ of the study).
_SHARPER = (1e3, 1e6)
# Rounds of alternating projections. One is enough on the orthant, the PSD cone or a bounded set.
_ROUNDS = 200


class Family(ABC):
    """Rescaled flows with one loss, which tend to a limit as μ grows."""

    @abstractmethod
    def as_start(self, value: ArrayLike, name: str) -> Array:
        """Convert the user's rescaled start."""

    @abstractmethod
    def member(self, mu: float, start: Array) -> tuple[Potential, Array]:
        """Return the potential and the dual start of the flow at μ."""

    @abstractmethod
    def limit(self, start: Array, mu: float, nearest: Array, horizon: float, tol: float) -> Path:
        """Return the limit from `start`, if the theorem applies. The largest μ has `nearest`."""


# The functions of later layers that may stand for h, each with the family that it has for a loss.
FAMILIES: dict[Callable[..., Path], Callable[..., Family]] = {}


def family_of(h: Potential | Callable[..., Path], loss: Loss) -> Family:
    """Return the family that the argument h of a study names."""
    if isinstance(h, Potential):
        return _Mirror(followed(h), loss)
    given, options = (h.func, h.keywords) if isinstance(h, partial) else (h, {})
    for function, family in FAMILIES.items():
        if given is function and options.keys() <= signature(family).parameters.keys() - {"loss"}:
            return family(loss, **options)
    raise InputError(
        "h must be a Potential, the function networks.diagonal_network, or "
        f"functools.partial(networks.deep_diagonal_network, depth=...), not {type(h).__name__}."
    )


class _Mirror(Family):
    """The flows of h / μ, which tend to the limiting flow on dom h."""

    def __init__(self, h: Potential, loss: Loss) -> None:
        if describe_potential(h).support_of is not None:
            raise AssumptionError(
                f"The theorem needs a conjugate that is finite, unlike that of {h!r}."
            )
        self._h, self._loss = h, loss

    def as_start(self, value: ArrayLike, name: str) -> Array:
        return as_array(value, name, self._h.shape)

    def member(self, mu: float, start: Array) -> tuple[Potential, Array]:
        return self._h / mu, start

    def limit(self, start: Array, mu: float, nearest: Array, horizon: float, tol: float) -> Path:
        C = domain_of(self._h)
        if isinstance(C, Domain) and C.source != "prox":
            # Each projection onto such a domain is itself a long flow, so one sharp flow stands in.
            sharpest = min(max(_SHARPEST, _SHARPER[0] * mu), _SHARPER[1] * mu)
            return mirror_flow(self._h / sharpest, self._loss, start, horizon=horizon, tol=tol)
        limit = limiting_flow(C, self._loss, start, horizon=horizon, tol=tol)
        if describe_set(C).gives("project_dual") or C.polyhedral:
            _check_interior(C, limit)
            _check_approach(C, start, nearest, mu)
        return limit


def _check_interior(C: ClosedConvexSet, limit: Path) -> None:
    """Refuse a start outside ri dom σ_C + Span M.

    It is outside if its face holds a ray, not part of a line, along which Ax is constant. A point
    p of ri dom σ_C is negative on those rays, so then ℓ + ⟨p, ·⟩ has no minimum on the face.
    """
    draws = np.random.default_rng(0).standard_normal((2, *C.shape))
    inner = np.sum([C.project_dual(sign * draw) for draw in draws for sign in (1, -1)], axis=0)
    if largest(inner) <= POINT_TOL:
        return
    problem = solution_of(limit).problem
    loss = _with_same_rays(problem.loss)
    slope = largest(loss.q) or 1.0
    try:
        C.subdifferential(problem.w0.reshape(C.shape)).minimize(loss, -slope * inner)
    except AssumptionError:
        raise AssumptionError(
            f"w0 is not in ri dom σ_C + Span M for C = {C!r}, as the theorem needs: the face that "
            "it exposes holds a ray along which the loss is constant. Move w0 inside dom σ_C."
        ) from None
    except ConvergenceError as error:
        warn_inaccurate(f"Whether w0 is in ri dom σ_C + Span M could not be decided: {error}")


def _with_same_rays(loss: Datafit) -> Quadratic:
    """Return a quadratic that is constant along the same lines as the loss."""
    if loss.is_quadratic:
        return loss.public
    u, v = np.zeros(len(loss.force)), loss.force
    return as_quadratic(model(loss, loss.terms.metric(u, v, 1.0), u, v))


def _check_approach(C: ClosedConvexSet, start: Array, nearest: Array, mu: float) -> None:
    """Refuse `nearest` − `start` outside aff dom σ_C, which is orthogonal to the lines in C.

    With R the recession cone, r − project_dual(r) projects r on R. Projections on R and on −R in
    turn tend to the part of r along those lines.
    """
    part, noise = nearest - start, POINT_TOL * max(largest(start), largest(nearest))
    for _ in range(_ROUNDS):
        if largest(part) <= noise:
            return
        before, part = part, part - C.project_dual(part)
        part = part + C.project_dual(-part)
        if largest(part - before) <= POINT_TOL * largest(part):
            raise AssumptionError(
                f"w0({mu:g}) − w0(inf) is not in aff dom σ_C for C = {C!r}, as the theorem needs: "
                "it has a part along a line in C. Let w0 vary only at right angles to such lines."
            )
    warn_inaccurate(f"Whether w0({mu:g}) − w0(inf) is in aff dom σ_C could not be decided.")
