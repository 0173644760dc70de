"""The scale space of a signal or a picture: its spectrum, and a strip of x at several times."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexflow.errors import InputError
from convexflow.flows.path import Path, checked_times
from convexflow.flows.stored.record import Subject
from convexflow.inputs import Array, as_vector
from convexflow.operators import blocks
from convexflow.plotting.canvas import DASHES, INK, add_curve, curves_on, new_figure
from convexflow.plotting.timeline import choose_window, onset

# The spectrum has _PER_DECADE bins in each decade of time, and at most _MOST_BINS.
_PER_DECADE, _MOST_BINS = 20, 160
# A strip has so many pictures, each _INCHES wide.
_PICTURES, _INCHES = 5, 1.9


def plot_spectrum(
    path: Path,
    subject: Subject,
    ax: Any,
    horizon: float | None,
    caption: str,
    style: dict[str, Any],
) -> Any:
    """Draw ‖dx‖₁ for each decade of time. The area of a peak is the ℓ1 norm of its change of x."""
    ax = ax or new_figure(7.5, 3).subplots()
    window = choose_window(path, horizon, log=True)
    count = min(math.ceil(_PER_DECADE * math.log10(window.end / window.start)), _MOST_BINS)
    edges, changes = window.spread(count + 1), np.empty(count)
    for block in blocks(count, subject.size):
        x = path.primal(edges[block.start : block.stop + 1].clip(max=path.horizon))
        changes[block] = np.abs(np.diff(x, axis=0)).reshape(len(x) - 1, -1).sum(axis=1)
    heights, layer = changes / math.log10(edges[1] / edges[0]), len(curves_on(ax))
    look = {"color": INK, "linestyle": DASHES[layer % len(DASHES)], "linewidth": 1.3} | style
    add_curve(ax, edges.repeat(2)[1:-1], heights.repeat(2), look, layer=layer, caption=caption)
    ax.set(xscale="log", xlabel="time s", ylabel="‖dx‖₁ per decade")
    ax.autoscale()
    ax.set_ylim(bottom=0)
    return ax


def plot_pictures(
    path: Path, subject: Subject, axes: list[Any], horizon: float | None, times: ArrayLike | None
) -> list[Any]:
    """Draw x on one scale of grey or colour. Of a volume, that is its middle slice."""
    if times is None:
        end = min(path.horizon, horizon or math.inf)
        moments = (
            np.geomspace(min(onset(path) or end, end), end, len(axes) or _PICTURES) if end else [0]
        )
    else:
        moments = checked_times(path, as_vector(times, "times"))
    if axes and len(axes) != len(moments):
        raise InputError(f"ax holds {len(axes)} axes, but there are {len(moments)} times.")
    frames = np.array([_shown(path.primal(s), subject) for s in moments])
    if not axes:
        aspect = np.clip(frames.shape[1] / frames.shape[2], 0.3, 2) if frames.ndim > 2 else 0.8
        figure = new_figure(_INCHES * len(frames), _INCHES * aspect + 0.35)
        axes = list(figure.subplots(1, len(frames), sharey=True, squeeze=False)[0])
    low, high = frames.min(), frames.max()
    for ax, frame, s in zip(axes, frames, moments, strict=True):
        if frame.ndim == 1:
            ax.plot(frame, color=INK, linewidth=1, drawstyle="steps-mid")
        else:
            ax.imshow((frame - low) / (high - low or 1.0), cmap="gray", vmin=0, vmax=1)
            ax.set_axis_off()
        ax.set_title(f"s = {s:.3g}", fontsize="medium")
    return axes


def _shown(x: Array, subject: Subject) -> Array:
    """Return a signal, a grey picture, or one with three colours on its last axis."""
    if subject.channel_axis is not None:
        x = np.moveaxis(x, subject.channel_axis, -1)
        x = x[..., :3] if x.ndim > 2 and x.shape[-1] in (3, 4) else x.mean(axis=-1, keepdims=True)
    else:
        x = x[..., None]
    while x.ndim > 3:
        x = x[len(x) // 2]
    return x[..., 0] if x.shape[-1] == 1 else x
