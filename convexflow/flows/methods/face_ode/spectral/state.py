"""A point of the flow, and how one eigendecomposition reads it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from convexflow.flows.methods.face_ode.spectral.settings import SpectralSettings
from convexflow.inputs import Array

# Up to the order _SMALL the overhead of NumPy's wrapper is much of a decomposition. Past it,
# NumPy's LAPACK is used: SciPy's has threads of its own, which would contend with NumPy's.
_SMALL = 28


class Breakdown(Exception):
    """The face ODE cannot go on from here."""


class Split:
    """The complementary pair of a given rank that is nearest to some W and X.

    It is X = U diag(weights) Uᵀ and W = level·I − V diag(gaps) Vᵀ, where `basis` is [U V] and
    `range` is U. The weights fall and the gaps rise. Just past an event, the last weight or the
    first gap is negative: the rank is kept, so that the flow has a smooth continuation.

    From the compiled step, V and the gaps are only estimates of the first and of the last. The end
    of a phase is split anew, so `dual` is never read from those.
    """

    def __init__(self, basis: Array, weights: Array, gaps: Array, level: float) -> None:
        self.basis, self.weights, self.gaps, self.level = basis, weights, gaps, level
        self.rank = len(weights)
        self.range = basis[:, : self.rank]
        self.least_weight: float = weights.item(-1) if self.rank else math.inf
        self.least_gap: float = gaps.item(0) if len(gaps) else math.inf
        self.spread: float = gaps.item(-1) if len(gaps) else 0.0

    def primal(self) -> Array:
        X: Array = (self.range * self.weights).dot(self.range.T)
        return X

    def dual(self) -> Array:
        return (self.basis * (self.level - self.all_gaps())) @ self.basis.T

    def all_gaps(self) -> Array:
        """Return the gap of each vector of the basis, which is 0 on the range of X."""
        return np.concatenate([np.zeros(self.rank), self.gaps])


@dataclass(slots=True)
class Node:
    """A computed point: `residual` is z', and `W` and `X` are within `drift` of their `split`.

    `drift` is measured in the units of X; in those of W it is `unit` times as large. It is
    infinite for a prediction.
    """

    z: Array
    W: Array
    X: Array
    residual: Array
    split: Split
    drift: float
    unit: float


@dataclass(slots=True)
class Trial:
    """A node that a step has reached, and the `History.table` of its z, W and X.

    For each predictor error, `lengths` has its length in z and `peaks` its largest entry in W.
    """

    node: Node
    table: Array
    lengths: list[float]
    peaks: list[float]


def split(W: Array, X: Array, rank: int, unit: float, trace: float | None) -> Split:
    """Divide the eigenvalues of W + unit·X between X and W.

    Its eigenvectors are well determined even where a gap of W or a weight of X is zero.
    """
    values, basis = eigh(-unit * X - W)
    level = 0.0
    if trace is not None:
        level = -(float(values[:rank].sum()) + unit * trace) / rank
        values += level
    return Split(basis, values[:rank] / -unit, values[rank:], level)


def resplit(
    node: Node, W: Array, X: Array, trace: float | None, settings: SpectralSettings
) -> tuple[Split, float]:
    """Return `split` for a pair next to a prediction, and its error, in the units of X.

    Away from events first-order perturbation gives the range and the weights, in O(rank·order²).
    The gaps then stay as they were: only their sign matters until the next decomposition.
    """
    old, unit, rank = node.split, node.unit, node.split.rank
    is_prediction, is_large = node.drift == math.inf, len(W) > settings.perturbed_order
    if is_large and is_prediction and old.least_weight > 0 and len(old.gaps):
        Q = W + unit * X
        change = Q - node.W
        change -= unit * node.X
        size = math.sqrt(np.vdot(change, change))
        if size <= settings.max_perturbation * old.least_gap:
            U, V = old.range, old.basis[:, rank:]
            turn = V.T.dot(Q.dot(U)) / (old.gaps[:, None] + unit * old.weights)
            moved = U + V.dot(turn)
            moved = 1.5 * moved - moved.dot(0.5 * moved.T.dot(moved))
            values, inner = eigh(-moved.T.dot(Q).dot(moved))
            level = 0.0 if trace is None else -(float(values.sum()) + unit * trace) / rank
            basis = np.concatenate((moved.dot(inner), V - U.dot(turn.T)), axis=1)
            error = size * math.sqrt(np.vdot(turn, turn)) / unit
            return Split(basis, (values + level) / -unit, old.gaps, level), error
    return split(W, X, rank, unit, trace), 0.0


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Return the rising eigenvalues of a symmetric matrix, and its eigenvectors."""
    if len(matrix) > _SMALL:
        return np.linalg.eigh(matrix)
    values, vectors, failed = lapack.dsyev(matrix.T)
    if failed:
        raise Breakdown("an eigendecomposition failed")
    return values, vectors
