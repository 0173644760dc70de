"""Checks around the oracles that a user's set overrides: clean arguments in, sense out."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from convexflow.errors import InputError, OracleError
from convexflow.inputs import as_array, as_number, as_tolerance, describe
from convexflow.losses import as_loss

# For each oracle, the names of its arguments and the kind of its result.
_ORACLES = {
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


def is_built_in(cls: type) -> bool:
    """Return whether the library defines this class."""
    return cls.__module__.partition(".")[0] == "convexflow"


def check_overrides(cls: type, base: type) -> None:
    """Wrap each oracle that `cls` overrides, itself or through a mixin."""
    for name in _ORACLES:
        method = inspect.getattr_static(cls, name)
        if method is not vars(base)[name] and not hasattr(method, "_checked"):
            setattr(cls, name, _checked(method, name, base))


def _checked(method: Any, name: str, base: type) -> Callable[..., Any]:
    names, kind = _ORACLES[name]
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
        bound = method.__get__(self, type(self)) if hasattr(method, "__get__") else method
        result = bound(*clean, *given[len(names) :], **options)
        try:
            return _result(self, kind, result, base)
        except InputError as error:
            call = f"{type(self).__name__}.{name}({', '.join(map(describe, given))})"
            raise OracleError(f"{call} returned {describe(result)}: {error}") from None

    oracle._checked = True  # type: ignore[attr-defined]
    return oracle


def _argument(owner: Any, label: str, value: Any) -> Any:
    if label == "loss":
        return as_loss(value, owner.shape, owner)
    if label == "expression":
        from convexflow.numerics.conic import as_expression

        return as_expression(value, owner.shape)
    return None if label == "tilt" and value is None else as_array(value, label, owner.shape)


def _result(owner: Any, kind: str, result: Any, base: type) -> Any:
    if result is None:
        raise InputError("a return statement may be missing.")
    if kind == "point":
        point = as_array(result, "result")
        if point.shape != owner.shape and not (point.ndim == 0 and owner.size == 1):
            raise InputError(f"its shape is {point.shape}, but the set's is {owner.shape}.")
        return point.reshape(owner.shape)
    if kind == "number":
        return as_number(result, "result", infinite=True)
    if kind == "truth":
        if not isinstance(result, bool | np.bool_):
            raise InputError("True or False is needed.")
        return bool(result)
    if kind == "constraints":
        from convexflow.numerics.conic import as_constraints

        return as_constraints(result)
    if not (isinstance(result, base) and getattr(result, "shape", None) == owner.shape):
        raise InputError(f"a set of shape {owner.shape} is needed.")
    return result
