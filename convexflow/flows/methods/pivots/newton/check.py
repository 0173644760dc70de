"""The check of an exact flow of any loss against the data as given."""

import math

import numpy as np

from convexflow.errors import AccuracyWarning, ConvergenceError, divert_inaccuracy
from convexflow.flows.methods.pivots.segments import Segments
from convexflow.flows.problem import Problem
from convexflow.inputs import EPSILON, Array, largest, norm
from convexflow.numerics.tolerances import ROUNDING
from convexflow.operators import blocks


def backward_error(
    problem: Problem, segments: Segments, horizon: float, is_certified: bool
) -> float:
    """Return the largest relative residual in the equations of the flow, up to the horizon.

    In each segment the velocity is −∇f(Ax), and w ∈ ∂h(x) at both ends, and so in between. At
    rest that must hold for ever, so it is also tested when w has moved by its own size.
    Where the prox of h fails, only the solver's own certificates can vouch for a segment.
    """
    loss, count = problem.loss, segments.count(horizon)
    times, lasts, _, scales = segments.table[:4, :count]
    ends, runs = (
        np.append(times[1:], max(horizon, times[-1])),
        list(blocks(count, max(loss.A.shape))),
    )
    w_size = max(largest(problem.w0), *(largest(segments.w(ends[run])) for run in runs))
    if lasts[-1] == math.inf and (drift := segments.last_velocity()).any():
        w_size = w_size or 1.0
        ends[-1] = times[-1] + w_size / largest(drift)
    # The terms of a velocity may be far larger than any velocity, as in Huber's loss with a tiny
    # delta. Their rounding is then an error of the flow, though no equation shows it.
    velocities = np.array(segments.velocities[:count])
    speed = max(norm(loss.force), *map(norm, velocities))
    error, x_size = EPSILON * largest(scales) / speed if loss.force.any() else 0.0, 0.0
    for run in runs:
        points = np.array([segments.point(k) for k in range(count)[run]])
        defects = np.linalg.norm(loss.residuals(loss.A.apply(points.T).T) - velocities[run], axis=1)
        sizes = scales[run] + ROUNDING * norm(loss.force)
        error = max(error, largest(defects / np.where(sizes, sizes, 1)))
        for x, *pair in zip(points, segments.w(times[run]), segments.w(ends[run]), strict=True):
            x_size = max(x_size, largest(x))
            try:
                with divert_inaccuracy():
                    error = max(error, *(_off_face(problem, x, w, x_size, w_size) for w in pair))
            except (ConvergenceError, AccuracyWarning):
                error = error if is_certified else math.inf
    return error


def _off_face(problem: Problem, x: Array, w: Array, x_size: float, w_size: float) -> float:
    """Return how far w is from ∂h(x): x = prox(x + cw) for the step c just if w ∈ ∂h(x)."""
    h, length = problem.h, largest(x) or x_size or 1.0
    step = length / (w_size or 1.0)
    return largest(h.prox((x + step * w).reshape(h.shape), step).ravel() - x) / length
