"""What rounding does to an exact flow: a bound, and a sharper estimate."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from convexflow.errors import warn_inaccurate
from convexflow.flows.attempts import Failure
from convexflow.flows.path import Path, solution_of
from convexflow.flows.problem import Problem
from convexflow.flows.progress import tracker
from convexflow.inputs import EPSILON, Array, frozen, largest, norm
from convexflow.numerics.tolerances import SAME_TIME
from convexflow.operators import LinearMap, blocks

# The second run scales the data by this, which rounds every entry anew.
_FACTOR = 0.9173
# Its distance from the first is one draw of the error, and this many times it covers most others.
_SECOND_RUN = 10.0
# Past this share of w, both runs may drop the same nearly dependent column, and so agree in error.
_MEASURABLE = 1.0


class Stretch(Protocol):
    """A time in which x is constant. The last entries of `velocity` are the residual b − Ax.

    `scale` is the size of that residual's terms, `jump` its change at `time`, and `gap` bounds
    h(x) + h*(w) − ⟨w, x⟩. z nears the event at `end` at the speed `approach`.
    """

    time: float
    end: float
    velocity: Array
    scale: float
    gap: float
    jump: float
    approach: float


@dataclass(frozen=True)
class Stretches:
    """Consecutive stretches. `table` has a row for each number of a `Stretch`, in their order."""

    table: Array
    velocities: Sequence[Array]

    @classmethod
    def of(cls, segments: Sequence[Stretch]) -> "Stretches":
        rows = [(s.time, s.end, s.scale, s.gap, s.jump, s.approach) for s in segments]
        return cls(np.array(rows).T, [segment.velocity for segment in segments])


Solve = Callable[[Problem], tuple[Path, Stretches] | Failure]


def error_bound(problem: Problem, rounding: float, table: Array, horizon: float) -> float:
    """Bound the effect of rounding on w, from a table of `Stretches`: see docs/error-bound.md."""
    times, _, scales, gaps, jumps, _ = table
    times = np.minimum(np.append(times, horizon), horizon)
    durations = np.diff(times)
    # The true flow may be one segment ahead or behind, so its values are those of a neighbour.
    padded = np.pad(gaps, 1)
    gaps = gaps + np.maximum(padded[:-2], padded[2:])
    with np.errstate(over="ignore", invalid="ignore"):
        state_error = (
            math.sqrt(2) * norm(np.sqrt(durations) * np.sqrt(gaps))
            + rounding * (durations @ scales)
            + SAME_TIME * (times[:-1] @ jumps)
        )
        bound = problem.loss.A.norm * state_error + 4 * EPSILON * norm(problem.w0)
    return math.inf if math.isnan(bound) else float(bound)


def with_estimate(problem: Problem, solve: Solve) -> Path | Failure:
    """Return an exact path with its `error_estimate`, and warn if that is above tol.

    The estimate from the segments may be 1e5 times too large. So before it raises an alarm, the
    error is measured: the flow is run again on data that is rounded differently.
    """
    found = solve(problem)
    if isinstance(found, Failure):
        return found
    return _estimated(problem, *found, solve)


def up_to_last_event(problem: Problem, path: Path, segments: Stretches) -> Path:
    """Return the exact path of a flow that was stopped, with no time left for a second run.

    x just after the end of its last phase is not known, so it ends where that phase begins.
    """
    path.horizon = float(path.times[-1])
    return _estimated(problem, path, segments, None)


def _estimated(problem: Problem, path: Path, segments: Stretches, solve: Solve | None) -> Path:
    last = solution_of(path).trajectory.dual(path.times[-1:])
    size = max(largest(problem.w0), largest(last))
    error = _drift(problem, segments, float(path.times[-1]), problem.tol * size)
    noise = 4 * EPSILON * (norm(problem.w0) + norm(last))
    if solve is not None and problem.tol * size < error < _MEASURABLE * size:
        path.error_estimate = error + noise
        tracker(problem)(path.horizon, lambda: path)
        error = min(error, _SECOND_RUN * _rounded_apart(problem, path, solve))
    path.error_estimate = error + noise
    if error > problem.tol * size > 0:
        warn_inaccurate(
            f"The data is badly conditioned: by the last event, at s = {path.times[-1]:.3g}, "
            f"rounding may have moved w by {error / size:.1e} of its size, above tol = "
            f"{problem.tol:g}. Earlier events are more accurate; set a horizon or max_events."
        )
    return path


def _drift(problem: Problem, segments: Stretches, end: float, harmless: float) -> float:
    """Return what the rounding error of the residual may have added up to, in an entry of w.

    It moves w directly. It also shifts each event, and for that time w has the wrong velocity.
    """
    A, n, v = problem.loss.A, len(problem.loss.b), segments.velocities
    times, ends, scales, _, jumps, approaches = segments.table
    count, gain = int(times[1:].searchsorted(end, side="right")), largest(A.column_norms)
    with np.errstate(all="ignore"):
        drifts = (EPSILON * (ends[:count] - times[:count]) * scales[:count]).cumsum()
        shifts = drifts / approaches[:count]
        harmful = (shifts * jumps[1 : count + 1] * gain > harmless).nonzero()[0]
    errors = (shifts.item(i) * largest(A.adjoint((v[i + 1] - v[i])[-n:])) for i in harmful)
    return max((largest(drifts) * gain, *errors))


def _rounded_apart(problem: Problem, path: Path, solve: Solve) -> float:
    """Return the distance to the flow of cA and cb, which is the same flow c² times as fast."""
    loss, pace, end = problem.loss, _FACTOR**2, float(path.times[-1])
    other = replace(loss, A=LinearMap(_FACTOR * loss.A.matrix), b=frozen(_FACTOR * loss.b))
    found = solve(replace(problem, loss=other, horizon=end / pace, max_events=None))
    if isinstance(found, Failure):
        return math.inf
    # Both are straight between their events.
    s = np.minimum(np.concatenate([path.times, pace * found[0].times]), end)
    first, second = (solution_of(each).trajectory.dual for each in (path, found[0]))
    rows = (first(s[k]) - second(s[k] / pace) for k in blocks(len(s), len(problem.w0)))
    return max(largest(np.linalg.norm(each, axis=1)) for each in rows)
