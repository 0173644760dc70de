"""The likely error of a path, from the local errors of its steps."""

import math

from convexflow.errors import warn_inaccurate
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.inputs import Array, norm

# On a face, the sum of the local errors is at times under a quarter of the true error. With this
# factor nearly all estimates of the sweep are above half of it.
ODE_MARGIN = 2.5
# An estimate may be this many times the true error.
_PESSIMISM = 100.0
# The rounding of many steps may add up to this share of w, whatever tol asks.
_NEGLIGIBLE = 1e-9


class LocalErrors:
    """The errors that the steps so far have made in w.

    Flows do not move apart, so these at most add up. They also fade, which is not counted.
    """

    def __init__(self) -> None:
        self._sum: Array | None = None
        self._largest_sum = self._scattered = 0.0

    def add(self, error: Array) -> None:
        """Count an error whose direction is known. Along a smooth curve these often cancel."""
        self._sum = error if self._sum is None else self._sum + error
        self._largest_sum = max(self._largest_sum, norm(self._sum))

    def add_size(self, size: float) -> None:
        """Count an error of unknown direction. These add up like noise."""
        self._scattered = math.hypot(self._scattered, size)

    @property
    def total(self) -> float:
        """The likely largest ‖w − true w‖₂ so far."""
        return self._largest_sum + self._scattered


def warn_of_estimate(path: Path, size: float, problem: Problem) -> None:
    """Warn if the estimate shows an error above tol, in a w whose largest entry is `size`."""
    allowed = max(_PESSIMISM * problem.tol, _NEGLIGIBLE) * size * math.sqrt(len(problem.w0))
    # A w that is zero but for rounding has no relative error.
    is_zero = size <= 10 * path.error_estimate and not problem.w0.any()
    if path.error_estimate > allowed and not is_zero:
        warn_inaccurate(
            f"The steps may have missed tol = {problem.tol:g}: error_estimate is "
            f"{path.error_estimate:.1e}, and the largest entry of w is {size:.3g}. Scale the "
            "columns of A alike, or compare with a flow at a smaller tol."
        )
