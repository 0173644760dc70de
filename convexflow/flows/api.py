"""The flow functions: they check their arguments and call the driver."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexflow.errors import AssumptionError, ConvergenceError, InputError, OracleError
from convexflow.flows.driver import Driver
from convexflow.flows.path import Path
from convexflow.flows.plan import plan
from convexflow.flows.problem import Problem, checked_tol
from convexflow.flows.progress import Progress, Watch, interruptible
from convexflow.flows.start import unrounded
from convexflow.inputs import as_array, as_count, as_number, frozen, norm
from convexflow.losses import Loss, as_loss
from convexflow.numerics.conic.solvers import as_solver
from convexflow.potentials.base import Potential
from convexflow.potentials.description import describe_potential
from convexflow.potentials.nonsmooth import Indicator, Support
from convexflow.potentials.product import dual_ball
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.overrides import followed


@interruptible
def mirror_flow(
    h: Potential,
    loss: Loss,
    w0: ArrayLike,
    *,
    horizon: float | None = None,
    tol: float | None = None,
    target_loss: float | None = None,
    method: str = "auto",
    max_events: int | None = None,
    time_limit: float | None = None,
    progress: Progress = "auto",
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
    tol : float, optional
        The largest error wanted in w, relative to the largest entry of w so far. By default 1e-6
        or, with a warning, what can be afforded if that would take over ten minutes. For
        ``"explicit"`` on a set that is no cone, it is instead the gap within which entries tie.
    target_loss : float, optional
        End at the first time that the loss is at most this.
    method : str
        ``"auto"`` takes the first that applies of ``"exact"``, ``"face_ode"``, ``"smooth"``,
        ``"implicit"`` and ``"projected"``. Two run only on request, with no error control:
        ``"descent"`` is mirror descent, and ``"explicit"`` is the limiting scheme of Berthier and
        Pillaud-Vivien as printed, which needs `step` and `horizon`. Any other name that
        `Path.method` can have asks for that route.
    max_events : int, optional
        Stop at this many breakpoints after time 0.
    time_limit : float, optional
        Seconds of wall time for the whole call. After them the flow ends its step and returns the
        path so far, with an `AccuracyWarning`.
    progress : bool or "auto"
        Show a progress bar. ``"auto"`` shows one after 3 s, in a terminal or a notebook.
    step : float, optional
        The fixed step of ``"projected"``, ``"explicit"`` or ``"descent"``.
    solver : {"clarabel", "scs"}, optional
        The conic solver, for a set that is given by `constraints`.

    Returns
    -------
    Path

    Raises
    ------
    KeyboardInterrupt
        After Ctrl-C. Its attribute `path` is the path so far, or None. At a prompt or in a
        notebook that is ``sys.last_value.path``.

    Examples
    --------
    >>> import convexflow as cf
    >>> path = cf.mirror_flow(cf.Entropy(1), cf.LeastSquares([[1]], [1]), [-5], horizon=5)
    >>> path.primal(5).round(3)
    array([0.502])
    """
    watch = Watch(time_limit, progress)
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
        tol=checked_tol(tol),
        target_loss=None if target_loss is None else as_number(target_loss, "target_loss"),
        may_loosen=tol is None,
        max_events=None if max_events is None else as_count(max_events, "max_events", minimum=0),
        step=None if step is None else as_number(step, "step", positive=True),
        solver=None if solver is None else as_solver(solver),
    )
    problem = unrounded(problem, w0)
    return Driver(watch).solve(problem, plan(problem, method), method)


@interruptible
def limiting_flow(
    C: ClosedConvexSet,
    loss: Loss,
    w0: ArrayLike,
    *,
    horizon: float | None = None,
    tol: float | None = None,
    target_loss: float | None = None,
    method: str = "auto",
    max_events: int | None = None,
    time_limit: float | None = None,
    progress: Progress = "auto",
    step: float | None = None,
    solver: str | None = None,
) -> Path:
    """Solve the limiting flow on C: w' = −∇ℓ(x), where x minimises ℓ over the face ∂σ_C(w).

    It is `mirror_flow` for h = ι_C.

    Parameters
    ----------
    C : ClosedConvexSet
    loss : Loss
        Such as `LeastSquares` or `Logistic`.
    w0 : array_like
        The start of the dual variable. It must expose a face of `C`.
    horizon : float, optional
        The last time. By default the flow runs until the loss is at its minimum.
    tol : float, optional
        The largest error wanted in w, relative to the largest entry of w so far. By default 1e-6
        or, with a warning, what can be afforded if that would take over ten minutes.
    target_loss : float, optional
        End at the first time that the loss is at most this.
    method : str
        The integrator, as in `mirror_flow`. ``"auto"`` takes the best that applies.
    max_events : int, optional
        Stop at this many breakpoints after time 0.
    time_limit : float, optional
        Seconds of wall time, after which the path so far is returned with a warning.
    progress : bool or "auto"
        Show a progress bar. ``"auto"`` shows one after 3 s, in a terminal or a notebook.
    step : float, optional
        The fixed step of a method that takes one.
    solver : {"clarabel", "scs"}, optional
        The conic solver, for a set that is given by `constraints`.

    Returns
    -------
    Path

    Examples
    --------
    >>> import convexflow as cf
    >>> loss = cf.LeastSquares([[1, 0], [0, 1]], [2, 1])
    >>> cf.limiting_flow(cf.Orthant(2), loss, [-1, -1]).times
    array([0. , 0.5, 1. ])
    """
    _require(C, ClosedConvexSet, "C")
    return mirror_flow(
        Indicator(C), loss, w0, horizon=horizon, tol=tol, target_loss=target_loss, method=method,
        max_events=max_events, time_limit=time_limit, progress=progress, step=step, solver=solver,
    )  # fmt: skip


