"""The events of an implicit flow: the jumps of x, and the changes of face with no jump."""

import math

import numpy as np

from convexflow.flows.methods.bdf import Node
from convexflow.flows.methods.proximal.resolved.settings import ResolvedSettings
from convexflow.flows.methods.usage import Usage
from convexflow.flows.piece import Change
from convexflow.flows.problem import Problem
from convexflow.inputs import Array, Mask


class EventFinder:
    """Finds the changes. The last stays open, and takes in what changes, until x is well known."""

    def __init__(
        self, problem: Problem, usage: Usage, first: Node, settings: ResolvedSettings
    ) -> None:
        self._settings = settings
        self._loss, self._usage = problem.loss, usage
        # The time and the loss of the last event, and the changes since the last piece.
        self._time, self._value = 0.0, self._loss.value_at(first.x, first.v)
        self.changes: list[Change] = []
        self._used: Mask = np.zeros(len(usage.monitored), dtype=bool)
        # When each magnitude was last clearly in its present state, and its size then.
        self._seen = np.zeros(len(self._used))
        self._sizes = np.zeros(len(self._used))
        self._detections = np.zeros(len(self._used), dtype=int)
        self.open_until = self._settings.tie_steps * first.s
        self._last = first
        self._horizon = math.inf if problem.horizon is None else problem.horizon
        self._time_error = 0.01 * min(problem.tol, 1e-6)
        # What was in use just before the last event, and just after it.
        self._before = self._at_event = self._used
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
        margin = self._settings.usage.margin
        changed &= np.maximum(sizes, self._sizes) > margin * np.minimum(sizes, self._sizes)
        recent = self._seen >= min(self._seen.max(), (1 - self._settings.fading_time) * node.s)
        self._usage.drop_undetermined(changed & recent, self._last, node)
        changed &= self._usage.monitored
        self._detections += changed & recent
        self._usage.monitored &= self._detections <= self._settings.max_detections
        return bool((changed & recent).any())

    def step(self, start: Node, end: Node) -> None:
        """Take in a smooth step."""
        if start.s > self.open_until and self.changes_face(end):
            self._open((start.s + end.s) / 2, end, 2 * (end.s - start.s))
        self._update(end, start.s <= self.open_until)
        if end.s - start.s > self._settings.calm_step * end.s:
            self._detections[:] = 0

    def jump(self, time: float | None, after: Node, h: float) -> float:
        """Take in a crossing in steps of length h, and return the time at which x switches."""
        if time is not None and time > self.open_until:
            self._open(time, after, self._settings.tie_steps * h)
        elif time is not None:
            self.open_until = after.s + self._settings.tie_steps * h
            self.revise_loss(after)
        if time is not None or after.s <= self.open_until:
            self._update(after, True)
        return after.s if time is None else self._time

    def revise_loss(self, node: Node) -> None:
        self._value = self._loss.value_at(node.x, node.v)
        self._report()

    def _open(self, time: float, after: Node, window: float) -> None:
        horizon, self._before = self._horizon, self._used
        # An event within its own error of the horizon is at the horizon.
        self._time = horizon if horizon < time <= horizon * (1 + self._time_error) else time
        self._value, self.open_until = self._loss.value_at(after.x, after.v), after.s + window

    def _report(self) -> None:
        self.changes.append(
            self._usage.change(self._time, self._value, self._at_event, self._before)
        )

    def _update(self, node: Node, is_open: bool) -> None:
        sizes, self._used, clear = self._state(node)
        self._last = node
        self._seen[clear], self._sizes[clear] = node.s, sizes[clear]
        if is_open or node.s <= self.open_until:
            self._at_event = self._used
            self._report()

    def _state(self, node: Node) -> tuple[Array, Mask, Mask]:
        """Return the magnitudes at a node, which are in use, and which are outside the margin."""
        if self._read is None or self._read[0] is not node:
            self._read = node, *self._usage.read(node)
        _, sizes, zero, clear = self._read
        on, off = sizes > clear, sizes <= zero
        return sizes, on | (self._used & ~off), on | off
