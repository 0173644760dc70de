"""From event to event: where the ray w + tw′ leaves K, and the check of each phase.

1. x is the non-negative least-squares fit over the normals that are tight at w, and v = −∇ℓ(x).
2. For a t past the exit of w + tv from K, put p = w + tv and n = p − Π(p). Newton's step
   t ← ⟨n, Π(p) − w⟩ / ⟨n, v⟩ is repeated until p is in K. On a polyhedron that ends on the exit.
3. The last n joins the fit. If t = 0, as at a tie, w stays where it is, and there is no new event.
4. The flow is at rest when v is below 1e-12 of its terms, or a direction in which K has no end.

At both ends of a phase, Π(w + x) = w says that w is in K and x is normal there. It must hold to
1e-9 of the set's size, or up to 1e-7 where rounding explains that, and to 1e-8 of each coordinate's
own terms. A curved set or a rough projection fails.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from convexflow.accuracy import EXACT_PATH, POLYHEDRAL
from convexflow.errors import ConvergenceError
from convexflow.flows.methods.pivots.normals.fit import Fit
from convexflow.flows.methods.pivots.normals.oracles import FARTHEST, Halfspace, Oracle
from convexflow.flows.methods.pivots.settings import PivotSettings
from convexflow.inputs import EPSILON, Array, norm, normalized
from convexflow.losses import Datafit
from convexflow.numerics.tolerances import ROUNDING, SAME_TIME, SOLVED

# The backward error of a phase, relative to the set's size, beyond which an oracle is not exact.
_EXACT = POLYHEDRAL.warn_above


@dataclass
class Phase:
    """From `time` to `end`, x is constant, and z leaves `state` at `velocity` = b − Ax.

    The other fields are the rows of `Segments.table`.
    """

    time: float
    end: float
    state: Array
    velocity: Array
    x: Array
    scale: float
    gap: float
    jump: float
    approach: float

    @property
    def is_event(self) -> bool:
        """Whether Ax changes at the start."""
        return not self.time or self.jump > SOLVED * self.scale


class Walk:
    """The flow on the oracle's set from `start`. Rounding is relative to `size`, or a larger w.

    `largest_dual` is the largest ‖w‖ so far.
    """

    def __init__(
        self,
        oracle: Oracle,
        loss: Datafit,
        units: Array,
        start: Array,
        size: float,
        settings: PivotSettings,
    ) -> None:
        self._settings = settings
        self._oracle, self._loss, self._units, self._start = oracle, loss, units, start
        self.fit, self.largest_dual = Fit(loss, units), norm(start)
        self._w, self._z, self._time = start, np.zeros(len(loss.b)), 0.0
        # w on its face of K. Probes start here, so that no drift of w gets into their normals.
        self._anchor = start
        self._size = self._last_move = size
        # ∫‖z′‖, which is the size of the terms of z.
        self._travel, self._is_held = 0.0, False
        # How far the rounding of b − Ax may have moved z.
        self._drift = 0.0
        # The largest |w| and the largest backward error so far, in each coordinate.
        self._peaks, self._errors = np.abs(start), np.zeros(len(start))

    def phases(self) -> Iterator[Phase]:
        """Yield the phases up to rest, each after it has passed its check."""
        fit, before = self.fit, None
        while True:
            duration, wall = self._settle()
            time, z, error = self._time, self._z, self._error()
            approach = math.inf
            if wall is not None:
                approach = float(wall.normal @ fit.velocity) / fit.length(wall.normal)
                self._move(duration)
                error = max(error, self._error())
            x = fit.x / self._units
            if norm(self._loss.residual(x) - fit.residual) > _EXACT * fit.scale:
                raise ConvergenceError("Its normals are too near dependence to be fitted.")
            gap = 2 * (error + ROUNDING * self._size) * norm(fit.x)
            jump = 0.0 if before is None else norm(fit.residual - before)
            before = fit.residual
            yield Phase(time, time + duration, z, before, x, fit.scale, gap, jump, approach)
            if wall is None:
                return
            fit.spare.clear()
            fit.add(wall.normal)

    def velocity_at_rest(self) -> Array:
        """Return w′ after the last phase of all: a direction in which K has no end, or 0."""
        return self.fit.drift() * (not self._is_held) * self._units

    def loses_coordinates(self) -> bool:
        """Return whether an error that is small beside the set is large in a coordinate's units."""
        columns = self.fit.columns
        moves = columns > ROUNDING * columns.max()
        terms = self._peaks + self._travel * columns
        limits = self._settings.coordinate_tol * terms
        return bool(self._travel and (self._errors > limits)[moves].any())

    def _settle(self) -> tuple[float, Halfspace | None]:
        """Fit x over N_K(w). Return how long it then stays, and the halfspace that ends that."""
        fit = self.fit
        for _ in range(self._settings.normals_per_rank * (min(self._loss.A.shape) + 1)):
            if not fit.drift().any():
                return math.inf, None
            if (normal := fit.take_spare()) is None:
                duration, wall = self._exit()
                if wall is None or duration > SAME_TIME * self._time:
                    return duration, wall
                normal = wall.normal
            fit.add(normal)
        raise ConvergenceError("The normals at one point did not come to an end.")

    def _exit(self) -> tuple[float, Halfspace | None]:
        """Return when w + tw′ leaves K, and through which halfspace; or inf and None.

        The distance to K is convex in t. From any t past the exit, Newton's step goes back to the
        plane that supports K at the projection, and on a polyhedron it ends on the first root.
        """
        fit, w, settings = self.fit, self._anchor, self._settings
        speed = norm(fit.velocity)
        heading = fit.velocity / speed
        distance, growth = (
            max(settings.probe_factor * self._last_move, settings.min_probe * self._size),
            settings.probe_factor,
        )
        wall, steepness = None, 0.0
        for _ in range(settings.max_probes):
            p = w + distance * heading
            size = max(self._size, norm(p))
            if (found := self._oracle.separate(p, size)) is not None:
                slack, rate = found.offset - float(found.normal @ w), float(found.normal @ heading)
                tie = self._tie(found.normal, size)
                # Of two walls that tie, the steeper one tells the time better.
                is_grazed = (
                    rate < settings.grazing_ratio * steepness and distance * rate - slack <= tie
                )
                if not is_grazed and fit.gains(found.normal, ROUNDING if slack <= tie else SOLVED):
                    # The offset has the rounding error of its probe, so a far one is asked again.
                    nearer = (max(slack, 0.0) + SOLVED * size) / rate + self._size
                    if settings.probe_factor**2 * nearer < distance:
                        distance, wall, steepness = nearer, None, 0.0
                        continue
                    if slack <= tie:
                        return 0.0, found
                    if slack / rate < distance:
                        distance, wall, steepness = slack / rate, found, rate
                        continue
                elif wall is None and rate > settings.grazing_ratio:
                    # w′ leaves K head on and yet gains nothing, so it can only be rounding.
                    if fit.drift(_EXACT).any():
                        raise ConvergenceError("Its normals are too near dependence to be fitted.")
                    self._is_held = True
                    return math.inf, None
            if wall is not None:
                return distance / speed, wall
            if distance > FARTHEST:
                return math.inf, None
            if distance * SOLVED > self._size:
                heading = np.where(fit.drift() == 0, 0.0, heading)
            distance, growth = distance * growth, min(growth**2, settings.max_probe_growth)
        raise ConvergenceError(f"The search for one event met {settings.max_probes} faces.")

    def _tie(self, normal: Array, size: float) -> float:
        """Return the slack below which a halfspace is tight."""
        drift = ROUNDING * self._travel * self.fit.length(normal) + 4 * norm(self._errors)
        return SOLVED * size + drift

    def _move(self, duration: float) -> None:
        self._time += duration
        self._z = self._z + duration * self.fit.residual
        self._travel += duration * norm(self.fit.residual)
        self._drift += duration * EPSILON * self.fit.scale
        self._last_move = duration * norm(self.fit.velocity)
        self._w = self._start + self._loss.A.adjoint(self._z) / self._units
        self.largest_dual = max(self.largest_dual, norm(self._w))
        self._size = max(self._size, self.largest_dual)

    def _error(self) -> float:
        """Return ‖Π(w + x) − w‖ for x at the set's size, which is 0 just if w ∈ K and x ∈ N_K(w).

        The w with this property are a face, so the two ends of a phase vouch for all of it.
        """
        w, x, size = self._w, self.fit.x, self._size
        self._anchor = self._oracle.nearest(w + normalized(x) * size, size)
        errors = np.abs(self._anchor - w)
        self._peaks = np.maximum(self._peaks, np.abs(w))
        self._errors, error = np.maximum(self._errors, errors), norm(errors)
        drift = (ROUNDING * self._travel + self._drift) * self.fit.columns.max()
        if not error <= min(_EXACT * size + drift, EXACT_PATH.warn_above * size):
            raise ConvergenceError(f"x misses the normal cone at w by {error / size:.1e}.")
        return error
