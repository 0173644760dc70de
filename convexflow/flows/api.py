"""The flow functions: they check their arguments and call an integrator."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexflow.errors import AssumptionError, ConvergenceError, InputError, OracleError
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.flows.run import run
from convexflow.inputs import as_array, as_count, as_number, as_tolerance, frozen, norm
from convexflow.losses import Loss, as_loss
from convexflow.numerics.conic.solvers import as_solver
from convexflow.potentials.base import Potential
from convexflow.potentials.description import describe_potential
from convexflow.potentials.nonsmooth import Indicator, Support
from convexflow.potentials.product import dual_ball
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.overrides import followed


def mirror_flow(
    h: Potential,
    loss: Loss,
    w0: ArrayLike,
    *,
    horizon: float | None = None,
    tol: float = 1e-6,
    method: str = "auto",
    max_events: int | None = None,
    progress: bool = False,
    step: float | None = None,
    solver: str | None = None,
) -> Path:
    """Solve the mirror flow w' = −∇ℓ(x), w ∈ ∂h(x).

    Parameters
    ----------
    h : Potential
    loss : Loss
        Such as `LeastSquares` or `Logistic`.
    w0 : array_like
        The start of the dual variable, in dom ∂h*.
    horizon : float, optional
        The last time. By default the flow runs until the loss reaches its minimum over the domain
        of `h`, exactly or to `tol`. If it has none, the path ends with a warning that says why.
    tol : float
        The largest error wanted in w, relative to the largest entry of w along the path. For
        ``"explicit"`` on a set that is no cone, it is instead the gap within which entries tie.
    method : str
        ``"auto"`` takes the first that applies of ``"exact"``, ``"face_ode"``, ``"smooth"``,
        ``"implicit"`` and ``"projected"``. Two run only on request, with no error control:
        ``"descent"`` is mirror descent, and ``"explicit"`` is the limiting scheme of Berthier and
        Pillaud-Vivien as printed, which needs `step` and `horizon`.
    max_events : int, optional
        Stop at this many breakpoints after time 0.
    progress : bool
        Show a progress bar.
    step : float, optional
        The fixed step of ``"projected"``, ``"explicit"`` or ``"descent"``.
    solver : {"clarabel", "scs"}, optional
        The conic solver, for a set that is given by `constraints`.

    Returns
    -------
    Path

    Examples
    --------
    >>> import convexflow as cf
    >>> path = cf.mirror_flow(cf.Entropy(1), cf.LeastSquares([[1]], [1]), [-5], horizon=5)
    >>> path.primal(5).round(3)
    array([0.502])
    """
    _require(h, Potential, "h")
    h = followed(h)
    owner = describe_potential(h).indicator_of or describe_potential(h).support_of or h
    if followed(owner) is not owner:
        raise OracleError(
            f"The methods of {owner!r} have changed since {h!r} was built. Build it again."
        )
    if horizon is not None:
        horizon = as_number(horizon, "horizon", minimum=0, infinite=True)
    problem = Problem(
        h=h,
        loss=as_loss(loss, h.shape, owner).compact(),
        w0=frozen(as_array(w0, "w0", h.shape).ravel()),
        horizon=None if horizon == math.inf else horizon,
        tol=as_tolerance(as_number(tol, "tol", positive=True), 0.0),
        max_events=None if max_events is None else as_count(max_events, "max_events", minimum=0),
        progress=bool(progress),
        step=None if step is None else as_number(step, "step", positive=True),
        solver=None if solver is None else as_solver(solver),
    )
    return run(problem, method)


def limiting_flow(
    C: ClosedConvexSet,
    loss: Loss,
    w0: ArrayLike,
    *,
    horizon: float | None = None,
    tol: float = 1e-6,
    method: str = "auto",
    max_events: int | None = None,
    progress: bool = False,
    step: float | None = None,
    solver: str | None = None,
) -> Path:
    """Solve the limiting flow on C: w' = −∇ℓ(x), where x minimises ℓ over the face ∂σ_C(w).

    It is `mirror_flow` for h = ι_C, and has the same options. `w0` must expose a face of `C`.

    Examples
    --------
    >>> import convexflow as cf
    >>> loss = cf.LeastSquares([[1, 0], [0, 1]], [2, 1])
    >>> cf.limiting_flow(cf.Orthant(2), loss, [-1, -1]).times
    array([0. , 0.5, 1. ])
    """
    _require(C, ClosedConvexSet, "C")
    return mirror_flow(
        Indicator(C), loss, w0, horizon=horizon, tol=tol, method=method, max_events=max_events,
        progress=progress, step=step, solver=solver,
    )  # fmt: skip


def inverse_scale_space(
    K: ClosedConvexSet | Potential,
    loss: Loss,
    w0: ArrayLike | None = None,
    *,
    horizon: float | None = None,
    tol: float = 1e-6,
    method: str = "auto",
    max_events: int | None = None,
    progress: bool = False,
    step: float | None = None,
    solver: str | None = None,
) -> Path:
    """Solve the inverse scale space flow of the norm σ_K: w stays in K, and x ∈ N_K(w).

    It is `mirror_flow` for h = σ_K, and has the same options. `w0` is 0 by default. `K` is the
    dual ball, or the norm itself: one of `convexflow.norms`, or a product of those.

    Examples
    --------
    >>> import convexflow as cf
    >>> loss = cf.LeastSquares([[1, 0], [0, 1]], [2, -1])
    >>> path = cf.inverse_scale_space(cf.L1Ball(2).polar(), loss)
    >>> path.times, path.primal(1)
    (array([0. , 0.5, 1. ]), array([ 2., -1.]))
    """
    K = _dual_ball(K)
    return mirror_flow(
        Support(K), loss, np.zeros(K.shape) if w0 is None else w0, horizon=horizon, tol=tol,
        method=method, max_events=max_events, progress=progress, step=step, solver=solver,
    )  # fmt: skip


def rescaled_flow(
    h: Potential,
    loss: Loss,
    w0: ArrayLike,
    *,
    mu: float | None = None,
    horizon: float | None = None,
    tol: float = 1e-6,
    method: str = "auto",
    max_events: int | None = None,
    progress: bool = False,
    step: float | None = None,
    solver: str | None = None,
) -> Path:
    """Solve the mirror flow of h / μ from w0 / μ: that of h from w0, with time and w divided by μ.

    `mu` is ‖w0‖ by default. The options are those of `mirror_flow`; `horizon` is in rescaled
    time, and `step` in unscaled time.

    Examples
    --------
    >>> import numpy as np, convexflow as cf
    >>> loss = cf.LeastSquares([[1]], [1])
    >>> path = cf.rescaled_flow(cf.Entropy(1), loss, np.log([1e-100]), horizon=2)
    >>> path.primal([0.9, 1.1]).round(3).ravel()
    array([0., 1.])
    """
    _require(h, Potential, "h")
    start = as_array(w0, "w0", h.shape)
    if mu is None and not start.any():
        raise AssumptionError("w0 is zero, so the default mu = ‖w0‖ is too. Pass a positive mu.")
    mu = norm(start) if mu is None else as_number(mu, "mu", positive=True)
    step = None if step is None else as_number(step, "step", positive=True) / mu
    try:
        path = mirror_flow(
            h / mu, loss, start / mu, horizon=horizon, tol=tol, method=method,
            max_events=max_events, progress=progress, step=step, solver=solver,
        )  # fmt: skip
    except ConvergenceError as error:
        if error.path is not None:
            error.path.mu = mu
        raise
    path.mu = mu
    return path


def _dual_ball(K: Any) -> ClosedConvexSet:
    """Return the set K, given as itself or as its support function."""
    if isinstance(K, ClosedConvexSet):
        return K
    if isinstance(K, Potential) and (ball := dual_ball(K)) is not None:
        return ball
    raise InputError(
        "K must be a ClosedConvexSet, or a norm such as those of convexflow.norms, not "
        f"{type(K).__name__}. The flow of another potential is mirror_flow."
    )


def _require(value: Any, kind: type, name: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not {type(value).__name__}.")
