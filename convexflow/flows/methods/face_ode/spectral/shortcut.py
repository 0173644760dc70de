"""A compiled step for dense data, which needs no eigendecomposition while no event is near.

It is optimistic: its Newton system has A in single precision, and its range is turned from the last
one. But W and the residual are computed from the data before that small correction, and the node's
drift is measured, with a term for single precision. If the drift is too large, or a gap or a
weight is near zero, the step is left to `newton`.

It serves n·d² from 2¹⁶ to 2²² (2²⁰ if A must be made dense or symmetric), d ≤ 128 and a rank up to
16.
"""

from convexflow.flows.methods.bdf import History
from convexflow.flows.methods.face_ode.spectral.embedding import Embedding
from convexflow.flows.methods.face_ode.spectral.newton import allowed_drift, ridge_weight
from convexflow.flows.methods.face_ode.spectral.state import Node, Split, Trial
from convexflow.flows.methods.face_ode.spectral.tolerances import Tolerances
from convexflow.inputs import Array

try:
    from convexflow.flows.methods.face_ode.spectral.tangent import Tangent

    IS_BUILT = True
except ImportError:
    IS_BUILT = False


class Shortcut:
    """Tries the steps of one phase. After a failure it leaves out more and more of them."""

    def __init__(self, data: Embedding, tols: Tolerances, origin: Array, rank: int) -> None:
        self._data, self._tols, self._tangent = data, tols, None
        settings = data.settings
        suits = 0 < rank <= settings.compiled_rank and rank < data.order <= settings.compiled_order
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
        data, tols, old, settings = self._data, self._tols, last.split, self._data.settings
        rule, tau = history.rule(t, order)
        ridge = ridge_weight(data, tols, last, tau)
        unit = tau * data.typical_column**2 + ridge
        allowed = allowed_drift(data, tols, last, tau, unit)
        is_resolved = unit * old.weights.item(0) < settings.compiled_ratio * tols.spread
        if not (old.least_weight > 0 and is_resolved):
            return None
        limits = (
            settings.compiled_fraction * allowed,
            settings.compiled_weight * old.least_weight,
            settings.compiled_gap * tols.slack,
        )
        step = tangent.step(
            history.rows, history.weights(t), order, rule, old.basis, tau, ridge, unit, *limits
        )
        if step is None:
            return None
        point, parts, drift, errors = step
        node = Node(*point, Split(*parts), drift, unit)
        return Trial(node, *errors) if drift <= allowed else None
