"""The excess loss on a logarithmic axis, which has no place for the zero that it often reaches."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.patches import Rectangle
from matplotlib.ticker import LogLocator

from convexflow.flows.path import Path
from convexflow.inputs import Array
from convexflow.plotting.canvas import INK, PALETTE, add_curve, curves_on

# An excess loss ≤ _ZERO_LOSS·(the largest) is rounding: its residual is 1e-12 of the largest.
_ZERO_LOSS = 1e-24
# The axis follows a decay down to _DECAY_DEPTH·(its top), where the plateaus are still legible.
_DECAY_DEPTH = 1e-6
# The height of the strip that stands for zero, as a part of the axis: a line of text.
_STRIP = 0.1
# The room above and below the curve, as a part of its logarithmic range.
_ROOM = 0.1

_COLOURS = (INK, PALETTE[3], PALETTE[0], PALETTE[2], PALETTE[1])


class _AboveStrip(LogLocator):
    """Logarithmic ticks, with none beside the strip, where they would give zero a value."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        return ticks[ticks > vmin ** (1 - _STRIP) * vmax**_STRIP]


def draw_loss(
    ax: Any, path: Path, times: Array, reads: Array, style: dict[str, Any], tags: dict[str, Any]
) -> None:
    """Draw the excess loss at `reads` against `times`. At zero it drops into a strip."""
    distinct, places = np.unique(reads, return_inverse=True)
    excess = path.excess_loss(distinct)[places]
    excess[excess <= _ZERO_LOSS * excess.max()] = 0.0
    bottom, top = _limits(path, times, excess)
    if any(np.any(line.get_ydata()) for line in curves_on(ax)):
        # The decay of a smooth flow must not extend the axis down, and flatten a limit's plateaus.
        low, high = ax.get_ylim()
        deeper = tags["jumps"] or not any(line.jumps for line in curves_on(ax))
        bottom = min(low, bottom) if excess.any() and deeper else low
        top = max(high, top) if excess.any() else high
    ax.set_ylim(bottom, top)
    if not curves_on(ax):
        ax.set_yscale("log", nonpositive="clip")
    ax.set_ylabel("excess loss")
    # Where colours stand for coordinates, a path is told by its dashes alone.
    is_taken = any(line.name for panel in ax.figure.axes for line in curves_on(panel))
    look = {"color": INK if is_taken else _COLOURS[tags["layer"] % len(_COLOURS)]} | style
    add_curve(ax, times, excess, look, **tags)
    zero = np.flatnonzero(excess).max(initial=-1) + 1
    if zero < len(times) and (zero == 0 or times[zero] in path.times):
        _mark_zero(ax, times[zero], times[-1], look)


def _limits(path: Path, times: Array, excess: Array) -> tuple[float, float]:
    if not excess.any():
        return 0.1, 1.0
    least, most = excess[excess > 0].min(), excess.max()
    if not path.exact:
        # The plateau before an event counts; the decay after the last is followed only so far.
        plateaus = excess[(times < path.times[-1]) & (excess > 0)]
        least = max(least, plateaus.min(initial=_DECAY_DEPTH * most))
    span = max(most / least, 10)
    below = _ROOM if excess[-1] else _ROOM + 2.5 * _STRIP
    return least / span**below, most * span**_ROOM


def _mark_zero(ax: Any, start: float, end: float, look: dict[str, Any]) -> None:
    """Draw the last plateau in a strip along the lower edge, which is off the scale."""
    if not any(patch.get_label() == "_zero" for patch in ax.patches):
        strip = Rectangle((0, 0), 1, _STRIP, facecolor="#ececec", label="_zero", zorder=2.1)
        strip.set_transform(ax.transAxes)
        ax.add_artist(strip)
        ax.yaxis.set(major_locator=_AboveStrip(), minor_locator=_AboveStrip(subs="auto"))
        backing = {"facecolor": strip.get_facecolor(), "linewidth": 0, "pad": 1}
        place = {"transform": ax.transAxes, "va": "center", "bbox": backing}
        ax.text(0.015, _STRIP / 2, "zero", size="small", **place)
    steps = [[(start, _STRIP), (start, _STRIP / 2), (end, _STRIP / 2)]]
    dashes = {"linestyles": look["linestyle"], "linewidths": look["linewidth"]}
    line = LineCollection(steps, colors=look["color"], zorder=2.2, **dashes)
    line.set_transform(ax.get_xaxis_transform())
    ax.add_collection(line, autolim=False)
