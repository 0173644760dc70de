"""The picture of a cross-validation curve."""

from typing import Any

import numpy as np

from convexflow.errors import InputError
from convexflow.estimators.search import Validation

# The axis is cut at _CEILING·(the first error): a fold that overfits may be far above it.
_CEILING = 2.0


def plot_validation(validation: Validation, measure: str, ax: Any) -> Any:
    """Draw the mean error in a band of one standard error, on a logarithmic axis of time."""
    from matplotlib import axes, pyplot

    if ax is None:
        ax = pyplot.subplots(figsize=(6, 3.6), layout="constrained")[1]
    elif not isinstance(ax, axes.Axes):
        raise InputError(f"ax must be Matplotlib axes, not {type(ax).__name__}.")
    times, mean, spread = validation.times, validation.mean, validation.standard_error
    best, shown = validation.best, (times > 0) & np.isfinite(spread)
    if shown.any():
        (line,) = ax.plot(times[shown], mean[shown], drawstyle="steps-post", label="held out")
        low, high = np.maximum(mean - spread, 0.0)[shown], (mean + spread)[shown]
        style = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0, "step": "post"}
        ax.fill_between(times[shown], low, high, label="± 1 standard error", **style)
        if high.max() > (top := _CEILING * mean[0]) > 0:
            ax.set_ylim(max(low.min() - top / 20, 0.0), top)
    # Time 0 is not on the axis, so its error is marked in its place.
    mark, place = (ax.axvline, times[best]) if best else (ax.axhline, mean[0])
    mark(place, color="black", linestyle=":", label=f"chosen time, {times[best]:.3g}")
    ax.set(xscale="log", xlabel="time", ylabel=measure)
    ax.legend(fontsize="small")
    return ax
