"""The watch over a flow under way: its time limit, its path so far, and its progress bar.

After each step an integrator calls ``advance(s, path)``, where ``path()`` builds the path up to s
from what no later step changes. Such a checkpoint is therefore whole wherever the flow is stopped:
by `OutOfTime`, which `advance` raises, or by Ctrl-C. No signal handler is needed.
"""

import functools
import inspect
import math
import os
import traceback
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from operator import itemgetter
from time import monotonic
from typing import Any, Literal, ParamSpec, Protocol, TypeVar

from convexflow.errors import ConvergenceError, InputError, divert_inaccuracy, warn_inaccurate
from convexflow.flows.attempts import FINISHED, Attempt
from convexflow.flows.bar import Bar, has_viewer
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.inputs import as_number, describe

Progress = bool | Literal["auto"]
# It returns None if the path fails its check.
Checkpoint = Callable[[], Path | None]

# The seconds after which a wait is long enough to want a bar.
_PATIENCE = 3.0

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_P = ParamSpec("_P")
_T = TypeVar("_T")
_WATCH: ContextVar["Watch | None"] = ContextVar("watch", default=None)
_NOTHING: tuple[float, Checkpoint] = (-math.inf, lambda: None)


class Advance(Protocol):
    """Takes the time that a flow has reached, and the checkpoint there if it has a new one."""

    def __call__(self, s: float, path: Checkpoint | None = None, /) -> None: ...


class OutOfTime(BaseException):
    """The time limit has passed. Like Ctrl-C, it gets by every handler of a route's failures."""


def tracker(problem: Problem, horizon: float | None = None) -> Advance:
    """Return the `advance` of an integrator, which may have found a `horizon` of its own.

    A flow that only serves another, as a model or a second run does, may be stopped but has no
    part in the result.
    """
    watch = _WATCH.get()
    if watch is None or watch.problem is not problem:
        return lambda s, path=None: check_time()
    watch.horizon = problem.horizon if horizon is None else horizon
    return watch.advance


def is_out_of_time() -> bool:
    """Return whether the flow under way is past its time limit."""
    return (watch := _WATCH.get()) is not None and watch.is_late


def check_time() -> None:
    """Stop the flow under way if it is past its time limit, and has a path to show."""
    if (watch := _WATCH.get()) is not None and watch.is_late and watch.has_path:
        raise OutOfTime


