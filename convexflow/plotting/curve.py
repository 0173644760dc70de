"""Lines that tell a later path on the same axes what they show."""

from typing import Any

from matplotlib.lines import Line2D

from convexflow.inputs import Array
from convexflow.plotting.canvas import escaped


class Curve(Line2D):
    """One coordinate or eigenvalue of a path against time, or its excess loss."""

    # The number of the coordinate, or None for the loss; and its name, if its colour is its own.
    index: int | None = None
    name: str = ""
    # Which of the paths on these axes it belongs to, and what that path is called.
    layer: int = 0
    caption: str = ""
    # Whether that path has jumps.
    jumps: bool = False


def add_curve(ax: Any, times: Array, values: Array, style: dict[str, Any], **tags: Any) -> None:
    """Draw a curve, whose attributes are the `tags`."""
    curve = Curve(times, values, **style)
    vars(curve).update(tags)
    ax.add_line(curve)
    if curve.name or curve.index is None:
        curve.set_label(escaped(curve.name or curve.caption))


def curves_on(ax: Any) -> list[Curve]:
    """Return the curves of the paths that were drawn on these axes."""
    return [line for line in ax.lines if isinstance(line, Curve)]
