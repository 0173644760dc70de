"""Matrix factorisation: gradient flow on U for X = UUᵀ."""

import math
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from convexflow.errors import AssumptionError, InputError, warn_inaccurate
from convexflow.flows.driver import Driver
from convexflow.flows.method import Route
from convexflow.flows.path import Path, solution_of
from convexflow.flows.problem import Problem, checked_tol
from convexflow.flows.progress import Progress, Watch, interruptible
from convexflow.inputs import (
    EPSILON,
    Array,
    as_number,
    frozen,
    norm,
    require_size,
)
from convexflow.losses import Quadratic, as_loss
from convexflow.networks.factor_ode import Factors, FactorSteps
from convexflow.networks.graded import graded_svd
from convexflow.networks.layers import as_weights
from convexflow.networks.refinement import Refinement
from convexflow.potentials import VonNeumann
from convexflow.sets import ClosedConvexSet, Singleton


class FactorizationPath(Path):
    """The gradient flow of ℓ(UUᵀ). `matrix_factorization` makes it.

    `primal` is X = UUᵀ. `dual` is log(X) / 4μ, which shows the eigenvalues of X that are too small
    for `primal`, on the scale of the dual of a rescaled `VonNeumann` flow. For a U with fewer
    columns than rows it is the logarithm on the span of U, and zero on the rest.

    Examples
    --------
    >>> import convexflow as cf
    >>> loss = cf.LeastSquares([[1]], [4])
    >>> cf.networks.matrix_factorization(loss, [[-1e-50]], horizon=1).U(1).round(6)
    array([[-2.]])
    """

    def U(self, s: ArrayLike) -> Array:
        """Return the factor U.

        Parameters
        ----------
        s : float or array_like
            A time, or an array of times.

        Returns
        -------
        ndarray
            U, with the times along the first axis.
        """
        times, steps = self._times(s), cast(FactorSteps, solution_of(self).trajectory.spans[0].w)
        start = steps.start
        shape = (*times.shape, len(start.Q), start.V.shape[1])
        require_size(shape, "Reading U at all of s", "Read fewer times at once.")
        return steps.weights(times.ravel()).reshape(shape)

    def face(self, s: float, *, tol: float | None = None) -> ClosedConvexSet:
        """Return the set whose one point is X(s), as for any smooth flow.

        Parameters
        ----------
        s : float
            A time.
        tol : float, optional
            It has no effect, since a smooth flow has no ties.

        Returns
        -------
        Singleton
        """
        return Singleton(self.primal(as_number(s, "s")))


@interruptible
def matrix_factorization(
    loss: Quadratic,
    U0: ArrayLike,
    *,
    horizon: float,
    mu: float | None = None,
    tol: float | None = None,
    target_loss: float | None = None,
    time_limit: float | None = None,
    progress: Progress = "auto",
) -> FactorizationPath:
    """Solve the gradient flow U' = −∇_U ℓ(UUᵀ), in the time s = t / μ.

    It stays right when the singular values of U differ by hundreds of orders of magnitude, where
    descent on the entries of U in floating point is wrong.

    Parameters
    ----------
    loss : Quadratic or LeastSquares
        On d×d matrices. It need not be symmetric in them.
    U0 : array_like
        Of shape ``(d, r)`` for any r, and of full rank.
    horizon : float
        The last time s.
    mu : float, optional
        By default ‖log U0U0ᵀ‖ / 4, in the Frobenius norm and over the non-zero eigenvalues. Time
        is then on the scale of ``rescaled_flow(VonNeumann(d), loss, log(U0U0ᵀ))``.
    tol : float, default 1e-6
        The largest error wanted in the dual, relative to its largest entry. The flow is run with
        ever finer steps until two runs agree that well.
    target_loss : float, optional
        End at the first time that the loss is at most this.
    time_limit : float, optional
        Seconds of wall time for all runs. After them the last whole run is returned, or else the
        first as far as it got, with a warning.
    progress : bool or "auto"
        Show a progress bar. ``"auto"`` shows one after 3 s, in a terminal or a notebook.

    Returns
    -------
    FactorizationPath

    Examples
    --------
    >>> import numpy as np, convexflow as cf
    >>> loss = cf.LeastSquares(np.eye(4), [2, 1, 1, 2])
    >>> mu = np.log(1e100) / 4
    >>> path = cf.networks.matrix_factorization(loss, 1e-50 * np.eye(2), horizon=2, mu=mu)
    >>> np.linalg.eigvalsh(path.primal([0.9, 1.1])).round(3) + 0
    array([[0., 3.],
           [1., 3.]])
    """
    watch = Watch(time_limit, progress)
    weights = as_weights(U0, "U0")
    if weights.ndim != 2:
        raise InputError(f"U0 has shape {weights.shape}, but a matrix of shape (d, r) is needed.")
    d, rank = len(weights), min(weights.shape)
    fit = as_loss(loss, (d, d), "U0 @ U0.T").compact()
    if not fit.is_quadratic:
        raise InputError(
            f"loss is {loss!r}, but matrix_factorization needs a quadratic one. The flow of "
            "VonNeumann, and limiting_flow on PSDCone, take any loss."
        )
    horizon = as_number(horizon, "horizon", minimum=0)
    tol = checked_tol(tol)
    target = None if target_loss is None else as_number(target_loss, "target_loss")
    unknowns = d * rank + rank * (rank + 1) // 2
    require_size((unknowns, unknowns), "The Jacobian of the factorisation", "Use fewer columns.")
    start = _decompose(weights, tol)
    if mu is None and norm(start.rho) <= 16 * d * EPSILON:
        raise AssumptionError(
            "The singular values of U0 are all 1, so the default mu = ‖log U0U0ᵀ‖ / 4 is zero. "
            "Pass a positive mu."
        )
    mu = norm(start.rho) / 2 if mu is None else as_number(mu, "mu", positive=True)
    w0 = frozen(FactorSteps(start, mu)(np.zeros(1))[0])
    problem = Problem(
        VonNeumann(d) / (4 * mu), fit, w0, horizon=horizon, tol=tol, target_loss=target
    )
    route = Route("factorization", Refinement(start, mu), start="own")
    return cast(FactorizationPath, Driver(watch, FactorizationPath, mu).solve(problem, [route]))


def _decompose(weights: Array, tol: float) -> Factors:
    """Return the singular value decomposition of U0, whose rows or columns may be graded."""
    d, r = weights.shape
    sides = [
        (_condition(rows), flip)
        for flip, rows in enumerate([weights, weights.T])
        if len(rows) == min(d, r)
    ]
    condition, flip = min(sides)
    if condition * max(d, r) * EPSILON >= 1:
        raise AssumptionError(
            "U0 does not have full rank, up to rounding, so it has a zero weight: a direction that "
            "never grows, or that rounding alone would start. For a start of rank k, pass a U0 "
            "with k independent columns."
        )
    if condition * EPSILON > tol:
        warn_inaccurate(
            f"U0 is nearly singular: its entries fix its smallest singular value only to "
            f"{condition * EPSILON:.1e}. Small weights are exact when they scale whole columns."
        )
    left, rho, right = graded_svd(np.zeros(min(d, r)), weights.T if flip else weights)
    Q, V = (right.T, left.T) if flip else (left, right)
    return Factors(Q, rho, np.eye(len(rho)), V)


def _condition(rows: Array) -> float:
    """Return the condition number after each row is scaled to size one."""
    scales = np.abs(rows).max(axis=1, keepdims=True)
    return float(np.linalg.cond(rows / scales)) if scales.all() else math.inf
