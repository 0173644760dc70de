"""The minimum of f(Bp + c) over bounds on p, by Newton's method on the columns in use.

As in Lawson and Hanson's method, a variable on a bound is freed only at the minimum over the
others. So a column that depends on those in use never joins them. Unlike in `proximal`,
no model is minimised over the bounds: a step is one solve with a factor that is kept.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs

from convexflow.deadline import check_time
from convexflow.errors import ConvergenceError
from convexflow.inputs import EPSILON, Array, Indices, Mask, largest, norm
from convexflow.losses import Datafit
from convexflow.losses.terms import Metric
from convexflow.numerics.newton.escape import (
    SUSPECT,
    NoMinimiser,
    has_escape,
    is_escape,
    is_long,
    is_spent,
    keeps_falling,
)
from convexflow.numerics.newton.search import step_length
from convexflow.numerics.tolerances import ROUNDING
from convexflow.operators import LinearMap

# The floor of the curvature. It is low, since the line search makes up for a step that is too long.
_DAMPING = 1e-10
# For columns of length 1, a gradient is zero at ‖g‖∞ ≤ _ZERO·size, the size of the terms of v.
_ZERO = 2 * EPSILON
# An entry of g frees a variable, or moves w, only if it is above NOISE·size.
NOISE = ROUNDING
# The last correction of v is made only if ‖Δv‖ ≤ _CORRECTION·size. A larger one is no rounding.
_CORRECTION = 4 * NOISE
# Cholesky's factor serves if its pivots are ≥ _LEAST_PIVOT, for unit columns: it keeps six digits.
_LEAST_PIVOT = 1e-5
# In a QR factor, a unit column whose pivot is ≤ _DEPENDENT depends on the others.
_DEPENDENT = 1e-13
# A factor is kept for as long as each step gives ‖g⁺‖∞ < _CONTRACTION·‖g‖∞.
_CONTRACTION = 0.03
# k variables get _STEPS + _STEPS_EACH·k steps: margins may rise by 1 in each until they underflow.
_STEPS, _STEPS_EACH = 1000, 50
# At size < _UNDERFLOW·‖∇f(0)‖ the gradient is near underflow, and has lost its relative accuracy.
_UNDERFLOW = 1e-140


@dataclass
class Columns:
    """A face: the variables that may move, with their columns B as rows, and the fitted rest.

    `used` marks those that the last solve left free. `spread` is the size of the terms of `rest`.
    """

    rows: Array
    values: Array
    lower: Array
    upper: Array
    used: Mask
    rest: Array
    spread: Array


class BoundedNewton:
    """One solve, which changes `values` and `used` in place.

    It leaves the fitted values in `u`, the residual in `v`, and the size of its terms in `size`.
    """

    def __init__(self, loss: Datafit, face: Columns) -> None:
        self._terms, self._force, self._face = loss.terms, loss.force, face
        self._lengths = np.sqrt(np.einsum("ij,ij->i", face.rows, face.rows))
        self._magnitudes = np.abs(face.rows)
        self._factor: tuple[Array, Array, Metric] | None = None
        self._long_steps, self._is_bounded = 0, False
        self._floor = _UNDERFLOW * norm(loss.force)
        self._evaluate()

    def solve(self) -> None:
        """Minimise, or raise `NoMinimiser`."""
        face, last, move = self._face, math.inf, np.zeros(0)
        for _ in range(_STEPS + _STEPS_EACH * len(face.values)):
            check_time()
            error = largest(self._descent[face.used])
            is_stalled = last / 2 < error <= NOISE * self.size
            if error <= _ZERO * self.size or is_stalled or self.size < self._floor:
                if is_long(self._terms, move) and self._long_steps > 1:
                    self._look_for_ray()
                if not self._free_more():
                    return self._correct_residual()
                error = math.inf
            if not error < _CONTRACTION * last:
                self._factor = None
            move, last = self._step(), error
        raise ConvergenceError(f"Newton's method did not converge on a face.{self._terms.advice}")

    def _evaluate(self) -> None:
        face = self._face
        self.u = face.rest + face.values @ face.rows
        self.v = self._terms.residual(self.u)
        self._spread = face.spread + np.abs(face.values) @ self._magnitudes
        self.size = norm(self._terms.sizes(self.u, self.v, self._spread))
        if not math.isfinite(self.size):
            raise ConvergenceError(f"The loss overflows on a face.{self._terms.advice}")
        # −∇ℓ, for columns of length 1.
        self._descent = face.rows @ self.v / np.where(self._lengths > 0, self._lengths, 1.0)

    def _correct_residual(self) -> None:
        """Take one more step in v alone, since it is below what p resolves.

        v has the rounding of the terms of u. Over a long phase that would carry w off its face.
        """
        if not self._face.used.any():
            return
        step, metric = self._direction()
        change = metric.adjoint(metric.apply(step @ self._face.rows))
        if norm(change) <= _CORRECTION * self.size:
            self.v = self.v - change

    def _free_more(self) -> bool:
        """Free the variable that gains most, and all that have no bounds. Return if one gains."""
        face, descent = self._face, self._descent
        has_room = np.where(descent > 0, face.values < face.upper, face.values > face.lower)
        gains = np.where(has_room & ~face.used, np.abs(descent), 0.0)
        if largest(gains) <= NOISE * self.size or self.size < self._floor:
            return False
        unbounded = (gains > NOISE * self.size) & np.isinf(face.lower) & np.isinf(face.upper)
        face.used[unbounded if unbounded.any() else gains.argmax()] = True
        return True

    def _factorise(self) -> tuple[Array, Array, Metric]:
        """Return R, D and W with WB = QRD on the columns in use, less any that are dependent."""
        face, metric = self._face, self._terms.metric(self.u, self.v, _DAMPING)
        root = metric.apply((face.rows if face.used.all() else face.rows[face.used]).T)
        gram = dsyrk(1.0, root, trans=1)
        scales = np.sqrt(gram.diagonal())
        scales[scales == 0] = 1.0
        triangle, failed = dpotrf(gram / scales / scales[:, None])
        if not failed and triangle.diagonal().min() >= _LEAST_PIVOT:
            return triangle, scales, metric
        pivoted, order = linalg.qr(root / scales, mode="r", pivoting=True)
        kept = np.sort(order[: np.count_nonzero(np.abs(pivoted.diagonal()) > _DEPENDENT)])
        face.used[np.delete(np.flatnonzero(face.used), kept)] = False
        reordered = pivoted[: len(kept), np.argsort(order)[kept]]
        return np.asarray(np.linalg.qr(reordered, mode="r")), scales[kept], metric

    def _direction(self) -> tuple[Array, Metric]:
        """Return Newton's step on the columns in use, and the metric of the factor that gave it."""
        triangle, scales, metric = self._factor = self._factor or self._factorise()
        used: Indices = np.flatnonzero(self._face.used)
        step = np.zeros(len(self._face.values))
        if len(used):
            step[used] = (
                dpotrs(triangle, (self._descent * self._lengths)[used] / scales)[0] / scales
            )
        return step, metric

    def _step(self) -> Array:
        """Take a damped step, up to the first bound. Return the move of the fitted values."""
        face, terms, step = self._face, self._terms, self._direction()[0]
        ends = np.where(step > 0, face.upper, face.lower)
        times = np.divide(ends - face.values, step, out=np.full(len(step), np.inf), where=step != 0)
        move, room = step @ face.rows, float(times.min())
        length = step_length(terms, self.u, self.v, move, longest=min(room, 1.0)) if room else 0.0
        if is_long(terms, length * move):
            self._long_steps += 1
            self._watch(step, move)
            if self._is_bounded and length == 1:
                length = self._extended(move, room)
        face.values[:] = np.clip(face.values + length * step, face.lower, face.upper)
        if (stopped := times <= length).any():
            face.values[stopped], face.used[stopped], self._factor = ends[stopped], False, None
        self._evaluate()
        return np.asarray(length * move)

    def _extended(self, move: Array, room: float) -> float:
        """Return a length from 1 up, doubled for as long as the loss falls beyond rounding."""
        length = 1.0
        while length < room:
            trial = min(2 * length, room)
            v = self._terms.residual(self.u + trial * move)
            if not v @ move > NOISE * (np.abs(v) @ np.abs(move)):
                break
            length = trial
        return length

    def _watch(self, step: Array, move: Array) -> None:
        """Raise `NoMinimiser` if the point or the step shows a ray, or a search finds one."""
        face, cone = self._face, self._terms.recession
        if self._is_bounded or self._long_steps < SUSPECT / 2:
            return
        low, high = (np.where(np.isinf(bound), bound, 0.0) for bound in (face.lower, face.upper))
        for ray in (np.clip(face.values, low, high), np.clip(step, low, high)):
            if cone is not None:
                escapes = is_escape(cone, LinearMap(face.rows.T), ray)
            else:
                escapes = is_spent(self._terms, self._force, float(self.v @ move), move)
                escapes = escapes and keeps_falling(self._terms, self.u, ray @ face.rows)
            if escapes:
                raise NoMinimiser(self._terms.cause)
        if self._long_steps >= SUSPECT:
            self._look_for_ray()

    def _look_for_ray(self) -> None:
        face, cone = self._face, self._terms.recession
        rises, falls = np.isinf(face.upper), np.isinf(face.lower)
        is_open = rises | falls
        if self._is_bounded or (cone is None and is_open.any()):
            return
        if cone and has_escape(cone, face.rows[is_open].T, rises[is_open], falls[is_open]):
            raise NoMinimiser(self._terms.cause)
        self._is_bounded = True
