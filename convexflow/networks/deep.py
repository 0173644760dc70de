"""Deep diagonal networks, and their limits at a small initialisation."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexflow.errors import AccuracyWarning, ConvergenceError, InputError, divert_inaccuracy
from convexflow.flows.api import inverse_scale_space
from convexflow.flows.path import Path
from convexflow.flows.problem import checked_tol
from convexflow.flows.progress import Progress, interruptible
from convexflow.flows.study.families import FAMILIES, Family
from convexflow.inputs import Array, as_array, as_count, as_number, largest, norm
from convexflow.losses import Datafit, Loss, as_datafit
from convexflow.networks.depth import Deep, Poles
from convexflow.networks.diagonal import NetworkPath, as_layer, solve_network
from convexflow.numerics.tolerances import SOLVED
from convexflow.operators import blocks
from convexflow.potentials import Potential
from convexflow.sets import Box

# A network is its limit if w is within _SHARP·tol of the edge wherever x is not small.
_SHARP = 0.5


@interruptible
def deep_diagonal_network(
    loss: Loss,
    u0: ArrayLike,
    v0: ArrayLike,
    *,
    depth: int,
    horizon: float | None,
    mu: float | None = None,
    tol: float | None = None,
    target_loss: float | None = None,
    time_limit: float | None = None,
    progress: Progress = "auto",
) -> NetworkPath:
    """Solve the gradient flow of ℓ(uᴸ − vᴸ) for the depth L, in the time s = t / μ.

    The path's `primal` is x = uᴸ − vᴸ, and its `dual` is w = −∫∇ℓ(x) ds, as in the limit. Where the
    weights are so small that the two differ by less than `tol`, the limit's path is returned.
    ``functools.partial(deep_diagonal_network, depth=L)`` may stand for h in `convergence_study`.

    Parameters
    ----------
    loss : Loss
    u0, v0 : array_like or float
        The positive weights at the start; a number stands for equal entries.
    depth : int
        L, which is at least 3. For two layers use `diagonal_network`.
    horizon : float or None
        The last time s. With None the flow runs until the loss is at its minimum, to `tol`.
    mu : float, optional
        By default α²⁻ᴸ / (L(L − 2)), for the largest initial weight α.
    tol : float, default 1e-6
        The largest error wanted in w, relative to the largest entry of w so far.
    target_loss : float, optional
        End at the first time that the loss is at most this.
    time_limit : float, optional
        Seconds of wall time, after which the path so far is returned with a warning.
    progress : bool or "auto"
        Show a progress bar. ``"auto"`` shows one after 3 s, in a terminal or a notebook.

    Returns
    -------
    NetworkPath

    Examples
    --------
    >>> import convexflow as cf
    >>> loss = cf.LeastSquares([[1, 0], [0, 1]], [8, -1])
    >>> path = cf.networks.deep_diagonal_network(loss, 1e-4, 1e-4, depth=3, horizon=2)
    >>> path.primal([0.5, 2]).round(3) + 0
    array([[ 8.,  0.],
           [ 8., -1.]])
    """
    fit, accuracy = as_datafit(loss), checked_tol(tol)
    network = _network(fit, u0, v0, depth, mu)
    options = {"horizon": horizon, "tol": tol, "target_loss": target_loss, "progress": progress}
    options["time_limit"] = time_limit
    typical = norm(fit.force) / fit.stiffness / (largest(fit.A.column_norms) or 1.0) or 1.0
    if network.poles.distance(typical) <= accuracy * network.poles.sides.min() and (
        path := _by_limit(network, fit, accuracy, options)
    ):
        return path
    return solve_network(network, fit, is_limit=False, **options)


def _by_limit(
    network: Deep, loss: Datafit, tol: float, options: dict[str, Any]
) -> NetworkPath | None:
    """Return the limit as the network's own path, if they differ by less than tol."""
    try:
        with divert_inaccuracy():
            limit = solve_network(network, loss, is_limit=True, **options)
    except (AccuracyWarning, ConvergenceError):
        return None
    # An entry that stays on the edge with no x, as after an exact fit, creeps away from it.
    poles, ends = network.poles, np.append(limit.times, limit.horizon)
    creep = poles.creep(limit.horizon * loss.stiffness * largest(loss.A.column_norms) ** 2)
    least, most, may_creep = math.inf, 0.0, False
    for block in blocks(len(limit.times), len(network.w0)):
        s = (ends[:-1] + ends[1:])[block] / 2
        x, w = np.abs(limit.primal(s)), limit.dual(s)
        is_used = x > tol * (most := max(most, largest(x)))
        least = min(least, x.min(initial=math.inf, where=is_used))
        gaps = np.minimum(poles.sides[0] - w, poles.sides[1] + w)
        may_creep |= (gaps[~is_used] <= creep + SOLVED * largest(w)).any()
    error = max(poles.distance(least), creep * may_creep) if most else math.inf
    if error > _SHARP * tol * largest(limit.dual(limit.horizon)):
        return None
    path = NetworkPath(limit, network, is_limit=False)
    path.exact, path.error_bound = False, math.inf
    path.error_estimate += error * math.sqrt(len(network.w0))
    return path


