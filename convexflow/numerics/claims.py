"""What is asked of a solver on a polyhedral lifting, and the three things that it may claim."""

from dataclasses import dataclass

from convexflow.inputs import Array, largest, norm
from convexflow.losses import Datafit


@dataclass(frozen=True)
class Query:
    """Maximise ⟨w, x⟩ − h(x); then, given a loss, minimise ℓ(x) − ⟨tilt, x⟩ on that face.

    Reduced costs within `tol` of zero, relative to the largest entry of w, tie. A query with a
    tilt has w = 0, and h is then the indicator of a set.
    """

    w: Array
    tol: float
    loss: Datafit | None = None
    tilt: Array | None = None
    # Whether ℓ is the distance to a point, which the caller takes for x if they differ by rounding.
    is_projection: bool = False

    @property
    def pull(self) -> float:
        """About the size of x at the minimum of the loss with no constraint; 0 with no loss."""
        gain = 0.0 if self.loss is None else largest(self.loss.A.column_norms)
        if self.loss is None or not gain:
            return 0.0
        return (norm(self.loss.b) + (0.0 if self.tilt is None else norm(self.tilt) / gain)) / gain


@dataclass(frozen=True)
class Optimum:
    """Variables u, with the multipliers of the equalities for w and for the loss."""

    u: Array
    y: Array
    y_loss: Array | None = None


class Infeasible(Exception):
    """There is no point: ⟨y, e⟩ is above every ⟨y, Eu⟩ within the bounds."""

    def __init__(self, y: Array) -> None:
        super().__init__()
        self.y = y


class Unbounded(Exception):
    """The objective improves without limit along `ray`, if there is a point at all."""

    def __init__(self, ray: Array) -> None:
        super().__init__()
        self.ray = ray
