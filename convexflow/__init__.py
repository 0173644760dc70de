"""Define a convex set, and get its limiting dynamics for free."""

from convexflow.errors import (
    AccuracyWarning,
    AssumptionError,
    ConvergenceError,
    ConvexflowError,
    InputError,
    OracleError,
)
from convexflow.flows.api import inverse_scale_space, limiting_flow, mirror_flow, rescaled_flow
from convexflow.flows.path import Path
from convexflow.flows.trajectory import Event
from convexflow.losses import LeastSquares, Quadratic
from convexflow.potentials import *
from convexflow.sets import *

__version__ = "0.1.0"


def __getattr__(name: str) -> object:
    import importlib

    if name in {"networks", "symbolic", "plotting", "testing"}:
        return importlib.import_module(f"convexflow.{name}")
    if name == "convergence_study":
        return importlib.import_module("convexflow.flows.convergence").convergence_study
    raise AttributeError(f"module 'convexflow' has no attribute {name!r}")
