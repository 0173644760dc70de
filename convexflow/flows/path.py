"""The result of a flow."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexflow.caching import cached_property, state_without
from convexflow.errors import (
    AccuracyWarning,
    ConvergenceError,
    InputError,
    divert_inaccuracy,
    warn_inaccurate,
)
from convexflow.flows.attempts import Attempt
from convexflow.flows.check import full_check
from convexflow.flows.display import events_html
from convexflow.flows.error import is_noise
from convexflow.flows.events import Event
from convexflow.flows.problem import Problem
from convexflow.flows.report import Check
from convexflow.flows.run import Run
from convexflow.flows.start import as_starts
from convexflow.flows.stopping import infimum
from convexflow.flows.stored.archive import File, write
from convexflow.flows.summaries import Primal
from convexflow.flows.trajectory import Trajectory
from convexflow.inputs import (
    EPSILON,
    Array,
    Shape,
    as_array,
    as_number,
    as_vector,
    frozen,
    largest,
    norm,
    require_size,
)
from convexflow.numerics.tolerances import SHORT_SUM, SOLVED
from convexflow.operators import blocks
from convexflow.sets.base import FACE_TOL, ClosedConvexSet


@dataclass(frozen=True)
class Solution:
    """What the package reads behind a `Path`: flat rows, at times that are not checked."""

    problem: Problem
    trajectory: Trajectory

    def misfit(self, times: Array) -> Array:
        """Return ℓ less its offset at each time, which a large offset does not round away."""
        loss, values = self.problem.loss, np.empty(len(times))
        for block in blocks(len(times), max(loss.A.shape)):
            fitted = loss.A.apply(self.trajectory.primal(times[block]).T).T
            values[block] = loss.misfits(fitted)
        return values


def solution_of(path: "Path") -> Solution:
    """Return the problem and the trajectory of a path."""
    return path._solution


def checked_times(path: "Path", s: ArrayLike) -> Array:
    """Convert a user's times, and refuse those at which the path has no value."""
    is_list = isinstance(s, list | tuple) and not s
    is_none = is_list or (isinstance(s, np.ndarray) and s.shape == (0,))
    times = np.zeros(0) if is_none else as_array(s, "s")
    if times.min(initial=0.0) < 0:
        raise InputError(f"s = {times.min():g} is negative, but a path starts at 0.")
    if path.exact and path.at_rest:
        return times
    if times.max(initial=0.0) > path.horizon * (1 + 8 * EPSILON):
        raise InputError(
            f"s = {times.max():.12g} is past the horizon {path.horizon:.12g} of this path. "
            "Run the flow with a larger horizon or max_events."
        )
    return np.asarray(np.minimum(times, path.horizon))


def read_rows(rows: Callable[[Array], Array], times: Array, shape: Shape) -> Array:
    """Return a point of this shape for each time, from a function that gives flat rows."""
    shape = (*times.shape, *shape)
    require_size(shape, "Reading the path at all of s", "Read fewer times at once.")
    return rows(times.ravel()).reshape(shape) if times.size else np.empty(shape)


