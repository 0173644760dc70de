"""The watch over a flow under way: its time limit and its progress bar."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from time import monotonic
from typing import Literal, ParamSpec, TypeVar

from convexflow.errors import InputError
from convexflow.flows.bar import Bar, has_viewer
from convexflow.inputs import as_number, describe

Progress = bool | Literal["auto"]

# The seconds after which a wait is long enough to want a bar.
_PATIENCE = 3.0

_P = ParamSpec("_P")
_T = TypeVar("_T")
_WATCH: ContextVar["Watch | None"] = ContextVar("watch", default=None)
_IS_INNER: ContextVar[bool] = ContextVar("is_inner", default=False)


class OutOfTime(BaseException):
    """The time limit has passed. Like Ctrl-C, it gets by every handler of a route's failures."""


def is_out_of_time() -> bool:
    """Return whether the flow under way is past its time limit."""
    return (watch := _WATCH.get()) is not None and watch.is_late


def check_time() -> None:
    """Stop the flow under way if it is past its time limit, and has a path to show."""
    if (watch := _WATCH.get()) is not None and watch.has_path and watch.is_late:
        raise OutOfTime


@contextmanager
def inner_flows() -> Iterator[None]:
    """Mark flows that the user did not call, as in a study: they get no bar, and Ctrl-C no path."""
    token = _IS_INNER.set(True)
    try:
        yield
    finally:
        _IS_INNER.reset(token)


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

    `horizon` is that of the route under way, and `has_path` says that some route has a part to
    show.
    """

    def __init__(self, time_limit: float | None, progress: Progress) -> None:
        self._start, self.limit = monotonic(), math.inf
        if time_limit is not None:
            self.limit = as_number(time_limit, "time_limit", minimum=0, infinite=True)
        if isinstance(progress, str) and progress != "auto":
            raise InputError(f"progress must be True, False or 'auto', not {describe(progress)}.")
        self._is_auto = isinstance(progress, str)
        # The seconds from which on there is a bar.
        self._delay = _PATIENCE if self._is_auto else 0.0 if progress else math.inf
        self._bar: Bar | None = None
        self._method = ""
        self.is_users_call = _WATCH.get() is None and not _IS_INNER.get()
        self.horizon: float | None = None
        self.has_path = False

    @property
    def is_late(self) -> bool:
        return monotonic() - self._start >= self.limit

    def run(self, flow: Callable[[], _T]) -> _T:
        """Call `flow` in a context of its own, so that no interrupt can leave the watch behind."""
        return copy_context().run(self._watched, flow)

    def begin(self, method: str, horizon: float | None) -> None:
        """Note the start of a route."""
        self._method, self.horizon = method, horizon
        if not self._delay:
            self._show(0.0, monotonic() - self._start)

    def advance(self, s: float) -> None:
        """Note the time that the route has reached, and raise `OutOfTime` if it must stop."""
        seconds = monotonic() - self._start
        if seconds >= self._delay:
            self._show(s, seconds)
        # At the horizon the flow has only to be wrapped up.
        if seconds >= self.limit and self.has_path and (self.horizon is None or s < self.horizon):
            raise OutOfTime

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
            self.end()

    def _show(self, s: float, seconds: float) -> None:
        if self._bar is None:
            if self._is_auto and not (self.is_users_call and has_viewer()):
                self._delay = math.inf
                return
            self._bar = Bar(self._method, self.horizon, seconds, stays=not self._is_auto)
        self._bar.show(s, self.horizon)
