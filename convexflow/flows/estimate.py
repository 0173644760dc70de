"""The likely error of a path, from the local errors of its steps."""

import math

from convexflow.inputs import Array, norm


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