class Path:
    """A flow from time 0 to its horizon. The flow functions make it.

    Attributes
    ----------
    times : ndarray
        0, then each time at which the face in use changes. A tie is one entry.
    events : tuple of Event
        One for each of `times`.
    exact : bool
        Whether the only error is rounding.
    method : str
        The integrator that made it.
    attempts : tuple
        What ran, in order. Each has a `method`, and an `outcome`: ``"finished"``, or why not.
    horizon : float
        The last time that was computed.
    at_rest : bool
        Whether the loss had reached its minimum over the domain by then. An exact path at rest
        holds a minimiser, and can be read at any later time. On any other the residual is
        within √`tol` of a minimiser's, relative to what is left of it. That places x only as well
        as Ax determines it: along dependent columns of A, x may still be far from its limit.
    separated : bool
        Whether it ends early since the loss has no minimiser from there on, as where the columns
        in use separate two classes. `horizon` is then that time.
    mu : float or None
        The factor by which time and w were divided, for a rescaled flow.
    tol : float
        The one that the flow ran at.
    error_estimate : float
        The likely size of the largest ‖w(s) − true w(s)‖₂ up to the horizon: usually one to ten
        times it. This is the figure to quote.
    error_bound : float
        A bound on the same, often 1e5 times larger, or ``inf``. It assumes a quadratic loss,
        oracles that are right, and a true x no larger than the computed one.
    least_jump : float
        0 if every event was looked for. On a large problem the steps pass over small jumps: then
        `times` has only those that move Ax by more than about this, in the Euclidean norm.

    Examples
    --------
    >>> import convexflow as cf
    >>> path = cf.limiting_flow(cf.Orthant(1), cf.LeastSquares([[1]], [1]), [-1])
    >>> path.times, path.dual(0.25), path.primal(2)
    (array([0., 1.]), array([-0.75]), array([1.]))
    """

    def __init__(self, run: Run, attempts: tuple[Attempt, ...], mu: float | None) -> None:
        self._problem = run.problem
        self._solution = Solution(run.problem, run.trajectory)
        self.separated = run.is_separated
        self._events, self.times = run.events, frozen(np.array(run.times, dtype=float))
        self.method, self.attempts, self.mu = run.method, attempts, mu
        self.horizon, self.least_jump = float(run.horizon), float(run.least_jump)
        self.exact, self.at_rest, self.tol = run.is_exact, run.at_rest, run.problem.tol
        self._claim, self._error_bound = run.claim(), run.ledger.bound
        # The bound of an exact flow leaves out how rounding shifts its events.
        estimate = run.ledger.estimate if run.is_exact else run.ledger.capped_estimate()
        self.error_estimate = float(estimate)
        self._is_noise = not run.is_exact and is_noise(run.problem, run.trajectory, run.ledger)

    @cached_property
    def events(self) -> tuple[Event, ...]:
        """One for each of `times`."""
        return tuple(self._events)

    @cached_property
    def error_bound(self) -> float:
        """A bound on the largest ‖w(s) − true w(s)‖₂ up to the horizon, or ``inf``.

        It assumes a quadratic loss, oracles that are right, and a true x no larger than the
        computed one. For smooth flows and groups it rests on samples, and is no proof. It is often
        1e5 times the error, which `error_estimate` gives.
        """
        return float(self._error_bound() if callable(self._error_bound) else self._error_bound)

    def dual(self, s: ArrayLike) -> Array:
        """Return w at a time, or at each of an array of times along the first axis.

        Parameters
        ----------
        s : float or array_like
            Times from 0 to the horizon, or any later ones if the path is exact and at rest.

        Returns
        -------
        ndarray
            With the axes of `s`, then those of a point.
        """
        return read_rows(self._duals, self._times(s), self._problem.shape)

    def _duals(self, s: Array) -> Array:
        rows, error = self._solution.trajectory.dual(s), self.error_estimate
        return rows if self.exact else as_starts(self._problem, rows, error, self._is_noise)

    def primal(self, s: ArrayLike) -> Array:
        """Return x, like `dual`. At a jump it is the value just after.

        Parameters
        ----------
        s : float or array_like
            Times from 0 to the horizon, or any later ones if the path is exact and at rest.

        Returns
        -------
        ndarray
            With the axes of `s`, then those of a point.
        """
        return read_rows(self._solution.trajectory.primal, self._times(s), self._problem.shape)

    def loss(self, s: ArrayLike) -> Any:
        """Return ℓ(x) at a time, or at each of an array of times.

        Parameters
        ----------
        s : float or array_like
            Times from 0 to the horizon, or any later ones if the path is exact and at rest.

        Returns
        -------
        float or ndarray
        """
        return self._misfit(s) + self._problem.loss.offset

    def excess_loss(self, s: ArrayLike) -> Any:
        """Return ℓ(x) less the minimum, or infimum, of ℓ over the domain of the potential.

        Parameters
        ----------
        s : float or array_like
            Times from 0 to the horizon, or any later ones if the path is exact and at rest.

        Returns
        -------
        float or ndarray
        """
        excess = np.maximum(self._excess(s), 0.0)
        return excess if np.ndim(excess) else float(excess)

    def entry_times(self) -> Array:
        """Return the first time at which each entry of x is not zero, or ``inf`` if there is none.

        Where the method gives no true zeros, an entry below `tol` times the largest counts as one.

        Returns
        -------
        ndarray
            In the shape of a point. For `norms.group`, one for each group, in the sorted order of
            the labels.

        Examples
        --------
        >>> import numpy as np, convexflow as cf
        >>> loss = cf.LeastSquares(np.eye(3), [4, -2, 0])
        >>> cf.inverse_scale_space(cf.norms.l1(3), loss).entry_times()
        array([0.25, 0.5 ,  inf])
        """
        has_zeros = self.exact or (self.method == "face_ode" and len(self._shape) == 1)
        x = self._whole_primal()
        times = x.entry_times(SOLVED if has_zeros or x.groups is not None else self.tol)
        return times.reshape(self._shape) if x.groups is None else times

    def average(self, s: ArrayLike) -> Array:
        """Return the mean of x over [0, s]. With orthogonal columns it is the lasso's at 1 / s.

        Parameters
        ----------
        s : float or array_like
            Times from 0 to the horizon, or any later ones if the path is exact and at rest.

        Returns
        -------
        ndarray
            With the axes of `s`, then those of a point.
        """
        return read_rows(self._whole_primal().averages, self._times(s), self._shape)

    def bands(self, times: ArrayLike) -> Array:
        """Return x at the first time, and then its change from each time to the next.

        These are Gilboa's spectral bands, from the largest scale to the smallest. They add up to x
        at the last time.

        Parameters
        ----------
        times : array_like
            Rising times, as for `primal`.

        Returns
        -------
        ndarray
            A point for each time.

        Examples
        --------
        >>> import convexflow as cf
        >>> path = cf.inverse_scale_space(cf.norms.l1(2), cf.SquaredDistance([4, 1]))
        >>> path.bands([0.5, 2])
        array([[4., 0.],
               [0., 1.]])
        """
        edges = as_vector(times, "times")
        if (falls := np.flatnonzero(np.diff(edges) < 0)).size:
            raise InputError(f"times must rise, but times[{falls[0] + 1}] is below the one before.")
        return np.diff(self.primal(edges), axis=0, prepend=0.0)

    def filter(self, weight: Callable[[float], float]) -> Array:
        """Return weight(0)·x(0) + ∫ weight(s) dx(s) up to the horizon: a spectral filter.

        Parameters
        ----------
        weight : callable
            From one time to a number. With the weight 1 the result is the last x.

        Returns
        -------
        ndarray
            A point.

        Examples
        --------
        >>> import convexflow as cf
        >>> path = cf.inverse_scale_space(cf.norms.l1(2), cf.SquaredDistance([4, 1]))
        >>> path.filter(lambda s: s > 0.5)
        array([0., 1.])
        """
        return self._whole_primal().filtered(weight).reshape(self._shape)

    def face(self, s: float, *, tol: float | None = None) -> ClosedConvexSet:
        """Return the hypothesis set ∂h*(w(s)) over which x(s) minimises the loss.

        Parameters
        ----------
        s : float
            One time.
        tol : float, optional
            Entries of w within this of a tie, relative to the size of w along the path, count as
            tied. The default is the accuracy of the path.

        Returns
        -------
        ClosedConvexSet

        Raises
        ------
        InputError
            If the path was loaded from a file, which does not keep the set.
        """
        w = self.dual(as_number(s, "s"))
        if tol is None and self.exact:
            return self._problem.description.face(w, FACE_TOL)
        tol = 10 * self._problem.tol if tol is None else as_number(tol, "tol", minimum=0)
        slack = tol * max(largest(self._problem.w0), largest(self.dual(self.horizon)), largest(w))
        if largest(w) <= slack:
            return self._problem.description.face(np.zeros_like(w), FACE_TOL)
        return self._problem.description.face(w, slack / largest(w))

    def check(self) -> Check:
        """Hold the values of `dual` and `primal` against the equations that define the flow.

        Every flow has passed a cheap form of this, or has warned, unless it was given a `step`.

        Returns
        -------
        Check
            With the figures `defect`, `gap`, `rise` and `rest`, and the verdict `ok`.

        Raises
        ------
        InputError
            If the path was loaded from a file, which does not keep the set.

        Examples
        --------
        >>> import convexflow as cf
        >>> cf.limiting_flow(cf.Orthant(1), cf.LeastSquares([[1]], [1]), [-1]).check().ok
        True
        """
        self._problem.loss.A.require_unchanged()
        return full_check(self._claim, self._least_residual)

    def _least_residual(self) -> Array | None:
        try:
            with divert_inaccuracy():
                return infimum(self._problem).residual
        except (ConvergenceError, AccuracyWarning):
            return None

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the primal, the dual and the excess loss, and return the Matplotlib axes.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each panel. By default a new figure is made.
        **options
            Those of `convexflow.plotting.plot_path`.

        Returns
        -------
        ndarray of Axes, or Axes
        """
        from convexflow.plotting import plot_path

        return plot_path(self, ax, **options)

    def animate(
        self,
        *,
        view: str | tuple[int, int] = "auto",
        horizon: float | None = None,
        frames: int | None = None,
        fps: float = 12.5,
        coordinates: Sequence[Hashable] | None = None,
        matrices: str = "auto",
    ) -> Any:
        """Return an animation of x beside w, paced so that each stage is seen.

        Parameters
        ----------
        view : {"auto", "plane", "picture", "bars"} or (int, int)
            By default a path with two coordinates shows x on the set beside w among the normal
            cones, a picture is shown as a picture, and all else as bars. A pair (rows, columns)
            shows x as a picture of that shape.
        horizon : float, optional
            The last time shown. By default every event is shown, and the approach to rest.
        frames : int, optional
            The number of frames. By default 60 to 150, by the number of events.
        fps : float
            Frames a second, from 0.01 to 50.
        coordinates : sequence, optional
            The bars to show, by index, by column name or by the label of a group.
        matrices : {"auto", "entries", "eigenvalues", "singular values"}
            How to show a matrix, as in `convexflow.plotting.plot_path`.

        Returns
        -------
        matplotlib.animation.FuncAnimation
            It plays as the value of a cell in Jupyter, and ``save("flow.gif")`` writes it.

        Examples
        --------
        >>> import convexflow as cf
        >>> loss = cf.LeastSquares([[1, 0], [0, 1]], [2, 1])
        >>> animation = cf.limiting_flow(cf.Orthant(2), loss, [-1, -1]).animate(frames=5)
        >>> "<img" in animation.to_jshtml()
        True
        """
        from convexflow.plotting.animation import animate_path

        return animate_path(self, view, horizon, frames, fps, coordinates, matrices)

    def save(self, file: File) -> None:
        """Write the path as an ``.npz``, which `convexflow.load` reads in every later release.

        The file keeps values, events, labels and plots, and not the set. An exact path is kept to
        rounding, and any other to within a tenth of `tol`.

        Parameters
        ----------
        file : str, path-like or binary file
            A name, to which no suffix is added, or a file that is open for writing. A file of that
            name is replaced only once the new one is whole.

        Raises
        ------
        InputError
            If the file would be larger than 2 GiB.
        OSError
            If it cannot be written.

        Examples
        --------
        >>> import os, tempfile, convexflow as cf
        >>> path = cf.limiting_flow(cf.Orthant(1), cf.LeastSquares([[1]], [1]), [-1])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path.save(os.path.join(folder, "path.npz"))
        ...     cf.load(os.path.join(folder, "path.npz")).primal(2)
        array([1.])
        """
        from convexflow.saving import arrays_of

        offset = self._problem.loss.offset
        write(file, lambda: arrays_of(self, self._least_misfit + offset, self._excess))

    def to_frame(self) -> Any:
        """Return the events as a pandas table, one row for each."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("Path.to_frame needs pandas: pip install pandas") from error
        table = pandas.DataFrame([vars(event) for event in self.events])
        return table if table["rank"].notna().any() else table.drop(columns="rank")

    def __repr__(self) -> str:
        count = len(self.times) - 1
        below = f" below {self.least_jump:.2g}" * (self.least_jump < math.inf)
        unlisted = f", jumps{below} not resolved" if self.least_jump else ""
        return (
            f"<Path: {count} breakpoint{'' if count == 1 else 's'} up to s = {self.horizon:.6g}"
            f"{unlisted}{', at rest' if self.at_rest else ''}{', exact' if self.exact else ''}, "
            f"method={self.method!r}, error_estimate={self.error_estimate:.1e}>"
        )

    def _repr_html_(self) -> str:
        return events_html(repr(self)[1:-1], self.events)

    @property
    def _shape(self) -> Shape:
        return self._problem.shape

    def _whole_primal(self) -> Primal:
        problem, x = self._problem, self._solution.trajectory
        problem.loss.A.require_unchanged()
        groups = None if problem.labelled_groups is None else problem.labelled_groups.owners
        nodes, size = self._claim.nodes(), problem.h.size
        return Primal(x.primal, size, nodes, self.times, self.exact, groups, x.quick_sum)

    def _times(self, s: ArrayLike) -> Array:
        self._problem.loss.A.require_unchanged()
        return checked_times(self, s)

    def _misfit(self, s: ArrayLike) -> Any:
        times = self._times(s)
        values = self._solution.misfit(times.ravel())
        return values.reshape(times.shape) if times.ndim else float(values[0])

    def _excess(self, s: ArrayLike) -> Any:
        """Return ℓ(x) less its minimum, which is negative only by the error of x."""
        misfit, least = self._misfit(s), self._least_misfit
        # Rounding moves Ax by SHORT_SUM·‖b‖, so an excess below what that causes is zero.
        loss, rounding = self._problem.loss, SHORT_SUM * abs(least)
        if loss.is_quadratic:
            noise = SHORT_SUM * norm(loss.b)
            rounding = noise * (noise + math.sqrt(2 * least))
        is_zero = np.abs(misfit - least) <= rounding
        if self.exact and self.at_rest:
            is_zero |= self._times(s) >= self.times[-1]
        return np.where(is_zero, 0.0, misfit - least)

    def __getstate__(self) -> dict[str, Any]:
        return state_without(self)

    @cached_property
    def _least_misfit(self) -> float:
        reached = float(self._misfit(self.horizon))
        loss = self._problem.loss
        if (self.exact and self.at_rest) or (reached == 0 and loss.is_quadratic):
            return reached
        try:
            lowest = infimum(self._problem).x
        except ConvergenceError as error:
            warn_inaccurate(
                "excess_loss is measured from the last loss of the path, since the minimum of the "
                f"loss was not found: {error}"
            )
            return reached
        assert lowest is not None
        return min(reached, float(loss.misfits(loss.A.apply(lowest)[None])[0]))
