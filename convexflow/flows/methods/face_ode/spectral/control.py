"""The choice of the step and of the order."""

from convexflow.flows.methods.bdf import MAX_ORDER
from convexflow.inputs import EPSILON

# The most that a step may grow at each order: higher orders are stable only if it changes slowly.
_GROWTH = (0.0, 10.0, 4.0, 2.5, 2.0, 1.6)
_SAFETY = 0.88
# A step is cut by no more than this factor to keep the error bound useful.
_BOUND_CUT = 16


class Control:
    """Proposes steps. `errors[k]` is the error of a step at order k, over what is allowed."""

    def __init__(self) -> None:
        self.order, self.last_step, self._last_error = 1, 0.0, 0.0

    def after_rejection(self, step: float, errors: list[float]) -> float:
        order = self.order
        if order > 1 and errors[order - 1] < errors[order]:
            self.order -= 1
        return step * max(0.1, _factor(errors, order))

    def after_step(self, step: float, errors: list[float], bound_ratio: float) -> float:
        """`bound_ratio` is what the step added to the squared bound, over what is allowed."""
        order = best = self.order
        reach = _factor(errors, order)
        if order + 1 == len(errors) < MAX_ORDER:
            # At the start there is no estimate yet for the next order. The last one waits for its
            # own, since it magnifies the errors of the first, tiny steps.
            best += 1
        else:
            for other in (order - 1, order + 1):
                if 1 <= other < len(errors) and reach < 4 * _GROWTH[other]:
                    reach, best = max((reach, best), (_factor(errors, other), other))
        factor = reach
        if self._last_error and errors[order]:
            # Towards an event the error constant grows. This is the predictive factor
            # (h / h⁻)·(e⁻ / e)^(1 / (order + 1)) in SciPy's `integrate/_ivp/radau.py`.
            trend = step / self.last_step * (self._last_error / errors[order]) ** (1 / (order + 1))
            factor *= max(min(trend, 1.0), 0.5)
        factor = min(factor, _GROWTH[best])
        if bound_ratio * factor**3 > 1:
            factor = min(factor, max(bound_ratio ** (-1 / 3), reach / _BOUND_CUT))
        self.order, self.last_step = best, step
        self._last_error = errors[order] if best == order else 0.0
        return step * factor


def _factor(errors: list[float], order: int) -> float:
    return float(_SAFETY * max(errors[order], EPSILON) ** (-1 / (order + 1)))
