"""Steps over small jumps, on request."""

import numpy as np

from convexflow.flows.methods.proximal.coarse import integrator
from convexflow.flows.methods.proximal.steppers.splitting import SplittingStepper
from convexflow.flows.problem import Problem
from convexflow.losses import as_datafit


def by_splitting(h, loss, w0, horizon, tol):
    """Take the route of a large problem, whatever the size."""
    problem = Problem(h, as_datafit(loss), np.ravel(w0) * 1.0, horizon=horizon, tol=tol)
    return integrator.integrate(problem, "implicit-splitting", SplittingStepper)
