"""One pass: implicit Euler steps, each by ADMM on the split d = Dx with the multiplier p.

For w′ = g(x) and a Hessian below H, an iteration solves
(τH + ρDᵀD)x⁺ = w + τ(g(x) + Hx) + Dᵀ(ρd − p), and then projects p on the dual ball.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from convexflow.deadline import check_time
from convexflow.errors import ConvergenceError
from convexflow.flows.methods.proximal.variation.model import Model
from convexflow.flows.methods.proximal.variation.settings import VariationSettings
from convexflow.inputs import Array, largest, norm
from convexflow.numerics.variation import Grid, Variation


@dataclass(frozen=True)
class Iterate:
    """The end of a step, in the layout of the variation, with the `slope` w′ at its x.

    x and d are in units of the model's contrast, and w and p in those of the variation's penalty.
    """

    w: Array
    x: Array
    slope: Array
    p: Array
    d: Array


class Steps:
    """The time is in units of `clock`, in which the first slope has an r.m.s. of 1."""

    def __init__(
        self, D: Variation, model: Model, tol: float, level: float, settings: VariationSettings
    ) -> None:
        self._model, self._level, self._settings = model, level, settings
        self.dual_unit = D.radius
        self._D = D.scaled(1 / self.dual_unit)
        is_single = isinstance(D, Grid) and tol >= settings.single_tol
        self._type = np.float32 if is_single else np.float64
        self._speed = _rms(model.slope)
        self.clock, self._gain = self.dual_unit / self._speed, model.contrast / self._speed
        self._curvature, self._contrast = model.curvature * self._gain, 1.0
        self._first_slope = self._inner(model.slope / self._speed)

    def _inner(self, flat: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.ascontiguousarray(self._D.inner(flat), dtype=self._type)

    def _slope(self, x: Array) -> Array:
        move = self._model.contrast * self._D.flat(x).astype(float)
        return self._inner(self._model.slope_at(move) / self._speed)

    def nodes(self) -> Iterator[tuple[float, Array, Array]]:
        """Yield s, w and x in the middle of each step, where its x is nearest to the flow's."""
        D, settings, slope = self._D, self._settings, self._first_slope
        # w = s·slope is Dᵀp for this p, so x stays constant for as long as p is in the ball.
        solve, rho = D.solver(0.0, 1.0, self._type)
        p = rho * D.differences(solve(slope.copy()))
        s = 1 / largest(D.gauges(p))
        before = now = Iterate(s * slope, 0 * slope, slope, s * p, 0 * p)
        yield s, D.flat(now.w), D.flat(now.x)
        usual, halvings, last = 10 ** (1 / (settings.steps * self._level)) - 1, 0, math.inf
        limit = settings.onset
        while True:
            tau = s * usual / 2**halvings
            start = _ahead(before, now, settings.momentum * min(tau / last, 1.0))
            # An error δ in w is one of δ / τ in the slope, so a halved step needs more digits.
            new = self._step(start, tau, 2.0**-halvings)
            move = _rms(new.x - now.x) / self._contrast
            if move > limit and halvings < settings.halvings:
                halvings += 1
                continue
            yield s + tau / 2, D.flat((now.w + new.w) / 2), D.flat(new.x)
            before, now, s, last = now, new, s + tau, tau
            limit = min(settings.jump, settings.onset + 2 * move)
            halvings -= bool(halvings and move < settings.jump / 2)
            self._contrast = max(self._contrast, _rms(now.x))

    def _step(self, start: Iterate, tau: float, fraction: float) -> Iterate:
        """Iterate until the curvature has been no larger than its bound."""
        while (new := self._iterated(start, tau, fraction)) is None:
            if not self._curvature < np.finfo(self._type).max:
                raise ConvergenceError("The curvature of the loss has left the range of floats.")
        return new

    def _iterated(self, start: Iterate, tau: float, fraction: float) -> Iterate | None:
        D, settings, diagonal = self._D, self._settings, self._model.diagonal
        curvature, relaxation = self._curvature, settings.relaxation
        mass = tau * (curvature if diagonal is None else self._gain * diagonal)
        solve, rho = D.solver(mass, D.penalty / self._contrast, self._type)
        x, slope, p, d = start.x, start.slope, start.p, rho * start.d
        fixed = start.w + tau * self._first_slope
        least = math.ceil(settings.iterations * self._level)
        settled = fraction * settings.settled / self._level**2 * self._contrast
        for count in range(1, settings.most_iterations * least + 1):
            check_time()
            right = D.adjoint(d - p)
            right += fixed if diagonal is not None else start.w + tau * (slope + curvature * x)
            old, x = x, solve(right)
            if diagonal is None:
                was, slope = slope, self._slope(x)
                change, move = _rms(slope - was), _rms(x - old)
                noise = math.sqrt(np.finfo(self._type).eps) * (1 + curvature * self._contrast)
                if not change <= settings.curvature_margin * curvature * move + noise:
                    seen = change / move if change < 4 * curvature * move else 4 * curvature
                    self._curvature = settings.curvature_margin * seen
                    return None
            # v = p + ρ·(α·Dx + (1 − α)·d), of which p is the part in the ball and ρd the rest.
            v = D.differences(relaxation * rho * x)
            v += p
            v += (1 - relaxation) * d
            p = v / np.maximum(D.gauges(v), 1)
            d = np.subtract(v, p, out=v)
            if count >= least and _rms(x - old) <= settled:
                break
        slope = slope if diagonal is None else self._slope(x)
        return Iterate(start.w + tau * slope, x, slope, p, d / rho)


def _ahead(before: Iterate, now: Iterate, momentum: float) -> Iterate:
    p, d = (new + momentum * (new - old) for old, new in ((before.p, now.p), (before.d, now.d)))
    return replace(now, p=p, d=d)


def _rms(values: Array) -> float:
    is_single = values.dtype == np.float32
    with np.errstate(all="ignore"):
        length = float(np.linalg.norm(values.ravel())) if is_single else norm(values)
    return length / math.sqrt(values.size)
