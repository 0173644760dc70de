"""The picture of a path: its primal, its dual and its excess loss against time."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from convexflow.errors import InputError
from convexflow.flows.display import short_name
from convexflow.flows.path import Path
from convexflow.inputs import Array, Indices, as_number, describe
from convexflow.plotting.canvas import (
    DASHES,
    GREY,
    INK,
    PALETTE,
    Curve,
    add_curve,
    curves_on,
    new_figure,
    outer_legends,
    plain_legend,
    require_axes,
    require_choice,
    typeset,
)
from convexflow.plotting.loss_panel import draw_loss
from convexflow.plotting.plane import plot_plane
from convexflow.plotting.scales import plot_pictures, plot_spectrum
from convexflow.plotting.series import MATRIX_VIEWS, Series, rank
from convexflow.plotting.subject import default_caption, subject_of
from convexflow.plotting.timeline import (
    Window,
    choose_window,
    primal_times,
    probe_times,
    read_dual,
    read_primal,
    sample_times,
)

PANELS = ("primal", "dual", "loss")

# Past _MAX_GREY grey curves, the rest are one band: the picture would be no different.
_MAX_GREY = 100
# A path that is _LONGER times as long as the axis makes it logarithmic.
_LONGER = 10
# The names of two events are at least _NAME_WIDTH·(the width of the panel) apart.
_NAME_WIDTH = 0.03


def plot_path(
    path: Path,
    ax: Any = None,
    *,
    view: str = "auto",
    panels: str | Sequence[str] | None = None,
    horizon: float | None = None,
    xscale: str | None = None,
    coordinates: Sequence[Hashable] | None = None,
    matrices: str = "auto",
    times: ArrayLike | None = None,
    label: str | None = None,
    legend: bool = True,
    **style: Any,
) -> Any:
    """Draw the primal x, the dual w and the excess loss of a path against time.

    A coordinate has one colour in every panel. Past twelve, the largest have colours and the rest
    are grey. The loss is on a logarithmic scale, with a strip for zero below it. To lay
    one path over another, pass the axes of the first: colours are kept, and the dashes differ.

    Parameters
    ----------
    path : Path
        The flow to draw.
    ax : Axes or sequence of Axes, optional
        One for each panel. By default a new figure is made.
    view : {"auto", "time", "plane", "spectrum", "pictures"}
        ``"pictures"`` is a strip of x at several times, and ``"spectrum"`` is ‖dx‖₁ against log s.
        The default is ``"time"``, but ``"pictures"`` for a picture with no option of that view.
        With ``"plane"``, a path with two coordinates is drawn in two panels: x on the set, beside
        w among its normal cones. For an inverse scale space flow w is on the set and x is among
        the cones. `panels`, `xscale`, `coordinates` and `matrices` do not apply to it.
    panels : str or sequence of str, optional
        Any of ``"primal"``, ``"dual"`` and ``"loss"``. The default is all three, the primal for
        one axes, and the primal and the dual for two.
    horizon : float, optional
        The last time shown. By default every event is shown, and the plateau after the last.
    xscale : {"linear", "log"}, optional
        The scale of time. By default it is logarithmic when the events are widely spread.
    coordinates : sequence, optional
        The curves that get a colour, by index, by column name or by the label of a group.
    matrices : {"auto", "entries", "eigenvalues", "singular values"}
        How to show a matrix. By default: its entries on a polyhedral set, its eigenvalues if it is
        symmetric, and otherwise its singular values.
    times : array_like, optional
        Those of the pictures. By default they are evenly spread in log s.
    label : str, optional
        The name of this path in the legend. Matplotlib typesets what is between dollar signs.
    legend : bool
        Whether to draw legends.
    **style
        Properties of the lines, such as `color`, `linestyle` and `linewidth`.

    Returns
    -------
    ndarray of Axes, or Axes
        The axes of the panels; for one panel, its axes.

    Examples
    --------
    >>> import numpy as np, convexflow as cf
    >>> loss = cf.LeastSquares([[1, 0], [0, 1]], [2, 1])
    >>> axes = cf.limiting_flow(cf.Orthant(2), loss, [-1, -1]).plot()
    >>> smooth = cf.mirror_flow(cf.Entropy(2) / 20, loss, [-1, -1], horizon=1.2)
    >>> [ax.get_yscale() for ax in smooth.plot(axes, label="μ = 20")]
    ['linear', 'linear', 'log']
    """
    if not isinstance(path, Path):
        raise InputError(f"path must be a Path, not {type(path).__name__}.")
    require_choice(view, "view", ("auto", "time", "plane", "spectrum", "pictures"))
    require_choice(xscale, "xscale", (None, "linear", "log"))
    require_choice(matrices, "matrices", MATRIX_VIEWS)
    horizon = None if horizon is None else as_number(horizon, "horizon", positive=True)
    style = _checked(style)
    given = [] if ax is None else list(np.ravel(np.array(ax, dtype=object)))
    subject = subject_of(path)
    caption = typeset(default_caption(path, subject) if label is None else label)
    options = {"panels": panels, "xscale": xscale, "coordinates": coordinates, "times": times}
    options["matrices"] = None if matrices == "auto" else matrices
    used = [name for name, value in options.items() if value is not None]
    if view == "auto":
        is_plain = subject.is_picture and not (used or given or style or label)
        view = "pictures" if is_plain or used == ["times"] else "time"
    for name in used:
        if view != ("pictures" if name == "times" else "time"):
            raise InputError(f"{name} does not apply to view={view!r}. Leave it out.")
    for panel in given:
        require_axes(panel)
    if view == "spectrum":
        if len(given) > 1:
            raise InputError(f"ax must be one axes for view='spectrum', but it holds {len(given)}.")
        panel = plot_spectrum(path, subject, given[0] if given else None, horizon, caption, style)
        if legend and (label is not None or len(curves_on(panel)) > 1):
            plain_legend(panel, [(line, line.caption) for line in curves_on(panel)])
        return panel if ax is None else ax
    if view == "pictures":
        strip = plot_pictures(path, subject, given, horizon, times)
        return np.array(strip) if ax is None else ax
    if view == "plane":
        pair = plot_plane(path, None if ax is None else given, horizon, label, legend, style)
        return np.array(pair) if ax is None else ax
    names = _panel_names(panels, given, ax is None)
    earlier = [line for panel in given for line in curves_on(panel)]
    window = _window(path, given[0] if earlier else None, horizon, xscale)
    times = sample_times(path, subject, window)
    reads = primal_times(path, times)
    probes = probe_times(reads)
    points = read_primal(path, probes)
    series = Series(subject, points, matrices)
    primal, dual = partial(read_primal, path), partial(read_dual, path, subject)
    ranking, moving = rank(series.values(points), series.values(dual(probes[-1:])))
    if coordinates is not None:
        featured = series.lookup(coordinates)
    else:
        # A smooth flow moves every coordinate a little, so over a limit it adds no colours.
        over_limit = len(path.times) == 1 and any(line.jumps and line.name for line in earlier)
        featured = moving[:0] if over_limit else moving
    colours = _colours(earlier, featured, series.count, coordinates is not None)
    grey = ranking[~np.isin(ranking, list(colours))][:_MAX_GREY]
    shown = np.concatenate([np.array(list(colours), dtype=np.intp), grey])

    axes = given or _new_axes(len(names))
    layer = 1 + max((line.layer for line in earlier), default=-1)
    style = {
        "linestyle": DASHES[layer % len(DASHES)],
        "linewidth": 1.5 if not layer else 1.2,
    } | style
    if not path.at_rest and times[-1] == path.times[-1]:
        # The path ends on a jump, so its last value is a single point.
        style = {"marker": "o", "markersize": 3, "markevery": [-1]} | style
    tags = {"layer": layer, "caption": caption, "jumps": len(path.times) > 1}
    # The loss comes last, so that it sees which colours are taken.
    for name, panel in sorted(zip(names, axes, strict=True), key=lambda pair: pair[0] == "loss"):
        panel.set_xscale("log" if window.log else "linear")
        panel.set_xlim(window.start, window.end)
        if name == "loss":
            draw_loss(panel, path, times, reads, style, tags)
            continue
        reader, when = (primal, reads) if name == "primal" else (dual, times)
        values, band = series.read(reader, when, shown, points.shape[1])
        _draw_crowd(panel, times, values[:, len(colours) :], band, style, 0.5 / (1 + 2 * layer))
        for column, (index, colour) in enumerate(colours.items()):
            look = {"color": colour} | style
            title = "" if "color" in style else series.name(index)
            add_curve(panel, times, values[:, column], look, index=index, name=title, **tags)
        panel.set_ylabel(series.title("primal x" if name == "primal" else "dual w"))
        panel.autoscale_view(scalex=False)
        if name == "primal" and not layer and subject.groups is None:
            _name_terms(panel, path, window, subject.labels or ())
    for panel in axes:
        if panel.get_xticklabels():
            panel.set_xlabel("time s")
    if legend:
        _draw_legends(axes, series.count, named=layer > 0 or label is not None)
    return ax if ax is not None else axes[0] if len(axes) == 1 else np.array(axes)


def _name_terms(panel: Any, path: Path, window: Window, labels: Sequence[Hashable]) -> None:
    """Write above the panel which (term, row) of a sum entered, since the curves do not show it."""
    ticks, texts, last = [], [], -np.inf
    scale = np.log if window.log else float
    for event in path.events:
        pairs = [n for n in event.entered if isinstance(n, tuple) and isinstance(n[0], int)]
        if not pairs or pairs[0] in labels or not window.start <= event.time <= window.end:
            continue
        place = scale(event.time) / (scale(window.end) - scale(window.start))
        if place - last >= _NAME_WIDTH:
            ticks.append(event.time)
            texts.append(short_name(pairs[0]) + f" +{len(pairs) - 1}" * (len(pairs) > 1))
            last = place
    if ticks:
        top = panel.secondary_xaxis("top", xlabel="entered: (term, row)")
        top.set_xticks(ticks, texts, rotation=90, fontsize="x-small", parse_math=False)
        top.minorticks_off()


def _checked(style: dict[str, Any]) -> dict[str, Any]:
    """Spell out aliases such as ``lw``, and refuse what is not a property of a line."""
    style = normalize_kwargs(style, Line2D)
    try:
        Line2D([], [], **style)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{describe(style)} is not an option or a line style: {error}") from None
    return style


def _panel_names(panels: str | Sequence[str] | None, given: list[Any], new: bool) -> Sequence[str]:
    if panels is None:
        panels = PANELS if new else PANELS[: len(given)]
    names = list(panels) if isinstance(panels, list | tuple) else [panels]
    for name in names:
        require_choice(name, "Each of panels", PANELS)
    if not names or not (new or len(given) == len(names)):
        raise InputError(
            f"ax must hold one axes for each of the panels {list(names or PANELS)}, "
            f"but it holds {len(given)}."
        )
    return [str(name) for name in names]


def _new_axes(count: int) -> list[Any]:
    figure = new_figure(7.5, 4 if count == 1 else 2.4 * count)
    axes = list(figure.subplots(count, sharex=True, squeeze=False).ravel())
    figure.align_ylabels()
    return axes


def _window(path: Path, used: Any, horizon: float | None, xscale: str | None) -> Window:
    """Return the path's own window, or that of the axes in use, widened to show all of it."""
    log = None if xscale is None else xscale == "log"
    if used is None:
        return choose_window(path, horizon, log)
    was_log, (start, end) = used.get_xscale() == "log", used.get_xlim()
    own = choose_window(path, horizon, was_log if log is None else log)
    # On a linear axis a far longer path would press the others against the frame.
    if log is None and horizon is None and own.end > _LONGER * end > 0:
        own = choose_window(path, None, log=True)
    if own.log:
        start = min(own.start, start if was_log else end / _LONGER**2)
    elif was_log:
        start = 0.0
    end = own.end if horizon is not None else max(own.end, end)
    return Window(max(start, 0.0), end, own.log)


