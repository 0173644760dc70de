"""The steps of one phase, each checked for a group or a coordinate that enters or leaves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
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
from convexflow.flows.methods.face_ode.groups.face import Face
from convexflow.flows.methods.face_ode.groups.reader import OnFace
from convexflow.flows.methods.face_ode.groups.settings import GroupSettings
from convexflow.flows.methods.face_ode.groups.span import Fit
from convexflow.flows.methods.face_ode.groups.steps import Step, Stepper
from convexflow.flows.piece import Piece, StepError
from convexflow.flows.stopping import is_rounding
from convexflow.inputs import EPSILON, Array, Indices, largest, norm
from convexflow.numerics.newton.escape import NoMinimiser
from convexflow.numerics.tolerances import FEASIBLE, FORMULA, ROUNDING
from convexflow.sets.base import FACE_TOL, POINT_TOL

_AT_NODES = bernstein(NODES)
# The error of either step is of this order in its length.
_ORDER = 5


def _none() -> Indices:
    return np.zeros(0, dtype=np.intp)


@dataclass(frozen=True)
class Exit:
    """What ends a phase: groups that reach their spheres or lose their weights, or coordinates
    of the groups in use that cross their ℓ1 weights."""

    arrived: Indices = field(default_factory=_none)
    spent: Indices = field(default_factory=_none)
    flipped: Indices = field(default_factory=_none)


@dataclass(frozen=True)
class Point:
    """ξ, the u of the members with the `signs` that they must keep, and the fit there."""

    xi: Array
    u: Array
    signs: Array
    fit: Fit


class Phase:
    """Steps on a face from the time s = `start`.

    `time` is t from there, `at` is the point then, and `piece` is the last step.
    """

    def __init__(
        self, face: Face, start: float, at: Point, accuracy: float, settings: GroupSettings
    ) -> None:
        span = self._span = face.span
        self.face, self.start, self.at, self.time = face, start, at, 0.0
        self._accuracy, self._settings, self._steps = accuracy, settings, 0
        image, self.velocity = span.image(at.xi), span.image(at.fit.residual)
        self.dual, self._slack = span.u0 + image, settings.slack_fraction * accuracy
        self._origin, self._move = at.xi, np.zeros(len(at.xi))
        lengths = span.balls.norms(excess := span.excess(self.dual))
        self._levels = np.where(lengths > 1 - self._slack, lengths.clip(1) + self._slack, 1.0)
        self._levels[face.active] = np.inf
        # The coordinates of the groups in use that are zero, and how far each may pass its weight.
        self._idle = np.setdiff1d(span.balls.members(face.active), face.members, True)
        self._idle_levels = np.abs(excess[self._idle]) + self._slack
        # ∫ of the negative part of each contribution: the error in ξ from keeping its group.
        self._debts = np.zeros(len(face.active))
        # No u moves by more than 1 in the first time, and none turns far in the second.
        pace = max(largest(span.balls.norms(self.velocity)), largest(at.fit.weights))
        self._h, self._last = 0.5 / (pace or 1.0), (Step(at.xi, at.u, 0.0), 1.0)
        xi, u = (np.tile(part, (len(NODES), 1)) for part in (at.xi, at.u))
        self.piece = self._piece(0.0, 1.0, xi, u, [at.fit] * len(NODES))
        self.piece.end = start

    @property
    def is_still(self) -> bool:
        """Whether u′ is zero but for the rounding of the fit, and for that of u in it."""
        fit = self.at.fit
        terms = fit.terms + np.abs(fit.contributions).sum() * (1 + norm(self._move))
        # However long the move, a residual above FEASIBLE is no rounding.
        noise = min(ROUNDING * terms, FEASIBLE)
        return bool(is_rounding(self.velocity, noise, self._span.column_norms).all())

    def due(self) -> Indices:
        """Return the idle coordinates that are at their ℓ1 weights, and on the way past them."""
        dual, velocity, span = self.dual[self._idle], self.velocity[self._idle], self._span
        is_near = np.abs(dual) >= (1 - FACE_TOL) * span.margins[self._idle]
        is_out = np.sign(dual) * velocity > ROUNDING * span.column_norms[self._idle]
        return np.asarray(self._idle[is_near & is_out])

    def advance(self, end: float) -> Exit | None:
        """Take a step towards the time `end`, and cut it at the first change."""
        stepper = Stepper(self.face, self.at.u, self.at.fit, self._accuracy, self._settings)
        step, h = self._last = self._step(stepper, end - self.time)
        fits = self._sample(step.u, step.fits)
        # A move starts at 0.
        rows = self._span.image(np.vstack([step.xi[1:], fits[-1].residual]))
        rows = np.vstack([0 * rows[0], rows])
        xi, u, duals = step.xi, step.u, self.dual + rows[:-1]
        lengths = length_bounds(self._span.excess(duals), self._span.balls.starts)
        changes = self._first_spent(step.u, h, fits) + self._first_arrival(duals, lengths)
        changes += self._first_flip(self.at.u + u, duals, stepper.resolution)
        fraction, change = min(changes, key=lambda pair: pair[0], default=(1.0, None))
        if fraction < 1:
            cut = TO_CONTROLS @ bernstein(fraction * NODES)
            xi, u, duals = cut @ xi, cut @ u, self.dual + cut @ rows[:-1]
            fits = self._sample(u)
        if fraction:
            lengths[self.face.active] = 0.0
            outside = largest(np.minimum(lengths, self._levels)) - 1
            error = self._error(fraction * h, Step(xi, u, 0.0, step.local), duals, fits, outside)
            self.piece = self._piece(self.time, fraction * h, self.at.xi + xi, self.at.u + u, fits)
            self.piece.errors, self._steps = [error], self._steps + 1
            self.time = end if fraction * h == end - self.time else self.time + fraction * h
            self._move, self.dual = self._move + xi[-1], duals[-1]
            self.at = Point(self._origin + self._move, self.at.u + u[-1], self.at.signs, fits[-1])
        self.velocity = rows[-1]
        self._levels[(lengths < 1 - self._slack) & (self._levels < np.inf)] = 1.0
        return change

    def _step(self, stepper: Stepper, longest: float) -> tuple[Step, float]:
        """Return the next step that meets the accuracy, and its length."""
        settings, h, most = self._settings, min(self._h, longest), self._settings.max_factor
        if self._steps == settings.max_steps:
            raise ConvergenceError(f"one face took {settings.max_steps} steps")
        is_stiff = self._steps >= settings.explicit_steps and len(self.at.u)
        while h > FORMULA * self.time and h / FORMULA > EPSILON * self._h:
            try:
                step = stepper.implicit(h, self._last) if is_stiff else stepper.explicit(h)
            except NoMinimiser:
                # The face turns, and may come to separate the data. That time is found to accuracy.
                if h <= self._accuracy * (self.start / self._span.clock + self.time):
                    raise
                step = None
            error = math.inf if step is None or math.isnan(step.error) else step.error
            factor = settings.safety * max(error, EPSILON) ** (-1 / _ORDER)
            if step is not None and error <= 1:
                self._h = h * min(factor, most)
                return step, h
            h, most = h * max(factor, settings.min_factor), 1.0
        raise ConvergenceError("the steps fell below the rounding of the time")

    def _sample(self, moves: Array, near: Sequence[Fit] = ()) -> list[Fit]:
        """Return the fit at each node of a step."""
        fits = [self.at.fit]
        for k, move in enumerate(_AT_NODES[1:] @ moves):
            fits.append(self.face.fit(self.at.u + move, near[k] if near else fits[-1]))
        return fits

    def _first_spent(self, moves: Array, h: float, fits: list[Fit]) -> list[tuple[float, Exit]]:
        """Return where each weight that is clearly negative crossed zero in this step.

        One that only fades to zero crosses it by the error of the steps, and its group stays.
        """
        contributions = np.array([fit.contributions for fit in fits])
        deficits, changes = np.maximum(-contributions.min(axis=0), 0.0), []
        self._debts += deficits * h
        is_spent = (np.maximum(deficits, self._debts) > self._accuracy) & (deficits > 0)
        for k in np.flatnonzero(is_spent):
            node = int(np.argmax(contributions[:, k] < 0))

            def weight(theta: float, k: np.intp = k, near: Fit = fits[node]) -> float:
                return float(self.face.fit(self.at.u + bernstein(theta) @ moves, near).weights[k])

            low, high = NODES[max(node - 1, 0)], NODES[node]
            is_bracket = node and weight(low) > 0 > weight(high)
            fraction = brentq(weight, low, high, xtol=ROUNDING) if is_bracket else low
            changes.append((float(fraction), Exit(spent=self.face.active[k : k + 1])))
        return changes

    def _first_arrival(self, duals: Array, lengths: Array) -> list[tuple[float, Exit]]:
        if not len(suspects := np.flatnonzero(lengths > self._levels)):
            return []
        balls, levels = self._span.balls, self._levels[suspects]
        members = balls.members(suspects)
        box = np.outer([-1, 1], self._span.margins[members])
        found = first_exit(duals[:, members], balls.sizes[suspects], box, levels)
        return [(found[0], Exit(arrived=suspects[found[1]]))] if found else []

    def _first_flip(self, u: Array, duals: Array, resolution: float) -> list[tuple[float, Exit]]:
        """Return where an idle coordinate passes its ℓ1 weight, or a member changes its sign."""
        face, signed, span = self.face, np.flatnonzero(self.at.signs), self._span
        if not len(chosen := np.append(self._idle, face.members[signed])):
            return []
        # A member may have the wrong sign for as long as the fit does not show it.
        gains = np.abs(face.spread(self.at.fit.weights)) * span.column_norms[face.members]
        slack = resolution / np.maximum(gains[signed], resolution / self._slack)
        points = np.hstack([duals[:, self._idle], (self.at.signs * u)[:, signed]])
        one_sided = np.tile([[0.0], [np.inf]], len(signed))
        box = np.hstack([np.outer([-1, 1], span.margins[self._idle]), one_sided])
        sizes, levels = np.ones(len(chosen), dtype=np.intp), np.append(self._idle_levels, slack)
        found = first_exit(points, sizes, box, levels)
        return [(found[0], Exit(flipped=chosen[found[1]]))] if found else []

    def _error(
        self, h: float, step: Step, duals: Array, fits: list[Fit], outside: float
    ) -> StepError:
        """No group that is not in use is outside by more than `outside`."""
        span, face, settings, u = self._span, self.face, self._settings, self.at.u + step.u
        members, rounding = face.members, FORMULA * (1 + norm(self.at.xi + step.xi[-1]))
        apart = duals[:, members] - self.at.signs * span.margins[members] - u
        stray = np.abs(face.lengths(_AT_NODES @ u) - 1) + face.lengths(apart).max(axis=0)
        idle = largest(np.abs(span.excess(duals[-1])[self._idle]))
        worst = max(outside, largest(stray) + idle, rounding, ROUNDING)
        if worst > max(span.tol, self._accuracy) + POINT_TOL:
            raise ConvergenceError("w has strayed from its face by more than tol")
        # x leaves out a negative weight.
        residuals = np.array([fit.residual + fit.weights.clip(max=0) @ fit.normals for fit in fits])
        deviations = TO_SLOPES @ step.xi - h * residuals
        defects, local = np.linalg.norm(deviations, axis=1), step.local
        if local is None:
            local = settings.cancellation * span.image(deviations[defects.argmax()])
        # Both x and the true x pay for the stray by their norms. Twice ours stands for that.
        gap = 3 * h * worst * max(np.abs(fit.weights).sum() for fit in fits)
        # The steps so far have shifted the time, by their own relative error.
        speed = largest(step.u[-1] * span.radii[members]) / h
        delay = settings.step_fraction * self._accuracy * (self.start / span.clock + self.time)
        return StepError(
            scatter=settings.estimate_margin * norm(local * span.radii),
            peak=settings.estimate_margin * worst * largest(span.radii) + delay * speed,
            root_gap=span.length * math.sqrt(2 * gap),
            defect=span.length * settings.defect_margin * float(defects.max()),
        )

    def _piece(self, time: float, h: float, xi: Array, u: Array, fits: list[Fit]) -> Piece:
        span, face = self._span, self.face
        weights, free = np.array([f.weights for f in fits]), np.array([f.free for f in fits])
        weights, free = (rows[0] + TO_CONTROLS @ (rows - rows[0]) for rows in (weights, free))
        start, duration = self.start + span.clock * time, span.clock * h
        read = OnFace(
            span, face.members, face.sizes, self.at.signs, start, duration, xi, u, weights, free
        )
        return Piece(self.start + span.clock * (time + h), read.z, read.x)
