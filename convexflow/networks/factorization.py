"""Matrix factorisation: gradient flow on U for X = UUᵀ, or on U and V for X = UVᵀ."""

import math
from dataclasses import replace
from functools import partial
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
from convexflow.networks.two_factors import Corner, TwoFactors, corner, on_corner
from convexflow.potentials import Support, VonNeumann
from convexflow.sets import ClosedConvexSet, Singleton, SpectralBall


class FactorizationPath(Path):
    """The gradient flow of ℓ(UUᵀ) or ℓ(UVᵀ). `matrix_factorization` makes it.

    `primal` is X = UUᵀ. `dual` is log(X) / 4μ, which shows the eigenvalues of X that are too small
    for `primal`, on the scale of the dual of a rescaled `VonNeumann` flow. For a U with fewer
    columns than rows it is the logarithm on the span of U, and zero on the rest. With two
    factors it is the upper right block of log(ZZᵀ) / 2μ for Z = [U; V], on the scale of the dual of
    the nuclear norm's flow.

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
        return self._weights(s)[..., : self._shape[0], :]

    def V(self, s: ArrayLike) -> Array:
        """Return the factor V, with X = UVᵀ. With one factor it is U.

        Parameters
        ----------
        s : float or array_like
            A time, or an array of times.

        Returns
        -------
        ndarray
            V, with the times along the first axis.
        """
        return self._weights(s)[..., -self._shape[1] :, :]

    def _weights(self, s: ArrayLike) -> Array:
        times, read = self._times(s), solution_of(self).trajectory.spans[0].w
        steps = cast(FactorSteps, read.whole if isinstance(read, Corner) else read)
        shape = (*times.shape, len(steps.start.Q), steps.start.V.shape[1])
        require_size(shape, "Reading the factors at all of s", "Read fewer times at once.")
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


def has_two_factors(path: FactorizationPath) -> bool:
    return isinstance(solution_of(path).trajectory.spans[0].w, Corner)


@interruptible
def matrix_factorization(
    loss: Quadratic,
    U0: ArrayLike,
    V0: ArrayLike | None = None,
    *,
    horizon: float,
    mu: float | None = None,
    tol: float | None = None,
    target_loss: float | None = None,
    time_limit: float | None = None,
    progress: Progress = "auto",
) -> FactorizationPath:
    """Solve the gradient flow of ℓ(UUᵀ), or of ℓ(UVᵀ) if `V0` is given, in the time s = t / μ.

    It stays right when the singular values of U differ by hundreds of orders of magnitude, where
    descent on the entries of U in floating point is wrong.

    Parameters
    ----------
    loss : Quadratic or LeastSquares
        On d×d matrices, in which it need not be symmetric, or on d×n with `V0`.
    U0 : array_like
        Of shape ``(d, r)`` for any r, and of full rank.
    V0 : array_like, optional
        Of shape ``(n, r)``. Then only the two together, [U0; V0], need full rank.
    horizon : float
        The last time s.
    mu : float, optional
        By default ‖log U0U0ᵀ‖ / 4, in the Frobenius norm and over the non-zero eigenvalues. Time
        is then on the scale of ``rescaled_flow(VonNeumann(d), loss, log(U0U0ᵀ))``. With two
        factors it is the mean of |log σ| over the singular values of [U0; V0], for the scale of
        the nuclear norm's inverse flow.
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
    factors = [_as_factor(U0, "U0"), *([] if V0 is None else [_as_factor(V0, "V0")])]
    if factors[0].shape[1] != factors[-1].shape[1]:
        raise InputError(f"U0 has {factors[0].shape[1]} columns, but V0 has {factors[1].shape[1]}.")
    weights, shape = np.vstack(factors), (len(factors[0]), len(factors[-1]))
    d, name = len(weights), "U0" if V0 is None else "[U0; V0]"
    fit = as_loss(loss, shape, "U0 @ U0.T" if V0 is None else "U0 @ V0.T").compact()
    if not fit.is_quadratic:
        raise InputError(
            f"loss is {loss!r}, but matrix_factorization needs a quadratic one. The flow of "
            "VonNeumann, and limiting_flow on PSDCone, take any loss."
        )
    horizon = as_number(horizon, "horizon", minimum=0)
    tol = checked_tol(tol)
    target = None if target_loss is None else as_number(target_loss, "target_loss")
    start = _decompose(weights, tol, name)
    if mu is None and norm(start.rho) <= 16 * d * EPSILON:
        raise AssumptionError(
            f"The singular values of {name} are all 1, so mu is zero. Pass a positive mu."
        )
    natural = norm(start.rho) / 2 if V0 is None else float(np.abs(start.rho).mean())
    mu = natural if mu is None else as_number(mu, "mu", positive=True)
    w0 = frozen(FactorSteps(start, mu)(np.zeros(1))[0])
    problem = Problem(
        VonNeumann(d) / (4 * mu), fit, w0, horizon=horizon, tol=tol, target_loss=target
    )
    route = Route("factorization", Refinement(start, mu), start="own")
    if V0 is not None:
        inner = replace(problem, loss=on_corner(fit, *shape))
        problem = replace(
            problem, h=Support(SpectralBall(shape)), w0=frozen(2 * w0[corner(*shape)])
        )
        route = replace(route, variables=partial(TwoFactors, inner))
    return cast(FactorizationPath, Driver(watch, FactorizationPath, mu).solve(problem, [route]))


def _as_factor(value: ArrayLike, name: str) -> Array:
    weights = as_weights(value, name)
    if weights.ndim != 2:
        raise InputError(
            f"{name} has shape {weights.shape}, but a matrix of shape (d, r) is needed."
        )
    return weights


def _decompose(weights: Array, tol: float, name: str) -> Factors:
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
            f"{name} does not have full rank, up to rounding, so it has a zero weight: a direction "
            "that never grows, or that rounding alone would start. For a start of rank k, pass one "
            "with k independent columns."
        )
    if condition * EPSILON > tol:
        warn_inaccurate(
            f"{name} is nearly singular: its entries fix its smallest singular value only to "
            f"{condition * EPSILON:.1e}. Small weights are exact when they scale whole columns."
        )
    left, rho, right = graded_svd(np.zeros(min(d, r)), weights.T if flip else weights)
    Q, V = (right.T, left.T) if flip else (left, right)
    return Factors(Q, rho, np.eye(len(rho)), V)


def _condition(rows: Array) -> float:
    """Return the condition number after each row is scaled to size one."""
    scales = np.abs(rows).max(axis=1, keepdims=True)
    return float(np.linalg.cond(rows / scales)) if scales.all() else math.inf
