"""One pass of the scheme from time 0, with a fixed step or with a bound on each step's error."""

import copy
import math
from functools import partial

import numpy as np

from convexflow.errors import AssumptionError, ConvergenceError
from convexflow.flows.estimate import LocalErrors
from convexflow.flows.methods.first_order.projected.jumps import has_jump
from convexflow.flows.methods.first_order.projected.scheme import NOISE, Node, Scheme
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.flows.progress import Advance
from convexflow.flows.rest import Rest
from convexflow.flows.trajectory import Event, Trajectory
from convexflow.flows.usage import Usage
from convexflow.inputs import EPSILON, Array, largest, require_size
from convexflow.numerics.newton.escape import NoMinimiser

# Unless both the step and the horizon are given, a pass stops with an error after this many steps
# with no event: minutes of work, with no end in sight.
_PATIENCE = 200_000
# The step grows by at most this factor.
_GROWTH = 4.0
# A step is searched for a jump if x moves this many times faster in it than in the step before.
_SUDDEN = 3.0


class Polyline(Trajectory):
    """w is linear between nodes, and x constant. Projections take w out of w0 + Span M."""

    def __init__(self, nodes: list[Node]) -> None:
        self._times = np.array([node.s for node in nodes])
        self._w, self._x = np.array([node.w for node in nodes]), np.array([n.x for n in nodes])

    def dual(self, s: Array) -> Array:
        place = np.interp(s, self._times, np.arange(len(self._times)))
        left, right = np.floor(place).astype(int), np.ceil(place).astype(int)
        lengths = np.where(right > left, self._times[right] - self._times[left], 1.0)
        share = (s - self._times[left]) / lengths
        return np.asarray(self._w[left] + share[:, None] * (self._w[right] - self._w[left]))

    def primal(self, s: Array) -> Array:
        return self._x[np.searchsorted(self._times, s, side="right") - 1]

    def nodes(self) -> Array:
        return self._times