def interruptible(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Mark a flow function. Its `KeyboardInterrupt` has a `path`, even before the flow starts."""

    @functools.wraps(function)
    def wrapper(*arguments: _P.args, **options: _P.kwargs) -> _T:
        try:
            return function(*arguments, **options)
        except KeyboardInterrupt as stop:
            vars(stop).setdefault("path", None)
            raise

    return wrapper


class Watch:
    """One call of a flow function, through all its routes. The clock starts when it is made.

    `problem` and `horizon` are those of the route under way. `attempts` has those before it.
    """

    def __init__(self, time_limit: float | None, progress: Progress) -> None:
        self._start, self._limit = monotonic(), math.inf
        if time_limit is not None:
            self._limit = as_number(time_limit, "time_limit", minimum=0, infinite=True)
        if isinstance(progress, str) and progress != "auto":
            raise InputError(f"progress must be True, False or 'auto', not {describe(progress)}.")
        self._is_auto = isinstance(progress, str)
        # The seconds from which on there is a bar.
        self._delay = 0.0 if progress else math.inf
        if self._is_auto:
            self._delay = _PATIENCE
        self._bar: Bar | None = None
        self._is_nested = _WATCH.get() is not None
        self.problem: Problem | None = None
        self.horizon: float | None = None
        self.attempts: list[Attempt] = []
        self._method = ""
        self._goal: float | None = None
        # The route's time 0 in the whole flow, and what makes a path of it one of the whole flow.
        self._origin = 0.0
        self._join: Callable[[Path], Path] = lambda path: path
        # With their times: the route's farthest and latest checkpoints, which differ after a new
        # start or in a finer pass; and the paths of earlier routes.
        self._farthest = self._latest = _NOTHING
        self._earlier: list[tuple[float, Checkpoint]] = []

    @property
    def is_late(self) -> bool:
        return monotonic() - self._start >= self._limit

    @property
    def has_path(self) -> bool:
        return self._latest is not _NOTHING or bool(self._earlier)

    def run(self, flow: Callable[[], Path]) -> Path:
        """Return the path of `flow`, or as much as the time allows. Ctrl-C takes that along."""
        try:
            try:
                # In a context of its own, no interrupt can leave the watch behind.
                return copy_context().run(self._watched, flow)
            except OutOfTime:
                pass
            return self._out_of_time()
        except KeyboardInterrupt as stop:
            self._attach_path(stop)
            raise

    def begin(self, problem: Problem, method: str) -> None:
        """Note the start of a route. Only the first may start late."""
        if not self.attempts:
            self._goal = problem.horizon
        elif self.is_late:
            raise OutOfTime
        self.problem, self.horizon, self._method = problem, problem.horizon, method
        if not self._delay:
            self._show(0.0, monotonic() - self._start)

    def advance(self, s: float, path: Checkpoint | None = None, /) -> None:
        if path is not None:
            self._latest = s, path
            if s >= self._farthest[0]:
                self._farthest = self._latest
        seconds = monotonic() - self._start
        if seconds >= self._delay:
            self._show(s, seconds)
        # At the horizon the flow has only to be wrapped up.
        if seconds >= self._limit and self.has_path and (self.horizon is None or s < self.horizon):
            raise OutOfTime

    def end(self, outcome: str, path: Path | None) -> None:
        """Note the end of a route. Its checkpoints give way to the path that it vouches for."""
        if path is not None:
            self._earlier.append((self._origin + path.horizon, functools.partial(self._join, path)))
            if self._bar is not None:
                self._bar.show(path.horizon, self.horizon)
        self._farthest = self._latest = _NOTHING
        self.attempts.append(Attempt(self._method, outcome))
        self.problem = None
        self._close_bar()

    def resume(self, time: float, join: Callable[[Path], Path]) -> None:
        """Note that later routes start at this time of the last, whose path `join` puts first."""
        outer = self._join
        self._origin, self._join = self._origin + time, lambda path: outer(join(path))

    def _watched(self, flow: Callable[[], Path]) -> Path:
        _WATCH.set(self)
        try:
            return flow()
        finally:
            self._close_bar()

    def _is_users_call(self) -> bool:
        """Return whether the user called this flow, and not a study, an estimator or an oracle.

        The stack is read only after a long wait or an interrupt, so a short flow pays nothing.
        """
        codes = (frame.f_code for frame, _ in traceback.walk_stack(inspect.currentframe()))
        *_, outermost = (code for code in codes if code.co_filename.startswith(_PACKAGE))
        return outermost is interruptible(print).__code__ and not self._is_nested

    def _show(self, s: float, seconds: float) -> None:
        if self._bar is None:
            if self._is_auto and not (has_viewer() and self._is_users_call()):
                self._delay = math.inf
                return
            self._bar = Bar(self._method, self.horizon, seconds, stays=not self._is_auto)
        self._bar.show(s, self.horizon)

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _path_so_far(self, reason: str) -> Path | None:
        """Return the longest path that passes its check, and of equals the last."""

        def joined(checkpoint: Checkpoint) -> Path | None:
            return None if (part := checkpoint()) is None else self._join(part)

        own = dict.fromkeys(each for each in (self._farthest, self._latest) if each is not _NOTHING)
        found = [(self._origin + s, functools.partial(joined, checkpoint)) for s, checkpoint in own]
        paths = (make() for _, make in sorted(self._earlier + found, key=itemgetter(0))[::-1])
        if (path := next((path for path in paths if path is not None), None)) is None:
            return None
        attempts = list(self.attempts)
        if self.problem is not None:
            attempts.append(Attempt(self._method, reason))
        else:
            last = attempts.pop()
            outcome = reason if last.outcome == FINISHED else f"{last.outcome} {reason}"
            attempts.append(Attempt(last.method, outcome))
        path.attempts, path.at_rest = tuple(attempts), False
        return path

    def _out_of_time(self) -> Path:
        reason = f"The flow was stopped by time_limit = {self._limit:g} seconds."
        if (path := self._path_so_far(reason)) is None:
            outcomes = "".join(f" {attempt.outcome}" for attempt in self.attempts)
            raise ConvergenceError(f"{reason} It had no path that passes its check.{outcomes}")
        error = f"its error_estimate is {path.error_estimate:.1e}"
        if path.error_estimate == math.inf:
            error = "its error was not measured"
        if self._goal is not None and path.horizon >= self._goal:
            reach = f"reaches the horizon s = {path.horizon:.6g}, but may miss tol"
        else:
            goal = "" if self._goal is None else f" of {self._goal:.6g}"
            count = len(path.times) - 1
            events = f"{count} breakpoint{'' if count == 1 else 's'}"
            reach = f"ends at s = {path.horizon:.6g}{goal}, after {events}"
        warn_inaccurate(f"{reason} The path {reach}: {error}. Raise time_limit for more.")
        return path

    def _attach_path(self, stop: BaseException) -> None:
        """Set `stop.path`. A second Ctrl-C in here is not caught."""
        attributes: dict[str, Any] = vars(stop)
        attributes["path"] = None
        if not self._is_users_call():
            return
        # Neither a failure nor a warning that is filtered into one may take the interrupt's place.
        try:
            with divert_inaccuracy(lambda warning: stop.add_note(str(warning))):
                path = attributes["path"] = self._path_so_far("The flow was interrupted.")
        except Exception as error:
            stop.add_note(f"The path so far could not be built: {error!r}")
            return
        if path is not None:
            stop.add_note(
                f"The flow up to s = {path.horizon:.6g} is the attribute path of this exception. "
                "At a prompt or in a notebook: import sys; path = sys.last_value.path"
            )
