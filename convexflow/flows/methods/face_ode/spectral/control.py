"""The choice of the step and of the order."""

from convexflow.flows.methods.bdf import MAX_ORDER
from convexflow.flows.methods.face_ode.spectral.settings import SpectralSettings
from convexflow.inputs import EPSILON


class Control:
    """Proposes steps. `errors[k]` is the error of a step at order k, over what is allowed."""

    def __init__(self, settings: SpectralSettings) -> None:
        self._settings = settings
        self.order, self.last_step, self._last_error = 1, 0.0, 0.0

    def after_rejection(self, step: float, errors: list[float]) -> float:
        order = self.order
        if order > 1 and errors[order - 1] < errors[order]:
            self.order -= 1
        return step * max(0.1, self._factor(errors, order))

    def after_step(self, step: float, errors: list[float], bound_ratio: float) -> float:
        """`bound_ratio` is what the step added to the squared bound, over what is allowed."""
        order = best = self.order
        ideal = self._factor(errors, order)
        if order + 1 == len(errors) < MAX_ORDER:
            # At the start there is no estimate yet for the next order. The last one waits for its
            # own, since it magnifies the errors of the first, tiny steps.
            best += 1
        else:
            for other in (order - 1, order + 1):
                if 1 <= other < len(errors) and ideal < 4 * self._settings.max_growth[other]:
                    ideal, best = max((ideal, best), (self._factor(errors, other), other))
        factor = ideal
        if self._last_error and errors[order]:
            # Towards an event the error constant grows. This is the predictive factor
            # (h / h⁻)·(e⁻ / e)^(1 / (order + 1)) in SciPy's `integrate/_ivp/radau.py`.
            trend = step / self.last_step * (self._last_error / errors[order]) ** (1 / (order + 1))
            factor *= max(min(trend, 1.0), 0.5)
        factor = min(factor, self._settings.max_growth[best])
        if bound_ratio * factor**3 > 1:
            factor = min(factor, max(bound_ratio ** (-1 / 3), ideal / self._settings.max_bound_cut))
        self.order, self.last_step = best, step
        self._last_error = errors[order] if best == order else 0.0
        return step * factor

    def _factor(self, errors: list[float], order: int) -> float:
        return float(self._settings.safety * max(errors[order], EPSILON) ** (-1 / (order + 1)))
