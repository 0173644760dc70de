"""The clock of an animation: when it ends, and which times its frames show."""

from dataclasses import replace

import numpy as np

from convexflow.flows.path import Path
from convexflow.flows.stored.record import Subject
from convexflow.inputs import Array
from convexflow.operators import blocks
from convexflow.plotting.timeline import (
    Window,
    choose_window,
    primal_times,
    read_dual,
    read_primal,
    sample_times,
)

# A coordinate looks at rest once the distance it has yet to travel is at most _SETTLED·(its whole
# distance) + _NOISE·(the largest of all). The second term is the integrator's error.
_SETTLED = 0.02
_NOISE = 1e-5
# A flow that is at rest from the time t is shown up to (1 + _LINGER)·t.
_LINGER = 0.2
# Where w is curved, its velocity is a difference over _DIFFERENCE·(the gap to the next time).
_DIFFERENCE = 0.1


def story_window(path: Path, subject: Subject, horizon: float | None) -> Window:
    """Return the window of the path's plot, cut at the horizon of a path that is not at rest.

    In the plane it ends soon after x has settled: w may run on without end, and dwarf its start.
    """
    window = choose_window(path, horizon, None)
    if not path.at_rest and 0 < path.horizon < window.end:
        return choose_window(path, path.horizon, None)
    if subject.plane is None or path.exact or horizon is not None or not path.at_rest:
        return window
    times = from_zero(path, subject, window)
    x = read_primal(path, primal_times(path, times))
    ways = np.cumsum(np.abs(np.diff(x, axis=0, prepend=x[:1])), axis=0)
    rests = (ways[-1] - ways <= _SETTLED * ways[-1] + _NOISE * ways.max()).all(axis=1)
    end = (1 + _LINGER) * float(max(times[rests.argmax()], path.times[-1]))
    return choose_window(path, end, None) if 0 < end < window.end else window


def from_zero(path: Path, subject: Subject, window: Window) -> Array:
    """Return the times to draw, from 0 also where the axis is logarithmic."""
    early = sample_times(path, subject, replace(window, start=0.0, end=window.start, log=False))
    times = sample_times(path, subject, window)
    return np.concatenate([early[early < times[0]], times])


def _moves(path: Path, subject: Subject, times: Array) -> Array:
    """Return ‖x(tₖ) − x(tₖ₋₁)‖ for each of the times, and 0 for the first."""
    reads, moves = primal_times(path, times), np.zeros(len(times))
    for block in blocks(len(times) - 1, subject.size):
        rows = read_primal(path, np.append(reads[:-1][block], reads[1:][block][-1]))
        moves[1:][block] = np.hypot.reduce(np.abs(np.diff(rows, axis=0)), axis=1)
    return moves


def frame_times(path: Path, subject: Subject, window: Window, count: int) -> Array:
    """Return the time of each frame, from 0 to the end of the window.

    The frames are evenly spaced in the sum of up to three clocks, each from 0 to 1: the place on
    the axis of time, the number of stages passed, and the way that x has gone between its jumps.
    So each of n stages has a frame if there are more than 3n, however short it is.
    """
    times = from_zero(path, subject, window)
    end = times[-1]
    if end == 0:
        return np.zeros(count)
    clocks = [np.log1p(times / window.start) if window.log else times]
    edges = np.append(path.times[path.times < end], end)
    if len(edges) > 2:
        clocks.append(np.interp(times, edges, np.arange(len(edges))))
    if not path.exact:
        moves = _moves(path, subject, times)
        way = np.cumsum(moves * (np.diff(times, prepend=0.0) > 0))
        # A way too short to see would spend frames on the integrator's error.
        if way[-1] > _SETTLED * moves.sum():
            clocks.append(way)
    progress = np.sum([clock / clock[-1] for clock in clocks], axis=0)
    return np.asarray(np.interp(np.linspace(0, progress[-1], count), progress, times))


def velocities(path: Path, subject: Subject, times: Array) -> Array:
    """Return w' = −∇ℓ(x) just after each of some rising times, from w alone; 0 where it ends."""
    gaps = np.diff(times, append=2 * times[-1] or 1.0)
    ends = np.append(path.times, np.inf if path.at_rest else path.horizon)
    ahead = times + (gaps if path.exact else _DIFFERENCE * gaps)
    ahead = np.minimum(ahead, ends[np.searchsorted(path.times, times, side="right")])
    steps = read_dual(path, subject, ahead) - read_dual(path, subject, times)
    return np.asarray(steps / np.where(ahead > times, ahead - times, np.inf)[:, None])
