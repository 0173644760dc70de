"""A user's `value`, `slope` and `curvature`: checked, and completed by differences."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from convexflow.caching import cached_property
from convexflow.errors import InputError, OracleError
from convexflow.inputs import EPSILON, Array, Shape, as_real, describe, largest, norm, require_size
from convexflow.losses.terms import Metric, Terms, floored

Method = Callable[[Array], Any]

# The unit of u is looked for among these lengths.
_LENGTHS = 4.0 ** np.arange(-30, 31)
# It is the first length h with ‖∇f(±h·signs) − ∇f(0)‖ ≥ _CHANGE·‖∇f(0)‖, for random signs.
_CHANGE = 0.2
# A central difference has the step _DIFFERENCE·unit + _RESOLVED·|u|. The first term balances
# truncation against rounding, and the second keeps the step above the rounding of u.
_DIFFERENCE = 1e-5
_RESOLVED = 1e-9
# A slope is checked against the value over chords of _CHORDS·unit: a short one shows small faults.
_CHORDS = (1e-1, 1e-3, 1e-5)
# A user's sums may err by _SUM_ERROR·(their terms).
_SUM_ERROR = 1e3 * EPSILON
# A curvature is wrong if in most rows |given − differenced| > _WRONG_CURVATURE·differenced, beyond
# rounding. A smaller error only slows Newton's method.
_WRONG_CURVATURE = 0.2
# A jump of the slope is sought within about _KINK_RANGE·unit of 0, by two runs of _HALVINGS
# bisections.
_KINK_RANGE, _HALVINGS = 8.0, (32, 8)
# With r₀, r₁, r₂ the rise of the slope over the bracket at first and after each run, there is a
# jump if r₂ > max(_KEPT·r₁, _LEAST_JUMP·(r₀ + |slope at 0|)).
_KEPT, _LEAST_JUMP = 0.99, 1e-5


def _is_short(result: Any) -> bool:
    return np.asarray(result).dtype in (np.float16, np.float32)


@dataclass(frozen=True)
class _Rotated(Metric):
    """A metric whose mix is the orthogonal matrix `axes`."""

    axes: Array

    def apply(self, u: Array) -> Array:
        return super().apply(self.axes @ u)

    def adjoint(self, y: Array) -> Array:
        return self.axes.T @ super().adjoint(y)

    def whiten(self, v: Array) -> Array:
        return super().whiten(self.axes @ v)

    @property
    def matrix(self) -> Any:
        return super().matrix @ sparse.csr_array(self.axes)


class UsersTerms(Terms):
    """The methods of a user's loss, which take a u of `shape`. `curvature` may be None."""

    def __init__(
        self, name: str, shape: Shape, value: Method, slope: Method, curvature: Method | None
    ) -> None:
        super().__init__(int(np.prod(shape)))
        self._name, self._shape = name, shape
        self._value, self._slope, self._curvature = value, slope, curvature
        self._lost_at: float | None = None
        origin = np.zeros(self.rows)
        self._force = self.residual(origin)
        if not (np.isfinite(self._force).all() and np.isfinite(self.value(origin))):
            raise OracleError(
                f"{name}.value and {name}.slope must be finite everywhere, but are not at u = 0."
            )
        self.unit = self._find_unit()
        self.is_separable = self._has_separate_rows()
        self.is_coupled = not self.is_separable

    def _call(self, what: str, method: Method, u: Array, shape: Shape) -> Array:
        with np.errstate(all="ignore"):
            result = method(u.reshape(self._shape).copy())
        try:
            array = as_real(result, "the result")
        except InputError as error:
            raise OracleError(f"{self._name}.{what} returned {describe(result)}: {error}") from None
        if what != "curvature" and _is_short(result):
            raise OracleError(
                f"{self._name}.{what} returned {np.asarray(result).dtype}, but Newton's method "
                "needs the digits of float64. Compute in double precision."
            )
        if array.shape != shape and not (what == "curvature" and array.ndim == 0):
            need = f"the shape {shape} of u" if shape else "one number, the sum over the rows,"
            raise OracleError(
                f"{self._name}.{what} returned shape {array.shape}, but {need} is needed."
            )
        return np.broadcast_to(array, shape).flatten()

    def value(self, u: Array) -> float:
        return float(self._call("value", self._value, u, ())[0])

    def residual(self, u: Array) -> Array:
        v = -self._call("slope", self._slope, u, self._shape)
        if np.isnan(v).any() and np.isfinite(u).all():
            # That is harmless at a trial point, but may explain a later failure.
            self._lost_at = float(u[np.isnan(v).argmax()])
        return v

    @property
    def advice(self) -> str:
        if self._lost_at is None:
            return f" convexflow.testing.check_loss tests the methods of {self._name}."
        return (
            f" {self._name}.slope was NaN at a fitted value of {self._lost_at:.3g}, which data "
            "with no fit, such as separable classes, can reach. Write value and slope so that they "
            "do not overflow, as numpy.logaddexp and scipy.special.expit do."
        )

    def curvature(self, u: Array) -> Array:
        if self._curvature is None:
            if self.is_separable:
                return self.differenced(u)
            return np.maximum(self.hessian(u).diagonal(), 0.0)
        found = self._call("curvature", self._curvature, u, self._shape)
        if found.min() < -_SUM_ERROR * max(largest(found), norm(self._force) / self.unit):
            raise OracleError(
                f"{self._name}.curvature is {found.min():.3g} at u = {describe(u)}, but that of a "
                "convex loss is never negative."
            )
        # A formula such as e^u / (1 + e^u)² overflows where the slope does not.
        return np.maximum(found, 0.0) if np.isfinite(found).all() else self.differenced(u)

    def _widths(self, u: Array) -> Array:
        return np.asarray(_DIFFERENCE * self.unit + _RESOLVED * np.abs(u))

    def differenced(self, u: Array, share: float = 1.0) -> Array:
        """Return the curvature of a sum over rows, by one central difference of the slope."""
        width = share * self._widths(u)
        change = self.residual(u - width) - self.residual(u + width)
        return np.asarray(np.nan_to_num(change / (2 * width), posinf=0.0).clip(0.0))

    def hessian(self, u: Array) -> Array:
        """Return the whole Hessian, by a central difference for each row."""
        require_size((self.rows,) * 2, f"The Hessian of {self._name}, which couples its rows,")
        moves = np.diag(widths := self._widths(u))
        changes = np.array([self.residual(u - move) - self.residual(u + move) for move in moves])
        changes /= 4 * widths[:, None]
        return np.asarray(changes + changes.T)

    def metric(self, u: Array, v: Array, damping: float) -> Metric:
        if self.is_separable:
            return super().metric(u, v, damping)
        values, vectors = np.linalg.eigh(self.hessian(u))
        floor = np.full(self.rows, largest(v) / self.unit)
        return _Rotated(np.sqrt(floored(values, floor, max(damping, _RESOLVED))), vectors.T)

    def bend(self, u: Array, v: Array, moves: Array) -> Array:
        if self.is_separable:
            return super().bend(u, v, moves)
        width, rows = largest(self._widths(u)), moves.reshape(self.rows, -1).T
        steps = width / np.abs(rows).max(axis=1, keepdims=True).clip(EPSILON * width)
        changes = np.array([self.residual(u - d) - self.residual(u + d) for d in steps * rows])
        return np.asarray((changes / (2 * steps)).T.reshape(moves.shape))

    def sizes(self, u: Array, v: Array, spread: Array) -> Array:
        bend = self.curvature(u) if self.is_separable else largest(self.differenced(u))
        return np.asarray(np.abs(v) + self._cancelled + bend * (spread + self.unit))

    @cached_property
    def _cancelled(self) -> Array:
        """The terms that may cancel in each row, as in σ(u) − y.

        There are none where the slope is seen to fall below their rounding without being zero.
        """
        force, lost_at = np.abs(self._force), self._lost_at
        lengths = np.outer([-self.unit, self.unit], _LENGTHS[_LENGTHS >= 1]).ravel()
        slopes = np.abs([self.residual(np.full(self.rows, length)) for length in lengths])
        self._lost_at = lost_at
        return np.where(((slopes > 0) & (slopes < EPSILON**2 * force)).any(axis=0), 0.0, force)

    def _find_unit(self) -> float:
        signs, size = np.random.default_rng(0).choice([-1.0, 1.0], self.rows), norm(self._force)
        for length in _LENGTHS if size else ():
            changes = (norm(self.residual(side * length * signs) - self._force) for side in (1, -1))
            if not all(change < _CHANGE * size for change in changes):
                return float(length)
        return 1.0

    def _has_separate_rows(self) -> bool:
        """Return whether the slope of a row stays as it is when other rows move."""
        generator = np.random.default_rng(0)
        for _ in range(4):
            u, other = self.unit * generator.standard_normal((2, self.rows))
            kept = generator.permutation(self.rows) % 2 == 0
            before, after = self.residual(u), self.residual(np.where(kept, u, other))
            if largest((after - before)[kept]) > _SUM_ERROR * largest(before):
                return False
        return True

    def samples(self, seed: int, count: int) -> Iterator[tuple[Array, Array]]:
        """Yield points at a few scales around 0, each with a direction as long as the unit."""
        generator = np.random.default_rng(seed)
        for index in range(count):
            u, direction = self.unit * generator.standard_normal((2, self.rows))
            u *= (1.0, 0.1, 4.0)[index % 3]
            # Along the signs of the slope, the errors of the rows do not cancel.
            yield u, direction if index % 2 else np.abs(direction) * np.sign(self.residual(u))

    def require_sound(self, probes: int) -> None:
        """Refuse methods that do not describe one convex and differentiable function."""
        for u, direction in self.samples(0, probes):
            self.require_consistent(u, direction)
            if self.is_separable and self._curvature is not None:
                self._require_curvature(u)
        if self.is_separable:
            self._require_continuous()

    def _require_curvature(self, u: Array) -> None:
        given, found = self.curvature(u), self.differenced(u)
        noise = _SUM_ERROR * (np.abs(self.residual(u)) + np.abs(self._force))
        noise /= self._widths(u)
        wrong = np.abs(given - found) > _WRONG_CURVATURE * found + noise
        # A difference counts only if a shorter one confirms it. One row may still be on a corner.
        wrong &= np.abs(self.differenced(u, 0.25) - found) <= _WRONG_CURVATURE / 4 * found + noise
        if wrong.sum() > max(np.count_nonzero(given + found > noise) / 2, 1):
            i = int(wrong.argmax())
            raise OracleError(
                f"{self._name}.curvature is {given[i]:.6g} in row {i}, where u = {u[i]:.6g}, but "
                f"slope rises at the rate {found[i]:.6g}. Mend it, or leave it out."
            )

    def _require_continuous(self) -> None:
        """Close in on the steeper half of each row's slope. Only at a jump does its rise last."""
        low, high = np.outer([-1.0, 1.0 + _CHANGE], np.full(self.rows, _KINK_RANGE * self.unit))
        above, below = self.residual(low), self.residual(high)
        with np.errstate(all="ignore"):
            rises = [above - below]
            for count in _HALVINGS:
                for _ in range(count):
                    v = self.residual(middle := (low + high) / 2)
                    left = above - v > v - below
                    low, above = np.where(left, low, middle), np.where(left, above, v)
                    high, below = np.where(left, middle, high), np.where(left, v, below)
                rises.append(above - below)
        least = np.maximum(_KEPT * rises[1], _LEAST_JUMP * (rises[0] + np.abs(self._force)))
        if (jumps := rises[2] > least).any():
            i = int(jumps.argmax())
            raise OracleError(
                f"{self._name}.slope jumps by {rises[2][i]:.3g} in row {i}, at u = {low[i]:.6g}, "
                "but a loss must be differentiable. Round the kink off, as Huber does for |u − b|."
            )

    def require_consistent(self, u: Array, direction: Array) -> None:
        """Check ⟨∇f(u), d⟩ ≤ f(u + d) − f(u) ≤ ⟨∇f(u + d), d⟩, which holds just for a convex f."""
        value, slope = self.value(u), -self.residual(u)
        for share in _CHORDS:
            move = share * direction
            rise, later = self.value(u + move) - value, -self.residual(u + move)
            low, high = float(slope @ move), float(later @ move)
            terms = abs(value) + (np.abs(slope) + np.abs(self._force)) @ (np.abs(u) + self.unit)
            slack = _SUM_ERROR * terms
            if np.isnan(rise):
                raise OracleError(f"{self._name}.value is not finite near u = {describe(u)}.")
            # In a sum over rows, the convex ones must not hide one that is not.
            fall = largest(np.minimum((later - slope) * move, 0.0)) if self.is_separable else 0.0
            if max(low - high, fall) > slack:
                raise OracleError(
                    f"{self._name}.slope falls along a line from u = {describe(u)}, so the loss is "
                    "not convex, or slope has the wrong sign. It must be the gradient of value."
                )
            if rise < low - slack or rise > high + slack:
                raise OracleError(
                    f"{self._name}.slope disagrees with its value: over a step from u = "
                    f"{describe(u)}, value changes by {rise:.6g}, but slope gives "
                    f"{(low + high) / 2:.6g}. It must be the gradient of value with respect to u."
                )
