"""The ellipsoid."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexflow.errors import AssumptionError, InputError
from convexflow.inputs import (
    EPSILON,
    Array,
    as_array,
    frozen,
    largest,
    norm,
    normalized,
    stored_precision,
)
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.ball import Round
from convexflow.sets.catalogue.closed_form import unit
from convexflow.sets.description import Rule
from convexflow.sets.text import show

# A semi-axis ≤ _FLAT·(the longest) counts as 0: the square of that ratio would underflow.
_FLAT = 1e-150
# Beyond _FAR·(the longest semi-axis), only the direction of a point moves its projection.
_FAR = 1e200


def project_on_axes(x: Array, axes: Array) -> Array:
    """Project on the ellipsoid {axes∘u : ‖u‖ ≤ 1}, whose semi-axes may be zero.

    u = axes∘x / (axes² + λ), and 1 / ‖u‖ is concave in λ, so Newton's method rises to the root.
    """
    point, scale = np.zeros(len(x)), largest(axes)
    used = axes > _FLAT * scale
    if not used.any():
        return point
    relative = axes[used] / scale
    squares = relative**2
    weighted = relative * (x[used] / max(scale, largest(x) / _FAR))
    multiplier = max(0.0, float((np.abs(weighted) - squares).max()))
    while True:
        u = weighted / (squares + multiplier)
        length = norm(u)
        if length <= 1 + EPSILON:
            break
        step = (length - 1) * length**2 / float((u**2 / (squares + multiplier)).sum())
        if multiplier + step == multiplier:
            break
        multiplier += step
    point[used] = axes[used] * u / max(length, 1.0) if multiplier else x[used]
    return point


class Ellipsoid(Round):
    """The ellipsoid {x : ⟨x − center, P⁻¹(x − center)⟩ ≤ 1}.

    Parameters
    ----------
    P : array_like
        Symmetric and positive definite; its eigenvalues are the squared semi-axes. A flat
        ellipsoid is an image ``L @ Ball(k)``.
    center : array_like, optional
        The origin by default.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.Ellipsoid([[4, 0], [0, 1]], center=[1, 0]).support_point([1, 0])
    array([3., 0.])
    """

    def __init__(self, P: ArrayLike, center: ArrayLike | None = None) -> None:
        matrix = as_array(P, "P")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"P must be a square matrix, but has shape {matrix.shape}.")
        super().__init__(len(matrix))
        middle = np.zeros(self.shape) if center is None else self._point(center, "center")
        self.P, self.center = frozen(matrix), frozen(middle)
        self._factor = _cholesky(matrix, stored_precision(P))
        self._directions, self._axes = _principal_axes(self._factor)

    def __repr__(self) -> str:
        center = f", center={show(self.center)}" if self.center.any() else ""
        return f"Ellipsoid({show(self.P)}{center})"

    def _support_point(self, w: Array, tol: float) -> Array:
        u = self._factor.T @ unit(w)
        return np.asarray(self.center + self._factor @ normalized(u))

    def _project(self, x: Array, tol: float) -> Array:
        along = self._directions.T @ (x - self.center)
        nearest = project_on_axes(along, self._axes)
        return x if np.array_equal(nearest, along) else self.center + self._directions @ nearest

    def _outward(self, x: Array, tol: float) -> Array | None:
        u = self._directions.T @ (x - self.center) / self._axes
        normal = self._directions @ (u / self._axes)
        # Far from the origin, or along a short axis, the rounding of x is a long way in ‖u‖.
        rounding = 8 * EPSILON * float((np.abs(x) + np.abs(self.center)) @ np.abs(normal))
        return None if norm(u) < 1 - max(tol, rounding) else normal

    def _rule_for(self, oracle: str) -> Rule | None:
        return None if oracle == "polar" and self.center.any() else super()._rule_for(oracle)

    def _polar(self) -> ClosedConvexSet:
        inverse = np.linalg.inv(self._factor)
        return Ellipsoid(inverse.T @ inverse)

    def _constraints(self, x: Any) -> list[Any]:
        import cvxpy as cp

        u = cp.Variable(self.size)
        return [x == self.center + self._factor @ u, cp.norm(u) <= 1]


def _cholesky(P: Array, precision: float) -> Array:
    """Return F with P = FFᵀ. P is judged with a unit diagonal, so that units do not matter."""
    refusal = AssumptionError(
        "P is not positive definite. A flat ellipsoid is an image L @ Ball(k), with P = LLᵀ."
    )
    if P.diagonal().min() <= 0:
        raise refusal
    roots = np.sqrt(P.diagonal())
    with np.errstate(over="ignore"):
        correlations = P / roots / roots[:, None]
    if largest(correlations) > 2:
        raise refusal
    # The asymmetry of a computed inverse grows with its condition number: allow half the digits.
    if largest(correlations - correlations.T) > math.sqrt(precision):
        raise AssumptionError("P is not symmetric.")
    try:
        factor = np.linalg.cholesky((correlations + correlations.T) / 2)
    except np.linalg.LinAlgError:
        raise refusal from None
    if factor.diagonal().min() ** 2 <= len(P) * EPSILON:
        raise refusal
    return np.asarray(roots[:, None] * factor)


def _principal_axes(factor: Array) -> tuple[Array, Array]:
    """Return the left singular vectors and values. Jacobi's method keeps the short axes exact."""
    from scipy.linalg.lapack import dgejsv

    values, _, directions, work, _, _ = dgejsv(factor.T, joba=0, jobu=3, jobv=0, jobr=0)
    return directions, values * (work[0] / work[1])
