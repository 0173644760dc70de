"""What is kept of the accepted steps, and the pieces that they make."""

import math
from bisect import bisect
from dataclasses import replace

import numpy as np

from convexflow.flows.error import PESSIMISM, Shortfall, rounding_of_dual
from convexflow.flows.methods.bdf import Node
from convexflow.flows.methods.proximal.bound import first_step_error, step_error
from convexflow.flows.methods.proximal.resolved.dense import Interpolant, Packed
from convexflow.flows.methods.proximal.resolved.events import EventFinder
from convexflow.flows.methods.proximal.resolved.settings import ResolvedSettings
from convexflow.flows.methods.proximal.steppers.newton import NewtonStepper
from convexflow.flows.methods.proximal.steppers.one_prox import OneProxStepper
from convexflow.flows.methods.proximal.steppers.proximal import FlatProx, ProximalStepper
from convexflow.flows.methods.usage import Usage
from convexflow.flows.piece import Piece, StepError
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.inputs import Array, largest, norm
from convexflow.numerics.proximal.cones import extent
from convexflow.numerics.steps import Stepper
from convexflow.operators import evenness
from convexflow.sets.description import describe_set


class Record:
    """The nodes of a flow under way, with the `errors` and the changes since the last piece.

    `scale` is the largest entry of w so far. `step_factor` is the most by which the bound, and the
    chords of x, let the next step grow. `most_growth` is a limit that w cannot overrule.
    """

    def __init__(self, problem: Problem, stepper: Stepper, settings: ResolvedSettings) -> None:
        self._settings = settings
        model = (
            stepper.model
            if isinstance(stepper, ProximalStepper | OneProxStepper | NewtonStepper)
            else None
        )
        self._problem, self._usage = problem, Usage(problem, settings.usage, model)
        self._A, self._stepper = problem.loss.A, stepper
        self._discount = min(evenness(self._A.column_norms) / settings.bound_evenness, 1.0)
        has_prox = model is not None and model.lifting is None
        self._prox = FlatProx(problem) if has_prox else None
        # With no quick prox only chords stay in the domain, unless that is the whole space.
        K = problem.description.support_of
        is_whole = K is not None and describe_set(K).bounded and self._usage.is_sharp
        self._chords = not (has_prox or is_whole)
        self._kept = kept = Interpolant(problem, self._prox, self._chords, settings.min_dual_speed)
        self.times, self._states, self._points = kept.times, kept.states, kept.points
        self.errors: list[StepError] = []
        self._crossing: list[int] = []
        # The end of the last crossing, while x is still within its noise, and where that x begins.
        self._rough: Node | None = None
        self._rough_from = 0
        self.scale, self.step_factor = largest(problem.w0), math.inf
        C, self.most_growth = problem.description.indicator_of, math.inf
        self._extent = extent(C) if C is not None and describe_set(C).bounded else 0.0
        self._noise = self._fitted = self._longest = self._latest = 0.0
        self._rate: tuple[Array, float] | None = None

    @property
    def gain(self) -> float:
        """‖Δw‖ / ‖Δz‖ for the error of the inner solver."""
        return self._stepper.gain if isinstance(self._stepper, NewtonStepper) else self._A.norm

    def piece(self) -> Piece:
        """Return the steps since the last piece."""
        kept, log, errors, self.errors = self._kept, self._log, self.errors, []
        # A tenth of the size of x: enough to restore its zeros, and too little to magnify errors.
        loss = self._problem.loss
        size = (self._fitted or norm(loss.force) or 1.0) / (self._A.norm or 1.0)
        kept.ratio = 0.1 * size / loss.stiffness
        end, changes, log.changes = self.times[-1], log.changes, []
        return Piece(
            end, kept.z, kept.x, None, kept.nodes, changes, errors, self.scale,
            is_open=end <= log.open_until,
        )  # fmt: skip

    def review(self, run: Run) -> None:
        """Enter the errors of the inner solver, which add up like noise."""
        error = self._noise
        rounding = rounding_of_dual(self._problem, self._longest)
        run.ledger.add(StepError(peak=error, rounding=rounding, root_gap=0.0))
        # With another loss the noise is mostly in the rows of large curvature, where x absorbs it.
        harmless = 0.0 if self._problem.is_quadratic else PESSIMISM * self._problem.tol
        if error > harmless * self.scale and self.scale:
            cause = "It is below what the solver of the implicit step can reach on this problem."
            # With no digit left the data is at fault, and another solver would only crawl.
            may_retry = bool(error < 0.1 * self.scale)
            run.ledger.limit = Shortfall(error / self.scale, cause, may_retry=may_retry)

    def changes_face(self, node: Node) -> bool:
        return self._log.changes_face(node)

    def may_invent_face(self, node: Node) -> bool:
        """Return whether the node changes face by lifted variables, which may not be unique."""
        return self._usage.is_sharp and self._prox is None and self.changes_face(node)

    def start(self, first: Node) -> None:
        self._log = EventFinder(self._problem, self._usage, first, self._settings)
        self.errors.append(first_step_error(first))
        self._store(replace(first, s=0.0, z=np.zeros_like(first.z)), [])
        self._store(first, [0])
        self._crossing = [1]

    def add(self, start: Node, end: Node, stencil: list[int] | None, chord: float) -> None:
        """Keep a step: a smooth one, through the nodes of `stencil`, or a part of a crossing."""
        self._store(end, stencil or [start.index])
        error, turning = step_error(start, end)
        self.errors.append(error)
        # `_latest` is what this step alone would give as a bound, with exact solves.
        error.chord, self._latest = chord, turning + 10 * error.defect
        if stencil is None:
            self._crossing.append(end.index)
            return
        self._log.step(start, end)
        self._sharpen(start, end)
        self.step_factor = min(self._bound_factor(), self._chord_factor(start, end))
        # Over an angle θ, a polynomial of degree q errs by θ^(q + 1) / 8, and x may by √tol / 8.
        angle, allowed = (
            self._unseen_turn(start, end),
            self._problem.tol ** (0.5 / (len(stencil) + 1)),
        )
        least = 0.5 if self._problem.description.smooth else 1.0
        self.most_growth = max(allowed / angle, least) if angle else math.inf

    def reopen(self, before: Node) -> None:
        """Count the steps since that node as a crossing."""
        self._crossing = list(range(before.index + 1, self._last.index + 1))

    def close_jump(self, time: float | None, h: float) -> None:
        """End a crossing in steps of length h, which met a jump at `time` or met none."""
        first, after = self._crossing[0], self._last
        switch = self._log.jump(0.0 if first == 1 else time, after, h)
        self._bend(first - 1, after, time, h)
        # The x of a step that holds the jump is a mixture of those before and after.
        late = [k for k in self._crossing if self.times[k] >= switch] if first > 1 else [0]
        self._rough, self._rough_from = after, min([*late, after.index - 1])
        for k in range(first - 1, after.index):
            self._points[k] = self._points[first - 1 if k < self._rough_from else after.index]
        self._kept.switches.update(dict.fromkeys(self._crossing, switch))
        self._crossing, self._rate = [], None

    def _bend(self, before: int, after: Node, time: float | None, h: float) -> None:
        """Put the corner of a jump into its step, and count the error of two straight lines."""
        A, s, z = self._A, self.times[before], self._states[before]
        x = self._points[before].dense()
        v = self._problem.loss.residual(x)
        if time is None or not before:
            self._scatter(norm(A.adjoint(after.z - z - (after.s - s) * (v + after.v) / 2)))
            return
        corner, k = z + (time - s) * v, bisect(self.times, time)
        self._scatter(norm(A.adjoint(after.z - corner - (after.s - time) * after.v)))
        # z meets a tie of normal A·Δx. If it goes on through it, an Euler step sticks there awhile.
        normal = A.apply(after.x - x)
        arriving, leaving = abs(float(v @ normal)), abs(float(after.v @ normal))
        delay = h * leaving / (max(arriving, leaving) or 1.0)
        self._scatter(delay * norm(A.adjoint(after.v - v)))
        if k < len(self.times) and self.times[k - 1] < time:
            (early, late), (start, end) = self.times[k - 1 : k + 1], self._states[k - 1 : k + 1]
            corner = start + (time - early) * v
            chord = start + (time - early) / (late - early) * (end - start)
            self._kept.corners[k] = time, corner
            self.errors.append(StepError(root_gap=0.0, chord=norm(corner - chord)))

    def _scatter(self, size: float) -> None:
        self.errors.append(StepError(scatter=size, root_gap=0.0))

    def _store(self, node: Node, stencil: list[int]) -> None:
        self._kept.stencils.append([len(self.times), *stencil])
        self._states.append(node.z)
        self._points.append(Packed.of(node.x, self._problem.shape))
        # The time comes last, so that an interrupt finds no node without its values.
        self.times.append(node.s)
        self._last = node
        if self._problem.description.smooth:
            # x is then a function of w, and its size so far stands for that of a set.
            self._extent = max(self._extent, norm(node.x))
        self.scale = max(self.scale, largest(self._problem.dual(node.z)))
        self._noise = math.hypot(self._noise, self.gain * node.felt)
        self._fitted = max(self._fitted, norm(self._problem.loss.force - node.v))
        self._longest = max(self._longest, norm(node.z))

    def _sharpen(self, start: Node, node: Node) -> None:
        """Give the short steps after a jump the x of a longer one, which has less noise."""
        first = self._rough
        if first is None:
            return
        has_moved = norm(node.v - first.v) > 4 * first.error / first.tau
        has_turned = self._unseen_turn(first, node) > math.sqrt(self._problem.tol) / 8
        if has_moved or has_turned or node.tau < start.tau:
            self._rough = None
            return
        for k in range(self._rough_from, node.index):
            self._points[k] = self._points[node.index]
        if self._log.open_until >= first.s:
            self._log.revise_loss(node)

    def _bound_factor(self) -> float:
        allowed = (
            self._settings.bound_per_step * min(self._problem.tol / 1e-6, 1.0) ** 0.25 * self.scale
        )
        added = self._A.norm * self._discount * self._latest
        return float((allowed / added) ** (2 / 3)) if added else math.inf

    def _unseen_turn(self, start: Node, end: Node) -> float:
        """Return by what angle x goes round its set, if the residual hardly shows that."""
        angle = norm(end.x - start.x) / (self._extent or math.inf)
        return angle * (norm(end.v - start.v) < self._settings.unseen_turn * angle * norm(end.v))

    def _chord_factor(self, start: Node, end: Node) -> float:
        if not self._chords:
            return math.inf
        h = end.s - start.s
        before, self._rate = self._rate, ((end.v - start.v) / h, h)
        if before is None:
            return math.inf
        error = norm(self._rate[0] - before[0]) * h / 4 * (h / (h + before[1]))
        allowed = (
            self._settings.chord_tol
            * max(self._problem.tol, 1e-7)
            * max(self._fitted, 0.1 * norm(self._problem.loss.force))
        )
        # Next to a jump x may be singular, and it is not promised to be accurate.
        allowed = allowed * max(1.0, 1e-3 * end.s / h) + 4 * end.error / end.tau
        return math.sqrt(allowed / error) if error else math.inf
