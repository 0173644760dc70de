"""The flow of a large fold on a box, with the events between two trial times taken at once.

It is the exact method's loop, but x is fitted only as well as a held-out score can show. It goes on
from where it stopped, and past separation it takes on the ridge from there.
"""

import math

import numpy as np

from convexflow.deadline import OutOfTime
from convexflow.errors import ConvergenceError
from convexflow.estimators.limits import Limits
from convexflow.flows.methods.pivots.newton.separable import SeparableFaces
from convexflow.flows.methods.pivots.settings import PivotSettings
from convexflow.flows.problem import Problem
from convexflow.flows.progress import Watch
from convexflow.inputs import Array, Indices
from convexflow.losses import Loss, as_datafit
from convexflow.numerics.newton.escape import NoMinimiser


class Batches:
    """From `times[k]` on, up to `reach`, x has the non-zeros `points[k]`.

    `events` has the time of a batch once for each variable that enters in it, and at least once.
    """

    def __init__(self, problem: Problem, ridged: Loss | None, resolution: float) -> None:
        self._faces = SeparableFaces(problem, PivotSettings(), resolution)
        self._ridged, self._used, self._size = ridged, frozenset[int](), problem.h.size
        self.times: list[float] = []
        self.points: list[tuple[Indices, Array]] = []
        self.events: list[float] = []
        self.reach, self.separation = 0.0, math.inf
        self.is_late, self.failure = False, ""

    def extend(self, events: int, limits: Limits) -> None:
        """Go on until there are so many events, or to rest, a failure or the end of the time."""
        watch = limits.watch()
        try:
            watch.run(lambda: self._follow(events, watch))
        except OutOfTime as stop:
            if stop.deadline is not watch.clock:
                raise
            self.is_late = True
        except (ConvergenceError, NoMinimiser) as error:
            self.failure = str(error)

    def _follow(self, events: int, watch: Watch) -> None:
        watch.begin("", None)
        while (len(self.events) < events or not self.times) and self.reach < math.inf:
            try:
                stage = self._faces.settle()
            except NoMinimiser:
                if self._ridged is None or self.separation < math.inf:
                    raise
                self._faces.take(as_datafit(self._ridged))
                self.separation = self.reach
                continue
            if self.times:
                self.events += [self.reach] * max(len(stage.used - self._used), 1)
            self.times.append(self.reach)
            self.points.append((entries := np.flatnonzero(stage.x != 0), stage.x[entries]))
            self.reach, self._used, watch.has_path = self.reach + stage.duration, stage.used, True
            if self.reach < math.inf:
                self._faces.advance()
                watch.advance(self.reach)

    def primal(self, s: Array) -> Array:
        x = np.zeros((len(s), self._size))
        for row, k in zip(x, np.searchsorted(self.times, s, side="right") - 1, strict=True):
            row.put(*self.points[k])
        return x
