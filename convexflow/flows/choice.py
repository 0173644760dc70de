"""The choice of an integrator from the structure that a potential declares."""

import importlib
from typing import Any

from convexflow.errors import InputError
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem

# In order of preference. Each is a module with applies(problem) and integrate(problem).
METHODS = ("exact", "face_ode", "smooth", "implicit", "projected", "descent")
_FIXED_STEP = ("projected", "descent")


def _integrator(name: str) -> Any:
    try:
        return importlib.import_module(f"convexflow.flows.{name}")
    except ModuleNotFoundError as error:
        if error.name != f"convexflow.flows.{name}":
            raise
        import types

        return types.SimpleNamespace(applies=lambda problem: False)


def run(problem: Problem, method: str) -> Path:
    """Integrate with the method named, or with the best one that applies."""
    if not isinstance(method, str) or method not in ("auto", *METHODS):
        raise InputError(f"method must be one of {('auto', *METHODS)}, not {method!r}.")
    usable = (name for name in METHODS if _integrator(name).applies(problem))
    chosen = next(usable, method) if method == "auto" else method
    if chosen == "auto" or (method != "auto" and not _integrator(chosen).applies(problem)):
        raise InputError(
            f"method={method!r} does not apply to {problem.h!r}. These do: {list(usable)}."
        )
    if problem.step is not None and chosen not in _FIXED_STEP:
        raise InputError(
            f"step is for the methods {_FIXED_STEP}, but this flow uses {chosen!r}, "
            "which needs none. Pass one of them as method, or leave step out."
        )
    path: Path = _integrator(chosen).integrate(problem)
    return path
