"""The excess loss on a logarithmic axis, which has no place for the zero that it often reaches."""

from typing import Any

import numpy as np

from convexflow.flows.path import Path
from convexflow.inputs import Array
from convexflow.plotting.canvas import INK, PALETTE
from convexflow.plotting.curve import add_curve, curves_on

# An excess loss this far below the largest is rounding: its residual is 1e-12 of the largest.
_ZERO_LOSS = 1e-24
# The axis follows a decay down to this part of its top, where the plateaus are still legible.
_DECAY_DEPTH = 1e-6
# The height at which zero is marked, and the room left under the lowest plateau, on the axis.
_ZERO_HEIGHT = 0.03
_ROOM = 0.15

_COLOURS = (INK, PALETTE[3], PALETTE[0], PALETTE[2], PALETTE[1])


def draw_loss(
    ax: Any, path: Path, times: Array, reads: Array, style: dict[str, Any], tags: dict[str, Any]
) -> None:
    """Draw the excess loss at `reads` against `times`. At zero it drops to a mark on the edge."""
    distinct, places = np.unique(reads, return_inverse=True)
    excess = path.excess_loss(distinct)[places]
    # An exact path has no decay, so that each of its plateaus is meant, however low.
    if not path.exact:
        excess[excess <= _ZERO_LOSS * excess.max()] = 0.0
    first = not curves_on(ax)
    bottom, top = _limits(path, times, excess)
    if not first:
        # The decay of a smooth flow must not pull the axis down, and flatten a limit's plateaus.
        low, high = ax.get_ylim()
        deeper = tags["jumps"] or not any(line.jumps for line in curves_on(ax))
        bottom = min(low, bottom) if excess.any() and deeper else low
        top = max(high, top) if excess.any() else high
    ax.set_ylim(bottom, top)
    ax.set_yscale("log", nonpositive="clip")
    ax.set_ylabel("excess loss")
    look = {"color": _COLOURS[tags["layer"] % len(_COLOURS)]} | style
    add_curve(ax, times, excess, look, **tags)
    zero = np.flatnonzero(excess).max(initial=-1) + 1
    if zero == 0 and first:
        ax.tick_params(axis="y", which="both", left=False, labelleft=False)
        ax.text(0.5, 0.5, "zero throughout", transform=ax.transAxes, ha="center", style="italic")
    elif zero < len(times) and times[zero] in path.times:
        _mark_zero(ax, times[zero], times[-1], look, first)


def _limits(path: Path, times: Array, excess: Array) -> tuple[float, float]:
    if not excess.any():
        return 0.1, 1.0
    least, most = excess[excess > 0].min(), excess.max()
    if not path.exact:
        # The plateau before an event counts; the decay after the last is followed only so far.
        plateaus = excess[(times < path.times[-1]) & (excess > 0)]
        least = max(least, plateaus.min(initial=_DECAY_DEPTH * most))
    span = max(most / least, 10)
    return least / span**_ROOM, most * span ** (_ROOM / 2)


def _mark_zero(ax: Any, start: float, end: float, look: dict[str, Any], label: bool) -> None:
    """Draw the last plateau along the lower edge, after a triangle."""
    place = {"color": look["color"], "transform": ax.get_xaxis_transform()}
    ax.scatter([start], [_ZERO_HEIGHT], marker="v", s=30, zorder=3, **place)
    ax.hlines(_ZERO_HEIGHT, start, end, linestyles=look["linestyle"], linewidth=0.8, **place)
    if label:
        ax.text(0.99, 2 * _ZERO_HEIGHT, "zero", transform=ax.transAxes, ha="right", size="small")
