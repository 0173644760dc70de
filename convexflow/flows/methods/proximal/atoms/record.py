"""From steps to pieces: w and x between the nodes, and the large jumps."""

import math
from bisect import bisect
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.flows.methods.proximal.atoms.settings import AtomSettings
from convexflow.flows.methods.proximal.atoms.steps import Pass, Step, speed
from convexflow.flows.piece import Change, Piece, State
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.inputs import Array, norm
from convexflow.numerics.newton.escape import NoMinimiser


@dataclass(eq=False)
class Polyline:
    """Linear between its knots, and constant outside them. Two at one time make a jump."""

    times: list[float] = field(default_factory=list)
    values: list[Array] = field(default_factory=list)

    def add(self, time: float, value: Array) -> None:
        # An interrupt between these two leaves a value that is never read.
        self.values.append(value)
        self.times.append(time)

    def nodes(self) -> Array:
        return np.array(self.times)

    def __call__(self, s: Array) -> Array:
        times, values = self.times, self.values
        rows = np.empty((len(s), len(values[0])))
        for row, time in zip(rows, s.tolist(), strict=True):
            k = bisect(times, time)
            row[:] = values[max(k - 1, 0)]
            if 0 < k < len(times) and time > times[k - 1]:
                row += (time - times[k - 1]) / (times[k] - times[k - 1]) * (values[k] - row)
        return rows


def pieces(problem: Problem, steps: Pass, settings: AtomSettings) -> Iterator[Piece]:
    """Yield a piece for each step.

    x passes from one mean to the next by a jump, or by a ramp that is centred on their node and as
    long as the shorter step. So its integral stays what it was.
    """
    loss, w, x = problem.loss, Polyline([0.0], [problem.w0]), Polyline()
    is_gliding = problem.set is not None and not problem.set.polyhedral
    review = partial(_note_least_jump, steps.least_jump)

    def event(time: float, point: Array) -> Change:
        return Change(time, loss.value_at(point, loss.residual(point)))

    def state(point: Array) -> State:
        return State(loss.residual(point), point, is_gliding=is_gliding)

    for around in _windows(steps):
        _, before, step, after, _ = around
        changes = [] if step.start else [event(0.0, step.x)]
        w.add(step.end, step.w / step.support)
        if step.start and _holds_jump(around, settings):
            time = _jump_time(before, step, after)
            changes.append(event(time, after.x))
            x.add(time, before.x)
            x.add(time, after.x)
        else:
            x.add(step.middle - max(step.length - before.length, 0.0) / 2, step.x)
            x.add(step.middle + max(step.length - after.length, 0.0) / 2, step.x)
        yield Piece(
            step.end, None, x, w, w.nodes, changes, size=step.size,
            until=math.inf if step.is_still else 0.0,
            state=partial(state, x.values[-1]), review=review,
        )  # fmt: skip


def _note_least_jump(size: float, run: Run) -> None:
    run.least_jump = size


def _windows(steps: Iterable[Step]) -> Iterator[list[Step]]:
    """Yield each step with the two on either side. The first and the last stand in for others."""
    window: list[Step] = []
    try:
        for step in steps:
            window = [*(window[-4:] or [step, step]), step]
            if len(window) == 5:
                yield window
    except (ConvergenceError, NoMinimiser):
        for _ in range(2 * bool(window)):
            if len(window := [*window[-4:], window[-1]]) == 5:
                yield window
        raise


def _holds_jump(around: list[Step], settings: AtomSettings) -> bool:
    """The mean over the step that holds a jump is a mixture, so its neighbours show the jump."""
    first, before, step, after, last = around
    change = norm(after.v - before.v)
    if change <= step.least_jump / 2:
        return False
    if change < norm(step.v - first.v) or change <= norm(last.v - step.v):
        return False
    beside = min(speed(first, before), speed(after, last))
    return change > settings.sudden * beside * (after.middle - before.middle)


def _jump_time(before: Step, step: Step, after: Step) -> float:
    """Return the time of the switch from the residual before to that after, which has this mean."""
    jump = (before.v - after.v) / (size := norm(before.v - after.v))
    fraction = float((step.v - after.v) @ jump) / size
    return step.start + step.length * min(max(fraction, 0.0), 1.0)
