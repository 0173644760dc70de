"""The moving panels of a path that is not in the plane: bars and pictures, x beside w."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from convexflow.errors import InputError
from convexflow.flows.path import Path
from convexflow.flows.stored.record import Subject
from convexflow.inputs import Array, Indices, Shape, largest
from convexflow.plotting.canvas import GREY, PALETTE
from convexflow.plotting.series import Series, rank
from convexflow.plotting.timeline import probe_times, read_dual, read_primal

# Up to _MAX_NAMED bars have room for their names.
_MAX_NAMED = 24
# Up to _MAX_BARS bars with no names still draw quickly, and show a signal whole.
_MAX_BARS = 2000
# Names with more than _MAX_LETTERS letters in all do not fit under a panel, and are turned.
_MAX_LETTERS = 45
# A product with a matrix in it has a row for each part, if there are at most _MAX_ROWS.
_MAX_ROWS = 3


class Row(NamedTuple):
    """What a pair of panels shows: some curves, as a picture of this shape or else as bars."""

    curves: Indices
    picture: Shape | None
    note: str


def is_picture(shape: Shape) -> bool:
    """Return whether an array of this shape is a picture, in grey or in three colours."""
    return (len(shape) == 2 or (len(shape) == 3 and shape[2] == 3)) and min(shape) > 1


def choose_rows(
    path: Path,
    subject: Subject,
    times: Array,
    picture: Shape | None,
    only_bars: bool,
    coordinates: Sequence[Hashable] | None,
    matrices: str,
) -> tuple[Series | None, list[Row]]:
    """Return the curves, or None for the plain entries, and the rows of panels that show them."""
    if picture is not None:
        return None, [Row(np.arange(subject.size), picture, "")]
    probes = probe_times(np.minimum(times, path.horizon))
    points = read_primal(path, probes)
    series = Series(subject, points, matrices)
    note = series.title("").strip()
    if coordinates is not None:
        curves = series.lookup(coordinates)
        if not len(curves):
            raise InputError("coordinates is empty. Name the bars to show, or leave it out.")
        return series, [Row(curves, None, note)]
    parts, rows = series.parts, [Row(np.arange(series.count), None, note)]
    if (
        subject.groups is None
        and len(parts) <= _MAX_ROWS
        and any(is_picture(p.shape) for p in parts)
    ):
        rows = []
        for number, part in enumerate(parts):
            entries = part.view == "entries"
            # A table of named coefficients is no picture.
            pictured = entries and is_picture(part.shape) and series.labels is None
            shape = part.shape if pictured and not only_bars else None
            words = [f"part {number}"] * (len(parts) > 1) + [part.view] * (not entries)
            curves = np.arange(*series.firsts[number : number + 2])
            rows.append(Row(curves, shape, f"({', '.join(words)})" if words else ""))
    x, w = series.values(points), series.values(read_dual(path, subject, probes[-1:]))
    for number, (curves, shape, note) in enumerate(rows):
        if shape is None and len(curves) > (_MAX_BARS if series.labels is None else _MAX_NAMED):
            kept = np.sort(rank(x[:, curves], w[:, curves])[0][:_MAX_NAMED])
            note = f"{note}\n{_MAX_NAMED} of {len(curves)}, by the largest |x|"
            rows[number] = Row(curves[kept], None, note)
    return series, rows


def move_row(
    axes: Sequence[Any], path: Path, subject: Subject, times: Array, series: Series | None, row: Row
) -> Callable[[int], list[Any]]:
    """Set up the panels of x and of w, with scales that hold every frame, and return what draws."""
    readers = partial(read_primal, path), partial(read_dual, path, subject)
    movers = []
    for ax, name, read in zip(axes, ("primal x", "dual w"), readers, strict=True):
        when = times if name == "dual w" else np.minimum(times, path.horizon)
        values = (
            read(when) if series is None else series.read(read, when, row.curves, subject.size)[0]
        )
        ax.set_title(f"{name} {row.note}", size="medium")
        if row.picture is not None:
            movers.append(_picture(ax, values.reshape(-1, *row.picture), signed=name == "dual w"))
        elif series is not None:
            movers.append(_bars(ax, values, series, row.curves, name[-1]))
    # A picture is drawn over the frame of its axes, which must then be drawn again.
    spines = [spine for ax in axes for spine in ax.spines.values() if row.picture is not None]
    return lambda k: [*(move(k) for move in movers), *spines]


def _picture(ax: Any, values: Array, signed: bool) -> Callable[[int], Any]:
    low, high = (-largest(values), largest(values)) if signed else (values.min(), values.max())
    if low == high:
        low, high = low - (abs(low) or 1.0), high + (abs(low) or 1.0)
    ax.set(xticks=[], yticks=[])
    # A sliver would show nothing, so its pixels are not square.
    aspect = "equal" if max(values.shape[1:3]) <= 4 * min(values.shape[1:3]) else "auto"
    if values.ndim == 4:
        values = np.clip((values - low) / (high - low), 0, 1)
        image = ax.imshow(values[0], aspect=aspect)
    else:
        image = ax.imshow(
            values[0], "RdBu_r" if signed else "gray", vmin=low, vmax=high, aspect=aspect
        )
        ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)))

    def move(k: int) -> Any:
        image.set_data(values[k])
        return image

    return move


def _bars(
    ax: Any, values: Array, series: Series, curves: Indices, letter: str
) -> Callable[[int], Any]:
    """Draw bars by name, on their sides if the names need that, or a long run of them by index."""
    count = len(curves)
    named = series.labels is not None or count <= len(PALETTE) or (np.diff(curves) != 1).any()
    names = [series.name(int(curve), letter) for curve in curves] if named else []
    sideways = sum(len(name) + 1 for name in names) > _MAX_LETTERS
    colours = [PALETTE[k] for k in curves] if series.count <= len(PALETTE) else PALETTE[0]
    # The outline keeps a bar in sight if it has no height, or is narrower than a pixel.
    bars = PolyCollection(
        [], facecolors=colours, edgecolors=colours, linewidths=np.clip(30 / count, 0.6, 1.5)
    )
    ax.add_collection(bars, autolim=False)
    low, high = min(values.min(), 0.0), max(values.max(), 0.0)
    room = 0.06 * (high - low) or 1.0
    across, along = "yx" if sideways else "xy"
    edge = 0.6 + 0.02 * count
    ends = (-edge, count - 1 + edge)[:: -1 if sideways else 1]
    ax.set(**{f"{along}lim": (low - room, high + room), f"{across}lim": ends})
    (ax.axvline if sideways else ax.axhline)(0, color=GREY, linewidth=0.8)
    ax.grid(axis=along, alpha=0.25)
    ax.locator_params(along, nbins=6)
    axis = getattr(ax, f"{across}axis")
    if named:
        look = {"parse_math": False, "usetex": False, "size": "small"}
        axis.set_ticks(range(count), names, **look)
    else:
        axis.set_major_locator(MaxNLocator(6, integer=True))
    sides = np.arange(count)[:, None] + [-0.36, -0.36, 0.36, 0.36]

    def move(k: int) -> Any:
        corners = np.stack([sides, values[k][:, None] * [0, 1, 1, 0]], axis=-1)
        bars.set_verts(list(corners[..., :: -1 if sideways else 1]))
        return bars

    return move
