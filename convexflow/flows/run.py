"""The run of a plan: each route takes over where the one before it fell short."""

import math

from convexflow.errors import InputError, warn_inaccurate
from convexflow.flows.attempts import FINISHED, Failure
from convexflow.flows.handover import Handover
from convexflow.flows.path import Path
from convexflow.flows.plan import Plan, plan
from convexflow.flows.problem import Problem
from convexflow.flows.progress import Watch


def run(problem: Problem, method: str, watch: Watch) -> Path:
    """Integrate with the method named, or with the best one that applies."""
    routes = plan(problem, method)
    if problem.step is not None and not routes[0].takes_step:
        raise InputError(
            f"step is for 'projected', 'explicit' and 'descent', but this flow uses "
            f"{routes[0].method!r}, which needs none. Pass one as method, or leave step out."
        )
    result, attempts = _follow(problem, routes, watch), watch.attempts
    path: Path = result if isinstance(result, Path) else result.error.path
    if path is not None:
        path.attempts = tuple(attempts)
    if method not in ("auto", attempts[-1].method.partition("-")[0]):
        warn_inaccurate(
            f"method={method!r} fell short, and {attempts[-1].method!r} took over. "
            f'{attempts[0].outcome} See path.attempts; method="auto" does this without a warning.'
        )
    if isinstance(result, Failure):
        if result.accuracy == math.inf:
            raise result.error
        warn_inaccurate(str(result.error))
    return path


def _follow(problem: Problem, routes: Plan, watch: Watch) -> Path | Failure:
    """Return the first path that meets tol, else the most accurate, else the last failure."""
    watch.begin(problem, routes[0].method)
    first = routes[0].integrate(problem)
    if isinstance(first, Path):
        watch.end(FINISHED, first)
        return first
    watch.end(str(first.error), first.error.path)
    if len(routes) == 1:
        return first
    if not first.is_resumable:
        second = _follow(problem, routes[1:], watch)
        is_worse = isinstance(second, Failure) and first.accuracy <= second.accuracy
        return first if is_worse and first.accuracy < math.inf else second
    handover = Handover(problem, first.error.path)
    watch.resume(first.error.path.horizon, handover.join)
    second = _follow(handover.rest, routes[1:], watch)
    if isinstance(second, Path):
        return handover.join(second)
    part = second.error.path
    second.error.path = first.error.path if part is None else handover.join(part)
    return second
