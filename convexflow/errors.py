"""The errors and the warning that convexflow raises."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NoReturn


class ConvexflowError(Exception):
    """The base of every error that convexflow raises."""


class InputError(ConvexflowError, ValueError):
    """An argument has the wrong type, shape or range."""


class AssumptionError(InputError):
    """The arguments are well formed, but break an assumption of the theory."""


class OracleError(ConvexflowError):
    """A method of a user's set or potential is missing, or returned nonsense."""


class ConvergenceError(ConvexflowError):
    """An iteration did not reach its answer.

    Parameters
    ----------
    message : str
        What fell short.
    path : Path, optional
        Kept as the attribute `path`.

    Attributes
    ----------
    path : Path or None
        The part of the flow that was computed, if a flow was under way.
    """

    def __init__(self, message: str, path: Any = None) -> None:
        super().__init__(message)
        self.path = path


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked, or needed another method than the one named.

    Parameters
    ----------
    *args : object
        The message, as for any warning.
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        # `warnings.warn` makes an instance before it filters, so a user's own warning passes here.
        if (receive := _RECEIVER.get()) is not None:
            receive(self)


_RECEIVER: ContextVar[Callable[[AccuracyWarning], None] | None] = ContextVar(
    "receiver", default=None
)


def _raise(warning: AccuracyWarning) -> NoReturn:
    raise warning


@contextmanager
def divert_inaccuracy(receive: Callable[[AccuracyWarning], None] = _raise) -> Iterator[None]:
    """Pass each `AccuracyWarning` of this thread to `receive`, which by default raises it.

    `warnings.catch_warnings` would change the filters of all threads.
    """
    token = _RECEIVER.set(receive)
    try:
        yield
    finally:
        _RECEIVER.reset(token)


def warn_inaccurate(message: str) -> None:
    """Issue an `AccuracyWarning` at the first caller outside the package."""
    warning = AccuracyWarning(message)
    if _RECEIVER.get() is not None:
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