class Run:
    """A pass that ends at the horizon, at the last event wanted, or at rest.

    With no fixed step, each step errs by at most `local`, relative to the largest entry of w.
    """

    def __init__(self, problem: Problem, start: Node, rest: Rest | None, local: float) -> None:
        self._problem, self._scheme = problem, Scheme(problem)
        self._rest, self._local = copy.copy(rest), local
        self._nodes, self._jumps = [start], [(start, start)]
        self.scale, self.steps, self._errors = largest(start.w), 0, LocalErrors()
        # False once the flow has come to a face on which the loss has no minimiser.
        self.has_fit = start.has_fit
        self._at_rest = self.has_fit and self._rests(start, creeping=False)
        # How fast the fitted values moved in the last step, and whether that step was a jump.
        self._pace, self._jumped = 0.0, False
        span = problem.horizon or (self.scale or 1.0) / (largest(start.velocity) or 1.0)
        self._step = math.sqrt(local) * span

    def march(self, advance: Advance) -> None:
        problem, waited = self._problem, 0
        end = math.inf if problem.horizon is None else problem.horizon
        while (node := self._nodes[-1]).s < end and self.has_fit and not self._at_rest:
            if problem.has_all_events(len(self._jumps) - 1):
                break
            try:
                after = (self._fixed_step if problem.step else self._chosen_step)(node, end)
            except NoMinimiser:
                self.has_fit = False
                break
            change = self._scheme.change(node, after)
            self._note_jump(node, after, change)
            self._keep(after)
            self._errors.add((after.s - node.s) / 2 * (after.velocity - node.velocity))
            self._errors.add_size(after.clipped)
            self._at_rest = self._rests(after, creeping=bool(change) and not self._jumped)
            self.scale, self.steps = max(self.scale, largest(after.w)), self.steps + 1
            # The next step may replace the last node, and merge its jump with one in this step.
            so_far = partial(self._path, len(self._nodes) - 1, after, self._jumps[:])
            advance(after.s, None if self._jumped and not problem.step else so_far)
            waited = 0 if self._jumped else waited + 1
            if waited > _PATIENCE and not (problem.step and problem.horizon):
                raise ConvergenceError(
                    f"The projected scheme took {_PATIENCE} steps with no event, up to s = "
                    f"{after.s:.6g}. Give both a step and a horizon, or a larger tol."
                )

    def _fixed_step(self, node: Node, end: float) -> Node:
        s = (self.steps + 1) * (self._problem.step or 0.0)
        try:
            return self._scheme.step(node, end if s >= end * (1 - 4 * EPSILON) else s)
        except NoMinimiser:
            raise
        except AssumptionError as error:
            raise ConvergenceError(
                f"At s = {s:.6g} the projected w exposes no face. Try a smaller step."
            ) from error

    def _chosen_step(self, node: Node, end: float) -> Node:
        """Take a long step while x stays put, and a short one across a jump."""
        cause = None
        while node.s < (s := min(node.s + self._step, end)) < math.inf:
            try:
                after = self._scheme.step(node, s)
            except NoMinimiser:
                # The face is located as a jump is: to the error that a step may make.
                if (s - node.s) * largest(node.velocity) <= self._local * self.scale:
                    raise
                self._step = (s - node.s) / _GROWTH
                continue
            except AssumptionError as error:  # w is on an edge that dom ∂σ does not include.
                self._step, cause = (s - node.s) / _GROWTH, error
                continue
            miss = max((s - node.s) * largest(after.velocity - node.velocity), after.clipped)
            allowed = self._local * (self.scale or largest(after.w))
            factor = min(0.9 * math.sqrt(allowed / miss), _GROWTH) if miss else _GROWTH
            if miss <= allowed:
                self._step = (s - node.s) * factor
                return after
            self._step = (s - node.s) * min(max(factor, 1 / _GROWTH), 0.5)
        raise ConvergenceError(
            f"The projected scheme can take no step from s = {node.s:.6g}."
        ) from cause

    def _note_jump(self, node: Node, after: Node, change: float) -> None:
        """Record a jump of x. Jumps in consecutive steps cannot be told apart, and are one."""
        pace = change / (after.s - node.s)
        is_sudden = pace > _SUDDEN * self._pace or (change > 0 and self._jumped)
        jumped = is_sudden and has_jump(self._scheme, node, after, self._pace)
        if jumped:
            self._jumps.append((self._jumps.pop()[0] if self._jumped else node, after))
        self._pace, self._jumped = pace, jumped

    def _keep(self, node: Node) -> None:
        """Append a node, in place of the last one if w runs straight through that."""
        nodes = self._nodes
        if len(nodes) > 1 and np.array_equal(nodes[-2].x, nodes[-1].x):
            last, rounding = nodes[-1], 4 * EPSILON * self.scale
            if last is not self._jumps[-1][1] and max(last.clipped, node.clipped) <= rounding:
                line = nodes[-2].w + (node.s - nodes[-2].s) * last.velocity
                if largest(line - node.w) <= 64 * rounding:
                    nodes.pop()
        require_size((4 * len(nodes), len(node.w)), "The path", "Take fewer, longer steps.")
        nodes.append(node)

    def _rests(self, node: Node, *, creeping: bool) -> bool:
        """Return whether the loss is at its minimum: to `tol` if x creeps, and else to noise."""
        if self._rest is None:
            return False
        # Where x is constant a jump is still to come, though it may be too small to show.
        noise = NOISE * largest(self._problem.loss.force)
        return self._rest.is_reached(node.s, node.residual, noise, node.x) or (
            creeping and self._rest.has_least_loss(node.residual, x=node.x)
        )

    def path(self) -> Path:
        return self._path(len(self._nodes) - 1, self._nodes[-1], self._jumps)

    def _path(self, count: int, last: Node, jumps: list[tuple[Node, Node]]) -> Path:
        """Return the path of the first `count` nodes and one more."""
        return Path(
            self._problem, Polyline([*self._nodes[:count], last]), self._events(jumps),
            method="projected", horizon=last.s, at_rest=self._at_rest,
            error_estimate=self._errors.total + EPSILON * self.scale * self.steps,
        )  # fmt: skip

    def _events(self, jumps: list[tuple[Node, Node]]) -> list[Event]:
        usage, events = Usage(self._problem), list[Event]()
        for before, after in jumps:
            new = usage.in_use(after.x)
            old = usage.in_use(before.x) & bool(events)
            entered, left = usage.gained(old, new), usage.gained(new, old)
            loss = self._problem.loss.value_at(after.x, after.residual)
            events.append(Event(after.s, entered, left, loss, usage.rank(new)))
        return events
