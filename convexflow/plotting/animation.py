"""The animation of a path, which plays in Jupyter and saves as a GIF with Pillow alone."""

import base64
import math
import os
import pathlib
from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.animation import FuncAnimation, writers
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.registry import backend_registry
from matplotlib.figure import Figure

from convexflow.errors import InputError
from convexflow.flows.display import short_name
from convexflow.flows.path import Path
from convexflow.flows.stored.record import Subject
from convexflow.inputs import Array, Shape, as_count, as_number, as_shape, describe
from convexflow.plotting.bars import choose_rows, is_picture, move_row
from convexflow.plotting.canvas import GREY, INK, new_figure, require_choice
from convexflow.plotting.gif import HOLD, Draw, as_gif
from convexflow.plotting.pace import frame_times, from_zero, story_window
from convexflow.plotting.plane import move_in_plane, require_plane
from convexflow.plotting.series import MATRIX_VIEWS
from convexflow.plotting.subject import subject_of
from convexflow.plotting.timeline import Window

# By default there are _FRAMES_PER_STAGE·stages frames, clipped to [_LEAST_FRAMES, _MOST_FRAMES].
_FRAMES_PER_STAGE = 8
# Five seconds at the default rate.
_LEAST_FRAMES = 60
# Twelve seconds, and a GIF that a notebook can hold.
_MOST_FRAMES = 150
# A GIF counts in hundredths of a second, and browsers slow down a delay below two of them.
_FASTEST = 50
# Its longest delay is 655 seconds.
_SLOWEST = 0.01
# The caption of an event lists at most _MAX_NAMES names after each verb.
_MAX_NAMES = 3


class PathAnimation(FuncAnimation):
    """A Matplotlib animation that needs no setting to play in Jupyter, and no ffmpeg for a GIF.

    Attributes
    ----------
    figure : Figure
    times : ndarray
        The time s that each frame shows.
    """

    def __init__(self, figure: Figure, draw: Draw, times: Array, fps: float) -> None:
        self.figure, self.times, self._draw, self._fps = figure, times, draw, fps
        super().__init__(figure, draw, len(times), interval=1000 / fps, repeat_delay=HOLD)

    def save(
        self, filename: Any, writer: Any = None, fps: Any = None, *others: Any, **options: Any
    ) -> None:
        """Write the animation to a file.

        Parameters
        ----------
        filename : str or path
            Its suffix gives the format. A GIF needs no other program; a video needs ffmpeg.
        writer : str or MovieWriter, optional
            One of Matplotlib's writers.
        fps : float, optional
            Frames a second. By default, those of the animation.
        *others, **options
            Passed to `matplotlib.animation.Animation.save`, such as `dpi`.
        """
        if not isinstance(filename, str | os.PathLike):
            raise InputError(f"filename must be a string or a path, not {describe(filename)}.")
        file = pathlib.Path(filename)
        suffix = file.suffix.lower()
        if writer is None and suffix == ".gif" and not (others or options):
            rate = self._fps if fps is None else _as_rate(fps)
            file.write_bytes(as_gif(self.figure, self._draw, len(self.times), rate))
            return
        if writer is None and suffix in (".gif", ".png", ".apng", ".webp"):
            writer = "pillow"
        if writer is None and not writers.is_available(matplotlib.rcParams["animation.writer"]):
            raise InputError(
                f"filename {file.name!r} needs {matplotlib.rcParams['animation.writer']}, which "
                "was not found. Install it, or save as .gif."
            )
        super().save(file, writer, fps, *others, **options)

    def _repr_html_(self) -> str:
        gif = as_gif(self.figure, self._draw, len(self.times), self._fps)
        data = base64.b64encode(gif).decode("ascii")
        return f'<img src="data:image/gif;base64,{data}" alt="An animation of x and w">'


