"""What the driver asks of a method, and what a method of several passes may ask of the driver."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from convexflow.flows.piece import Piece
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.inputs import Array, largest
from convexflow.operators import blocks

Start = Literal["project", "rough", "own"]


class Method(ABC):
    """A way to compute a flow in one pass. It keeps no state between flows."""

    @abstractmethod
    def pieces(self, problem: Problem) -> Iterator[Piece]:
        """Yield the flow from time 0. The driver stops asking when it has enough.

        Raise `ConvergenceError` where the method cannot go on, and `NoMinimiser` at a face on
        which the loss has none.
        """


class Follow(Protocol):
    """The driver's loop over time, for one problem."""

    def __call__(self, pieces: Iterable[Piece], horizon: float | None = None) -> Run:
        """Follow one pass to its end. `horizon` is one that the method has found, for the bar."""

    def aside(self, problem: Problem) -> "Follow":
        """Return the loop for a flow that only serves this one, and is no part of the result."""


class MultiPass(ABC):
    """A method that passes over the time more than once: to measure its error, or to try again."""

    @abstractmethod
    def solve(self, problem: Problem, follow: Follow) -> Run:
        """Give the pieces of each pass to `follow`, and return the best run."""


class Variables(Protocol):
    """A problem in other variables, and the way back for its runs."""

    inner: Problem

    def outer(self, run: Run) -> Run: ...


@dataclass(frozen=True)
class Route:
    """A method, its name in `path.method`, and what makes it apply.

    Attributes
    ----------
    start : str
        How w0 is made valid: by the set's projection, by a ``"rough"`` one that only tests it, or
        by the method's ``"own"`` first solve, where a projection would cost as much as the flow.
    is_resumable : bool
        Whether the next route goes on from where this one fails, and not from time 0.
    power : float
        For a coarse route, whose time grows as tol to the minus this power. Else 0.
    rival : callable, optional
        Gives the coarse route that takes over if this one proves slow, or None if there is none.
    is_usually_quick : bool
        Whether such a race is put off for as long as a user will wait.
    variables : callable, optional
        Gives the change of variables in which the method runs, and in which its run is judged.
    """

    name: str
    method: Method | MultiPass
    reason: str = ""
    start: Start = "project"
    is_resumable: bool = False
    takes_step: bool = False
    power: float = 0.0
    rival: Callable[[], "Route | None"] | None = None
    is_usually_quick: bool = False
    variables: Callable[[Problem], Variables] | None = None


def refine(
    passes: Iterable[Run], distance: Callable[[Run, Run], float]
) -> Iterator[tuple[Run, float]]:
    """Yield each of ever finer passes, with its distance from the one before, or inf."""
    coarse = None
    for run in passes:
        yield run, math.inf if coarse is None else distance(coarse, run)
        coarse = run


def dual_distance(
    first: Run, second: Run, s: Array | None = None, pace: float = 1.0, order: float = math.inf
) -> float:
    """Return the largest ‖w(s) − w̃(s / pace)‖ of two runs, by default over the nodes of both."""
    if s is None:
        s = np.concatenate([first.trajectory.nodes(), pace * second.trajectory.nodes()])
        s = np.minimum(s, min(first.horizon, pace * second.horizon))
    w, other = first.trajectory.dual, second.trajectory.dual
    rows = (w(s[k]) - other(s[k] / pace) for k in blocks(len(s), len(first.problem.w0)))
    return max(largest(np.linalg.norm(each, order, axis=1)) for each in rows)
