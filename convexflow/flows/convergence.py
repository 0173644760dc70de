"""The main theorem, measured: how far the flows of h / μ are from their limit."""

import os
import platform
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexflow.errors import (
    AccuracyWarning,
    AssumptionError,
    ConvergenceError,
    InputError,
    divert_inaccuracy,
    warn_inaccurate,
)
from convexflow.flows.api import limiting_flow, mirror_flow
from convexflow.flows.distances import distances
from convexflow.flows.path import Path, solution_of
from convexflow.inputs import EPSILON, Array, as_number, as_vector, frozen, largest
from convexflow.losses import Datafit, Loss, Quadratic
from convexflow.losses.datafit import model
from convexflow.losses.quadratic import as_quadratic
from convexflow.potentials.base import Potential, domain_of
from convexflow.potentials.derived import Domain
from convexflow.potentials.description import describe_potential
from convexflow.sets.base import POINT_TOL, ClosedConvexSet
from convexflow.sets.description import describe_set
from convexflow.sets.overrides import followed

__all__ = ["ConvergenceStudy", "convergence_study"]

# The dual distance is about 1 / μ, so by default the flows are this much more accurate than that,
# within a range that every integrator can reach.
_MARGIN = 1e-2
_TOL_RANGE = (1e-8, 1e-6)
# A flow that stands in for the limit has this μ, at which x keeps seven digits.
_SHARPEST = 1e9
# Its μ is kept between these multiples of the largest μ of the study.
_SHARPER = (1e3, 1e6)


@dataclass(frozen=True, eq=False, repr=False)
class ConvergenceStudy:
    """The result of `convergence_study`. Each array has one entry for each μ.

    Attributes
    ----------
    mus : ndarray
    dual_error : ndarray
        The largest ‖w_μ(s) − w(s)‖₂ up to the horizon.
    gradient_error : ndarray
        (∫ ‖∇ℓ(x_μ(s)) − ∇ℓ(x(s))‖² s ds)^½.
    loss_error : ndarray
        ∫ |ℓ(x_μ(s)) − ℓ(x(s))| s ds.
    horizon : float
    limit : Path
        The limiting flow. For a potential with only a `mirror_map` and no `domain`, it is the flow
        at a μ at least 1000 times the largest of `mus`.
    """

    mus: Array
    dual_error: Array
    gradient_error: Array
    loss_error: Array
    horizon: float
    limit: Path

    def plot(self, ax: Any = None) -> Any:
        """Draw the three distances against μ on log-log axes, and return the Matplotlib axes."""
        from convexflow.plotting import plot_convergence

        return plot_convergence(self, ax)

    def __repr__(self) -> str:
        rows = zip(self.mus, self.dual_error, self.gradient_error, self.loss_error, strict=True)
        return "\n".join(
            [
                f"ConvergenceStudy up to s = {self.horizon:.6g}",
                f"{'mu':>10}{'dual_error':>16}{'gradient_error':>16}{'loss_error':>16}",
                *("{:10.4g}{:16.3e}{:16.3e}{:16.3e}".format(*row) for row in rows),
            ]
        )


