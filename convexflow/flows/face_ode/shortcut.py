"""A compiled step for dense data, which needs no eigendecomposition while no event is near.

It is optimistic: its Newton system has A in single precision, and its range is turned from the last
one. But W is computed from the data, and the node's drift is measured as for any other. If that is
too large, or a gap or a weight is near zero, the step is left to `newton`.
"""

import math

import numpy as np

from convexflow.flows.bdf import History
from convexflow.flows.face_ode.embedding import Embedding
from convexflow.flows.face_ode.newton import allowed_drift, pull_towards
from convexflow.flows.face_ode.state import Node, Split
from convexflow.flows.face_ode.tolerances import Tolerances
from convexflow.inputs import Array, norm

try:
    from convexflow.flows.face_ode.tangent import Tangent

    IS_BUILT = True
except ImportError:
    IS_BUILT = False

# At a higher rank a factor for each weight is no cheaper than an eigendecomposition, ...
_MAX_RANK = 16
# ... and at a higher order SciPy's BLAS would start threads of its own.
_MAX_ORDER = 128
# This many iterations of conjugate gradients cost about as much as a step of `newton`.
_BUDGET = 30
# Each solve may leave this share of the drift allowed. More would blur the error of a step.
_SHARE = 0.04
# A weight may fall to this share of its last value, and a gap to this many slacks.
_FALL, _CLEAR = 0.25, 100.0
# unit·X may be this many times W, whose gaps are read from their sum.
_STIFFEST = 1e3
# The residual follows ΔX in single precision, so it is that of an X within this share of ‖ΔX‖.
_SINGLE = 1e-5


class Shortcut:
    """Tries the steps of one phase. After a failure it leaves out more and more of them."""

    def __init__(self, data: Embedding, tols: Tolerances, origin: Array, rank: int) -> None:
        self._data, self._tols, self._origin, self._tangent = data, tols, origin, None
        suits = 0 < rank <= _MAX_RANK and rank < data.order <= _MAX_ORDER
        if IS_BUILT and suits and data.column and data.rough_triangles is not None:
            sizes = data.column, data.order, rank, data.trace or 0.0
            self._tangent = Tangent(data.rough_triangles, *sizes)
        self._columns = np.append(np.arange(rank + 1), -1)
        self._wait = self._pause = 0

    def solve(self, history: History, t: float, order: int, last: Node) -> Node | None:
        """Return the node at t from the history of z, W and X up to `last`, or None."""
        self._wait -= 1
        if self._tangent is None or self._wait >= 0:
            return None
        base, tau = history.implicit_rule(t, order, len(last.z))
        with np.errstate(all="ignore"):
            node = self._step(self._tangent, history.value(t, order), last, base, tau)
        self._wait = self._pause = 0 if node else 2 * self._pause + 1
        return node

    def _step(
        self, tangent: "Tangent", guess: Array, last: Node, base: Array, tau: float
    ) -> Node | None:
        data, tols, old, size = self._data, self._tols, last.split, len(base)
        pull = pull_towards(data, tols, last, tau)
        unit = tau * data.typical_column**2 + pull
        allowed = allowed_drift(data, tols, last, tau, unit)
        if not unit * old.weights[0] < _STIFFEST * tols.spread:
            return None
        predicted = guess[size:].reshape(2, data.order, data.order)
        vectors, weights = old.basis.T[self._columns], np.empty(old.rank)
        least, U = _FALL * old.least_weight, vectors[:-2]
        if not (tangent.start(predicted, unit, vectors, weights) and 0 < least < weights[-1]):
            return None
        moved = (U.T * weights).dot(U)
        residual = data.b - data.apply(moved)
        push = base + tau * residual - guess[:size]
        change = tangent.correct(
            predicted[0], moved, last.X, push, residual, tau, pull, _SHARE * allowed, _BUDGET
        )
        if not change < math.inf:
            return None
        z = base + tau * residual
        W = self._origin + data.adjoint(z)
        missed = tangent.split(W, moved, _SHARE * allowed, _CLEAR * tols.slack)
        gaps = np.array([tangent.least_gap, tangent.spread])
        pair = Split(vectors.T, weights, gaps, tangent.level)
        X = pair.primal()
        moved -= X
        drift = missed + norm(moved) + _SINGLE * change
        is_sound = drift <= allowed and least < pair.least_weight and pair.least_gap < math.inf
        return Node(z, W, X, residual, pair, drift, unit) if is_sound else None
