"""Checks around what a user's set or potential overrides: clean arguments in, sense out."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

import numpy as np

from convexflow.deadline import check_time
from convexflow.errors import ConvexflowError, InputError, OracleError
from convexflow.inputs import Array, as_array, as_number, as_tolerance, describe
from convexflow.losses import Quadratic, as_loss
from convexflow.numerics.conic import as_constraints, as_expression
from convexflow.numerics.conic.leaves import own_constraints
from convexflow.sets.changes import watched

_Owner = TypeVar("_Owner")
_Result = TypeVar("_Result")
# For each oracle, the names of its arguments and the kind of its result.
Oracles: TypeAlias = Mapping[str, tuple[tuple[str, ...], str]]

SET_ORACLES: Oracles = {
    "support": (("w",), "number"),
    "support_point": (("w",), "point"),
    "subdifferential": (("w",), "set"),
    "project": (("x",), "point"),
    "project_dual": (("w",), "point"),
    "argmin_on_face": (("loss", "w"), "point"),
    "minimize": (("loss", "tilt"), "point"),
    "contains": (("x",), "truth"),
    "normal_cone": (("x",), "set"),
    "polar": ((), "set"),
    "constraints": (("expression",), "constraints"),
}

# The ids of the objects that have an override under way in this thread.
_running: ContextVar[tuple[int, ...]] = ContextVar("running", default=())


class Adapter:
    """Marks a class that the library makes to hold a user's methods. It counts as the user's."""


def is_built_in(cls: type) -> bool:
    """Return whether the library defines this class."""
    return cls.__module__.partition(".")[0] == "convexflow" and not issubclass(cls, Adapter)


def followed(owner: _Owner) -> _Owner:
    """Return what stands for a set or a potential in the library: itself, or its adapter."""
    stand_in: _Owner = owner._followed()  # type: ignore[attr-defined]
    return stand_in


def is_running(owner: Any) -> bool:
    """Return whether the caller is inside one of the overrides of `owner`."""
    return id(owner) in _running.get()


def run(owner: Any, method: Callable[..., Any], *values: Any, **options: Any) -> Any:
    """Call an override of `owner`."""
    check_time()
    token = _running.set((*_running.get(), id(owner)))
    try:
        return method(*values, **options)
    finally:
        _running.reset(token)


def on_trial(call: Callable[..., _Result], *values: Any) -> _Result:
    """Call a user's oracle on an input that they never gave. Any failure is an `OracleError`."""
    try:
        return call(*values)
    except ConvexflowError:
        raise
    except Exception as error:
        raise OracleError(f"A trial of an oracle raised {error!r}.") from error


def is_guard(method: Any) -> bool:
    """Return whether `check_overrides` made this method. `functools.wraps` copies the mark."""
    return inspect.isfunction(method) and vars(method).get("_checked") is method


def in_a_loop(owner: Any, name: str) -> Callable[[Array], Array]:
    """Return an oracle from flat points to flat points, with half the overhead of its guard.

    The caller gives it finite points, and tests that the results are finite.
    """
    guarded, shape = getattr(owner, name), owner.shape
    own = getattr(guarded, "__wrapped__", None) if is_guard(guarded.__func__) else None

    def oracle(point: Array) -> Array:
        if inspect.isfunction(own):
            result = run(owner, own, owner, point.reshape(shape).copy())
            if type(result) is np.ndarray and result.shape == shape and result.dtype == float:
                return result.ravel()
        return np.asarray(guarded(point.reshape(shape)).ravel())

    return oracle


def check_overrides(cls: type, base: type, oracles: Oracles = SET_ORACLES) -> None:
    """Wrap each oracle that `cls` overrides, itself or through a mixin."""
    for name, (names, kind) in oracles.items():
        method = inspect.getattr_static(cls, name)
        if method is not vars(base)[name] and not is_guard(method):
            setattr(cls, name, _checked(method, name, names, kind, base))


def _checked(
    method: Any, name: str, names: tuple[str, ...], kind: str, base: type
) -> Callable[..., Any]:
    parameters = list(inspect.signature(method).parameters) if inspect.isfunction(method) else []
    # A keyword may carry the contract's name for an argument, or the override's own.
    aliases = list(zip(names, parameters[1:] + [""] * len(names), strict=False))

    @functools.wraps(method)
    def oracle(self: Any, *values: Any, tol: float | None = None, **options: Any) -> Any:
        given = list(values)
        for label, own in aliases[len(given) :]:
            keys = [key for key in (label, own) if key in options]
            if not keys:
                break
            given.append(options.pop(keys[0]))
        if tol is not None:
            tol = as_tolerance(tol, 0.0)
            if "tol" in parameters:
                options["tol"] = tol
        clean = [_argument(self, label, value) for label, value in zip(names, given, strict=False)]
        if "loss" in names and clean and not isinstance(clean[0], Quadratic):
            # The inherited method calls this one with quadratic models of the loss.
            return getattr(base, name)(self, *clean, tol=tol)
        bound = method.__get__(self, type(self)) if hasattr(method, "__get__") else method

        def answer() -> Any:
            result = run(self, bound, *clean, *given[len(names) :], **options)
            try:
                return _result(self, kind, result, base)
            except InputError as error:
                call = f"{type(self).__name__}.{name}({', '.join(map(describe, given))})"
                raise OracleError(f"{call} returned {describe(result)}: {error}") from None

        if kind != "constraints":
            return answer()
        return watched(self, lambda: own_constraints(answer, clean, type(self).__name__))

    oracle._checked = oracle  # type: ignore[attr-defined]
    return oracle


def _argument(owner: Any, label: str, value: Any) -> Any:
    if label == "loss":
        return as_loss(value, owner.shape, owner).public
    if label == "step":
        return as_number(value, label, positive=True)
    if label == "expression":
        return as_expression(value, owner.shape)
    return None if label == "tilt" and value is None else as_array(value, label, owner.shape)


def _result(owner: Any, kind: str, result: Any, base: type) -> Any:
    if result is None:
        raise InputError("a return statement may be missing.")
    if kind == "point":
        point = as_array(result, "result")
        if point.shape != owner.shape and not (point.ndim == 0 and owner.size == 1):
            raise InputError(f"its shape is {point.shape}, but shape {owner.shape} is needed.")
        return point.reshape(owner.shape)
    if kind == "number":
        return as_number(result, "result", infinite=True)
    if kind == "value":
        if (value := as_number(result, "result", infinite=True)) == -math.inf:
            raise InputError("a proper convex function is never -inf.")
        return value
    if kind == "truth":
        if not isinstance(result, bool | np.bool_):
            raise InputError("True or False is needed.")
        return bool(result)
    if kind == "constraints":
        return as_constraints(result)
    if not (issubclass(type(result), base) and getattr(result, "shape", None) == owner.shape):
        raise InputError(f"a set of shape {owner.shape} is needed.")
    return result if result is owner else followed(result)
