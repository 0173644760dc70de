"""One sweep of implicit steps from 0 to the horizon: on a mesh of its own, or on a given one."""

import math
from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.flows.methods import bdf
from convexflow.flows.methods.proximal.coarse.escape import Escape, Escaped
from convexflow.flows.methods.proximal.coarse.settings import CoarseSettings
from convexflow.flows.problem import Problem
from convexflow.inputs import EPSILON, Array, largest, norm
from convexflow.numerics.splitting.majorant import Unsolvable
from convexflow.numerics.steps import Step


class Solver(Protocol):
    """A solver for implicit steps whose only memory is the `state` that it is given."""

    # The factor by which the slowest mode of its iteration magnifies a residual in w.
    lag: float

    def solve(
        self, z: Array, tau: float, accuracy: float, state: Array | None, *, may_fail: bool = False
    ) -> Step:
        """Take the step of `Stepper.solve`, to an error of `accuracy` in each entry of w.

        If it `may_fail`, raise `Unsolvable` as soon as it seems to have no solution.
        """
        ...

    def solve_first(self, tau: float, accuracy: float, state: Array | None) -> Step:
        """Take that step from z = 0, for a τ so short that w hardly leaves the first face."""
        ...


@dataclass(frozen=True)
class Node(bdf.Node):
    """The end of a step, with the largest entry of w up to there."""

    size: float


@dataclass(frozen=True)
class Scales:
    """The sizes of a flow.

    Attributes
    ----------
    w, z : float
        About the largest entry of w, and the length of z, at the horizon.
    speed, residual : float
        The largest entry of w′, and the length of z′, at the start.
    slack : float
        tol is relative to `slack`·(the largest entry of w so far), up to `w`.
    trial : float
        The step that is tried after the first.
    least_jump : float
        A larger change of Ax is followed until it proves to be a jump, or only steep.
    """

    horizon: float
    w: float
    z: float
    speed: float
    residual: float
    slack: float
    trial: float
    least_jump: float

    def unit(self, s: float, size: float) -> float:
        """Return what tol is relative to at the time s, if w has had this size.

        Flows slow down, so w is at least s / horizon of its last size, unless it is
        only rounding.
        """
        return max(size, self.w * min(max(self.slack * size / self.w, s / self.horizon), 1.0))

    def clock(self, node: Node) -> float:
        """Return the time in which w would move by its unit at its first speed, or else s."""
        return max(node.s, min(self.unit(node.s, node.size) / self.speed, self.horizon))

    def length(self, node: Node) -> float:
        """Return how far z goes in that time."""
        return max(norm(node.z), min(self.clock(node) * self.residual, self.z))


@dataclass(frozen=True)
class Sweep:
    """The nodes from time 0 on, and the order of the step that ends at each."""

    nodes: list[Node]
    orders: list[int]

    def after(self, s: float) -> int:
        """Return the index of the first node later than s."""
        return bisect(self.nodes, s, key=lambda node: node.s)

    def until(self, end: int) -> "Sweep":
        """Return a copy that ends with this node."""
        return Sweep(self.nodes[: end + 1], self.orders[: end + 1])


