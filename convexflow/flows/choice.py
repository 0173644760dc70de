"""The choice of an integrator from the structure that a potential declares."""

import importlib

from convexflow.errors import InputError
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem

# In order of preference. Each module has applies(problem) and integrate(problem).
METHODS = ("exact", "face_ode", "smooth", "implicit", "projected", "descent")


def run(problem: Problem, method: str) -> Path:
    """Integrate with the method named, or with the best one that applies."""
    for name in METHODS if method == "auto" else (method,):
        try:
            module = importlib.import_module(f"convexflow.flows.{name}")
        except ModuleNotFoundError as error:
            if error.name != f"convexflow.flows.{name}":
                raise
            continue
        if module.applies(problem):
            path: Path = module.integrate(problem)
            return path
    raise InputError(f"method={method!r} does not apply to {problem.h!r}.")
