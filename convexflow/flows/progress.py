"""The watch over a flow under way: its time limit and its progress bar."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, Literal, ParamSpec, TypeVar

from convexflow.deadline import Deadline, OutOfTime
from convexflow.errors import ConvergenceError, InputError
from convexflow.flows.bar import Bar, has_viewer
from convexflow.inputs import as_number, describe

Progress = bool | Literal["auto"]

# The seconds after which a wait is long enough to want a bar.
_PATIENCE = 3.0
# A flow with no path yet, or at its horizon, is stopped only at time_limit + _GRACE seconds.
_GRACE = 1.0
NO_START = "It had no path yet: it was still finding its start. Raise time_limit."

_P = ParamSpec("_P")
_T = TypeVar("_T")
_WATCH: ContextVar["Watch | None"] = ContextVar("watch", default=None)
_IS_INNER: ContextVar[bool] = ContextVar("is_inner", default=False)


def is_out_of_time() -> bool:
    """Return whether the flow is past its limit. A method with no piece yet should yield one."""
    return (watch := _WATCH.get()) is not None and watch.is_late


@contextmanager
def inner_flows() -> Iterator[None]:
    """Mark flows that the user did not call, as in a study: they get no bar, and Ctrl-C no path."""
    token = _IS_INNER.set(True)
    try:
        yield
    finally:
        _IS_INNER.reset(token)


class TimeLimit(Deadline):
    """The deadline of a call of a flow function. `limit` is the user's `time_limit`."""

    def __init__(self, time_limit: float | None) -> None:
        self.limit = math.inf
        if time_limit is not None:
            self.limit = as_number(time_limit, "time_limit", minimum=0, infinite=True)
        # time_limit=0 asks for the first steps, however long they take.
        self.with_grace = self.limit + _GRACE if self.limit else math.inf
        super().__init__(self.with_grace)

    def run(self, work: Callable[[], _T]) -> _T:
        return work() if self.limit == math.inf else super().run(work)

    @property
    def reason(self) -> str:
        return f"The flow was stopped by time_limit = {self.limit:g} seconds."


def _as_limit(time_limit: Any) -> TimeLimit:
    return time_limit if isinstance(time_limit, TimeLimit) else TimeLimit(time_limit)


def interruptible(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Mark a flow function, which its time limit or Ctrl-C may stop from its first line on.

    It gets `time_limit` as a running `TimeLimit`, to hand on to its `Watch` or to another flow
    function. Its `KeyboardInterrupt` has a `path`, even before the flow starts.
    """

    @functools.wraps(function)
    def wrapper(*arguments: _P.args, **options: _P.kwargs) -> _T:
        try:
            clock = options["time_limit"] = _as_limit(options.get("time_limit"))
            return clock.run(functools.partial(function, *arguments, **options))
        except OutOfTime as stop:
            if stop.deadline is not clock:
                raise
            raise ConvergenceError(f"{clock.reason} {NO_START}") from None
        except KeyboardInterrupt as stop:
            vars(stop).setdefault("path", None)
            raise

    return wrapper


class Watch:
    """One call of a flow function, through all its routes.

    `horizon` is that of the route under way, and `has_path` says that some route has a part to
    show. A flow that is part of a longer task has a `title` for its bar, and the seconds that the
    task has `spent` before it.
    """

    title, spent = "", 0.0

    def __init__(self, time_limit: TimeLimit | float | None, progress: Progress) -> None:
        self.clock = _as_limit(time_limit)
        if isinstance(progress, str) and progress != "auto":
            raise InputError(f"progress must be True, False or 'auto', not {describe(progress)}.")
        self._is_auto = isinstance(progress, str)
        # The seconds from which on there is a bar.
        self._delay = _PATIENCE if self._is_auto else 0.0 if progress else math.inf
        self._bar: Bar | None = None
        self._method = ""
        self.is_users_call = _WATCH.get() is None and not _IS_INNER.get()
        self.horizon: float | None = None
        self._has_path = False
        # It is told each time that the route reaches.
        self.referee: Callable[[float], None] | None = None

    @property
    def has_path(self) -> bool:
        return self._has_path

    @has_path.setter
    def has_path(self, has_path: bool) -> None:
        self._has_path, clock = has_path, self.clock
        clock.seconds = clock.limit if has_path else clock.with_grace

    @property
    def is_late(self) -> bool:
        return self.clock.elapsed >= self.clock.limit

    def run(self, flow: Callable[[], _T]) -> _T:
        """Call `flow` in a context of its own, so that no interrupt can leave the watch behind."""
        return copy_context().run(self.clock.run, functools.partial(self._watched, flow))

    def begin(self, method: str, horizon: float | None) -> None:
        """Note the start of a route."""
        self._method, self.horizon = self.title or method, horizon
        if not self._delay:
            self._show(0.0, self.clock.elapsed)

    def advance(self, s: float) -> None:
        """Note the time that the route has reached, and raise `OutOfTime` if it must stop."""
        seconds = self.clock.elapsed
        if seconds + self.spent >= self._delay:
            self._show(s, seconds)
        # At the horizon the flow has only to be wrapped up.
        if self.horizon is not None and s >= self.horizon:
            self.clock.seconds = self.clock.with_grace
        if seconds >= self.clock.seconds:
            raise OutOfTime(self.clock)
        if self.referee is not None:
            self.referee(s)

    def end(self, s: float | None = None) -> None:
        """Note the end of a route, and the time up to which it has a path."""
        if self._bar is not None:
            if s is not None:
                self._bar.show(s, self.horizon)
            self._bar.close()
            self._bar = None

    def _watched(self, flow: Callable[[], _T]) -> _T:
        _WATCH.set(self)
        try:
            return flow()
        finally:
            self.clock.seconds = math.inf
            self.end()

    def _show(self, s: float, seconds: float) -> None:
        if self._bar is None:
            if self._is_auto and not (self.is_users_call and has_viewer()):
                self._delay = math.inf
                return
            self._bar = Bar(
                self._method, self.horizon, seconds + self.spent, stays=not self._is_auto
            )
        self._bar.show(s, self.horizon)
