"""One sweep of implicit steps from 0 to the horizon: on a mesh of its own, or on a given one."""

import math
from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.flows.methods.bdf import Formula, Node
from convexflow.flows.problem import Problem
from convexflow.inputs import EPSILON, Array, norm
from convexflow.numerics.steps import Step

# The most by which a step may grow. BDF2 on uneven steps is stable up to 1 + √2.
_GROWTH = 2.0
# A step is taken again if its miss is this many times the aim. Jumps make the misses uneven.
_LENIENCY = 3.0
# The shortest step is this times tol, relative to the time or the clock.
_RESOLUTION = 0.25
# A step of up to this many of those gives the time of a jump well enough.
_TIMED = 12.0
# However short, a step is solved as if it were this times tol of the time: few are that short.
# Past so many steps that falls with their number, or rough solves would call for ever more of them.
_SHORT, _FEW = 15.0, 20
# The first step that is tried, as a share of the clock.
_FIRST = 0.03
# The latest nodes, from which a formula picks those that are far enough apart.
_STENCIL = 8
# The numbers that one sweep may keep (1 GiB), and its steps.
MOST_ENTRIES, _MOST_STEPS = 2**27, 10**5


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

    def resolution(self, s: float, tol: float) -> float:
        return _RESOLUTION * tol * max(s, self.clock)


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
class Strider:
    """Takes steps whose solves are accurate to `inner`, relative to w."""

    problem: Problem
    solver: Solver
    scales: Scales
    inner: float

    def step(
        self, past: Sequence[Node], s: float, order: int, guess: Array | None = None
    ) -> tuple[Node, Array]:
        """Return the node at s after these, and what the prediction of its order missed in z.

        The solver starts from the state `guess`, or else from the last states.
        """
        last, scales = past[-1], self.scales
        formula = Formula(past[-_STENCIL:], s - last.s, order)
        # The errors of the steps add up like noise.
        least = _SHORT * self.problem.tol * _FEW / max(last.index, _FEW)
        share = max(formula.h / max(s, scales.clock), least)
        accuracy = self.inner * scales.w * math.sqrt(share)
        before = formula.past[1]
        if guess is None:
            reach = min(formula.h / (last.s - before.s), _GROWTH) if order > 1 else 0.0
            guess = drifted(last, before, last, reach)
        found = self.solver.solve(formula.base, formula.tau, accuracy, guess)
        node = node_of(self.problem, last.index + 1, s, found, formula.tau)
        return node, formula.corrections(found.z)[formula.order]

    def adapt(self, sweep: Sweep, aim: float, fewest: float, order: int) -> Iterator[Node]:
        """Extend a sweep by steps whose misses are about `aim`, closing in on large jumps."""
        scales = self.scales
        h, present, barrier = _FIRST * scales.clock, 1, 0.0
        while (last := sweep.nodes[-1]).s < scales.horizon:
            shortest, left = scales.resolution(last.s, self.problem.tol), scales.horizon - last.s
            h = min(h, scales.horizon / fewest)
            if barrier > last.s:
                h = min(h, (barrier - last.s) / 2)
            h = max(h, shortest)
            s = scales.horizon if left <= 1.1 * h else last.s + min(h, left / 2)
            node, miss = self.step(sweep.nodes, s, present)
            h, ratio = s - last.s, norm(miss) / aim
            change = norm(node.v - last.v) / scales.least_jump
            factor = min(max(ratio, EPSILON) ** (-1 / (present + 1)), _GROWTH)
            if h > 2 * shortest and change > 1:
                barrier = s
            elif h > 2 * shortest and ratio > _LENIENCY:
                h *= max(factor, 1 / _GROWTH**2)
            else:
                yield _extend(sweep, node, present)
                # Past a part of the change that was seen, the rest need not be a large jump.
                barrier = 0.0 if change > 1 / _LENIENCY else barrier
                h, present = h * factor, 1 if change > 1 else order

    def follow(self, sweep: Sweep, mesh: Sweep, end: int, parts: int) -> Iterator[Node]:
        """Extend a sweep to a node of another, with `parts` steps for each of its steps.

        The other's states are the best guess of how the solver's will change, also at a jump. It
        may have met a large jump at another time, so a long step that may hold one is bisected.
        """
        for k in range(mesh.after(sweep.nodes[-1].s), end + 1):
            early, late, order = mesh.nodes[k - 1], mesh.nodes[k], mesh.orders[k]
            ends = np.linspace(late.s, early.s, parts + 1)[:-1].tolist()
            while ends:
                last, s = sweep.nodes[-1], ends[-1]
                guess = drifted(last, early, late, (s - last.s) / (late.s - early.s))
                node = self.step(sweep.nodes, s, order, guess)[0]
                is_long = s - last.s > _TIMED * self.scales.resolution(s, self.problem.tol)
                if is_long and norm(node.v - last.v) > self.scales.least_jump / _LENIENCY:
                    ends.append((last.s + s) / 2)
                else:
                    yield _extend(sweep, node, order)
                    ends.pop()


def drifted(node: Node, early: Node, late: Node, share: float) -> Array | None:
    """Return a node's state, moved by a share of the change between two others'.

    The last entry of a state is a setting of the solver, and stays.
    """
    if node.state is None or early.state is None or late.state is None or not share:
        return node.state
    state = node.state + share * (late.state - early.state)
    state[-1] = node.state[-1]
    return state


def node_of(problem: Problem, index: int, s: float, step: Step, tau: float) -> Node:
    v = problem.loss.residual(step.x)
    return Node(index, s, step.z, step.x, v, step.state, tau, step.error, step.gap)


def _extend(sweep: Sweep, node: Node, order: int) -> Node:
    entries = 2 * len(node.z) + len(node.x) + (0 if node.state is None else len(node.state))
    if node.index * entries > MOST_ENTRIES or node.index > _MOST_STEPS:
        raise ConvergenceError(
            f"The {node.index} steps up to s = {node.s:.6g} are the most that can be kept. Raise "
            "tol, or lower the horizon."
        )
    sweep.nodes.append(node)
    sweep.orders.append(order)
    return node
