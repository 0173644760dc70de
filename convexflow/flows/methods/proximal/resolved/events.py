"""The events of an implicit flow: the jumps of x, and the changes of face with no jump."""

from dataclasses import replace

import numpy as np

from convexflow.flows.methods.bdf import Node
from convexflow.flows.problem import Problem
from convexflow.flows.trajectory import Event
from convexflow.flows.usage import MARGIN, Usage
from convexflow.inputs import Array, Mask

# A magnitude that takes more than this fraction of the time to reach zero only fades: no event.
_FADING = 1e-2
# Changes within this many crossing steps of an event belong to it.
_TIE_STEPS = 20
# Bisection locates a true change of face in fewer detections. With more, x does not determine it.
_MOST_DETECTIONS = 120
# A step of this fraction of the time ends a bisection, and resets the count.
_CALM_STEP = 1e-3


class EventLog:
    """The events so far. The last stays open, and takes in what changes, until x is well known."""

    def __init__(self, problem: Problem, usage: Usage, first: Node) -> None:
        self._loss, self._usage = problem.loss, usage
        self.events = [Event(0.0, (), (), self._loss.value_at(first.x, first.v))]
        self._used: Mask = np.zeros(len(usage.monitored), dtype=bool)
        self._before = self._used
        # When each magnitude was last clearly in its present state, and its size then.
        self._seen = np.zeros(len(self._used))
        self._sizes = np.zeros(len(self._used))
        self._detections = np.zeros(len(self._used), dtype=int)
        self.open_until = _TIE_STEPS * first.s
        self._last = first
        self._read: tuple[Node, Array, float, float] | None = None

    def changes_face(self, node: Node) -> bool:
        """Return whether this node, if accepted, would make an event."""
        if node.s <= self.open_until:
            return False
        sizes, used, _ = self._state(node)
        changed = (used != self._used) & self._usage.monitored
        if not changed.any():
            return False
        # The zero level moves with the noise, so the magnitude itself must have changed.
        changed &= np.maximum(sizes, self._sizes) > MARGIN * np.minimum(sizes, self._sizes)
        recent = self._seen >= min(self._seen.max(), (1 - _FADING) * node.s)
        self._usage.drop_undetermined(changed & recent, self._last, node)
        changed &= self._usage.monitored
        self._detections += changed & recent
        self._usage.monitored &= self._detections <= _MOST_DETECTIONS
        return bool((changed & recent).any())

    def step(self, start: Node, end: Node) -> None:
        """Take in a smooth step."""
        if start.s > self.open_until and self.changes_face(end):
            self._open((start.s + end.s) / 2, end, 2 * (end.s - start.s))
        self._update(end, start.s <= self.open_until)
        if end.s - start.s > _CALM_STEP * end.s:
            self._detections[:] = 0

    def jump(self, time: float | None, after: Node, h: float) -> float:
        """Take in a crossing in steps of length h, and return the time at which x switches."""
        if time is not None and time > self.open_until:
            self._open(time, after, _TIE_STEPS * h)
        elif time is not None:
            self.open_until = after.s + _TIE_STEPS * h
            self.revise_loss(after)
        if time is not None or after.s <= self.open_until:
            self._update(after, True)
        return after.s if time is None else self.events[-1].time

    def revise_loss(self, node: Node) -> None:
        self.events[-1] = replace(self.events[-1], loss=self._loss.value_at(node.x, node.v))

    def _open(self, time: float, after: Node, window: float) -> None:
        self.events.append(Event(time, (), (), self._loss.value_at(after.x, after.v)))
        self._before, self.open_until = self._used, after.s + window

    def _update(self, node: Node, is_open: bool) -> None:
        sizes, self._used, clear = self._state(node)
        self._last = node
        self._seen[clear], self._sizes[clear] = node.s, sizes[clear]
        if is_open or node.s <= self.open_until:
            self.events[-1] = replace(
                self.events[-1],
                entered=self._usage.gained(self._before, self._used),
                left=self._usage.gained(self._used, self._before),
                rank=self._usage.rank(self._used),
            )

    def _state(self, node: Node) -> tuple[Array, Mask, Mask]:
        """Return the magnitudes at a node, which are in use, and which are outside the margin."""
        if self._read is None or self._read[0] is not node:
            self._read = node, *self._usage.read(node)
        _, sizes, zero, clear = self._read
        on, off = sizes > clear, sizes <= zero
        return sizes, on | (self._used & ~off), on | off
