"""Mirror descent with a fixed step η: x = ∇h*(w), then w ← w − η∇ℓ(x).

Between its steps x is constant and w is straight. The Fenchel-Young gap of that pair is at most
θ⟨Δw, Δx⟩ at the fraction θ of a step, so ‖z − true z‖² ≤ Σ η⟨Δw, Δx⟩: the error bound.

Source: Berthier and Pillaud-Vivien, "Incremental Learning in Mirror Flows", the appendix "Details
on the implementation". The bound is our own.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from convexflow.errors import ConvergenceError, InputError
from convexflow.flows.method import Method
from convexflow.flows.methods.first_order.iterates import require_few_steps
from convexflow.flows.piece import Change, Piece, State, StepError
from convexflow.flows.problem import Problem
from convexflow.flows.progress import is_out_of_time
from convexflow.flows.run import Run
from convexflow.flows.start import mirror_start
from convexflow.inputs import EPSILON, Array, norm
from convexflow.numerics.tolerances import DOUBTFUL, FORMULA
from convexflow.operators import BLOCK_ENTRIES

# Hours of work. A run that needs more has a mistake in its step.
_MAX_STEPS = 10**9
# The most iterates that a path keeps. It computes the others again when they are read.
_MAX_KEPT = 2**14
# A stable step has ‖r‖² − ‖r⁺‖² ≥ this·‖Δr‖². Less counts as a rise: a cycle may keep ‖r‖.
_MARGINAL = 1e-3
# A stable run lowers ‖r‖, so one that raises it by this factor has diverged.
_BLOW_UP = 1e3
# So has one with this many rises, which are no passing overshoot.
_MAX_RISES = 1000
# The steps in a piece.
_BATCH = 64
# With no minimiser the loss falls like 1 / steps, so the run ends at this share of its fall,
_NEAR_INFIMUM = 1e-3
# ... or after this many steps, which take about a second.
_STEPS_WITH_NO_FIT = 2**13


def _iterates(problem: Problem, step: float, z: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield z, x and the residual, from the z given on. It ends where x is not finite."""
    loss, w0, mirror = problem.loss, problem.w0[None], problem.description.mirror_rows
    while True:
        x = mirror(w0 + loss.A.adjoint(z))[0]
        if not math.isfinite(x.sum()):
            return
        residual = loss.residual(x)
        yield z, x, residual
        z = z + step * residual


