"""The times at which a path is drawn, and its values there."""

from dataclasses import dataclass

import numpy as np

from convexflow.flows.path import Path
from convexflow.flows.stored.record import Subject
from convexflow.inputs import Array

# About the width of a picture in pixels: of two times within 1 / _RESOLUTION of the axis, one is
# enough.
_RESOLUTION = 1200
# Evenly spread times, for the stretches that an integrator crosses in one step.
_GRID = 150
# A large path is drawn at the lower resolution _MAX_READ // size, to bound the entries read.
_MAX_READ = 2 * 10**7
# If last time > _SPREAD·(first event), a linear axis would lose that event against the frame.
_SPREAD = 50
# A flow without events is under way once its loss has fallen by _ONSET·(its whole fall).
_ONSET = 0.02
# The room for the first and the last plateau, as a part of the axis.
_MARGIN = 0.12
# Curves are ranked by their size at up to _PROBES times.
_PROBES = 40
# The left limit at an event t is read at (1 − _JUST_BEFORE)·t. A time that is short of t only by
# rounding would be read as t.
_JUST_BEFORE = 1e-9


@dataclass(frozen=True)
class Window:
    """The range and the scale of the time axis."""

    start: float
    end: float
    log: bool

    def spread(self, count: int) -> Array:
        """Return times that are evenly spaced on the axis."""
        return (np.geomspace if self.log else np.linspace)(self.start, self.end, count)


def choose_window(path: Path, horizon: float | None, log: bool | None) -> Window:
    """Return the window that shows every event and the plateaus before and after them."""
    last, first = float(path.times[-1]), onset(path)
    end = (path.horizon or 1.0) if horizon is None else horizon
    first = min(first or end, end)
    if log is None:
        log = end > _SPREAD * first
    if horizon is None and path.at_rest and last > 0:
        end = max(end, last * (max(last / first, 10) ** _MARGIN if log else 1 + _MARGIN))
    return Window(first / max(end / first, 100) ** _MARGIN if log else 0.0, end, log)


def onset(path: Path) -> float:
    """Return the time at which something first happens, or 0 if nothing does."""
    if len(path.times) > 1:
        return float(path.times[1])
    if path.exact or path.horizon == 0:
        return 0.0
    times = np.append(0.0, path.horizon * np.geomspace(1e-12, 1, 49))
    fall = path.loss(0.0) - path.loss(times)
    return float(times[np.argmax(fall > _ONSET * fall[-1])])


def sample_times(path: Path, subject: Subject, window: Window) -> Array:
    """Return the sorted times to draw. The time of a jump comes twice: before it, and after."""
    end = window.end if path.at_rest else min(window.end, path.horizon)
    resolution = int(np.clip(_MAX_READ // subject.size, _GRID, _RESOLUTION))

    def thinned(times: Array, count: int) -> Array:
        times = np.sort(times[(times > window.start) & (times <= end)])
        if len(times) <= count:
            return times
        cells = np.searchsorted(window.spread(count), times)
        return np.asarray(times[np.append(np.diff(cells) > 0, True)])

    jumps = thinned(path.times, _RESOLUTION)
    # Between the events of an exact path w is straight, unless the axis bends it.
    steps = [] if path.exact else [thinned(_subdivided(subject.nodes), resolution)]
    grid = [] if path.exact and not window.log else [thinned(window.spread(_GRID), _GRID)]
    times = np.unique(np.concatenate([[min(window.start, end), end], jumps, *steps, *grid]))
    return np.sort(np.concatenate([times, jumps]))


def _subdivided(nodes: Array) -> Array:
    """Return the nodes and two times within each step, which may be long if it is of high order."""
    return np.interp(np.arange(3 * len(nodes) - 2) / 3, np.arange(len(nodes)), nodes)


def primal_times(path: Path, times: Array) -> Array:
    """Return the times at which to read x, or the loss, for the picture at `times`."""
    before = np.append(times[1:] == times[:-1], False)
    reads = np.minimum(np.where(before, times * (1 - _JUST_BEFORE), times), path.horizon)
    if not path.exact:
        return reads
    # x is constant between events, so that most of these coincide.
    return path.times[np.searchsorted(path.times, reads, side="right") - 1]


def probe_times(reads: Array) -> Array:
    """Return a few of the times, at which to rank the curves and to judge their symmetry."""
    times = np.unique(reads)
    return np.asarray(times[np.linspace(0, len(times) - 1, min(len(times), _PROBES)).astype(int)])


def read_dual(path: Path, subject: Subject, times: Array) -> Array:
    """Return w in flat rows. Past the horizon of a path at rest, it moves on at −∇ℓ(x)."""
    rows = path.dual(np.minimum(times, path.horizon)).reshape(len(times), -1)
    if subject.drift is None or times.max() <= path.horizon:
        return rows
    return np.asarray(rows + np.outer(np.maximum(times - path.horizon, 0), subject.drift))


def read_primal(path: Path, times: Array) -> Array:
    """Return x in flat rows."""
    return path.primal(times).reshape(len(times), -1)
