"""Routes on request, such as steps over small jumps."""

import numpy as np

from convexflow.flows.driver import Driver
from convexflow.flows.method import Route
from convexflow.flows.methods.proximal.coarse.integrator import CoarseSteps
from convexflow.flows.methods.proximal.steppers.splitting import SplittingStepper
from convexflow.flows.problem import Problem
from convexflow.flows.progress import Watch
from convexflow.losses import as_datafit


def by_route(route, h, loss, w0, time_limit=None, **options):
    """Run one route, whatever the planner would choose."""
    problem = Problem(h, as_datafit(loss), np.ravel(w0) * 1.0, **options)
    return Driver(Watch(time_limit, False)).solve(problem, [route])


def by_splitting(h, loss, w0, horizon, tol, *settings):
    """Take the route of a large problem, whatever the size."""
    route = Route("implicit-splitting", CoarseSteps(SplittingStepper, *settings), start="own")
    return by_route(route, h, loss, w0, horizon=horizon, tol=tol)
