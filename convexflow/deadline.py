"""The clock of a time limit, which every loop that may run long reads through `check_time`.

Each product with a `LinearMap` and each call of an oracle reads it, so only a loop with neither
needs a call of its own. It may raise wherever Ctrl-C may: store a result only once it is whole.
"""

import math
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from time import monotonic
from typing import TypeVar

_T = TypeVar("_T")
# The deadlines of the calls under way in this thread. An oracle may run a flow inside a flow.
_ACTIVE: ContextVar[tuple["Deadline", ...]] = ContextVar("deadlines", default=())


class OutOfTime(BaseException):
    """A deadline has passed. Like Ctrl-C, it gets by every handler of a solver's failures."""

    def __init__(self, deadline: "Deadline") -> None:
        self.deadline = deadline


class Deadline:
    """A clock that starts now, and stops the work in `run` at `seconds`, which may be changed."""

    def __init__(self, seconds: float) -> None:
        self._start, self.seconds = monotonic(), seconds

    @property
    def elapsed(self) -> float:
        return monotonic() - self._start

    def run(self, work: Callable[[], _T]) -> _T:
        """Call `work` in a context of its own, so that no interrupt leaves the deadline behind."""
        context = copy_context()
        if self not in _ACTIVE.get():
            context.run(_ACTIVE.set, (*_ACTIVE.get(), self))
        return context.run(work)


def check_time() -> None:
    """Raise `OutOfTime` if a deadline has passed."""
    if _ACTIVE.get():
        seconds_left()


def seconds_left() -> float:
    """Return the time that a compiled solver may take, which is positive, or raise `OutOfTime`.

    Call `check_time` after the solver, so that an answer that was cut short is never used.
    """
    least = math.inf
    for deadline in _ACTIVE.get():
        if (left := deadline.seconds - deadline.elapsed) <= 0:
            raise OutOfTime(deadline)
        least = min(least, left)
    return least