def animate_path(
    path: Path,
    view: str | tuple[int, int] = "auto",
    horizon: float | None = None,
    frames: int | None = None,
    fps: float = 12.5,
    coordinates: Sequence[Hashable] | None = None,
    matrices: str = "auto",
) -> PathAnimation:
    """Return the animation of a path. `Path.animate` describes the parameters."""
    if not isinstance(view, tuple | list):
        require_choice(view, "view", ("auto", "plane", "picture", "bars"))
    require_choice(matrices, "matrices", MATRIX_VIEWS)
    horizon = None if horizon is None else as_number(horizon, "horizon", positive=True)
    frames = None if frames is None else as_count(frames, "frames", minimum=2)
    fps = _as_rate(fps)
    if coordinates is not None and view not in ("auto", "bars"):
        raise InputError(f"coordinates chooses bars, so it does not apply to view={view!r}.")
    view = "bars" if coordinates is not None else view
    subject = subject_of(path, outlined=view in ("auto", "plane"))
    picture = _picture_shape(view, subject)
    window = story_window(path, subject, horizon)
    if frames is None:
        stages = np.count_nonzero(path.times <= window.end)
        frames = int(np.clip(_FRAMES_PER_STAGE * stages, _LEAST_FRAMES, _MOST_FRAMES))
    times = frame_times(path, subject, window, frames)

    if view == "plane" or subject.plane is not None:
        require_plane(subject)
        figure, (axes,), strip = _layout(1)
        movers = [move_in_plane(axes, path, subject, from_zero(path, subject, window), times)]
    else:
        bars = view == "bars"
        series, rows = choose_rows(path, subject, times, picture, bars, coordinates, matrices)
        figure, grid, strip = _layout(len(rows))
        movers = [
            move_row(axes, path, subject, times, series, row)
            for axes, row in zip(grid, rows, strict=True)
        ]
    movers.append(_clock(strip, path, window, times))

    def draw(k: int) -> list[Any]:
        return [artist for move in movers for artist in move(k)]

    # The layout is found once, or the panels would shake as the text changes.
    draw(0)
    figure.get_layout_engine().set(w_pad=0.1, h_pad=0.06)
    figure.get_layout_engine().execute(figure)
    figure.set_layout_engine("none")
    return PathAnimation(figure, draw, times, fps)


def _as_rate(fps: Any) -> float:
    rate = as_number(fps, "fps", minimum=_SLOWEST)
    if rate > _FASTEST:
        raise InputError(
            f"fps must be at most {_FASTEST}, the most that a GIF plays, not {rate:g}."
        )
    return rate


def _picture_shape(view: str | tuple[int, int], subject: Subject) -> Shape | None:
    """Return the shape of the picture that the user asks for, if any."""
    if isinstance(view, str) and view != "picture":
        return None
    shape = subject.shape if isinstance(view, str) else as_shape(view, "view")
    if not is_picture(shape) or math.prod(shape) != subject.size:
        raise InputError(
            f"view={view!r} is no picture of x, which has shape {subject.shape}. Give "
            f"view=(rows, columns), each above 1, with rows × columns = {subject.size}."
        )
    return shape


def _layout(rows: int) -> tuple[Any, list[list[Any]], Any]:
    """Return a figure, its rows of two panels, and the strip for the clock below them."""
    size = (8.0, 2.0 + 2.7 * rows)
    registry: Any = backend_registry
    if registry.resolve_backend(matplotlib.get_backend())[1] in (None, "nbagg"):
        # With no window for `plt.show()` to open, pyplot would only add a still to a notebook.
        figure = Figure(figsize=size, layout="constrained")
        FigureCanvasAgg(figure)
    else:
        figure = new_figure(*size)
    grid = figure.add_gridspec(rows + 1, 2, height_ratios=[1] * rows + [0.035 * (1 + rows) / 2])
    panels = [[figure.add_subplot(grid[row, column]) for column in (0, 1)] for row in range(rows)]
    return figure, panels, figure.add_subplot(grid[rows, :])


def _clock(ax: Any, path: Path, window: Window, times: Array) -> Draw:
    """Draw the axis of time with its events, and return what moves the hand and its captions."""
    ax.set(xscale="log" if window.log else "linear", xlim=(window.start, window.end))
    ax.set(ylim=(0, 1), yticks=[], facecolor="#ececec")
    ax.spines[:].set_visible(False)
    ax.tick_params(labelsize="small")
    ax.vlines(path.times[1:], 0, 1, color=GREY, linewidth=1.2)
    (hand,) = ax.plot([], [], "o", color=INK, markersize=8, clip_on=False, in_layout=False)
    # The title holds the room for the captions.
    ax.set_title(" ", size="medium")
    look = {"transform": ax.transAxes, "parse_math": False, "usetex": False, "in_layout": False}
    time, event = ax.text(0, 1.6, "", **look), ax.text(0.24, 1.6, "", **look)

    def draw(k: int) -> list[Any]:
        hand.set_data([max(times[k], window.start)], [0.5])
        time.set_text(f"time s = {times[k]:.3g}")
        event.set_text(_last_event(path, times[k]))
        return [hand, time, event]

    return draw


def _last_event(path: Path, time: float) -> str:
    number = int(np.searchsorted(path.times, time, side="right")) - 1
    if not number:
        return ""
    event, words = path.events[number], [f"event {number} of {len(path.times) - 1}"]
    if event.rank is not None:
        return f"{words[0]}; rank {event.rank}"
    for verb, names in (("entered", event.entered), ("left", event.left)):
        if names:
            more = ", …" * (len(names) > _MAX_NAMES)
            words.append(f"{verb}: {', '.join(map(short_name, names[:_MAX_NAMES]))}{more}")
    return "; ".join(words)
