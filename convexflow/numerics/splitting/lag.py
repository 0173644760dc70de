"""How much a residual of splitting is magnified in w, along the mode where that is the most.

The iteration lags along that mode, by much the same in every sweep, so no comparison of sweeps
shows the error. The norms of columns misjudge it where A is a convolution, or the set takes
differences along a long signal. So a few solves with the iteration's own system measure it. The
letters are those of `solver`, and `even` is the c that makes both terms of the system alike.
"""

import math

import numpy as np

from convexflow.inputs import Array, Mask, largest, norm, normalized
from convexflow.numerics.splitting.system import System
from convexflow.operators import LinearMap

# At c = _SLIGHT·even, a solve is one with GᵀG alone, but for the null space of G.
_SLIGHT = 1e-9
# At c = _STIFF·even, a solve meets the equalities and leaves the fit to follow.
_STIFF = 1e5
# A mean is taken over _SAMPLES random moves: for an A of one row it is then right to a factor of 2.
_SAMPLES = 8


def in_inverse_flow(system: System, A: LinearMap, size: int, even: float) -> tuple[float, float]:
    """Return ‖Ax‖² over its diagonal part, and ‖AᵀAx‖ / ‖Gx‖, for about the x with least Gx / Ax.

    A residual r = Gx is an error of c·AᵀAx in w.
    """
    c, width = even * _SLIGHT, A.shape[1]
    # Inverse iteration. The way through G and Gᵀ keeps out the null space of G, which has no lag.
    x = _response(system, c, _noise(size))[:width]
    nu = _response(system, c, _residual(system, c, A.adjoint(A.apply(normalized(x)))))
    image, diagonal = A.apply(nu[:width]), norm(A.column_norms * nu[:width])
    move, r = A.adjoint(image), system.spread(nu)
    # A wide A gathers the error in a few entries, and tol is for each.
    magnified = max(measure(move) / (measure(r) or math.inf) for measure in (norm, largest))
    return (norm(image) / (diagonal or math.inf)) ** 2, magnified


def in_limiting_flow(system: System, A: LinearMap, size: int, even: float) -> float:
    """Return about the most that w′ changes, as a point that is 1 off the equalities meets them."""
    c, height = even * _STIFF, A.shape[0]
    move = A.adjoint(c * _response(system, c, _noise(size))[:height])
    for _ in range(2):
        r = _residual(system, c, A.apply(normalized(move)))
        move = A.adjoint(c * _response(system, c, r)[:height])
    return norm(move)


def mean_gain(system: System, A: LinearMap, is_free: Mask, even: float) -> float:
    """Return the mean of ‖ALu‖² / ‖u‖² over the moves u that keep a limiting flow's equalities.

    That is the curvature which the iteration meets. It is far below that of a column where A sees
    few entries, or one of many that are tied together.
    """
    generator, fitted, moved = np.random.default_rng(0), 0.0, 0.0
    for _ in range(_SAMPLES):
        u = generator.standard_normal(len(is_free)) * ~is_free
        u -= system.spread(system.solve(even * _STIFF, system.gather(u), np.zeros(system.order)))
        fitted = math.hypot(fitted, norm(system.gather(u)[: A.shape[0]]))
        moved = math.hypot(moved, norm(u))
    return (fitted / (moved or math.inf)) ** 2


def _noise(size: int) -> Array:
    return np.random.default_rng(0).standard_normal(size)


def _response(system: System, c: float, r: Array) -> Array:
    """Return the ν that answers a residual of length 1 along r."""
    return system.solve(c, system.gather(normalized(r)), np.zeros(system.order))


def _residual(system: System, c: float, first: Array) -> Array:
    """Return the r whose response has the most of a direction in the first entries of ν."""
    right = np.append(normalized(first), np.zeros(system.order - len(first)))
    return system.spread(system.solve(c, right, np.zeros(system.order)))
