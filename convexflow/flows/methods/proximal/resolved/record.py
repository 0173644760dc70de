"""What is kept of the accepted steps, and the path that it makes."""

import math
from bisect import bisect
from dataclasses import replace
from functools import partial

import numpy as np

from convexflow.flows.bound import Bound
from convexflow.flows.estimate import LocalErrors
from convexflow.flows.methods.bdf import Node
from convexflow.flows.methods.proximal.resolved.dense import Interpolant, Packed
from convexflow.flows.methods.proximal.resolved.events import EventLog
from convexflow.flows.methods.proximal.steppers.newton import NewtonStepper
from convexflow.flows.methods.proximal.steppers.one_prox import OneProxStepper
from convexflow.flows.methods.proximal.steppers.proximal import FlatProx, ProximalStepper
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.flows.progress import Checkpoint
from convexflow.flows.trajectory import Event
from convexflow.flows.usage import Usage
from convexflow.inputs import EPSILON, Array, largest, norm
from convexflow.numerics.steps import Stepper
from convexflow.sets.description import describe_set

# What one step may add to the bound at tol = 1e-6, relative to w. The bound is of first order.
_BOUND_SHARE = 1e-2
# Where x is read off chords, they may miss Ax by this times tol, relative to its size.
_CHORD_ERROR = 30.0


