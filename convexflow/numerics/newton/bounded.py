"""The minimum of f(Bp + c) over bounds on p, by Newton's method on the columns in use.

As in Lawson and Hanson's method, a variable on a bound is freed only at the minimum over the
others. So a column that depends on those in use never joins them. Unlike in `proximal`,
no model is minimised over the bounds: a step is one solve with a factor that is kept.

Where a factor costs as much as several gradients, its inverse is carried along as a `Curvature`,
from face to face. It is renewed once its slow steps have cost as much as that.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg.lapack import dpotrf, dpotrs

from convexflow.deadline import check_time
from convexflow.errors import ConvergenceError
from convexflow.inputs import EPSILON, Array, Indices, Mask, largest, norm
from convexflow.losses import Datafit
from convexflow.losses.hessian import hessian, root
from convexflow.losses.terms import Terms
from convexflow.numerics.newton.curvature import Curvature
from convexflow.numerics.newton.escape import (
    SUSPECT,
    NoMinimiser,
    has_escape,
    is_escape,
    is_long,
    is_spent,
    keeps_falling,
)
from convexflow.numerics.newton.search import is_good_step, step_length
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
# A rough solve adds _ROUGH_DAMPING to that unit diagonal, and so seldom needs a QR factor.
_ROUGH_DAMPING = 1e-8
# In a QR factor, a unit column whose pivot is ≤ _DEPENDENT depends on the others.
_DEPENDENT = 1e-13
# A factor is kept for as long as each step gives ‖g⁺‖∞ < _CONTRACTION·‖g‖∞.
_CONTRACTION = 0.03
# With a kept inverse a step is slow if ‖g⁺‖∞ > _SLOW·‖g‖∞: from a new one it seldom is.
_SLOW = 0.3
# k variables get _STEPS + _STEPS_EACH·k steps: margins may rise by 1 in each until they underflow.
_STEPS, _STEPS_EACH = 1000, 50
# At size < _UNDERFLOW·‖∇f(0)‖ the gradient is near underflow, and has lost its relative accuracy.
_UNDERFLOW = 1e-140
# The work of a gradient is its entries of B, _ROW_WORK a row for exponentials, and _CALL_WORK for
# Python's calls. In those units a product of matrices does _MATRIX_GAIN multiplications at once.
_ROW_WORK, _CALL_WORK, _MATRIX_GAIN = 30, 10**5, 10
# The size of the terms is worked out anew when the gradient comes within _NEAR of rounding, and at
# every _REMEASURED steps.
_NEAR, _REMEASURED = 100.0, 8


@dataclass
class Columns:
    """A face: the variables `ids` that may move, in rising order, with columns B, and the rest.

    `used` marks those that the last solve left free. `spread` is the size of the terms of `rest`,
    which is the part of the fitted values that does not move.
    """

    B: LinearMap
    ids: Indices
    values: Array
    lower: Array
    upper: Array
    used: Mask
    rest: Array
    spread: Array


class BoundedNewton:
    """One solve, which changes `values`, `used` and `kept` in place.

    It leaves the fitted values in `u`, the residual in `v`, and the size of its terms in `size`.
    """

    def __init__(self, loss: Datafit, face: Columns, kept: Curvature | None = None) -> None:
        self._terms, self._force, self._face = loss.terms, loss.force, face
        self._lengths = np.where(face.B.column_norms > 0, face.B.column_norms, 1.0)
        self._magnitudes = face.B.magnitudes()
        self._factor: tuple[Array, Array] | None = None
        # The places of the kept inverse's variables, if it gave the last step.
        self._order: Indices | None = None
        self._kept, self._cost = kept or Curvature(), factor_cost(loss.terms, face.B)
        # The long steps with a new factor, and those with a kept inverse.
        self._long_steps = self._long_guesses = 0
        self._may_damp = False
        self._is_bounded, self._floor = False, _UNDERFLOW * norm(loss.force)
        self._evaluate()
        self._measure()

    def solve(self, reduction: float = 0.0) -> None:
        """Minimise, or raise `NoMinimiser`.

        With a `reduction`, it frees all variables that gain, once, and ends when the gradient has
        fallen by that factor. A residual that falls by as much may be on its way to zero.
        """
        face, last, was_long, was_near, goal = self._face, math.inf, False, False, 0.0
        collapse = reduction * norm(self.v)
        if reduction:
            # The first solve has left out the free variables that depend on the others.
            self._may_damp = bool(face.used.any())
            is_dependent = np.isinf(face.lower) & np.isinf(face.upper) & self._may_damp
            face.used |= (self._gains() > NOISE * self.size) & ~is_dependent
            goal = reduction * largest(self._descent[face.used])
        for count in range(_STEPS + _STEPS_EACH * len(face.values)):
            check_time()
            error = largest(self._descent[face.used])
            is_near = error <= _NEAR * NOISE * self.size
            if count and ((is_near and not was_near) or count % _REMEASURED == 0):
                self._measure()
            was_near = error <= _NEAR * NOISE * self.size and not was_long and count > 0
            is_stalled = last / 2 < error <= NOISE * self.size
            is_rough = error <= goal and not was_long
            if error <= _ZERO * self.size or is_rough or is_stalled or self.size < self._floor:
                is_running = was_long and self._long_steps + self._long_guesses > 1
                if is_running or norm(self.v) < collapse:
                    self._look_for_ray()
                if reduction:
                    return None
                if not self._free_more():
                    return self._correct_residual()
                error = math.inf
            if not error < _CONTRACTION * last:
                self._factor = None
            self._kept.debt += error < math.inf and error > _SLOW * last
            was_long, last = self._step(), error
        raise ConvergenceError(f"Newton's method did not converge on a face.{self._terms.advice}")

    def _evaluate(self, u: Array | None = None, v: Array | None = None) -> None:
        face = self._face
        self.u = face.rest + face.B.apply(face.values) if u is None else u
        self.v = self._terms.residual(self.u) if v is None else v
        # −∇ℓ, for columns of length 1.
        self._descent = face.B.adjoint(self.v) / self._lengths

    def _measure(self) -> None:
        spread = self._face.spread + self._magnitudes.apply(np.abs(self._face.values))
        self.size = norm(self._terms.sizes(self.u, self.v, spread))
        if not math.isfinite(self.size):
            raise ConvergenceError(f"The loss overflows on a face.{self._terms.advice}")

    def _bend(self, moves: Array) -> Array:
        return self._terms.bend(self.u, self.v, moves)

    def _correct_residual(self) -> None:
        """Take one more step in v alone, since it is below what p resolves.

        v has the rounding of the terms of u. Over a long phase that would carry w off its face.
        """
        if self._face.used.any():
            change = self._bend(self._face.B.apply(self._direction()))
            if norm(change) <= _CORRECTION * self.size:
                self.v = self.v - change

    def _gains(self) -> Array:
        face, descent = self._face, self._descent
        has_room = np.where(descent > 0, face.values < face.upper, face.values > face.lower)
        return np.where(has_room & ~face.used, np.abs(descent), 0.0)

    def _free_more(self) -> bool:
        """Free the variable that gains most, and all that have no bounds. Return if one gains."""
        face, gains = self._face, self._gains()
        if largest(gains) <= NOISE * self.size or self.size < self._floor:
            return False
        unbounded = (gains > NOISE * self.size) & np.isinf(face.lower) & np.isinf(face.upper)
        face.used[unbounded if unbounded.any() else gains.argmax()] = True
        self._kept.is_known &= not unbounded.any()
        return True

    def _factorise(self) -> tuple[Array, Array]:
        """Return R and D with WB = QRD on the columns in use, less any that are dependent."""
        face, terms, used = self._face, self._terms, np.flatnonzero(self._face.used)
        B = face.B if face.used.all() else face.B.part(used)
        if terms.is_coupled:
            gram = B.adjoint(self._bend(B.dense()))
        else:
            gram = hessian(terms.metric(self.u, self.v, _DAMPING), B)
        scales = np.sqrt(gram.diagonal().clip(0.0))
        scales[scales == 0] = 1.0
        gram /= np.outer(scales, scales)
        if self._may_damp:
            gram[np.diag_indices_from(gram)] += _ROUGH_DAMPING
        triangle, failed = dpotrf(gram)
        # Differences keep too few digits for a small pivot.
        least = math.sqrt(_LEAST_PIVOT) if terms.is_coupled else _LEAST_PIVOT
        self._kept.is_known = False
        if not failed and triangle.diagonal().min() >= least:
            if self._may_guess:
                self._kept.renew(face.ids[used], triangle, scales)
            return triangle, scales
        weighted = LinearMap(root(terms.metric(self.u, self.v, _DAMPING), B))
        scales = np.where(weighted.column_norms > 0, weighted.column_norms, 1.0)
        pivoted, order = linalg.qr(weighted.matrix / scales, mode="r", pivoting=True)
        kept = np.sort(order[: np.count_nonzero(np.abs(pivoted.diagonal()) > _DEPENDENT)])
        face.used[np.delete(used, kept)] = False
        reordered = pivoted[: len(kept), np.argsort(order)[kept]]
        return np.asarray(np.linalg.qr(reordered, mode="r")), scales[kept]

    @property
    def _may_guess(self) -> bool:
        """Whether to use a kept inverse. It is too slow along a ray that may have no end."""
        return self._cost > 1 and self._long_guesses < 2 * SUSPECT

    def _places(self) -> Indices | None:
        """Fit the kept inverse to the variables in use, and return their places in its order."""
        face, kept = self._face, self._kept
        kept.is_known &= self._may_guess and kept.debt < self._cost
        if not kept.is_known:
            return None
        places = face.ids.searchsorted(kept.ids).clip(max=len(face.ids) - 1)
        stays, is_new = (face.ids[places] == kept.ids) & face.used[places], face.used.copy()
        kept.keep(stays)
        places = places[stays]
        is_new[places] = False
        # A new column costs a gradient.
        if is_new.sum() > self._cost or not kept.is_known:
            kept.is_known = False
            return None
        if len(new := np.flatnonzero(is_new)):
            columns = face.B.adjoint(self._bend(face.B.columns(new))).T
            kept.is_known = bool((columns[:, new].diagonal() > 0).all())
            if not kept.is_known:
                return None
            places = np.append(places, new)
            kept.border(face.ids[new], columns[:, places])
        return places if kept.is_known else None

    def _direction(self) -> Array:
        """Return Newton's step on the columns in use."""
        step, slopes = np.zeros(len(self._face.values)), self._descent * self._lengths
        self._order = self._places()
        if self._order is None and self._factor is None:
            self._factor = self._factorise()
            self._order = self._places()
        if self._order is not None:
            step[self._order], self._factor = self._kept.solve(slopes[self._order]), None
        elif self._factor is not None and (used := self._face.used).any():
            triangle, scales = self._factor
            step[used] = dpotrs(triangle, slopes[used] / scales)[0] / scales
        return step

    def _step(self) -> bool:
        """Take a damped step, up to the first bound. Return whether it was long."""
        face, terms, step = self._face, self._terms, self._direction()
        ends = np.where(step > 0, face.upper, face.lower)
        times = np.divide(ends - face.values, step, out=np.full(len(step), np.inf), where=step != 0)
        move, room, before = face.B.apply(step), float(times.min()), self._descent
        length, u, v = min(room, 1.0), None, None
        if room >= 1:
            v = terms.residual(u := self.u + move)
            # Only a short step may overshoot unchecked.
            first = 0.0 if is_long(terms, move) else -float(self.v @ move)
        if room and (v is None or not is_good_step(first, -float(v @ move))):
            length, u, v = step_length(terms, self.u, self.v, move, longest=length), None, None
        was_long = is_long(terms, length * move)
        if was_long and self._order is not None:
            self._long_guesses += 1
        elif was_long:
            self._long_steps += 1
            self._watch(step, move)
            if self._is_bounded and length == 1:
                length, u, v = self._extended(move, room), None, None
        face.values[:] = np.clip(face.values + length * step, face.lower, face.upper)
        if (stopped := times <= length).any():
            face.values[stopped], face.used[stopped], self._factor = ends[stopped], False, None
        # The sum of many long moves would carry their rounding.
        self._evaluate(*((u, v) if self._order is not None or not was_long else (None, None)))
        if not np.isfinite(self._descent).all():
            self._measure()
        if (order := self._order) is not None:
            change = (before - self._descent)[order]
            # A change that is rounding says nothing of the curvature.
            if largest(change) > _NEAR * EPSILON * self.size:
                self._kept.update(length * step[order], change * self._lengths[order])
            if room == 0:
                # Only the true Hessian is sure to move a variable that gains off its bound.
                self._kept.debt += 1
        return was_long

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
                escapes = is_escape(cone, face.B, ray)
            else:
                escapes = is_spent(self._terms, self._force, float(self.v @ move), move)
                escapes = escapes and keeps_falling(self._terms, self.u, face.B.apply(ray))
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
        if cone is not None and cone.margins.shape[0]:
            columns = face.B.columns(np.flatnonzero(is_open))
            if has_escape(cone, columns, rises[is_open], falls[is_open]):
                raise NoMinimiser(self._terms.cause)
        self._is_bounded = True


def factor_cost(terms: Terms, B: LinearMap) -> float:
    """Return the work of a factor of the Hessian, in gradients."""
    rows, count = B.shape
    if terms.is_coupled:
        return 2.0 * count
    gram = rows * count * (1 + count / _MATRIX_GAIN)
    if B.is_sparse:
        # A product of sparse matrices has Σᵢ (entries of row i)² terms, and loses what others gain.
        gram = _MATRIX_GAIN * (B.entries**2 / rows + _CALL_WORK)
    elif B.is_compressed:
        gram = B.entries * (1 + count / _MATRIX_GAIN) + _MATRIX_GAIN * _CALL_WORK
    return (gram + count**3 / _MATRIX_GAIN) / (2 * B.entries + _ROW_WORK * rows + _CALL_WORK)