@interruptible
def deep_diagonal_network_limit(
    loss: Loss,
    u0: ArrayLike,
    v0: ArrayLike,
    *,
    depth: int,
    horizon: float | None = None,
    mu: float | None = None,
    max_events: int | None = None,
    tol: float | None = None,
    target_loss: float | None = None,
    time_limit: float | None = None,
    progress: Progress = "auto",
) -> NetworkPath:
    """Solve, exactly, the flow to which `deep_diagonal_network` tends as its weights shrink.

    It is the inverse scale space flow from 0 on the box −b ≤ w ≤ a, with a = u0²⁻ᴸ / (μL(L − 2))
    and b the same of v0. For u0 = v0 that is the flow of Σ aᵢ|xᵢ|, and `lambdas` is a.

    Parameters
    ----------
    loss : Loss
    u0, v0 : array_like or float
        The positive weights at the start; a number stands for equal entries.
    depth : int
        L, which is at least 3.
    horizon : float, optional
        The last time s. By default the flow runs until the loss is at its minimum.
    mu : float, optional
        By default α²⁻ᴸ / (L(L − 2)), for the largest initial weight α.
    max_events : int, optional
        Stop at this many breakpoints after time 0.
    tol : float, default 1e-6
        The largest error wanted in w, relative to the largest entry of w so far.
    target_loss : float, optional
        End at the first time that the loss is at most this.
    time_limit : float, optional
        Seconds of wall time, after which the path so far is returned with a warning.
    progress : bool or "auto"
        Show a progress bar. ``"auto"`` shows one after 3 s, in a terminal or a notebook.

    Returns
    -------
    NetworkPath

    Examples
    --------
    >>> import convexflow as cf
    >>> loss = cf.LeastSquares([[1, 0], [0, 1]], [1, 1])
    >>> cf.networks.deep_diagonal_network_limit(loss, [2e-9, 1e-9], 1e-9, depth=4).times.round(9)
    array([0., 1., 4.])
    """
    fit = as_datafit(loss)
    return solve_network(
        _network(fit, u0, v0, depth, mu), fit, is_limit=True, horizon=horizon, tol=tol,
        max_events=max_events, target_loss=target_loss, time_limit=time_limit, progress=progress,
    )  # fmt: skip


def _network(loss: Datafit, u0: ArrayLike, v0: ArrayLike, depth: Any, mu: float | None) -> Deep:
    mu = None if mu is None else as_number(mu, "mu", positive=True)
    return Deep(as_layer(u0, "u0", loss), as_layer(v0, "v0", loss), _as_depth(depth), mu)


def _as_depth(depth: Any) -> int:
    if (count := as_count(depth, "depth")) < 3:
        raise InputError(f"depth is {count}, but must be at least 3. For 2, use diagonal_network.")
    return count


class _Deepening(Family):
    """Networks whose weights shrink as μ grows. A start has the sides a and b of the box."""

    def __init__(self, loss: Loss, depth: Any = None) -> None:
        if depth is None:
            raise InputError("h needs its depth: pass functools.partial(h, depth=...).")
        self._loss, self._depth, self._size = loss, _as_depth(depth), as_datafit(loss).A.shape[1]

    def as_start(self, value: ArrayLike, name: str) -> Array:
        sides = as_array(value, name)
        if sides.shape not in ((), (self._size,), (2, self._size)) or sides.min() <= 0:
            raise InputError(
                f"{name} must be positive: u0²⁻ᴸ / (μL(L − 2)), as a number or {self._size} of "
                "them, or two such rows for u0 and v0."
            )
        return np.broadcast_to(sides, (2, self._size)).copy()

    def member(self, mu: float, start: Array) -> tuple[Potential, Array]:
        return Poles(start, self._depth, math.log(mu)), np.zeros(self._size)

    def limit(self, start: Array, mu: float, nearest: Array, horizon: float, tol: float) -> Path:
        return inverse_scale_space(Box(-start[1], start[0]), self._loss, horizon=horizon, tol=tol)


FAMILIES[deep_diagonal_network] = _Deepening
