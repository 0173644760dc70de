"""Diagonal linear networks, and their limits at a small initialisation."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexflow.errors import AssumptionError, ConvergenceError, InputError
from convexflow.flows.api import inverse_scale_space, limiting_flow, mirror_flow
from convexflow.flows.path import Path
from convexflow.flows.progress import Progress, interruptible
from convexflow.flows.study.families import FAMILIES, Family
from convexflow.inputs import Array, as_array, as_number
from convexflow.losses import Datafit, LeastSquares, Loss, as_datafit
from convexflow.networks.layers import Hyperbolic, Network, Tied, TwoLayer, as_weights
from convexflow.potentials import Entropy, Potential
from convexflow.sets import Box, Orthant, Simplex
from convexflow.sets.base import POINT_TOL


class NetworkPath(Path):
    """The flow of a diagonal network, or its limit, with the weights of its layers.

    Attributes
    ----------
    lambdas : ndarray or None
        The weights λ of the norm Σ λᵢ|xᵢ| in the limit, or None if that has another form.

    Examples
    --------
    >>> import convexflow as cf
    >>> path = cf.networks.diagonal_network_limit(cf.LeastSquares([[1]], [-4]), [1e-50], [0])
    >>> path.u(1), path.v(1)
    (array([2.]), array([-2.]))
    """

    def __init__(self, path: Path, network: Network, is_limit: bool) -> None:
        vars(self).update(vars(path), mu=network.mu)
        self.lambdas = network.lambdas
        self._network, self._is_limit = network, is_limit

    def u(self, s: ArrayLike) -> Array:
        """Return the inner weights, or the u of x = uᴸ − vᴸ.

        Parameters
        ----------
        s : float or array_like
            A time, or an array of times.

        Returns
        -------
        ndarray
            The weights, with the times along the first axis.
        """
        return self._weights(s)[0]

    def v(self, s: ArrayLike) -> Array:
        """Return the outer weights, or the v of x = uᴸ − vᴸ. In a tied network they are `u`.

        Parameters
        ----------
        s : float or array_like
            A time, or an array of times.

        Returns
        -------
        ndarray
            The weights, with the times along the first axis.
        """
        return self._weights(s)[1]

    def _weights(self, s: ArrayLike) -> tuple[Array, Array]:
        if self._is_limit:
            return self._network.limit_weights(self.primal(s))
        return self._network.weights(self.dual(s), self.primal(s))


@interruptible
def diagonal_network(
    loss: Loss,
    u0: ArrayLike,
    v0: ArrayLike | None = None,
    *,
    horizon: float | None,
    mu: float | None = None,
    tol: float | None = None,
    target_loss: float | None = None,
    time_limit: float | None = None,
    progress: Progress = "auto",
) -> NetworkPath:
    """Solve the gradient flow of ℓ(u∘u), or of ℓ(u∘v) if `v0` is given, in the time s = t / μ.

    The path's `primal` is x = u∘u or u∘v. Its `dual` obeys w' = −∇ℓ(x) from the same start as that
    of `diagonal_network_limit`, so the two can be subtracted. Passed to `convergence_study` in
    place of h, this function has their distances measured as the weights shrink.

    Parameters
    ----------
    loss : Loss
    u0, v0 : array_like or float
        The weights at the start; a number stands for equal entries. A tied network needs
        u0ᵢ ≠ 0, and one of two layers needs u0ᵢ ≠ ±v0ᵢ.
    horizon : float or None
        The last time s. With None the flow runs until the loss is at its minimum, to `tol`.
    mu : float, optional
        By default ‖log|u0|‖ / 2 if tied, and otherwise the norm of both log|(u0 ± v0) / 2|.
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
    >>> loss = cf.LeastSquares([[1, 0], [0, 1]], [4, 1])
    >>> cf.networks.diagonal_network(loss, [1e-50, -1e-50], horizon=1).u([0.5, 1]).round(4) + 0
    array([[ 2.,  0.],
           [ 2., -1.]])
    """
    fit = as_datafit(loss)
    network = _network(fit, u0, v0, mu)
    options = {"horizon": horizon, "tol": tol, "target_loss": target_loss, "progress": progress}
    return solve_network(network, fit, is_limit=False, time_limit=time_limit, **options)


@interruptible
def diagonal_network_limit(
    loss: Loss,
    u0: ArrayLike,
    v0: ArrayLike | None = None,
    *,
    horizon: float | None = None,
    mu: float | None = None,
    max_events: int | None = None,
    tol: float | None = None,
    target_loss: float | None = None,
    time_limit: float | None = None,
    progress: Progress = "auto",
) -> NetworkPath:
    """Solve, exactly, the flow to which `diagonal_network` tends as its weights shrink.

    For a tied network it is the limiting flow on the orthant from w0 = log|u0| / 2μ. For two
    layers, with w± = log|(u0 ± v0) / 2| / μ, it is the inverse scale space flow of Σ λᵢ|xᵢ| with
    λ = −(w₊ + w₋) / 2, from w0 = (w₊ − w₋) / 2.

    Parameters
    ----------
    loss : Loss
    u0, v0 : array_like or float
        The weights at the start, as in `diagonal_network`. Without `v0` the network is tied.
    horizon : float, optional
        The last time s. By default the flow runs until the loss is at its minimum.
    mu : float, optional
        By default ‖log|u0|‖ / 2 if tied, and otherwise the norm of both log|(u0 ± v0) / 2|.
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

    Raises
    ------
    AssumptionError
        If the theorems of Berthier and Pillaud-Vivien do not apply: some |u0| or |u0 ± v0| / 2 is
        above 1, or those equal to 1 cannot all be made smaller by a move of w within Span M.

    Examples
    --------
    >>> import convexflow as cf
    >>> loss = cf.LeastSquares([[1, 0], [0, 1]], [2, -1])
    >>> path = cf.networks.diagonal_network_limit(loss, 2e-100, 0)
    >>> path.lambdas, path.times
    (array([0.5, 0.5]), array([0.  , 0.25, 0.5 ]))
    """
    fit = as_datafit(loss)
    network = _network(fit, u0, v0, mu)
    _require_small(network)
    _require_escape(network.logs, network.sizes, fit)
    options = {
        "horizon": horizon,
        "max_events": max_events,
        "tol": tol,
        "target_loss": target_loss,
        "progress": progress,
    }
    return solve_network(network, fit, is_limit=True, time_limit=time_limit, **options)


def as_layer(value: ArrayLike, name: str, loss: Datafit) -> Array:
    """Check the weights of one layer, and return them flat."""
    weights, size = as_weights(value, name), loss.A.shape[1]
    if weights.ndim == 0:
        return np.full(size, weights)
    return as_array(weights, name, None if weights.shape == loss.shape else (size,)).ravel()


def _network(loss: Datafit, u0: ArrayLike, v0: ArrayLike | None, mu: float | None) -> Network:
    mu = None if mu is None else as_number(mu, "mu", positive=True)
    if v0 is None:
        return Tied(as_layer(u0, "u0", loss), mu)
    return TwoLayer(as_layer(u0, "u0", loss), as_layer(v0, "v0", loss), mu)


def solve_network(
    network: Network, loss: Datafit, *, is_limit: bool, **options: Any
) -> NetworkPath:
    h, w0 = network.limit() if is_limit else (network.potential(), network.w0)
    try:
        return NetworkPath(mirror_flow(h, loss.public, w0, **options), network, is_limit)
    except (ConvergenceError, KeyboardInterrupt) as error:
        if (part := vars(error).get("path")) is not None:
            vars(error)["path"] = NetworkPath(part, network, is_limit)
        raise


def _require_small(network: Network) -> None:
    for row, index in np.argwhere(network.logs > 0)[:1]:
        raise AssumptionError(
            f"The limit needs a small initialisation, but {network.sizes[row]} is "
            f"{np.exp(network.logs[row, index]):.6g} at index {index}, above 1. Only "
            "diagonal_network takes such weights."
        )


def _require_escape(logs: Array, sizes: tuple[str, ...], loss: Datafit) -> None:
    """Check that some a ∈ Span M moves the start off the boundary.

    By Gordan's theorem it does unless a convex combination of the signed columns there is zero.
    """
    rows, indices = np.nonzero(logs >= 0)
    if not len(indices):
        return
    columns = loss.A.columns(indices) * np.where(rows, -1.0, 1.0)
    lengths = loss.A.column_norms[indices]
    mix = LeastSquares(columns / np.where(lengths > 0, lengths, 1.0), np.zeros(len(columns)))
    shares = Simplex(len(indices)).minimize(mix)
    if np.sqrt(2 * mix(shares)) <= POINT_TOL:
        stuck = sorted(set(indices[shares > POINT_TOL].tolist()))
        raise AssumptionError(
            f"The limit is not guaranteed: {' or '.join(sizes)} is 1 at the indices "
            f"{stuck}, and no a in Span M moves w0 strictly inside at all of them. Make those "
            "weights smaller than 1."
        )


class _Shrinking(Family):
    """Networks whose weights shrink as μ grows. They are given by logarithms, so none underflows.

    A start has one row, log|u0| / 2μ, if tied, and else the two rows w± = log|(u0 ± v0) / 2| / μ.
    """

    def __init__(self, loss: Loss) -> None:
        self._loss, self._layers = as_datafit(loss), 0

    def as_start(self, value: ArrayLike, name: str) -> Array:
        start, size, shape = as_array(value, name), self._loss.A.shape[1], self._loss.shape
        if start.shape not in ((size,), shape, (2, size), (2, *shape)):
            raise InputError(
                f"{name} has shape {start.shape}, but must be log|u0| / 2μ, of shape {(size,)}, "
                f"if tied, or log|(u0 ± v0) / 2| / μ, of shape {(2, size)}, for two layers."
            )
        rows = start.reshape(-1, size)
        self._layers = self._layers or len(rows)
        if len(rows) != self._layers:
            raise InputError(f"{name} has shape {start.shape}, unlike w0(inf). They must agree.")
        return rows

    def member(self, mu: float, start: Array) -> tuple[Potential, Array]:
        if len(start) == 1:
            return Entropy(start.size) / (4 * mu), start[0]
        return Hyperbolic(-start.mean(axis=0), mu), (start[0] - start[1]) / 2

    def limit(self, start: Array, mu: float, nearest: Array, horizon: float, tol: float) -> Path:
        if start.max() > 0:
            raise AssumptionError(
                f"The limit needs a small initialisation, but w0 has the positive entry "
                f"{start.max():.6g}, for a weight that grows with μ. Its entries are logarithms."
            )
        loss, is_tied = self._loss.public, len(start) == 1
        _require_escape(start, (Tied if is_tied else TwoLayer).sizes, self._loss)
        if is_tied:
            return limiting_flow(Orthant(start.size), loss, start[0], horizon=horizon, tol=tol)
        K = Box(start.mean(axis=0), -start.mean(axis=0))
        w0 = K.project((start[0] - start[1]) / 2)
        return inverse_scale_space(K, loss, w0, horizon=horizon, tol=tol)


FAMILIES[diagonal_network] = _Shrinking
