"""X = UVᵀ as a block of ZZᵀ, for Z = [U; V]. Gradient flow on Z is that on U and V."""

from dataclasses import dataclass, replace

import numpy as np

from convexflow.flows.piece import Reader
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.flows.trajectory import Span, Trajectory
from convexflow.inputs import Array, Indices
from convexflow.losses import Datafit
from convexflow.losses.maps import Composite
from convexflow.losses.quadratic import as_quadratic
from convexflow.operators import LinearMap


def corner(m: int, n: int) -> Indices:
    """Return where UVᵀ is in the flat ZZᵀ."""
    return np.arange((m + n) ** 2).reshape(m + n, -1)[:m, m:].ravel()


class _OnCorner(Composite):
    def __init__(self, A: LinearMap, places: Indices, size: int) -> None:
        super().__init__([A], (A.shape[0], size))
        self._A, self._places = A, places
        vars(self)["column_norms"] = np.bincount(places, A.column_norms, size)
        vars(self)["norm"] = A.norm

    def apply(self, x: Array) -> Array:
        return self._A.apply(x[self._places])

    def adjoint(self, z: Array) -> Array:
        result = np.zeros((self.shape[1], *z.shape[1:]))
        result[self._places] = self._A.adjoint(z)
        return result


def on_corner(loss: Datafit, m: int, n: int) -> Datafit:
    """Return the loss as one of ZZᵀ."""
    A = _OnCorner(loss.A, corner(m, n), (m + n) ** 2)
    loss = replace(loss, A=A, shape=(m + n, m + n), labels=None)
    return replace(loss, origin=as_quadratic(loss, 0.0))


@dataclass(slots=True, eq=False)
class Corner:
    """`factor` times some entries of what `whole` reads."""

    whole: Reader
    places: Indices
    factor: float

    def __call__(self, s: Array) -> Array:
        return self.factor * self.whole(s)[:, self.places]


@dataclass
class TwoFactors:
    """The flow of `problem`, by that of `inner` on ZZᵀ. Its w is twice the corner of that one's."""

    inner: Problem
    problem: Problem

    def outer(self, run: Run) -> Run:
        (span,), places = run.trajectory.spans, corner(*self.problem.shape)
        assert span.x is not None and span.w is not None
        span = Span(0.0, None, Corner(span.x, places, 1.0), Corner(span.w, places, 2.0), span.nodes)
        trajectory = Trajectory(self.problem, [span], run.horizon)
        ledger = run.ledger.magnified(self.problem, 2.0)
        return replace(run, problem=self.problem, trajectory=trajectory, ledger=ledger)
