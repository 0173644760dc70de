"""What a user allows the flows of one fit, and the run of a flow within that."""

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any

from convexflow.flows.driver import Driver
from convexflow.flows.path import Path
from convexflow.flows.plan import plan
from convexflow.flows.problem import Problem, checked_tol
from convexflow.flows.progress import Progress, Watch
from convexflow.inputs import as_count

# A fold runs at tol ≥ _FOLD_TOL. Its score is read at times that are 6% apart.
_FOLD_TOL = 1e-4
# The folds may take _FOLD_FRACTION of the time limit, which leaves the rest to the last path.
_FOLD_FRACTION = 2 / 3


@dataclass(frozen=True)
class Limits:
    """`seconds` run from `start`, by a clock that other processes share."""

    tol: float | None = None
    max_events: int | None = None
    seconds: float = math.inf
    progress: Progress = False
    title: str = ""
    start: float = field(default_factory=time.time)

    @classmethod
    def checked(cls, tol: Any, max_events: Any, time_limit: Any, progress: Any) -> "Limits":
        return cls(
            None if tol is None else checked_tol(tol),
            None if max_events is None else as_count(max_events, "max_events", minimum=0),
            Watch(time_limit, progress).clock.limit,
            progress,
            "all rows",
        )

    def of_fold(self, title: str) -> "Limits":
        tol, seconds = max(self.tol or 0.0, _FOLD_TOL), _FOLD_FRACTION * self.seconds
        return replace(self, tol=tol, seconds=seconds, title=title)

    @property
    def left(self) -> float:
        """The seconds that are left."""
        return max(self.seconds - (time.time() - self.start), 0.0)

    def watch(self) -> Watch:
        watch = Watch(self.left, self.progress)
        watch.title, watch.spent = self.title, time.time() - self.start
        return watch

    def flow(self, problem: Problem) -> tuple[Path, bool]:
        """Return the flow at the tol of these limits, and whether its time ran out."""
        problem = replace(problem, tol=checked_tol(self.tol), may_loosen=self.tol is None)
        driver = Driver(self.watch())
        driver.warns_of_end = False
        return driver.solve(problem, plan(problem)), driver.is_late
