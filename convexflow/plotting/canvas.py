"""What all pictures share: colours, new figures, legends in plain text, and tagged curves."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from convexflow.errors import InputError
from convexflow.inputs import Array, describe

# No grey: that is for the curves that have no colour of their own.
PALETTE = (
    "#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b",
    "#e377c2", "#17becf", "#bcbd22", "#1b2a6b", "#00695c", "#a0145a",
)  # fmt: skip
INK = "#222222"
GREY = "#9a9a9a"
# The dashes of the first path on some axes, of the second, and so on.
DASHES = ("-", "--", ":", "-.")


def new_figure(width: float, height: float) -> Any:
    """Return a pyplot figure, which Jupyter displays and ``plt.show()`` shows."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def require_axes(ax: Any) -> None:
    """Refuse anything but one Matplotlib axes."""
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be Matplotlib axes, not {type(ax).__name__}.")


def require_choice(value: Any, name: str, choices: Sequence[str | None]) -> None:
    """Refuse an option that is not one of its choices."""
    if not isinstance(value, str | None) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices if choice)
        raise InputError(f"{name} must be one of {listed}, not {describe(value)}.")


def escaped(label: str) -> str:
    """Return an artist's label that a later ``ax.legend()`` does not read as mathematics."""
    return label.replace("$", r"\$")


def plain_legend(ax: Any, entries: Sequence[tuple[Any, str]], *, beside: bool = False) -> None:
    """Draw a legend of (artist, label) pairs that shows each label exactly as it is.

    With `beside` it stands to the right of the axes, if the figure's layout makes room for that.
    """
    if not entries:
        return
    place: dict[str, Any] = {"loc": "best", "ncols": 1 + len(entries) // 7}
    if beside and ax.figure.get_layout_engine() is not None:
        place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0}
        place |= {"frameon": False}
    # Matplotlib drops a label with a leading underscore, so the text goes in afterwards.
    legend = ax.legend(
        [artist for artist, _ in entries],
        ["label"] * len(entries),
        fontsize="small",
        labelspacing=0.15,
        **place,
    )
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False, usetex=False)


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