@interruptible
def inverse_scale_space(
    K: ClosedConvexSet | Potential,
    loss: Loss,
    w0: ArrayLike | None = None,
    *,
    horizon: float | None = None,
    tol: float | None = None,
    target_loss: float | None = None,
    method: str = "auto",
    max_events: int | None = None,
    time_limit: float | None = None,
    progress: Progress = "auto",
    step: float | None = None,
    solver: str | None = None,
) -> Path:
    """Solve the inverse scale space flow of the norm σ_K: w stays in K, and x ∈ N_K(w).

    It is `mirror_flow` for h = σ_K.

    Parameters
    ----------
    K : ClosedConvexSet or Potential
        The dual ball, or the norm itself: one of `convexflow.norms`, or a product of those.
    loss : Loss
        Such as `LeastSquares` or `Logistic`.
    w0 : array_like, optional
        The start of the dual variable, in `K`. By default 0.
    horizon : float, optional
        The last time. By default the flow runs until the loss is at its minimum.
    tol : float, optional
        The largest error wanted in w, relative to the largest entry of w so far. By default 1e-6
        or, with a warning, what can be afforded if that would take over ten minutes.
    target_loss : float, optional
        End at the first time that the loss is at most this.
    method : str
        The integrator, as in `mirror_flow`. ``"auto"`` takes the best that applies.
    max_events : int, optional
        Stop at this many breakpoints after time 0.
    time_limit : float, optional
        Seconds of wall time, after which the path so far is returned with a warning.
    progress : bool or "auto"
        Show a progress bar. ``"auto"`` shows one after 3 s, in a terminal or a notebook.
    step : float, optional
        The fixed step of a method that takes one.
    solver : {"clarabel", "scs"}, optional
        The conic solver, for a set that is given by `constraints`.

    Returns
    -------
    Path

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
        target_loss=target_loss, method=method, max_events=max_events, time_limit=time_limit,
        progress=progress, step=step, solver=solver,
    )  # fmt: skip


@interruptible
def rescaled_flow(
    h: Potential,
    loss: Loss,
    w0: ArrayLike,
    *,
    mu: float | None = None,
    horizon: float | None = None,
    tol: float | None = None,
    target_loss: float | None = None,
    method: str = "auto",
    max_events: int | None = None,
    time_limit: float | None = None,
    progress: Progress = "auto",
    step: float | None = None,
    solver: str | None = None,
) -> Path:
    """Solve the mirror flow of h / μ from w0 / μ: that of h from w0, with time and w divided by μ.

    Parameters
    ----------
    h : Potential
    loss : Loss
        Such as `LeastSquares` or `Logistic`.
    w0 : array_like
        The start of the dual variable, before it is divided by μ.
    mu : float, optional
        By default ‖w0‖.
    horizon : float, optional
        The last rescaled time. By default the flow runs until the loss is at its minimum.
    tol : float, optional
        The largest error wanted in w, relative to the largest entry of w so far. By default 1e-6
        or, with a warning, what can be afforded if that would take over ten minutes.
    target_loss : float, optional
        End at the first time that the loss is at most this.
    method : str
        The integrator, as in `mirror_flow`. ``"auto"`` takes the best that applies.
    max_events : int, optional
        Stop at this many breakpoints after time 0.
    time_limit : float, optional
        Seconds of wall time, after which the path so far is returned with a warning.
    progress : bool or "auto"
        Show a progress bar. ``"auto"`` shows one after 3 s, in a terminal or a notebook.
    step : float, optional
        The fixed step of a method that takes one, in unscaled time.
    solver : {"clarabel", "scs"}, optional
        The conic solver, for a set that is given by `constraints`.

    Returns
    -------
    Path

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
            target_loss=target_loss,
            max_events=max_events, time_limit=time_limit, progress=progress, step=step,
            solver=solver,
        )  # fmt: skip
    except (ConvergenceError, KeyboardInterrupt) as error:
        if (part := vars(error).get("path")) is not None:
            part.mu = mu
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