@dataclass(frozen=True)
class Scheme:
    """Takes steps whose solves are accurate to `inner`, relative to the unit of w."""

    problem: Problem
    solver: Solver
    scales: Scales
    inner: float
    settings: CoarseSettings
    escape: Escape

    def resolution(self, node: Node) -> float:
        """Return the shortest step beside a node."""
        return self.settings.resolution * self.problem.tol * self.scales.clock(node)

    def allowed(self, nodes: list[Node]) -> Array:
        """Return the error that w may have at each node. At time 0 it has none, and may be 0."""
        units = [self.scales.unit(node.s, node.size) for node in nodes[1:]]
        return np.asarray(self.problem.tol * np.array([units[0], *units]))

    def step(
        self, past: Sequence[Node], s: float, order: int, guess: Array | None = None
    ) -> tuple[Node, Array]:
        """Return the node at s after these, and its correction: z − the prediction of its order.

        The solver starts from the state `guess`, or else from the last states.
        """
        last, scales, settings = past[-1], self.scales, self.settings
        formula = bdf.Formula(past[-settings.stencil :], s - last.s, order, settings.bdf)
        # The errors of the steps add up like noise.
        least = (
            settings.min_step_ratio
            * self.problem.tol
            * settings.few_steps
            / max(last.index, settings.few_steps)
        )
        fraction = max(formula.h / max(s, scales.clock(last)), least)
        # The size at s is extrapolated, since from w0 = 0 it grows as fast as the steps do.
        rate = (last.size - past[-2].size) / (last.s - past[-2].s)
        size = last.size + rate * min(formula.h, settings.max_growth * last.s)
        accuracy = self.inner * scales.unit(s, size) * math.sqrt(fraction)
        before = formula.past[1]
        if guess is None:
            ahead = min(formula.h / (last.s - before.s), settings.max_growth) if order > 1 else 0.0
            guess = drifted(last, before, last, ahead)
        try:
            found = self.solver.solve(
                formula.base, formula.tau, accuracy, guess, may_fail=order > 1
            )
        except Unsolvable:
            return self.step(past, s, 1, guess)
        node = node_of(self.problem, last.index + 1, s, found, formula.tau, last.size)
        return node, formula.corrections(found.z)[formula.order]

    def _advance(
        self, sweep: Sweep, s: float, order: int, guess: Array | None = None
    ) -> tuple[Node, Array]:
        """Take the next step of a sweep, or raise `Escaped` if x runs off to infinity in it."""
        first, last = sweep.nodes[0], sweep.nodes[-1]
        node, correction = self.step(sweep.nodes, s, order, guess)
        if self.escape.is_seen(first.v, last.v, node.v):
            raise Escaped(last.s)
        return node, correction

    def adapt(self, sweep: Sweep, aim: float, fewest: float, order: int) -> Iterator[Node]:
        """Extend a sweep by steps with corrections of about `aim`·‖z‖, and close in on jumps."""
        scales, settings = self.scales, self.settings
        h, present, barrier = scales.trial, 1, 0.0
        while (last := sweep.nodes[-1]).s < scales.horizon:
            shortest, left = self.resolution(last), scales.horizon - last.s
            h = min(h, scales.horizon / fewest)
            if barrier > last.s:
                h = min(h, (barrier - last.s) / 2)
            h = max(h, shortest)
            s = scales.horizon if left <= 1.1 * h else last.s + min(h, left / 2)
            try:
                node, correction = self._advance(sweep, s, present)
            except Escaped:
                if s - last.s <= max(settings.escape_margin * s, 2 * shortest):
                    raise
                barrier = s
                continue
            h, ratio = s - last.s, norm(correction) / (aim * scales.length(node))
            change = norm(node.v - last.v) / scales.least_jump
            factor = min(max(ratio, EPSILON) ** (-1 / (present + 1)), settings.max_growth)
            if h > 2 * shortest and change > 1:
                barrier = s
            elif h > 2 * shortest and ratio > settings.leniency:
                h *= max(factor, 1 / settings.max_growth**2)
            else:
                yield _extend(sweep, node, present, settings)
                # Past a part of the change that was seen, the rest need not be a large jump.
                barrier = 0.0 if change > 1 / settings.leniency else barrier
                h, present = h * factor, 1 if change > 1 else order

    def follow(self, sweep: Sweep, mesh: Sweep, end: int, parts: int) -> Iterator[Node]:
        """Extend a sweep to a node of another, with `parts` steps for each of its steps.

        The other's states are the best guess of how the solver's will change, also at a jump. It
        may have met a large jump at another time, so a long step that may hold one is bisected.
        """
        settings = self.settings
        for k in range(mesh.after(sweep.nodes[-1].s), end + 1):
            early, late, order = mesh.nodes[k - 1], mesh.nodes[k], mesh.orders[k]
            ends = np.linspace(late.s, early.s, parts + 1)[:-1].tolist()
            while ends:
                last, s = sweep.nodes[-1], ends[-1]
                guess = drifted(last, early, late, (s - last.s) / (late.s - early.s))
                node = self._advance(sweep, s, order, guess)[0]
                is_long = s - last.s > settings.timing_step * self.resolution(node)
                if is_long and norm(node.v - last.v) > self.scales.least_jump / settings.leniency:
                    ends.append((last.s + s) / 2)
                else:
                    yield _extend(sweep, node, order, settings)
                    ends.pop()


def drifted(node: bdf.Node, early: bdf.Node, late: bdf.Node, fraction: float) -> Array | None:
    """Return a node's state, moved by a fraction of the change between two others'.

    The last entry of a state is a setting of the solver, and stays.
    """
    if node.state is None or early.state is None or late.state is None or not fraction:
        return node.state
    state = node.state + fraction * (late.state - early.state)
    state[-1] = node.state[-1]
    return state


def node_of(problem: Problem, index: int, s: float, step: Step, tau: float, size: float) -> Node:
    """Return the end of a step, before which w had this size."""
    v, size = problem.loss.residual(step.x), max(size, largest(problem.dual(step.z)))
    return Node(index, s, step.z, step.x, v, step.state, tau, step.error, step.gap, size)


def _extend(sweep: Sweep, node: Node, order: int, settings: CoarseSettings) -> Node:
    entries = 2 * len(node.z) + len(node.x) + (0 if node.state is None else len(node.state))
    if node.index * entries > settings.max_entries or node.index > settings.max_steps:
        raise ConvergenceError(
            f"The {node.index} steps up to s = {node.s:.6g} are the most that can be kept. Raise "
            "tol, or lower the horizon."
        )
    sweep.nodes.append(node)
    sweep.orders.append(order)
    return node
