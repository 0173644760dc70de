"""Mirror descent with a fixed step η: x = ∇h*(w), then w ← w − η∇ℓ(x).

Between its steps x is constant and w is straight. The Fenchel-Young gap of that pair is at most
θ⟨Δw, Δx⟩ at the fraction θ of a step, so ‖z − true z‖² ≤ Σ η⟨Δw, Δx⟩: the error bound.

Source: Berthier and Pillaud-Vivien, "Incremental Learning in Mirror Flows", the appendix "Details
on the implementation". The bound is our own.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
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


@dataclass(frozen=True)
class DescentSettings:
    # A run of max_steps steps takes hours. One that needs more has a mistake in its step.
    max_steps: int = 10**9
    # A path keeps at most max_kept iterates. It computes the others again when they are read.
    max_kept: int = 2**14
    # A step counts as a rise unless ‖r‖² − ‖r⁺‖² ≥ min_fall·‖Δr‖², since a cycle may keep ‖r‖.
    min_fall: float = 1e-3
    # A stable run lowers ‖r‖. A run has diverged if ‖r‖ > blow_up·max(‖r(0)‖, ‖b‖), or after
    # max_rises rises, which are no passing overshoot.
    blow_up: float = 1e3
    max_rises: int = 1000
    # A piece has `batch` steps.
    batch: int = 64
    # With no minimiser the loss falls like 1 / steps. So the run ends when
    # ℓ − inf ℓ ≤ near_infimum·(ℓ(0) − inf ℓ), or after max_steps_with_no_fit steps.
    near_infimum: float = 1e-3
    max_steps_with_no_fit: int = 2**13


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
    """Every `spacing`-th iterate. The spacing doubles whenever too many are held."""

    def __init__(self, problem: Problem, step: float, max_kept: int) -> None:
        self._problem, self._step = problem, step
        n = problem.loss.A.shape[0]
        self._room = 2 * max(8, min(max_kept, BLOCK_ENTRIES // n) // 2)
        self._kept: list[Array] = []
        self.spacing = 1

    def keep(self, z: Array) -> None:
        self._kept.append(z)
        if len(self._kept) > self._room:
            self._kept, self.spacing = self._kept[::2], 2 * self.spacing

    def _read(self, s: Array) -> tuple[Array, Array]:
        """Return z at the last step before each time, and z at that time."""
        counts = np.floor(s / self._step * (1 + FORMULA)).astype(np.int64)
        before, now = np.empty((2, len(s), len(self._kept[0])))
        at, run = -1, None
        with np.errstate(all="ignore"):
            for index in np.argsort(counts):
                nearest = min(counts[index] // self.spacing, len(self._kept) - 1)
                if run is None or at < nearest * self.spacing:
                    at = nearest * self.spacing - 1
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
        return self._step * self.spacing * np.arange(float(len(self._kept)))


@dataclass(frozen=True)
class Descent(Method):
    settings: DescentSettings = field(default_factory=DescentSettings)

    def pieces(self, problem: Problem) -> Iterator[Piece]:
        if problem.step is None:
            raise InputError('method="descent" needs its step: pass step=.')
        if problem.horizon is not None and not problem.is_past(0.0, 1):
            require_few_steps(problem.horizon, problem.step, self.settings.max_steps, "smooth")
        return _Steps(problem, problem.step, self.settings).pieces()


class _Steps:
    """`_gap` is Σ⟨r, r − r⁺⟩ over the steps, and `_turn` the largest ‖w' − w'(0)‖ that was seen."""

    def __init__(self, problem: Problem, step: float, settings: DescentSettings) -> None:
        self._problem, self._step, self._settings = problem, step, settings
        self._kept = _Iterates(problem, step, settings.max_kept)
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
                is_endless = self._count >= self._settings.max_steps
                cause = "did not come to rest" if is_endless else "diverged"
                raise ConvergenceError(
                    f"Mirror descent {cause} after {self._count + 1} steps. Take a shorter step, "
                    'or method="smooth".'
                )
            changes = []

    def _take_batch(self, horizon: float) -> bool:
        """Take steps up to the end of a piece, and return False if one of them is unstable."""
        loss, size, settings = self._problem.loss, self._size, self._settings
        for z, x, residual in self._iterates:
            square, mixed = float(residual @ residual), float(self._residual @ residual)
            fall, change = self._square - square, self._square + square - 2 * mixed
            if not loss.is_quadratic:
                # ‖r‖ may rise on a stable run, so the fall is that of 2ℓ, in the units of ‖r‖².
                before, self._value = self._value, loss.value_at(x, residual)
                fall, change = 2 * loss.stiffness * (before - self._value), 0.0
            self._rises += fall < settings.min_fall * change - DOUBTFUL * size**2
            is_bounded = square <= (settings.blow_up * size) ** 2
            if (
                not is_bounded
                or self._rises > settings.max_rises
                or self._count >= settings.max_steps
            ):
                break
            self._gap, self._count = self._gap + self._square - mixed, self._count + 1
            self._z, self._x, self._residual, self._square = z, x, residual, square
            if self._count % self._kept.spacing == 0:
                self._kept.keep(z)
            is_end = self._count % settings.batch == 0 or self._count * self._step >= horizon
            if (is_end := is_end or is_out_of_time()) or self._count < settings.batch:
                # The local errors ½η·Δw' add up to ½η·turn, and to more on a curve.
                self._turn = max(self._turn, norm(loss.A.adjoint(residual - self._first)))
            if is_end:
                return True
        return False

    def _piece(self, changes: list[Change], is_stable: bool) -> Piece:
        count, step, kept, settings = self._count, self._step, self._kept, self._settings
        # Single terms of the gap may be negative by rounding, so only its total is entered.
        root_gap = step * math.sqrt(max(self._gap, 0.0) + count * EPSILON * self._size**2)
        defect = count * EPSILON * norm(self._z)
        error = StepError(peak=step * self._turn, root_gap=root_gap, defect=defect)
        review = partial(_review, error if is_stable else StepError(peak=math.inf), self._rises)
        # With no minimiser the run ends near the infimum, or after a set number of steps.
        closeness = settings.near_infimum if count < settings.max_steps_with_no_fit else 1.0
        state = partial(State, self._residual, self._x, is_gliding=True, closeness=closeness)
        return Piece(
            count * step, kept.z, kept.x, None, kept.nodes, changes,
            state=state if is_stable else None, review=review,
        )  # fmt: skip


def _review(error: StepError, rises: int, run: Run) -> None:
    run.ledger.add(error)
    if rises:
        run.remark = f"The loss did not fall at {rises} steps: step is too long."
