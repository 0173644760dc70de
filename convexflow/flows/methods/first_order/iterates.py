"""The iterates of a scheme whose projections take w out of w0 + Span M, and their start."""

from collections.abc import Callable

import numpy as np

from convexflow.errors import AssumptionError, InputError
from convexflow.flows.problem import Problem
from convexflow.flows.start import start_error
from convexflow.inputs import Array, require_size
from convexflow.numerics.newton.escape import NoMinimiser
from convexflow.numerics.tolerances import FORMULA


class Iterates:
    """Between two nodes w is straight and x is constant."""

    def __init__(self) -> None:
        self._nodes: list[tuple[float, Array, Array]] = []
        self._times = np.zeros(0)

    def append(self, s: float, w: Array, x: Array, *, replaces: bool = False) -> None:
        count = len(self._nodes) - replaces
        require_size((2 * (count + 1), len(w)), "The path", "Take fewer, longer steps.")
        self._nodes[count:], self._times = [(s, w, x)], self._times[:count]

    def nodes(self) -> Array:
        if len(self._times) != len(self._nodes):
            self._times = np.array([node[0] for node in self._nodes])
        return self._times

    def w(self, s: Array) -> Array:
        times = self.nodes()
        left = times.searchsorted(s, side="right") - 1
        right = np.minimum(left + 1, len(times) - 1)
        fractions = (s - times[left]) / np.where(right > left, times[right] - times[left], 1.0)
        start, end = (
            np.array([self._nodes[k][1] for k in each.tolist()]) for each in (left, right)
        )
        return np.asarray(start + fractions[:, None] * (end - start))

    def x(self, s: Array) -> Array:
        # A time that is meant to be a whole number of steps may fall a rounding error short.
        steps = self.nodes().searchsorted(s * (1 + FORMULA), side="right") - 1
        return np.array([self._nodes[k][2] for k in steps.tolist()])


def first_minimiser(problem: Problem, argmin: Callable[[Array], Array]) -> Array:
    """Return x at the start. The valid starts need not be closed, so w0 may expose no face."""
    try:
        return argmin(problem.w0)
    except NoMinimiser:
        raise
    except AssumptionError as error:
        raise start_error(problem) from error


def require_few_steps(horizon: float, step: float, limit: int, other: str) -> None:
    """Refuse a fixed step that would take hours, and name the `other` method to use."""
    if horizon > limit * step:
        raise InputError(
            f"The horizon is {horizon / step:.3g} steps away; the limit is {limit:.0e}. "
            f'Take a longer step, or method="{other}".'
        )