def convergence_study(
    h: Potential,
    loss: Loss,
    w0: ArrayLike,
    mus: ArrayLike,
    *,
    horizon: float,
    executor: Executor | None = None,
    tol: float | None = None,
) -> ConvergenceStudy:
    """Compare the flow of h / μ from w0, for each μ, with the limiting flow on C = dom h.

    Parameters
    ----------
    h : Potential
    loss : Loss
        The theorem is proved for a quadratic. For another loss the study only measures.
    w0 : array_like
        The rescaled start, which all the flows share. It must expose a face of C, and lie in
        ri dom σ_C + Span M. The second condition is checked if C has its own `project_dual`.
    mus : array_like
        Positive numbers.
    horizon : float
        The end of the interval on which the distances are taken.
    executor : concurrent.futures.Executor, optional
        Runs one task for each μ. It is left open.
    tol : float, optional
        The tolerance of the flows. By default it is 0.01 / max μ, kept within [1e-8, 1e-6].

    Returns
    -------
    ConvergenceStudy

    Examples
    --------
    >>> import convexflow as cf
    >>> loss = cf.LeastSquares([[1]], [1])
    >>> study = cf.convergence_study(cf.Entropy(1), loss, [-1], [100, 1000], horizon=2)
    >>> (study.mus * study.dual_error).round(4)  # log 2
    array([0.6931, 0.6931])
    """
    if not isinstance(h, Potential):
        raise InputError(f"h must be a Potential, not {type(h).__name__}.")
    h = followed(h)
    scales = as_vector(mus, "mus")
    if scales.min() <= 0:
        raise InputError(f"mus must be positive, but mus[{scales.argmin()}] = {scales.min():g}.")
    horizon = as_number(horizon, "horizon", positive=True)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(f"executor must be an Executor, not {type(executor).__name__}.")
    if tol is None:
        tol = float(np.clip(_MARGIN / scales.max(), *_TOL_RANGE))
    if describe_potential(h).support_of is not None:
        raise AssumptionError(
            f"The theorem needs a conjugate that is finite, unlike that of {h!r}."
        )

    C = domain_of(h)
    if isinstance(C, Domain) and C.source != "prox":
        # Each projection onto such a domain is itself a long flow, so one sharp flow stands in.
        sharpest = float(np.clip(_SHARPEST, *(factor * scales.max() for factor in _SHARPER)))
        limit = mirror_flow(h / sharpest, loss, w0, horizon=horizon, tol=tol)
    else:
        limit = limiting_flow(C, loss, w0, horizon=horizon, tol=tol)
        _check_interior(C, limit)
    if limit.horizon < horizon and not limit.at_rest:
        # It has met a face with no minimiser, and has said so.
        horizon = limit.horizon
        if horizon == 0:
            raise AssumptionError(
                "The loss has no minimiser on the face of w0, so no limit exists."
            )
    if executor is None:
        rows = [_measure(h / mu, limit, horizon) for mu in scales]
    else:
        rows = _measure_on(executor, [h / mu for mu in scales], limit, horizon)
    dual, gradient, value = (frozen(np.array(column)) for column in zip(*rows, strict=True))

    size = max(largest(solution_of(limit).problem.w0), largest(limit.dual(horizon)))
    blurred = (dual < min(tol * size, limit.error_bound)) & (dual > 1e3 * EPSILON * size)
    if blurred.any() and not limit.exact:
        warn_inaccurate(
            f"At mu = {scales[blurred].min():g} the distances are within the error of the limiting "
            f"flow, whose tol is {tol:g}. Pass a smaller tol."
        )
    return ConvergenceStudy(frozen(scales), dual, gradient, value, horizon, limit)


def _check_interior(C: ClosedConvexSet, limit: Path) -> None:
    """Refuse a start outside ri dom σ_C + Span M.

    It is outside if its face holds a ray, not part of a line, along which Ax is constant. A point
    p of ri dom σ_C is negative on those rays, so then ℓ + ⟨p, ·⟩ has no minimum on the face.
    """
    if not (describe_set(C).gives("project_dual") or C.polyhedral):
        return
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


def _measure(h: Potential, limit: Path, horizon: float) -> tuple[float, float, float]:
    problem = solution_of(limit).problem
    path = mirror_flow(
        h, problem.loss.public, problem.w0.reshape(h.shape), horizon=horizon, tol=problem.tol
    )
    return distances(path, limit, horizon)


def _measure_on(
    executor: Executor, potentials: list[Potential], limit: Path, horizon: float
) -> list[tuple[float, float, float]]:
    futures = [executor.submit(_task, h, limit, horizon, _process()) for h in potentials]
    try:
        results = [future.result() for future in futures]
    except BaseException:
        for future in futures:
            future.cancel()
        raise
    for _, messages in results:
        for message in messages:
            warn_inaccurate(message)
    return [row for row, _ in results]


def _process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _task(
    h: Potential, limit: Path, horizon: float, caller: tuple[str, int]
) -> tuple[tuple[float, float, float], list[str]]:
    """Return the distances, and the warnings that would be lost in another process."""
    if _process() == caller:
        return _measure(h, limit, horizon), []
    caught: list[AccuracyWarning] = []
    with divert_inaccuracy(caught.append):
        row = _measure(h, limit, horizon)
    return row, [str(warning) for warning in caught]
