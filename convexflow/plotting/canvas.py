"""What all pictures share: colours, new figures, legends, and tagged curves."""

from collections.abc import Sequence
from typing import Any

from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.transforms import Bbox

from convexflow.errors import InputError
from convexflow.inputs import Array, describe

Entries = Sequence[tuple[Any, str]]

# No grey: that is for the curves that have no colour of their own.
PALETTE = (
    "#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b",
    "#e377c2", "#17becf", "#bcbd22", "#1b2a6b", "#00695c", "#a0145a",
)  # fmt: skip
INK = "#222222"
GREY = "#9a9a9a"
# The dashes of the first path on some axes, of the second, and so on.
DASHES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (8, 2)), (0, (4, 1.5, 1, 1.5, 1, 1.5)))
# Legends beside the panels may take _BESIDE of the width of the figure.
_BESIDE = 0.3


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


class Typeset(str):
    """A label that the user wrote, which is Matplotlib's text. Any other is shown as it is."""


def typeset(label: Any) -> str:
    """Return a user's label as `Typeset`, unless its dollar signs enclose no mathematics."""
    if "$" in (text := str(label)) and not rcParams["text.usetex"]:
        try:
            MathTextParser("path").parse(text)
        except ValueError:
            return text
    return Typeset(text)


def escaped(label: str) -> str:
    """Return an artist's label that a later ``ax.legend()`` shows as `plain_legend` does."""
    return label if isinstance(label, Typeset) else label.replace("$", r"\$")


class _Beside(Legend):
    """A legend to the right of a panel. It may hang past it, which takes no room from any."""

    def get_tightbbox(self, renderer: Any = None) -> Any:
        box, panel = super().get_tightbbox(renderer), self.parent.bbox
        assert box is not None
        return Bbox([[box.x0, max(box.y0, panel.y0)], [box.x1, box.y1]])


class _Below(Legend):
    """The legend of a figure, in place of those of its panels."""


def plain_legend(ax: Any, entries: Entries, **place: Any) -> Any:
    """Draw and return a legend of (artist, label) pairs, on axes or on a figure."""
    if not entries:
        return None
    # Matplotlib drops a label with a leading underscore, so the text goes in afterwards.
    legend = ax.legend(
        [artist for artist, _ in entries],
        ["label"] * len(entries),
        fontsize="small",
        labelspacing=0.15,
        **(place or {"loc": "best", "ncols": 1 + len(entries) // 7}),
    )
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(str(label))
        if not isinstance(label, Typeset):
            text.set(parse_math=False, usetex=False)
    return legend


def outer_legends(legends: Sequence[tuple[Any, Entries]]) -> None:
    """Draw legends beside their axes or, where that would squeeze the panels, below the figure.

    In a figure with no layout engine to make that room, they are inside their axes.
    """
    if not (legends := [(ax, entries) for ax, entries in legends if entries]):
        return
    figure = legends[0][0].figure
    if (engine := figure.get_layout_engine()) is None:
        for ax, entries in legends:
            plain_legend(ax, entries)
        return
    for old in [each for each in figure.legends if isinstance(each, _Below)]:
        old.remove()
    place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0, "frameon": False}
    drawn = [plain_legend(ax, entries, **place) for ax, entries in legends]
    boxes = [legend.get_window_extent() for legend in drawn]
    columns = {round(ax.get_position().x0, 2) for ax, _ in legends}
    width = max(box.width for box in boxes) * len(columns)
    is_tall = sum(box.height for box in boxes) > (1 - _BESIDE / 2) * figure.bbox.height
    is_tight = is_tall or width > _BESIDE * figure.bbox.width
    for legend in drawn:
        legend.__class__ = _Beside
    if is_tight and isinstance(engine, ConstrainedLayoutEngine):
        for legend in drawn:
            legend.remove()
        entries = [entry for _, each in legends for entry in each]
        look = {"loc": "outside lower center", "frameon": False, "columnspacing": 1.2}
        for count in range(len(entries), 0, -1):
            legend = plain_legend(figure, entries, ncols=count, **look)
            if count == 1 or legend.get_window_extent().width <= figure.bbox.width:
                legend.__class__ = _Below
                return
            legend.remove()


class Curve(Line2D):
    """One coordinate or eigenvalue of a path against time, or its excess loss."""

    # The number of the coordinate, or None for the loss; and its name, if its colour is its own.
    index: int | None = None
    name: str = ""
    # Which of the paths on these axes it belongs to, and what that path is called.
    layer: int = 0
    caption: str = ""
    # Whether that path has jumps, and the pattern of its lines.
    jumps: bool = False
    dashes: Any = "-"


def add_curve(ax: Any, times: Array, values: Array, style: dict[str, Any], **tags: Any) -> None:
    """Draw a curve, whose attributes are the `tags`."""
    curve = Curve(times, values, **style)
    vars(curve).update(tags, dashes=style.get("linestyle", "-"))
    ax.add_line(curve)
    if curve.name or curve.index is None:
        curve.set_label(escaped(curve.name or curve.caption))


def curves_on(ax: Any) -> list[Curve]:
    """Return the curves of the paths that were drawn on these axes."""
    return [line for line in ax.lines if isinstance(line, Curve)]
