"""The main theorem, measured: how far the flows of h / μ are from their limit."""

import math
import os
import platform
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexflow.errors import (
    AccuracyWarning,
    AssumptionError,
    InputError,
    divert_inaccuracy,
    warn_inaccurate,
)
from convexflow.flows.api import mirror_flow
from convexflow.flows.path import Path, solution_of
from convexflow.flows.progress import inner_flows
from convexflow.flows.study.distances import distances, has_unique_primal, primal_distance
from convexflow.flows.study.families import Family, family_of
from convexflow.inputs import EPSILON, Array, as_number, as_vector, frozen, largest
from convexflow.losses import Loss
from convexflow.potentials.base import Potential

__all__ = ["ConvergenceStudy", "convergence_study"]

# The dual distance is about 1 / μ, so the default tol is _MARGIN / max μ, clipped to _TOL_RANGE,
# which every integrator can attain.
_MARGIN = 1e-2
_TOL_RANGE = (1e-8, 1e-6)

# The distances for one μ, in the order of these names.
_Row = tuple[float, float, float, float]
_COLUMNS = ("dual_error", "gradient_error", "loss_error", "primal_error")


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
    primal_error : ndarray
        (∫ ‖x_μ(s) − x(s)‖² s ds)^½, if the loss is a quadratic whose M is invertible. On a set such
        as the PSD cone it need be so only on symmetric matrices. Otherwise every entry is NaN:
        x may not be unique, and x_μ may tend to another minimiser than that of `limit`.
    horizon : float
    limit : Path
        The limiting flow. For a potential with only a `mirror_map` and no `domain`, it is the flow
        at a μ at least 1000 times the largest of `mus`.
    """

    mus: Array
    dual_error: Array
    gradient_error: Array
    loss_error: Array
    primal_error: Array
    horizon: float
    limit: Path

    def plot(self, ax: Any = None) -> Any:
        """Draw the distances against μ, on logarithmic axes.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        Axes
        """
        from convexflow.plotting import plot_convergence

        return plot_convergence(self, ax)

    def __repr__(self) -> str:
        def line(mu: float, *errors: float) -> str:
            cells = ("n/a" if math.isnan(error) else f"{error:.3e}" for error in errors)
            return f"{mu:10.4g}" + "".join(f"{cell:>16}" for cell in cells)

        return "\n".join(
            [
                f"ConvergenceStudy up to s = {self.horizon:.6g}",
                f"{'mu':>10}" + "".join(f"{name:>16}" for name in _COLUMNS),
                *map(line, self.mus, *(vars(self)[name] for name in _COLUMNS)),
            ]
        )


def convergence_study(
    h: Potential | Callable[..., Path],
    loss: Loss,
    w0: ArrayLike | Callable[[float], ArrayLike],
    mus: ArrayLike,
    *,
    horizon: float,
    executor: Executor | None = None,
    tol: float | None = None,
) -> ConvergenceStudy:
    """Compare the flow of h / μ from w0, for each μ, with the limiting flow on C = dom h.

    Parameters
    ----------
    h : Potential, or the function `networks.diagonal_network`
        The latter compares a diagonal network with the limit of `diagonal_network_limit`.
    loss : Loss
        The theorem is proved for a quadratic. For another loss the study only measures.
    w0 : array_like or callable
        The rescaled start, or a function that returns it for each μ, and its limit for ``inf``.
        The limit must expose a face of C and lie in ri dom σ_C + Span M, and the starts must
        approach it within aff dom σ_C. The last two are checked if C has its own `project_dual`.
        For a tied network the start is log|u0| / 2μ. For two layers it has two rows,
        log|(u0 + v0) / 2| / μ and log|(u0 − v0) / 2| / μ. For the depth L it is
        u0²⁻ᴸ / (μL(L − 2)), with a second row for v0 if that differs.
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

    From x = 3·exp(−μ) in place of exp(−μ), and then for a network with u0 = 2·exp(−μ) and v0 = 0:

    >>> import numpy as np
    >>> start = lambda mu: [np.log(3) / mu - 1]
    >>> cf.convergence_study(cf.Entropy(1), loss, start, [100], horizon=2).primal_error.round(3)
    array([0.082])
    >>> network = cf.networks.diagonal_network
    >>> cf.convergence_study(network, loss, [[-1], [-1]], [100], horizon=2).limit.times
    array([0., 1.])
    """
    family = family_of(h, loss)
    scales = as_vector(mus, "mus")
    if scales.min() <= 0:
        raise InputError(f"mus must be positive, but mus[{scales.argmin()}] = {scales.min():g}.")
    horizon = as_number(horizon, "horizon", positive=True)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(f"executor must be an Executor, not {type(executor).__name__}.")
    if tol is None:
        tol = float(np.clip(_MARGIN / scales.max(), *_TOL_RANGE))

    start = _start(family, w0, math.inf)
    starts = {mu: _start(family, w0, mu) for mu in scales.tolist()}
    with inner_flows():
        limit = family.limit(start, max(starts), starts[max(starts)], horizon, tol)
    if limit.horizon < horizon and not limit.at_rest:
        # It has met a face with no minimiser, and has said so.
        horizon = limit.horizon
        if horizon == 0:
            raise AssumptionError(
                "The loss has no minimiser on the face of w0, so no limit exists."
            )
    study = _Comparison(limit, horizon, has_unique_primal(solution_of(limit).problem))
    members = [family.member(mu, starts[mu]) for mu in scales.tolist()]
    if executor is None:
        rows = [study.measure(*member) for member in members]
    else:
        rows = _measure_on(executor, study, members)
    dual, gradient, value, primal = (frozen(np.array(column)) for column in zip(*rows, strict=True))

    size = max(largest(solution_of(limit).problem.w0), largest(limit.dual(horizon)))
    blurred = (dual < min(tol * size, limit.error_bound)) & (dual > 1e3 * EPSILON * size)
    if blurred.any() and not limit.exact:
        warn_inaccurate(
            f"At mu = {scales[blurred].min():g} the distances are within the error of the limiting "
            f"flow, whose tol is {tol:g}. Pass a smaller tol."
        )
    return ConvergenceStudy(frozen(scales), dual, gradient, value, primal, horizon, limit)


def _start(family: Family, w0: ArrayLike | Callable[[float], ArrayLike], mu: float) -> Array:
    """Return the checked start at μ, which may be infinite."""
    if not callable(w0):
        return family.as_start(w0, "w0")
    if mu < math.inf:
        return family.as_start(w0(mu), f"w0({mu:g})")
    try:
        with np.errstate(all="ignore"):
            return family.as_start(w0(mu), "w0(inf)")
    except (ArithmeticError, ValueError) as error:
        raise InputError(
            f"w0(inf) must be the limit of the starts, but: {str(error).rstrip('.')}. Where a "
            "formula fails at inf, as log(mu) / mu does, let w0 return the limit if mu == math.inf."
        ) from error


@dataclass(frozen=True)
class _Comparison:
    """What each flow is held against."""

    limit: Path
    horizon: float
    has_primal: bool

    @inner_flows()
    def measure(self, h: Potential, w0: Array) -> _Row:
        limit, horizon, problem = self.limit, self.horizon, solution_of(self.limit).problem
        path = mirror_flow(h, problem.loss.public, w0, horizon=horizon, tol=problem.tol)
        primal = primal_distance(path, limit, horizon) if self.has_primal else math.nan
        return *distances(path, limit, horizon), primal


def _measure_on(
    executor: Executor, study: _Comparison, members: list[tuple[Potential, Array]]
) -> list[_Row]:
    futures = [executor.submit(_task, study, h, w0, _process()) for h, w0 in members]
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
    study: _Comparison, h: Potential, w0: Array, caller: tuple[str, int]
) -> tuple[_Row, list[str]]:
    """Return the distances, and the warnings that would be lost in another process."""
    if _process() == caller:
        return study.measure(h, w0), []
    caught: list[AccuracyWarning] = []
    with divert_inaccuracy(caught.append):
        row = study.measure(h, w0)
    return row, [str(warning) for warning in caught]