def _colours(earlier: list[Curve], featured: Indices, count: int, chosen: bool) -> dict[int, Any]:
    """Give colours to curves. Those that have one on these axes keep it."""
    if count <= len(PALETTE):
        return {int(index): PALETTE[index] for index in (featured if chosen else range(count))}
    taken = {
        line.index: line.get_color()
        for line in earlier
        if line.name and line.index is not None and line.index < count
    }
    new = [int(index) for index in featured if index not in taken]
    free = [colour for colour in PALETTE if colour not in taken.values()]
    if chosen:
        free += PALETTE * (len(new) // len(PALETTE) + 1)
    colours = taken | dict(zip(sorted(new[: len(free)]), free, strict=False))
    # A path that never moves still needs a line, for the next path to find.
    return {int(index): colours[index] for index in featured} if chosen else colours or {0: free[0]}


def _draw_crowd(
    ax: Any, times: Array, values: Array, band: Array, style: dict[str, Any], alpha: float
) -> None:
    """Draw the curves that have no colour behind the others, on the band of any left out."""
    colour = style.get("color", GREY)
    if np.isfinite(band).all():
        both = np.hstack([values, band])
        look = {"color": colour, "alpha": alpha / 3, "linewidth": 0}
        ax.fill_between(times, both.min(axis=1), both.max(axis=1), zorder=1, **look)
    if values.size:
        lines = [np.column_stack([times, column]) for column in values.T]
        look = {"colors": colour, "linestyles": style["linestyle"], "linewidths": 0.6}
        ax.add_collection(LineCollection(lines, alpha=alpha, zorder=1.5, **look))


def _draw_legends(axes: list[Any], count: int, named: bool) -> None:
    """Name the colours beside the first panel, and the paths beside the last."""
    first = next((ax for ax in axes if any(line.name for line in curves_on(ax))), None)
    colours = {line.index: line for line in (curves_on(first) if first else []) if line.name}
    entries = [
        (Line2D([], [], color=colours[index].get_color()), colours[index].name)
        for index in sorted(colours, key=lambda index: index or 0)
    ]
    if entries and count > len(entries):
        entries.append((Line2D([], [], color=GREY, linewidth=1), f"{count - len(entries)} more"))
    paths = []
    for line in {line.layer: line for line in curves_on(axes[-1]) if named}.values():
        colour = INK if line.name else line.get_color()
        paths.append((Line2D([], [], color=colour, linestyle=line.dashes), line.caption))
    if first is axes[-1]:
        entries, paths = entries + paths, []
    outer_legends([(first, entries), (axes[-1], paths)])