class Record:
    """The nodes, the events and the bound of a flow under way.

    `scale` is the largest entry of w so far. `step_factor` is the most by which the bound, and the
    chords of x, let the next step grow.
    """

    def __init__(self, problem: Problem, valid: Problem, stepper: Stepper, method: str) -> None:
        model = (
            stepper.model
            if isinstance(stepper, ProximalStepper | OneProxStepper | NewtonStepper)
            else None
        )
        self._problem, self._method, self._usage = problem, method, Usage(problem, model)
        self._A = problem.loss.A
        # How far the start was moved to make it valid.
        self._offset = norm(problem.w0 - valid.w0)
        has_prox = model is not None and model.lifting is None
        self._prox = FlatProx(problem) if has_prox else None
        # With no quick prox only chords stay in the domain, unless that is the whole space.
        K = problem.description.support_of
        is_whole = K is not None and describe_set(K).bounded and self._usage.is_sharp
        self._chords = not (has_prox or is_whole)
        self.errors = LocalErrors()
        self.times: list[float] = []
        self._states: list[Array] = []
        self._points: list[Packed] = []
        self._stencils: list[list[int]] = []
        self._switches: dict[int, float] = {}
        self._crossing: list[int] = []
        # The time and z of the corner inside a step, and how far the farthest is from its chord.
        self._corners: dict[int, tuple[float, Array]] = {}
        self._corner_reach = 0.0
        # The end of the last crossing, while x is still within its noise, and where that x begins.
        self._rough: Node | None = None
        self._rough_from = 0
        self.scale, self.step_factor = largest(problem.w0), math.inf
        self._noise = self._fitted = self._reach = 0.0
        self._rate: tuple[Array, float] | None = None

    @property
    def error_estimate(self) -> float:
        """The likely error of w: that of the steps, of the inner solver, and of the start."""
        return self.errors.total + self._A.norm * self._noise + self._offset

    @property
    def accuracy(self) -> float:
        """The error in w, relative to `scale`, that the inner solver's errors add up to."""
        error = self._A.norm * self._noise
        # A w that is zero but for rounding has no relative error.
        return (
            0.0 if self.scale <= 10 * error and not self._problem.w0.any() else error / self.scale
        )

    @property
    def has_all_events(self) -> bool:
        is_open = self.times[-1] <= self._log.open_until
        return self._problem.has_all_events(len(self._log.events) - 1 - is_open)

    def changes_face(self, node: Node) -> bool:
        return self._log.changes_face(node)

    def may_invent_face(self, node: Node) -> bool:
        """Return whether the node changes face by lifted variables, which may not be unique."""
        return self._usage.is_sharp and self._prox is None and self.changes_face(node)

    def start(self, first: Node) -> None:
        self._bound, self._log = Bound(first), EventLog(self._problem, self._usage, first)
        self._store(replace(first, s=0.0, z=np.zeros_like(first.z)), [])
        self._store(first, [0])
        self._crossing = [1]

    def add(self, start: Node, end: Node, stencil: list[int] | None, chord_error: float) -> None:
        """Keep a step: a smooth one, through the nodes of `stencil`, or a part of a crossing."""
        self._store(end, stencil or [start.index])
        self._bound.add(start, end, chord_error)
        if stencil is None:
            self._crossing.append(end.index)
            return
        self._log.step(start, end)
        self._sharpen(start, end)
        self.step_factor = min(self._bound_factor(), self._chord_factor(start, end))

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
        self._switches.update(dict.fromkeys(self._crossing, switch))
        self._crossing, self._rate = [], None

    def path(self, *, at_rest: bool = False, finished: bool = True) -> Path:
        """Return the path up to the horizon or the last event wanted, or as far as it got."""
        return self._path(len(self.times), self._log.events, at_rest, finished)

    def checkpoint(self) -> Checkpoint | None:
        """Return what builds the path up to the last node, unless an event is still open there."""
        if self.times[-1] <= self._log.open_until:
            return None
        return partial(self._path, len(self.times), self._log.events[:], False, False)

    def _path(self, count: int, logged: list[Event], at_rest: bool, finished: bool) -> Path:
        """Return the path of the first `count` nodes."""
        problem, end = self._problem, self.times[count - 1]
        if count == 2 and not finished:
            end = 0.0
        if problem.horizon is not None:
            end = problem.horizon if finished else min(end, problem.horizon)
        # An event within its own error of the horizon is at the horizon.
        latest = end * (1 + 0.01 * min(problem.tol, 1e-6))
        events = [replace(e, time=min(e.time, end)) for e in logged if e.time <= latest]
        switches = {k: min(s, end) if s <= latest else s for k, s in self._switches.items()}
        events, end = problem.cut(events, end)
        if end > self.times[-1]:
            self._store(replace(self._last, s=end), [len(self.times) - 1])
            count += 1
        # A tenth of the size of x: enough to restore its zeros, and too little to magnify errors.
        ratio = 0.1 * (self._fitted or norm(problem.loss.force) or 1.0) / (self._A.norm or 1.0)
        ratio /= problem.loss.stiffness
        times, states = np.array(self.times[:count]), np.array(self._states[:count])
        nodes = times, states, self._points[:count], self._stencils[:count]
        drift = self._bound.largest + self._corner_reach
        rounding = 8 * EPSILON * (norm(problem.w0) + self._A.norm * self._reach)
        return Path(
            problem,
            Interpolant(problem, *nodes, switches, self._corners, self._prox, ratio, self._chords),
            events,
            method=self._method,
            horizon=end,
            error_estimate=self.error_estimate + rounding,
            error_bound=self._A.norm * drift + self._offset + rounding,
            at_rest=at_rest and end >= self._log.events[-1].time,
        )

    def _bend(self, before: int, after: Node, time: float | None, h: float) -> None:
        """Put the corner of a jump into its step, and count what two straight lines miss."""
        A, s, z = self._A, self.times[before], self._states[before]
        x = self._points[before].dense()
        v = self._problem.loss.residual(x)
        if time is None or not before:
            self.errors.add_size(norm(A.adjoint(after.z - z - (after.s - s) * (v + after.v) / 2)))
            return
        corner, k = z + (time - s) * v, bisect(self.times, time)
        self.errors.add_size(norm(A.adjoint(after.z - corner - (after.s - time) * after.v)))
        # z meets a tie of normal A·Δx. If it goes on through it, an Euler step sticks there awhile.
        normal = A.apply(after.x - x)
        arriving, leaving = abs(float(v @ normal)), abs(float(after.v @ normal))
        delay = h * leaving / (max(arriving, leaving) or 1.0)
        self.errors.add_size(delay * norm(A.adjoint(after.v - v)))
        if k < len(self.times) and self.times[k - 1] < time:
            (early, late), (start, end) = self.times[k - 1 : k + 1], self._states[k - 1 : k + 1]
            corner = start + (time - early) * v
            chord = start + (time - early) / (late - early) * (end - start)
            self._corners[k] = time, corner
            self._corner_reach = max(self._corner_reach, norm(corner - chord))

    def _store(self, node: Node, stencil: list[int]) -> None:
        self._stencils.append([len(self.times), *stencil])
        self.times.append(node.s)
        self._states.append(node.z)
        self._points.append(Packed.of(node.x, self._problem.shape))
        self._last = node
        self.scale = max(self.scale, largest(self._problem.dual(node.z)))
        self._noise = math.hypot(self._noise, node.error)
        self._fitted = max(self._fitted, norm(self._problem.loss.force - node.v))
        self._reach = max(self._reach, norm(node.z))

    def _sharpen(self, start: Node, node: Node) -> None:
        """Give the short steps after a jump the x of a longer one, which has less noise."""
        first = self._rough
        if first is None:
            return
        if norm(node.v - first.v) > 4 * first.error / first.tau or node.tau < start.tau:
            self._rough = None
            return
        for k in range(self._rough_from, node.index):
            self._points[k] = self._points[node.index]
        if self._log.open_until >= first.s:
            self._log.revise_loss(node)

    def _bound_factor(self) -> float:
        share = _BOUND_SHARE * min(self._problem.tol / 1e-6, 1.0) ** 0.25 * self.scale
        added = self._A.norm * self._bound.latest
        return float((share / added) ** (2 / 3)) if added else math.inf

    def _chord_factor(self, start: Node, end: Node) -> float:
        if not self._chords:
            return math.inf
        h = end.s - start.s
        before, self._rate = self._rate, ((end.v - start.v) / h, h)
        if before is None:
            return math.inf
        miss = norm(self._rate[0] - before[0]) * h / 4 * (h / (h + before[1]))
        allowed = (
            _CHORD_ERROR
            * max(self._problem.tol, 1e-7)
            * max(self._fitted, 0.1 * norm(self._problem.loss.force))
        )
        # Next to a jump x may be singular, and it is not promised to be accurate.
        allowed = allowed * max(1.0, 1e-3 * end.s / h) + 4 * end.error / end.tau
        return math.sqrt(allowed / miss) if miss else math.inf