class _Iterates:
    """Every `stride`-th iterate. The stride doubles whenever too many are held."""

    def __init__(self, problem: Problem, step: float) -> None:
        self._problem, self._step = problem, step
        n = problem.loss.A.shape[0]
        self._room = 2 * max(8, min(_MAX_KEPT, BLOCK_ENTRIES // n) // 2)
        self._kept: list[Array] = []
        self.stride = 1

    def keep(self, z: Array) -> None:
        self._kept.append(z)
        if len(self._kept) > self._room:
            self._kept, self.stride = self._kept[::2], 2 * self.stride

    def _read(self, s: Array) -> tuple[Array, Array]:
        """Return z at the last step before each time, and z at that time."""
        counts = np.floor(s / self._step * (1 + FORMULA)).astype(np.int64)
        before, now = np.empty((2, len(s), len(self._kept[0])))
        at, run = -1, None
        with np.errstate(all="ignore"):
            for index in np.argsort(counts):
                nearest = min(counts[index] // self.stride, len(self._kept) - 1)
                if run is None or at < nearest * self.stride:
                    at = nearest * self.stride - 1
                    run = _iterates(self._problem, self._step, self._kept[nearest])
                while at < counts[index]:
                    (z, _, residual), at = next(run), at + 1
                before[index], now[index] = z, z + (s[index] - at * self._step) * residual
        return before, now

    def z(self, s: Array) -> Array:
        return self._read(s)[1]

    def x(self, s: Array) -> Array:
        return self._problem.description.mirror_points(self._problem.dual(self._read(s)[0]))

    def nodes(self) -> Array:
        return self._step * self.stride * np.arange(float(len(self._kept)))


@dataclass(frozen=True)
class Descent(Method):
    def pieces(self, problem: Problem) -> Iterator[Piece]:
        if problem.step is None:
            raise InputError('method="descent" needs its step: pass step=.')
        if problem.horizon is not None and not problem.is_past(0.0, 1):
            require_few_steps(problem.horizon, problem.step, _MAX_STEPS, "smooth")
        return _Steps(problem, problem.step).pieces()


class _Steps:
    """`_gap` is Σ⟨r, r − r⁺⟩ over the steps, and `_turn` the largest ‖w' − w'(0)‖ that was seen."""

    def __init__(self, problem: Problem, step: float) -> None:
        self._problem, self._step, self._kept = problem, step, _Iterates(problem, step)
        self._x = mirror_start(problem)
        self._first = self._residual = problem.loss.residual(self._x)
        self._size = max(norm(self._first), norm(problem.loss.force)) or 1.0
        self._square, self._value = norm(self._first) ** 2, math.inf
        self._count, self._rises, self._gap, self._turn = -1, 0, 0.0, 0.0
        self._iterates = _iterates(problem, step, np.zeros(len(self._first)))

    def pieces(self) -> Iterator[Piece]:
        horizon = math.inf if self._problem.horizon is None else self._problem.horizon
        with np.errstate(over="ignore"):
            changes = [Change(0.0, self._problem.loss.value_at(self._x, self._first))]
        while self._count < 0 or self._count * self._step < horizon:
            with np.errstate(all="ignore"):
                is_stable = self._take_batch(horizon)
            if self._count >= 0:
                yield self._piece(changes, is_stable)
            if not is_stable:
                cause = "did not come to rest" if self._count >= _MAX_STEPS else "diverged"
                raise ConvergenceError(
                    f"Mirror descent {cause} after {self._count + 1} steps. Take a shorter step, "
                    'or method="smooth".'
                )
            changes = []

    def _take_batch(self, horizon: float) -> bool:
        """Take steps up to the end of a piece, and return False if one of them is unstable."""
        loss, size = self._problem.loss, self._size
        for z, x, residual in self._iterates:
            square, mixed = float(residual @ residual), float(self._residual @ residual)
            fall, change = self._square - square, self._square + square - 2 * mixed
            if not loss.is_quadratic:
                # ‖r‖ may rise on a stable run, so the fall is that of 2ℓ, in the units of ‖r‖².
                before, self._value = self._value, loss.value_at(x, residual)
                fall, change = 2 * loss.stiffness * (before - self._value), 0.0
            self._rises += fall < _MARGINAL * change - DOUBTFUL * size**2
            is_bounded = square <= (_BLOW_UP * size) ** 2
            if not is_bounded or self._rises > _MAX_RISES or self._count >= _MAX_STEPS:
                break
            self._gap, self._count = self._gap + self._square - mixed, self._count + 1
            self._z, self._x, self._residual, self._square = z, x, residual, square
            if self._count % self._kept.stride == 0:
                self._kept.keep(z)
            is_end = self._count % _BATCH == 0 or self._count * self._step >= horizon
            if (is_end := is_end or is_out_of_time()) or self._count < _BATCH:
                # The local errors ½η·Δw' add up to ½η·turn, and to more on a curve.
                self._turn = max(self._turn, norm(loss.A.adjoint(residual - self._first)))
            if is_end:
                return True
        return False

    def _piece(self, changes: list[Change], is_stable: bool) -> Piece:
        count, step, kept = self._count, self._step, self._kept
        # Single terms of the gap may be negative by rounding, so only its total is entered.
        root_gap = step * math.sqrt(max(self._gap, 0.0) + count * EPSILON * self._size**2)
        defect = count * EPSILON * norm(self._z)
        error = StepError(peak=step * self._turn, root_gap=root_gap, defect=defect)
        review = partial(_review, error if is_stable else StepError(peak=math.inf), self._rises)
        # With no minimiser the run ends near the infimum, or after a set number of steps.
        closeness = _NEAR_INFIMUM if count < _STEPS_WITH_NO_FIT else 1.0
        state = partial(State, self._residual, self._x, is_gliding=True, closeness=closeness)
        return Piece(
            count * step, kept.z, kept.x, None, kept.nodes, changes,
            state=state if is_stable else None, review=review,
        )  # fmt: skip


def _review(error: StepError, rises: int, run: Run) -> None:
    run.ledger.add(error)
    if rises:
        run.remark = f"The loss did not fall at {rises} steps: step is too long."
