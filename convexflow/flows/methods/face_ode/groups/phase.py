"""The steps of one phase, each checked for a group that enters or leaves."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import RK45, Radau
from scipy.optimize import brentq

from convexflow.errors import ConvergenceError
from convexflow.flows.methods.face_ode.groups.curve import (
    NODES,
    TO_CONTROLS,
    TO_SLOPES,
    bernstein,
    first_exit,
    length_bounds,
)
from convexflow.flows.methods.face_ode.groups.face import Face, Fit
from convexflow.flows.methods.face_ode.groups.reader import OnFace
from convexflow.flows.methods.face_ode.groups.settings import GroupSettings
from convexflow.flows.methods.face_ode.groups.span import Span
from convexflow.flows.piece import Piece, StepError
from convexflow.flows.stopping import is_rounding
from convexflow.flows.trajectory import Constant, Polynomial
from convexflow.inputs import EPSILON, Array, Indices, largest, norm
from convexflow.numerics.tolerances import FEASIBLE, ROUNDING
from convexflow.sets.base import POINT_TOL

_AT_NODES = bernstein(NODES)


@dataclass(frozen=True)
class Exit:
    """The groups that end a phase: by reaching their spheres, or by losing their weights."""

    arrived: Indices
    spent: Indices


class Phase:
    """Runge–Kutta steps on a face: Dormand and Prince's pair, then Radau IIA, both from SciPy.

    The groups `active` are in use from the time s = `start` and from ξ = `origin` on. `time` is t
    from there, and `piece` is the last step.
    """

    def __init__(
        self,
        span: Span,
        start: float,
        active: Indices,
        origin: Array,
        accuracy: float,
        settings: GroupSettings,
    ) -> None:
        self._span, self._accuracy, self._settings, self._steps = span, accuracy, settings, 0
        self.start, self.active, self.origin = start, active, origin
        self._face = Face(span, active, origin)
        self._u, self._slack = span.dual(origin), settings.slack_fraction * accuracy
        lengths = span.balls.norms(self._u)
        self._levels = np.where(lengths > 1 - self._slack, lengths.clip(1) + self._slack, 1.0)
        self._levels[active] = np.inf
        # ∫ of the negative part of each contribution: the error in ξ from keeping its group.
        self._debts = np.zeros(len(active))
        self._solver: Any = None
        # The solver's variable is R·move, in which errors of one size matter alike.
        self._R, self._inverse = span.metric(settings.weak_group)
        self.time, self.move = 0.0, np.zeros(len(origin))
        self.fit = self._face.fit(self.move)
        self.velocity: Array = self.fit.residual @ span.B
        still = OnFace(span, active, origin, Constant(self.move))
        self.piece = Piece(start, still.z, still.x)

    @property
    def is_still(self) -> bool:
        """Whether u′ is zero but for the rounding of the fit, and for that of u in it."""
        terms = 1 + np.abs(self.fit.contributions).sum() * (1 + norm(self.move))
        # However long the move, a residual above FEASIBLE is no rounding.
        noise = min(ROUNDING * terms, FEASIBLE)
        return bool(is_rounding(self.velocity, noise, self._span.column_norms).all())

    def advance(self, end: float) -> Exit | None:
        """Take a step towards the time `end`, and cut it at the first change."""
        read, stop = self._step(end)
        curve, fits = self._sample(read, stop)
        rows = np.vstack([curve, fits[-1].residual]) @ self._span.B
        controls, balls = self._u + rows[:-1], self._span.balls
        lengths, start, none = length_bounds(controls, balls.starts), self.time, self.active[:0]
        changes = self._first_spent(read, stop, fits)
        if found := first_exit(
            controls, balls, np.flatnonzero(lengths > self._levels), self._levels
        ):
            changes.append((start + found[0] * (stop - start), Exit(found[1], none)))
        change = None
        if changes:
            stop, change = min(changes, key=lambda pair: pair[0])
            curve, fits = self._sample(read, stop)
        if stop > start:
            lengths[self.active] = 0.0
            self._accept(stop, curve, fits, largest(np.minimum(lengths, self._levels)) - 1)
        self.velocity = rows[-1]
        self._levels[(lengths < 1 - self._slack) & (self._levels < np.inf)] = 1.0
        return change

    def _step(self, end: float) -> tuple[Callable[[Any], Array], float]:
        """Return the polynomial of the next step, and its last time."""
        count, settings = self._steps, self._settings
        if count == settings.max_steps:
            raise ConvergenceError(f"one face took {settings.max_steps} steps")
        if count in (0, settings.explicit_steps):
            # No u moves by more than 1 in the first time, and none turns far in the second.
            pace = max(largest(self._span.balls.norms(self.velocity)), largest(self.fit.weights))
            options = {
                "first_step": min(self._solver.step_size if count else 0.5 / pace, end - self.time),
                "atol": settings.step_fraction * self._accuracy / math.sqrt(len(self.move)),
                # SciPy wants over 100ε.
                "rtol": 2 * ROUNDING,
            }
            method, more = (Radau, {"jac": self._jacobian}) if count else (RK45, {})
            start = self._R @ self.move
            self._solver = method(self._velocity, self.time, start, end, **options, **more)
        self._solver.step()
        if self._solver.status == "failed":
            raise ConvergenceError("the steps fell below the rounding of the time")
        read = self._solver.dense_output()
        return lambda t: self._inverse @ read(t), float(self._solver.t)

    def _velocity(self, t: float, y: Array) -> Array:
        return self._R @ self._face.velocity(t, self._inverse @ y)

    def _jacobian(self, t: float, y: Array) -> Array:
        return self._R @ self._face.jacobian(t, self._inverse @ y) @ self._inverse

    def _sample(self, read: Callable[[Any], Array], stop: float) -> tuple[Array, list[Fit]]:
        """Return the control points of a step up to `stop`, and the fit at each node."""
        moves = read(self.time + NODES * (stop - self.time)).T
        curve = self.move + TO_CONTROLS @ (moves - self.move)
        return curve, [self.fit, *map(self._face.fit, moves[1:])]

    def _first_spent(
        self, read: Callable[[Any], Array], stop: float, fits: list[Fit]
    ) -> list[tuple[float, Exit]]:
        """Return where each weight that is clearly negative crossed zero in this step.

        One that only fades to zero crosses it by the error of the steps, and its group stays.
        """
        contributions, times = (
            np.array([fit.contributions for fit in fits]),
            NODES * (stop - self.time),
        )
        deficits, active = np.maximum(-contributions.min(axis=0), 0.0), self.active
        self._debts += deficits * times[-1]
        changes = []
        for k in np.flatnonzero(
            (np.maximum(deficits, self._debts) > self._accuracy) & (deficits > 0)
        ):
            node, time = int(np.argmax(contributions[:, k] < 0)), self.time

            def weight(t: float, k: np.intp = k) -> float:
                return float(self._face.fit(read(t)).weights[k])

            low, high = self.time + times[max(node - 1, 0)], self.time + times[node]
            if node:
                is_bracket = weight(low) > 0 > weight(high)
                time = brentq(weight, low, high, xtol=EPSILON * high) if is_bracket else low
            changes.append((float(time), Exit(active[:0], active[k : k + 1])))
        return changes

    def _accept(self, stop: float, curve: Array, fits: list[Fit], excess: float) -> None:
        """Store a step, in which no group that is not in use is outside by more than `excess`."""
        step, settings = stop - self.time, self._settings
        squares = self._face.sums(np.array([fit.u for fit in fits]) ** 2)
        stray = max(excess, largest(np.sqrt(squares) - 1), ROUNDING * (1 + largest(curve)))
        if stray > self._accuracy + POINT_TOL:
            raise ConvergenceError("w has strayed from its face by more than tol")
        # x leaves out a negative weight.
        residuals = np.array([fit.residual + fit.normals @ fit.weights.clip(max=0) for fit in fits])
        deviations = TO_SLOPES @ (curve - curve[0]) - step * residuals
        defects = np.linalg.norm(deviations, axis=1)
        in_w = deviations[defects.argmax()] @ self._span.B * self._span.radii
        # Both x and the true x pay for the stray by their norms. Twice ours stands for that.
        span, gap = self._span, 3 * step * stray * max(np.abs(fit.weights).sum() for fit in fits)
        error = StepError(
            scatter=settings.estimate_margin * settings.cancellation * norm(in_w),
            peak=settings.estimate_margin * stray * largest(span.radii),
            root_gap=span.length * math.sqrt(2 * gap),
            defect=span.length * settings.defect_margin * float(defects.max()),
        )
        times = span.clock * (self.time + step * NODES)
        move = Polynomial(times - times[0], _AT_NODES @ curve, self.start + times[0])
        read = OnFace(span, self.active, self.origin, move)
        self.piece = Piece(self.start + span.clock * stop, read.z, read.x, errors=[error])
        self.time, self.move, self.fit, self._steps = stop, curve[-1], fits[-1], self._steps + 1
