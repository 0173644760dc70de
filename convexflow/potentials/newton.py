"""Implicit Euler steps from a mirror map alone, by Newton's method on the dual problem

    min over v of  h*(w + τAᵀv) / τ + ½‖v‖² − ⟨b, v⟩,   with Hessian I + τA∇²h*Aᵀ.

The line search and the continuation in τ are our own.

This loop stays apart from that of `numerics/proximal/newton.py`. A prox is defined everywhere and
is 1-Lipschitz, so that one keeps its matrix, and stops at a known level of noise. A mirror map may
overflow or have poles: here each step needs a new matrix, and the search a test of the domain.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from convexflow.errors import OracleError
from convexflow.inputs import EPSILON, Array, largest, require_size
from convexflow.losses import as_datafit, distance_to
from convexflow.numerics.newton.search import line_search
from convexflow.operators import LinearMap
from convexflow.potentials.description import describe_potential
from convexflow.potentials.jacobians import Jacobian

if TYPE_CHECKING:
    from convexflow.potentials.base import Potential

# A Newton step with |Δxⱼ| ≤ _SETTLED·|xⱼ| for all j leaves only rounding.
_SETTLED = 1e-10
# At a relative residual below _SMALL, the iteration is in the region where it converges fast.
_SMALL = 1e-4
# In that region, a residual that does not fall in _PATIENCE steps in a row is rounding.
_PATIENCE = 6
# Outside it the limit is _FAR_PATIENCE: each exponential that overshoots may take one such step.
_FAR_PATIENCE = 60
# The line search stops at |φ'(t)| ≤ _FLAT·|φ'(0)|, for the dual objective φ along the step.
_FLAT = 0.1


@dataclass(frozen=True)
class Pair:
    """Flat points with x = ∇h*(w). `error` is the relative residual of the step that made them."""

    w: Array
    x: Array
    error: float = 0.0


def neutral_pair(h: "Potential") -> Pair:
    """Return a point at which the mirror map is defined."""
    for level in (0.0, -1.0, 1.0):
        w = np.full(h.size, level)
        with np.errstate(all="ignore"):
            x = describe_potential(h).mirror_rows(w[None])[0]
        if np.isfinite(x).all():
            return Pair(w, x)
    h.mirror_map(np.zeros(h.shape))
    raise OracleError(
        f"The mirror_map of {h!r} is not finite at 0, −1 or 1. Add prox to its class."
    )


def _jacobian(h: "Potential", A: LinearMap, w: Array) -> Jacobian:
    require_size((A.shape[0],) * 2, f"Inverting the mirror map of {h!r}", "Add prox and domain.")
    return describe_potential(h).jacobian(w, EPSILON * np.maximum(np.abs(w), 1.0))


def _implicit_step(h: "Potential", A: LinearMap, b: Array, start: Pair, tau: float) -> Pair:
    """Solve v = b − Ax for x = ∇h*(w) and w = start.w + τAᵀv. Return the best point found."""
    w, x, v = start.w, start.x, np.zeros(len(b))
    best, idle = Pair(w, x, math.inf), 0
    with np.errstate(all="ignore"):
        while idle < (_PATIENCE if best.error < _SMALL else _FAR_PATIENCE):
            excess = v + A.apply(x) - b
            jacobian = _jacobian(h, A, w)
            move = _descent(jacobian.gram(A), excess, tau)
            length, moved = _search(h, A, b, Pair(w, x), jacobian, move, excess, tau)
            settled = (np.abs(moved.x - x) <= _SETTLED * np.abs(x)).all()
            w, x, v = moved.w, moved.x, v + length * move / tau
            fitted = A.apply(x)
            error = largest(v + fitted - b) / (max(largest(b), largest(fitted)) or 1.0)
            idle = 0 if error < 0.99 * best.error else idle + 1
            if error <= max(best.error, 8 * EPSILON):
                best = Pair(w, x, error)
            if settled and error <= _SETTLED:
                break
    return best


def _descent(curvature: Array, excess: Array, tau: float) -> Array:
    """Return Newton's direction, damped more if the errors of `curvature` turn it uphill."""
    for damping in (0.0, math.sqrt(EPSILON), 1e-3):
        ridge = (1 / tau + damping * largest(curvature)) * np.eye(len(excess))
        with contextlib.suppress(np.linalg.LinAlgError):
            move = -np.linalg.solve(curvature + ridge, excess)
            if np.isfinite(move).all() and move @ excess <= 0:
                return np.asarray(move)
    return -excess / (largest(curvature) + 1 / tau)


def _search(
    h: "Potential", A: LinearMap, b: Array, at: Pair, jacobian: Jacobian, move: Array,
    excess: Array, tau: float,
) -> tuple[float, Pair]:  # fmt: skip
    """Find where the slope of the convex dual objective is nearly flat."""
    unit = move / (largest(move) or 1.0)
    direction, fitted = A.adjoint(move), A.apply(at.x)
    first = float(unit @ excess)
    noise = 8 * EPSILON * largest(unit) * max(largest(b), largest(fitted)) * math.sqrt(len(move))
    # An entry that sets out away from zero and ends beyond it has gone through a pole.
    is_leaving = (jacobian.apply(direction[None])[0] * at.x > 0) & (
        np.abs(at.x) > _SETTLED * largest(at.x)
    )
    seen = {0.0: at}

    def slope(length: float) -> float:
        w = at.w + length * direction
        x = describe_potential(h).mirror_rows(w[None])[0]
        seen[length] = Pair(w, x)
        rise = float(unit @ (A.apply(x) - fitted)) if np.isfinite(x).all() else math.nan
        # The mirror map is monotone, so a fall also means a formula used outside its domain.
        if not rise >= -noise or (is_leaving & (x * at.x < 0)).any():
            return math.inf
        return first + rise + length * float(unit @ move) / tau

    flat = noise - _FLAT * first
    length = line_search(slope, (first, slope(1.0)), (-flat, flat))
    return length, seen[length]


def _first_step(h: "Potential", A: LinearMap, b: Array, pair: Pair) -> float:
    """Return a step that Newton's method finds easy: it is not stiff, and moves w by at most 1."""
    with np.errstate(all="ignore"):
        rate = max(
            largest(_jacobian(h, A, pair.w).gram(A)), largest(A.adjoint(b - A.apply(pair.x)))
        )
    return 1 / (rate or 1.0)


def proximal_points(h: "Potential", A: LinearMap, b: Array) -> Iterator[tuple[float, Pair]]:
    """Yield implicit steps of the flow of ½‖Ax − b‖², each ten times longer than the last.

    With each comes its length, in units of the first. x tends to a minimiser over the domain. They
    end with the first that cannot be solved.
    """
    pair, growth = neutral_pair(h), 1.0
    first = _first_step(h, A, b, pair)
    while first * growth < math.inf and pair.error < _SMALL:
        pair = _implicit_step(h, A, b, pair, first * growth)
        yield growth, pair
        growth *= 10


def prox_pair(h: "Potential", x: Array, step: float) -> Pair:
    """Solve y + step·w = x for y = ∇h*(w): an implicit step of length 1 / step.

    A short step is reached through longer ones, each of which starts the next.
    """
    pair, identity = neutral_pair(h), as_datafit(distance_to(x)).A
    current = 1 / _first_step(h, identity, x, pair)
    while True:
        current = max(step, current / 100) if pair.error < _SMALL else step
        pair = _implicit_step(h, identity, x - current * pair.w, pair, 1 / current)
        if current == step:
            return pair
