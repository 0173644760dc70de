"""One sweep of implicit steps from 0 to the horizon: on a mesh of its own, or on a given one."""

import math
from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.flows.methods.bdf import Formula, Node
from convexflow.flows.methods.proximal.coarse.settings import CoarseSettings
from convexflow.flows.problem import Problem
from convexflow.inputs import EPSILON, Array, norm
from convexflow.numerics.steps import Step


class Solver(Protocol):
    """A solver for implicit steps whose only memory is the `state` that it is given."""

    def solve(self, z: Array, tau: float, accuracy: float, state: Array | None) -> Step:
        """Take the step of `Stepper.solve`, to an error of `accuracy` in each entry of w."""
        ...


@dataclass(frozen=True)
class Scales:
    """The sizes of a flow: its last time, the largest entry of w, and that of w' at the start.

    `clock` is the time in which w would move by its size at that speed. A change of Ax by more
    than `least_jump` is followed until it proves to be a jump, or only steep.
    """

    horizon: float
    w: float
    speed: float
    least_jump: float

    @property
    def clock(self) -> float:
        return min(self.w / (self.speed or math.ulp(0.0)), self.horizon)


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
    """Takes steps whose solves are accurate to `inner`, relative to w."""

    problem: Problem
    solver: Solver
    scales: Scales
    inner: float
    settings: CoarseSettings

    def resolution(self, s: float) -> float:
        """Return the shortest step at the time s."""
        return self.settings.resolution * self.problem.tol * max(s, self.scales.clock)

    def step(
        self, past: Sequence[Node], s: float, order: int, guess: Array | None = None
    ) -> tuple[Node, Array]:
        """Return the node at s after these, and its correction: z − the prediction of its order.

        The solver starts from the state `guess`, or else from the last states.
        """
        last, scales, settings = past[-1], self.scales, self.settings
        formula = Formula(past[-settings.stencil :], s - last.s, order, settings.bdf)
        # The errors of the steps add up like noise.
        least = (
            settings.min_step_ratio
            * self.problem.tol
            * settings.few_steps
            / max(last.index, settings.few_steps)
        )
        fraction = max(formula.h / max(s, scales.clock), least)
        accuracy = self.inner * scales.w * math.sqrt(fraction)
        before = formula.past[1]
        if guess is None:
            ahead = min(formula.h / (last.s - before.s), settings.max_growth) if order > 1 else 0.0
            guess = drifted(last, before, last, ahead)
        found = self.solver.solve(formula.base, formula.tau, accuracy, guess)
        node = node_of(self.problem, last.index + 1, s, found, formula.tau)
        return node, formula.corrections(found.z)[formula.order]

    def adapt(self, sweep: Sweep, aim: float, fewest: float, order: int) -> Iterator[Node]:
        """Extend a sweep by steps whose corrections are about `aim`, closing in on large jumps."""
        scales, settings = self.scales, self.settings
        h, present, barrier = settings.first_trial * scales.clock, 1, 0.0
        while (last := sweep.nodes[-1]).s < scales.horizon:
            shortest, left = self.resolution(last.s), scales.horizon - last.s
            h = min(h, scales.horizon / fewest)
            if barrier > last.s:
                h = min(h, (barrier - last.s) / 2)
            h = max(h, shortest)
            s = scales.horizon if left <= 1.1 * h else last.s + min(h, left / 2)
            node, correction = self.step(sweep.nodes, s, present)
            h, ratio = s - last.s, norm(correction) / aim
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
                node = self.step(sweep.nodes, s, order, guess)[0]
                is_long = s - last.s > settings.timing_step * self.resolution(s)
                if is_long and norm(node.v - last.v) > self.scales.least_jump / settings.leniency:
                    ends.append((last.s + s) / 2)
                else:
                    yield _extend(sweep, node, order, settings)
                    ends.pop()


def drifted(node: Node, early: Node, late: Node, fraction: float) -> Array | None:
    """Return a node's state, moved by a fraction of the change between two others'.

    The last entry of a state is a setting of the solver, and stays.
    """
    if node.state is None or early.state is None or late.state is None or not fraction:
        return node.state
    state = node.state + fraction * (late.state - early.state)
    state[-1] = node.state[-1]
    return state


def node_of(problem: Problem, index: int, s: float, step: Step, tau: float) -> Node:
    v = problem.loss.residual(step.x)
    return Node(index, s, step.z, step.x, v, step.state, tau, step.error, step.gap)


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
