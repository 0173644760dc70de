"""A compiled step for dense data, which needs no eigendecomposition while no event is near.

It is optimistic: its Newton system has A in single precision, and its range is turned from the last
one. But W and the residual are computed from the data before that small correction, and the node's
drift is measured, with a share for single precision. If the drift is too large, or a gap or a
weight is near zero, the step is left to `newton`.
"""

from convexflow.flows.methods.bdf import History
from convexflow.flows.methods.face_ode.spectral.embedding import Embedding
from convexflow.flows.methods.face_ode.spectral.newton import allowed_drift, pull_towards
from convexflow.flows.methods.face_ode.spectral.state import Node, Split, Trial
from convexflow.flows.methods.face_ode.spectral.tolerances import Tolerances
from convexflow.inputs import Array

try:
    from convexflow.flows.methods.face_ode.spectral.tangent import Tangent

    IS_BUILT = True
except ImportError:
    IS_BUILT = False

# At a higher rank a factor for each weight is no cheaper than an eigendecomposition, ...
_MAX_RANK = 16
# ... and at a higher order SciPy's BLAS would start threads of its own.
_MAX_ORDER = 128
# Each solve may leave this share of the drift allowed. More would blur the error of a step.
_SHARE = 0.04
# A weight may fall to this share of its last value, and a gap to this many slacks.
_FALL, _CLEAR = 0.25, 100.0
# unit·X may be this many times W, whose gaps are read from their sum.
_STIFFEST = 1e3


class Shortcut:
    """Tries the steps of one phase. After a failure it leaves out more and more of them."""

    def __init__(self, data: Embedding, tols: Tolerances, origin: Array, rank: int) -> None:
        self._data, self._tols, self._tangent = data, tols, None
        suits = 0 < rank <= _MAX_RANK and rank < data.order <= _MAX_ORDER
        if IS_BUILT and suits and data.column and data.triangles is not None:
            trace = data.trace or 0.0
            self._tangent = Tangent(*data.triangles, data.column, data.b, origin, rank, trace)
        self._wait = self._pause = 0

    def solve(self, history: History, t: float, order: int, last: Node) -> Trial | None:
        """Return the step to t from the history of z, W and X up to `last`, or None."""
        self._wait -= 1
        if self._tangent is None or self._wait >= 0:
            return None
        trial = self._step(self._tangent, history, t, order, last)
        self._wait = self._pause = 0 if trial else 2 * self._pause + 1
        return trial

    def _step(
        self, tangent: "Tangent", history: History, t: float, order: int, last: Node
    ) -> Trial | None:
        data, tols, old = self._data, self._tols, last.split
        rule, tau = history.rule(t, order)
        pull = pull_towards(data, tols, last, tau)
        unit = tau * data.typical_column**2 + pull
        allowed = allowed_drift(data, tols, last, tau, unit)
        if not (old.least_weight > 0 and unit * old.weights.item(0) < _STIFFEST * tols.spread):
            return None
        limits = _SHARE * allowed, _FALL * old.least_weight, _CLEAR * tols.slack
        step = tangent.step(
            history.rows, history.weights(t), order, rule, old.basis, tau, pull, unit, *limits
        )
        if step is None:
            return None
        point, parts, drift, misses = step
        node = Node(*point, Split(*parts), drift, unit)
        return Trial(node, *misses) if drift <= allowed else None
