"""What rounding does to an exact flow of a quadratic loss: a bound, and a sharper estimate.

The estimate adds the rounding of the residual and the shift of each event that it causes. That sum
can be 1e5 times too large. So if it is above tol, the flow is run again with A and b scaled by
0.9173, which rounds every entry anew, and ten times the distance between the two is taken. A sum
above the size of w is kept, since both runs may then drop the same column.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.flows.error import Shortfall
from convexflow.flows.method import Follow, dual_distance
from convexflow.flows.methods.pivots.segments import Segments
from convexflow.flows.methods.pivots.settings import PivotSettings
from convexflow.flows.piece import StepError
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.inputs import EPSILON, frozen, largest, norm
from convexflow.numerics.tolerances import FORMULA, SAME_TIME
from convexflow.operators import LinearMap


def count_rounding(segments: Segments, run: Run) -> None:
    """Enter the effect of rounding in the ledger of a run: see docs/internals/error-bound.md."""
    problem, count = run.problem, segments.count(run.horizon)
    times, ends, _, scales, gaps, jumps, _ = segments.table[:, :count]
    last = segments.w(np.array(run.times[-1:]))
    run.ledger.size = size = max(largest(problem.w0), largest(last))
    drift = _drift(problem, segments, run.times[-1], problem.tol * size)
    durations = np.maximum(np.minimum(ends, run.horizon) - times, 0.0)
    # The true flow may be one segment ahead or behind, so its values are those of a neighbour.
    padded = np.concatenate([[0.0], gaps, [0.0]])
    with np.errstate(over="ignore", invalid="ignore"):
        gaps = gaps + np.maximum(padded[:-2], padded[2:])
        root_gap = math.sqrt(2) * norm(np.sqrt(durations) * np.sqrt(gaps))
        defect = segments.rounding * float(durations @ scales) + SAME_TIME * float(times @ jumps)
    rounding = FORMULA * (norm(problem.w0) + norm(last))
    run.ledger.add(StepError(peak=drift, rounding=rounding, root_gap=root_gap, defect=defect))
    note_limit(run, drift)


def note_limit(run: Run, error: float) -> None:
    """Hold an error of rounding in one entry of w against tol."""
    size, run.ledger.limit = run.ledger.size, None
    if error > run.problem.tol * size > 0:
        run.ledger.limit = Shortfall(
            error / size,
            f"The data is badly conditioned: by the last event, at s = {run.times[-1]:.3g}, "
            "rounding may have moved w that far. Earlier events are more accurate; set a horizon "
            "or max_events.",
        )


def _drift(problem: Problem, segments: Segments, end: float, harmless: float) -> float:
    """Return what the rounding error of the residual may have added up to, in an entry of w.

    It moves w directly. It also shifts each event, and for that time w has the wrong velocity.
    """
    A, v, count = problem.loss.A, segments.velocities, segments.count(end) - 1
    times, ends, _, scales, _, jumps, approaches = segments.table
    gain = largest(A.column_norms)
    if problem.loss.is_compact:
        scales = np.maximum(scales, norm(problem.loss.b))
    with np.errstate(all="ignore"):
        drifts = (EPSILON * (ends[:count] - times[:count]) * scales[:count]).cumsum()
        shifts = drifts / approaches[:count]
        harmful = (shifts * jumps[1 : count + 1] * gain > harmless).nonzero()[0]
    errors = (shifts.item(i) * largest(A.adjoint(v[i + 1] - v[i])) for i in harmful)
    return max((largest(drifts) * gain, *errors))


def measured(
    solve: Callable[[Problem, Follow], Run],
    problem: Problem,
    follow: Follow,
    settings: PivotSettings,
) -> Run:
    """Return the run of `solve`. If its estimate is above tol, measure the error instead.

    The estimate from the segments may be 1e5 times too large. The flow of cA and cb is the same
    flow c² times as fast, on data that is rounded differently.
    """
    run = solve(problem, follow)
    limit, size = run.ledger.limit, run.ledger.size
    # With an error of the size of w, both runs may drop the same column, and so agree.
    if limit is None or not limit.accuracy < 1:
        return run
    loss, c, end = problem.loss, settings.second_run_factor, run.times[-1]
    # A triangular factor has been rounded already, so that error is drawn anew.
    blur = (
        loss.is_compact * EPSILON * norm(loss.b) * np.random.default_rng(0).normal(size=len(loss.b))
    )
    scaled = replace(loss, A=LinearMap(c * loss.A.matrix), b=frozen(c * loss.b + blur))
    other = replace(problem, loss=scaled, horizon=end / c**2, max_events=None)
    try:
        second = solve(other, follow.aside(other))
    except ConvergenceError:
        return run
    distance = dual_distance(run, second, pace=c**2, order=2)
    run.ledger.measured = min(limit.accuracy * size, settings.second_run_margin * distance)
    note_limit(run, run.ledger.measured)
    return run
