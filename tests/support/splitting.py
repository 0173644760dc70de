"""Steps over small jumps, on request."""

import numpy as np

from convexflow.flows.problem import Problem
from convexflow.flows.steppers.splitting import SplittingStepper
from convexflow.flows.strides import integrator
from convexflow.losses import as_datafit


def by_splitting(h, loss, w0, horizon, tol):
    """Take the route of a large problem, whatever the size."""
    problem = Problem(h, as_datafit(loss), np.ravel(w0) * 1.0, horizon=horizon, tol=tol)
    return integrator.integrate(problem, "implicit-splitting", SplittingStepper)
