"""Adaptive collocation steps for z' = r(z) = b − A∇h*(w0 + Aᵀz).

A step is judged by its defect z' − r(z), which is the error in Ax. That keeps x accurate, where a
test on w would let μ amplify the error. It cannot skip a transition either: r is the gradient of
a concave function, so it is constant along a straight step if it agrees at both ends.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from convexflow.flows.methods.collocation import scheme
from convexflow.flows.methods.collocation.clock import Clock
from convexflow.flows.methods.collocation.newton import NewtonSystem, System, WeightedSystem
from convexflow.flows.methods.collocation.scheme import BUTCHER, CHECKS, NODES, STAGES
from convexflow.flows.methods.collocation.settings import CollocationSettings
from convexflow.flows.problem import Problem
from convexflow.flows.stopping import is_rounding
from convexflow.inputs import EPSILON, Array, largest, norm
from convexflow.numerics.tolerances import DOUBTFUL, FORMULA, SOLVED
from convexflow.potentials.jacobians import Jacobian, jitter

# The checks, and then twice the end of the step, where w0 and z are perturbed.
_CHECK_MOVES = np.vstack([scheme.move_weights(CHECKS), BUTCHER[-1], BUTCHER[-1]])
_CHECKS = np.append(CHECKS, 0.0)
_CHECK_SLOPES = scheme.slope_weights(_CHECKS)
_ONE = np.ones(1)
# A smaller residual has lost digits to underflow.
_TINY = float(np.finfo(float).tiny)


@dataclass
class State:
    """A point of the flow. The entries of r have the rounding error noise·terms.

    `terms` is the size of what is summed in r, for all entries or for each. It falls with r where
    the loss has no minimiser.
    """

    s: float
    z: Array
    r: Array
    noise: float
    terms: Array | float


@dataclass
class Step:
    """A step: its slopes at the nodes, its largest defect, where it ends, and its error in w."""

    clock: Clock
    slopes: Array
    defect: float
    end: State
    error: float = 0.0


@dataclass
class _Stages:
    """Trial slopes, with w at the nodes, r at the last, and the defects and their sizes.

    An error in the last r shows `gain` times in its defect.
    """

    slopes: Array
    duals: Array
    residual: Array
    mismatch: Array
    gain: Array | float
    defects: Array
    iterations: int = 0


class Stepper:
    """The steps of one flow. NumPy's warnings must be off, since trial steps overflow.

    Attributes
    ----------
    dual_scale : float
        The largest entry of w so far.
    failures : int
        How often Newton's method has failed with a fresh Jacobian.
    fault : ndarray or None
        The last w tried at which the mirror map was not finite.
    """

    def __init__(self, problem: Problem, first: Array, settings: CollocationSettings) -> None:
        """Start at time 0, where the residual is `first`."""
        self.problem, self._A, self._force = problem, problem.loss.A, problem.loss.force
        self._mirror_rows, self._settings = problem.description.mirror_tracker(), settings
        self._is_users, (n, size) = problem.description.has_users_map, self._A.shape
        self._first_size = max(largest(first), largest(self._force)) or 1.0
        self.state = State(0.0, np.zeros(n), first, FORMULA, self._terms(problem.w0))
        # `_live_scale` leaves out entries of w that drift away while their x stays as it is.
        self.dual_scale = self._live_scale = largest(problem.w0)
        self.fault: Array | None = None
        self.failures = 0
        self._w0_perturbation = settings.perturbation * EPSILON * jitter(size)
        self._z_perturbation = settings.perturbation * EPSILON * jitter(n + 1)[1:]
        self._widest = largest(self._A.column_norms)
        # The linearised flow, whether it is too old for Newton's method, the fraction of the
        # defect that the last round left, and the error in z so far.
        self._system: System | None = None
        self._system_time = 0.0
        self._is_stale, self._rate, self._drift = True, 0.0, np.zeros(n)
        # What the entries of a defect are divided by in the step under way.
        self._units: Array | float = 1.0
        # The step under way, the last one, and the length of the next.
        self._clock, self._error = Clock(0.0, 0.0), 0.0
        self._last = Step(self._clock, np.tile(first, (STAGES, 1)), 0.0, self.state)
        speed = largest(self._A.adjoint(first))
        self._tau = min((self.dual_scale or 1.0) / speed if speed else 1.0, 1e300)

    @property
    def point(self) -> Array:
        """x now."""
        return np.asarray(self._mirror_rows(self.problem.dual(self.state.z)[None])[0])

    @property
    def noise(self) -> float:
        """The largest rounding error in r now."""
        return self.state.noise * float(np.max(self.state.terms))

    def is_outgrown(self) -> bool:
        """Return whether w = w0 + Aᵀz is losing its digits, as rows of r that cancel add up."""
        limit = self._settings.max_cancellation
        return self._cancels(limit) or (self.state.noise > limit * FORMULA and self.is_stiff())

    def is_stiff(self) -> bool:
        """Return whether the steps are far longer than the time in which r responds to w."""
        return self._cancels(math.sqrt(self._settings.max_cancellation))

    def _cancels(self, factor: float) -> bool:
        summed = self.state.s * float(np.max(self.state.terms)) * self._widest
        return summed > factor * self._live_scale > 0

    def has_light_rows(self) -> bool:
        """Return whether some rows of r are so small that the rounding of the others hides them."""
        sizes = self._sizes(self.problem.dual(self.state.z))
        return bool(sizes.min() < DOUBTFUL * sizes.max())

    def advance(self, horizon: float) -> Step | None:
        """Take one step. Return None if it would be shorter than the rounding of the time."""
        s, tau, growth = self.state.s, self._tau, self._settings.max_growth
        whole = Clock(s, horizon, horizon < math.inf and self.is_fading())
        while FORMULA * s < tau < math.inf:
            end = horizon if 1.05 * tau >= whole.tau else s + float(whole.offset(tau))
            clock = self._clock = replace(whole, end=end)
            step, factor = self._attempt(clock.tau)
            if step is not None:
                self.state, self._last = step.end, step
                self._tau = clock.tau * float(clock.rate(clock.end)) * min(factor, growth)
                return step
            tau, growth = min(tau, clock.tau) * factor, 1.0
        return None

    def is_fading(self) -> bool:
        """Return whether z' fell like 1 / s in the last step, as it does with no minimiser."""
        clock, slopes = self._last.clock, np.abs(self._last.slopes).max(axis=1)
        if self.problem.loss.is_quadratic or not clock.start:
            return False
        first = clock.start + float(clock.offset(clock.tau * NODES[0]))
        speeds = slopes[[0, -1]] / clock.rate(np.array([first, clock.end]))
        power = np.log(speeds[0] / speeds[1]) / np.log(clock.end / first)
        return bool(abs(power - 1) < self._settings.fading_range)

    def _predict(self, tau: float) -> Array:
        """Return the slopes at the nodes of the next step, from those of the last."""
        clock, last = self._clock, self._last.clock
        offsets = clock.offset(tau * NODES)
        slopes = scheme.extrapolate(self._last.slopes, last.beyond(offsets))
        if not (clock.is_log or last.is_log):
            return slopes
        times = clock.start + offsets
        return np.asarray(slopes * (clock.rate(times) / last.rate(times))[:, None])

    def is_still(self, horizon: float) -> bool:
        """Return whether w' is rounding error, which the steps to the horizon must not add up."""
        if self._tau >= horizon - self.state.s:
            return False
        # Noise above SOLVED·‖b‖ might hide a true velocity, so it is no evidence of rest.
        noise = math.sqrt(len(self._force)) * min(self.noise, SOLVED * largest(self._force))
        return bool(is_rounding(self._A.adjoint(self.state.r), noise, self._A.column_norms).all())

    def _terms(self, w: Array) -> Array | float:
        """Return the size of the terms of r at w."""
        loss = self.problem.loss
        return self._first_size if loss.is_quadratic else largest(self._sizes(w))

    def _sizes(self, w: Array) -> Array:
        terms, u = self.problem.loss.terms, self._fitted(w)
        return np.maximum(terms.sizes(u, terms.residual(u), np.abs(u) + terms.unit), _TINY)

    def _fitted(self, w: Array) -> Array:
        return self._A.apply(np.nan_to_num(self._mirror_rows(w[None])[0], posinf=0.0, neginf=0.0))

    def _live(self, duals: Array) -> float:
        """Return the size of w, after a step through `duals`, for which errors are allowed."""
        if self.problem.loss.is_quadratic:
            return max(self.dual_scale, largest(duals[-1]))
        first, last = self._mirror_rows(duals[[0, -1]])
        moving = np.abs(last - first) > FORMULA * largest(last)
        return max(self._live_scale, largest(duals[-1] * moving)) or largest(duals[-1])

    def _targets(self, tau: float, duals: Array) -> tuple[float, float]:
        """Return the defect that a step may have, and the size of r, both in `_units`."""
        state = self.state
        small, large = sorted([largest(state.r), largest(self._force - state.r)])
        if not self.problem.loss.is_quadratic:
            large = min(large, float(state.terms))
        for_x = max(small, self._settings.defect_floor * large)
        for_w = self._live(duals) / (tau * self._widest or math.inf)
        return self.problem.tol * min(for_x, for_w), large

    def _attempt(self, tau: float) -> tuple[Step | None, float]:
        """Try a step. Return it if it passes, and the factor for the next length."""
        state, settings, last = self.state, self._settings, self._last.clock
        stages = self._stages(tau, self._predict(tau))
        allowed, large = self._targets(tau, stages.duals)
        noise = self._noise_of(state)
        beyond = settings.transition_defect * max(large, settings.jump_ratio * noise)
        cut = _transition(stages.defects, allowed + 4 * noise, beyond, settings)
        if cut is not None:
            return None, cut

        was_fresh = self._is_stale
        goal = settings.newton_fraction * allowed + noise / 2
        stages = self._solve(tau, stages, goal, beyond)
        defect = float(stages.defects.max())
        if not defect <= allowed + 8 * noise:
            self.failures += was_fresh
            return None, 0.5 if was_fresh else 0.9
        if self._is_past_pole(stages.duals):
            return None, 0.5
        step, peak = self._check(tau, stages, large)
        if not step.defect + (noise := self._noise_of(step.end)) < math.inf:
            return None, 0.5

        # A shorter step would not reduce rounding, nor what Newton's method left.
        error = max(step.defect - 4 * noise - 2 * defect, 0.0)
        error /= allowed + noise or 1.0
        factor = settings.safety * error ** (-1 / STAGES) if error else settings.max_growth
        if error > 1:
            return None, max(factor, settings.min_shrink)
        # Towards a transition the error grows from step to step, and will go on growing.
        if error > self._error > 1 / settings.jump_ratio:
            growth = tau / (last.tau * float(last.rate(last.end)))
            factor *= min(1.0, max(0.5, growth * (self._error / error) ** (1 / STAGES)))
        if stages.iterations > settings.max_iterations // 2:
            factor = min(factor, 1.0)
        self._error, self._live_scale = error, self._live(stages.duals)
        self.dual_scale = max(self.dual_scale, largest(stages.duals))
        if not self.problem.loss.is_quadratic:
            # A slope that has sunk into its rounding errs alike at all nodes, and shows no defect.
            rounding = EPSILON * step.end.terms * stages.gain
            peak = peak + np.copysign(rounding / NODES[settings.cancellation_node], peak)
        step.error = self._estimate(tau, stages, peak)
        return step, factor

    def _is_past_pole(self, duals: Array) -> bool:
        """Return whether a user's formula has been followed onto another branch, as of 1 / w.

        ∇h* rises along each axis. That is tested where an entry of x and its w moved apart.
        """
        if not self._is_users:
            return False
        duals = np.vstack([self.problem.dual(self.state.z), duals])
        points, moves = self._mirror_rows(duals), np.diff(duals, axis=0)
        sizes = np.abs(points[1:]) + np.abs(points[:-1])
        falls = np.nan_to_num(-np.sign(moves) * np.diff(points, axis=0) / sizes)
        k, j = np.unravel_index(falls.argmax(), falls.shape)
        if falls[k, j] <= self._settings.least_fall:
            return False
        probe = duals[k].copy()
        probe[j] = duals[k + 1, j]
        change = self._mirror_rows(probe[None])[0, j] - points[k, j]
        is_same = abs(change - (points[k + 1, j] - points[k, j])) <= SOLVED * sizes[k, j]
        return bool(is_same and abs(moves[k, j]) > DOUBTFUL * largest(duals[k]))

    def _noise_of(self, state: State) -> float:
        return state.noise * float(np.max(state.terms / self._units))

    def _estimate(self, tau: float, stages: _Stages, peak: Array) -> float:
        """Return the likely error in w during a step, from the linearised flow.

        That carries on what Newton's method has left at the nodes of all steps. The `peak` of the
        defect between the nodes counts only within its step.
        """
        node = self._settings.cancellation_node
        carried = self._drift + tau * (BUTCHER @ stages.mismatch)
        between = np.outer(tau * NODES, peak)
        if self._system is not None:
            faded, between = (self._damped(tau, rows) for rows in (carried, between))
            carried = faded / self._overdamping(norm(faded[-1]) / (norm(carried[-1]) or 1.0))
        self._drift = carried[-1]
        rows = np.array([carried[STAGES // 2], carried[-1], between[node]])
        middle, last, passing = map(norm, self._A.adjoint(rows.T).T)
        return max(middle, last) + passing

    def _overdamping(self, decay: float) -> float:
        """An old Jacobian may damp too much, by as much as it slows Newton's method down.

        The cube leaves room for directions that are slower than the one that set the rate.
        """
        return max(decay, (1 - self._rate) ** 3) or 1.0

    def _residuals(self, duals: Array) -> Array:
        """Return r for each row w; it is infinite where x is not finite."""
        loss, points = self.problem.loss, self._mirror_rows(duals)
        if math.isfinite(points.sum()):
            return loss.residuals(self._A.apply(points.T).T)
        bad = ~np.isfinite(points).all(axis=1, keepdims=True)
        self.fault = duals[bad.argmax()]
        return np.where(bad, np.inf, loss.residuals(self._A.apply(np.where(bad, 0.0, points).T).T))

    def _stages(self, tau: float, slopes: Array, iterations: int = 0) -> _Stages:
        duals = self.problem.dual(self.state.z + tau * (BUTCHER @ slopes))
        residuals = self._residuals(duals)
        mismatch, gain = slopes - residuals, _ONE
        if self._clock.is_log:
            rates = self._rates(tau * NODES)
            growth = self._growth(rates, duals)
            mismatch, gain = (slopes - rates * residuals) / growth, (rates / growth)[-1]
        defects = (np.abs(mismatch) / self._units).max(axis=1)
        return _Stages(slopes, duals, residuals[-1].copy(), mismatch, gain, defects, iterations)

    def _rates(self, elapsed: Array) -> Array:
        """Return g as a column."""
        return self._clock.rate(self.state.s + self._clock.offset(elapsed))[:, None]

    def _growth(self, rates: Array, duals: Array) -> Array | float:
        """Return what the defects k − g·r at these points are divided by."""
        return 1.0

    def _damped(self, tau: float, rows: Array) -> Array:
        """Solve Newton's system. In log s, H is taken to fall like z', so g·H is constant."""
        assert self._system is not None
        rate = self._system_time / self._clock.start if self._clock.is_log else 1.0
        return self._system.solve(tau * rate, rows)

    def _solve(self, tau: float, stages: _Stages, goal: float, beyond: float) -> _Stages:
        """Bring the defects at the nodes down to `goal`, by Newton's method at one Jacobian."""
        defect = stages.defects.max()
        while defect > (goal if stages.iterations else self._noise_of(self.state)):
            if self._system is None or self._is_stale:
                self._system, self._is_stale = self._linearise(stages.duals[STAGES // 2]), False
                self._system_time = self.state.s + float(
                    self._clock.offset(tau * NODES[STAGES // 2])
                )
            change = self._damped(tau, stages.mismatch)
            stages = self._stages(tau, stages.slopes - change, stages.iterations + 1)
            self._rate = float(stages.defects.max() / defect)
            # The first rounds may raise the defect in a stiff direction, while they mend the rest.
            limit, defect = defect if stages.iterations > 2 else beyond, stages.defects.max()
            if not defect < limit or stages.iterations == self._settings.max_iterations:
                break
        self._is_stale |= stages.iterations > 2 or not defect <= goal
        return stages

    def _jacobian(self, w: Array) -> Jacobian:
        from_z = np.abs(self._A.adjoint(self._z_perturbation * self.state.z))
        rounding = EPSILON * (np.abs(self.problem.w0) + np.abs(w))
        return self.problem.description.jacobian(w, rounding + from_z / self._settings.perturbation)

    def _linearise(self, w: Array) -> System:
        settings, loss, jacobian = self._settings, self.problem.loss, self._jacobian(w)
        if loss.is_quadratic:
            return NewtonSystem(self._A, jacobian, settings)
        if not np.isfinite(v := loss.terms.residual(u := self._fitted(w))).all():
            u, v = np.zeros(len(u)), self._force
        metric = loss.terms.metric(u, v, settings.damping)
        return WeightedSystem(self._A, jacobian, metric, settings)

    @property
    def _first_slope(self) -> Array:
        return self.state.r

    def _check(self, tau: float, stages: _Stages, size: float) -> tuple[Step, Array]:
        """Return the step, and the peak of its defect between the nodes and at the start."""
        state, r = self.state, stages.residual
        points = state.z + tau * (_CHECK_MOVES @ stages.slopes)
        z = points[-1].copy()
        points[-1] += self._z_perturbation * z
        duals = self.problem.dual(points)
        duals[-2] += self._w0_perturbation * self.problem.w0
        checked = self._residuals(duals)
        terms = self._terms(stages.duals[-1])
        measured = largest((checked[-2:] - r) / terms) / self._settings.perturbation
        noise = 4 * (measured + FORMULA * (size / terms if self.problem.loss.is_quadratic else 1))
        checked[-2] = self._first_slope
        rates = self._rates(tau * _CHECKS)
        defects = _CHECK_SLOPES @ stages.slopes - rates * checked[:-1]
        defects /= self._growth(rates, duals[:-1])
        sizes = (np.abs(defects) / self._units).max(axis=1)
        defect = max(sizes.max(), stages.defects.max())
        # One measure of the noise may come out small by chance.
        last = State(self._clock.end, z, r, max(float(noise), state.noise / 2), terms)
        return Step(self._clock, stages.slopes, float(defect), last), defects[sizes.argmax()]


def _transition(
    defects: Array, quiet: float, beyond: float, settings: CollocationSettings
) -> float | None:
    """Return the fraction of a predicted step to stop at, if a transition lies within it."""
    if defects[0] <= quiet < defects[-1] / settings.jump_ratio:
        first = int((defects <= quiet).argmin())
        if not defects[first] <= settings.jump_ratio * defects[first - 1]:
            return _kink(NODES[first - 1 :], defects[first:], settings.safety)
    near = defects <= beyond
    if near.all():
        return None
    return min(float(NODES[near.argmin() - 1] if near[0] else NODES[0] / 2), settings.safety)


def _kink(nodes: Array, defects: Array, safety: float) -> float:
    """Locate a kink after the first node. Past it the defect grows in a straight line."""
    if len(defects) >= 3:
        rates = np.diff(defects[:3]) / np.diff(nodes[1:4])
        root = nodes[1] - defects[0] / rates[0]
        if abs(rates[1] - rates[0]) < rates[0] / 4 and nodes[0] < root:
            return float(root)
    return min(float(nodes[0]), safety)
