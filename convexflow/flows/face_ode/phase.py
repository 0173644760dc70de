"""The flow at one rank, from an event to the next, by backward differentiation."""

import math
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from convexflow.flows.face_ode.bound import Bound
from convexflow.flows.face_ode.embedding import Embedding
from convexflow.flows.face_ode.gauge import Gauge
from convexflow.flows.face_ode.history import MAX_ORDER, History
from convexflow.flows.face_ode.newton import Corrector
from convexflow.flows.face_ode.state import Breakdown, Node, Split, eigh, split
from convexflow.flows.face_ode.trajectory import Piece
from convexflow.inputs import EPSILON, Array, norm

# The most that a step may grow at each order: higher orders are stable only if it changes slowly.
_GROWTH = (0.0, 10.0, 4.0, 2.5, 2.0, 1.6)
_SAFETY = 0.85
# An event within this share of a step from a node is read from the polynomial, with no new step.
_NEAR = 0.05
# A phase takes tens of steps, and a few for each doubling of time. This many is a failure.
_MAX_TRIALS = 20000
# After this many rejections in a row the history is at fault, not the step.
_MAX_REJECTIONS = 10
# A step may add the square of this share of W to the square of the error bound, which keeps the
# bound useful over hundreds of steps; but it is not cut by more than the second factor for that.
_BOUND_SHARE, _BOUND_CUT = 0.008, 16


class End(Enum):
    """Why a phase ended."""

    GAP = auto()
    WEIGHT = auto()
    HORIZON = auto()
    REST = auto()
    STUCK = auto()


class Phase:
    """A run at the rank of its first node. `time` counts from its start, and `node` is there."""

    def __init__(self, data: Embedding, gauge: Gauge, bound: Bound, start: float, node: Node):
        self._data, self._gauge, self._bound = data, gauge, bound
        self.time, self.node, self.piece = 0.0, node, Piece(start)
        self.piece.add(0.0, node, 0)
        # An event puts W back on its face exactly. The offset is kept, and counts in the bound.
        origin = node.W - data.adjoint(node.z)
        self._shift = norm(origin - data.w0)
        self._corrector = Corrector(data, gauge, origin, node.split.rank)
        self._order, self._last_step, self._last_error = 1, 0.0, 0.0

    def rest(self, length: float) -> None:
        """Move on in a straight line, for a flow whose X no longer changes."""
        data, start = self._data, self.node
        is_fitted = norm(start.residual) <= data.order * EPSILON * self._gauge.target
        move = 0.0 * start.z if is_fitted else length * start.residual
        W = start.W + data.adjoint(move)
        unit = self._gauge.unit(start, length)
        pair = split(W, start.X, start.split.rank, unit, data.trace)
        stray = norm(pair.primal() - start.X)
        pair = Split(start.split.basis, start.split.weights, pair.gaps, pair.level)
        end = Node(start.z + move, W, start.X, start.residual, pair, stray, unit)
        self.piece.add(length, end, 1)
        self._reach(length, end, 0.0)

    def run(self, length: float, report: Callable[[float], None]) -> End:
        """Step to the next event, to the time `length`, or to rest if that is infinite."""
        velocity = self._data.adjoint(self.node.residual)
        step = min(self._first_step(velocity), length)
        slope = np.concatenate([self.node.residual, velocity.ravel(), 0.0 * velocity.ravel()])
        self._history = History(step, [0.0, 0.0], np.array([self._packed(self.node), step * slope]))
        rejections = 0
        for _ in range(_MAX_TRIALS):
            before, remaining = self.node, length - self.time
            t = length if remaining <= 1.05 * step else self.time + min(step, remaining / 2)
            if t == self.time or rejections > _MAX_REJECTIONS:
                return End.STUCK
            end, step = self._try(t)
            report(self.piece.start + self.time)
            if end is not None:
                return end
            rejections = rejections + 1 if self.node is before else 0
            if self.time == length:
                return End.HORIZON
            may_rest = length == math.inf and self.node is not before
            if (
                may_rest
                and self._gauge.has_stalled(before, self.node)
                and self._gauge.is_at_rest(self.node)
            ):
                return End.REST
        raise Breakdown("a phase took too many steps")

    def _first_step(self, velocity: Array) -> float:
        """Return a step past the event at rank 0, where W is linear, and else a cautious one."""
        spread, values = self._gauge.spread, eigh(velocity)[0]
        if not self.node.split.rank and values[-1] > 0:
            return 2 * spread / float(values[-1])
        turn = spread / float(max(-values[0], values[-1]))
        mass = float(self.node.split.weights.max(initial=0.0))
        span = 1 / (1 / turn + mass * self._data.typical_column**2 / spread)
        return math.sqrt(self._gauge.step_error(0.0) * span / norm(self.node.residual))

    def _try(self, t: float) -> tuple[End | None, float]:
        """Try a step to t, or to an event before it. Return any end of the phase, and a new step."""
        history, order, step = self._history, self._order, t - self.time
        self._unit = self._gauge.unit(self.node, step)
        guess = self._predict(t, order)
        aim = self._violation(guess.split, t)
        if aim is not None and self._margin(self.node.split, aim, t) <= 1:
            # A margin may stay at zero, and then a prediction says nothing about its sign.
            aim = None
        if aim is not None:
            aim, t, guess = self._locate(aim, t, guess, order)
            if self._is_near(guess, t - self.time, self._last_step):
                self._arrive(t, guess, 0.0)
                return aim, step
            step = t - self.time
        size = len(guess.z)
        base, tau = history.implicit_rule(t, order, size)
        guess.stray = math.inf
        node = self._corrector.solve(guess, self.node, base, tau)
        if node is None:
            return None, step / 4
        value = self._packed(node)
        misses = history.misses(t, value)
        sizes, errors = history.errors(t, misses[:, :size])
        if not self._gauge.entry:
            self._gauge.observe(node)
        allowed = self._gauge.step_error(step)
        errors = [error / allowed for error in errors]
        if not errors[order] <= 1:
            if order > 1 and errors[order - 1] < errors[order]:
                self._order -= 1
            return None, step * max(0.1, _SAFETY * errors[order] ** (-1 / (order + 1)))
        if len(history) == 2:
            # The slope of X at the start was not known: take that of the first step.
            misses[1, -node.X.size :] = 0.0
        # Each term of Newton's form past the chord is at most a quarter of its miss.
        bend = sum(sizes[1 : order + 1]) / 4
        self._history = history.pushed(t, value, misses)
        passed = self._violation(node.split, t)
        if passed is not None:
            passed, when, found = self._locate(passed, t, node, order)
            if not self._is_near(found, min(t - when, when - self.time), step):
                self._history = history
                return None, when - self.time
            self.piece.add(t, node, order)
            self._arrive(when, found, bend)
            return passed, step
        self.piece.add(t, node, order)
        start = self.node
        self._reach(t, node, bend)
        if aim is End.WEIGHT and self._margin(node.split, aim, t) <= 1:
            return aim, step
        if self._has_closed(start, step):
            return End.GAP, step
        return None, self._next_step(step, errors)

    def _has_closed(self, start: Node, step: float) -> bool:
        """Return whether the last step left the least gap at zero, or a moment away from it."""
        if not len(start.split.gaps):
            return False
        if self._gauge.has_collapsed(self.node):
            return True
        before, gap = float(start.split.gaps[0]), float(self.node.split.gaps[0])
        if before <= self._gauge.slack or gap > _NEAR * before:
            return False
        speed = (before - gap) / step
        return gap <= max(self._gauge.slack, speed * self._gauge.moment(self.node))

    def _next_step(self, step: float, errors: list[float]) -> float:
        """Choose the order that allows the longest step, and return that step."""
        order = self._order
        # Towards an event the error constant grows from step to step. Expect it to go on.
        trend = 1.0
        if self._last_error and errors[order]:
            trend = step / self._last_step * (self._last_error / errors[order]) ** (1 / (order + 1))
        factors = {
            k: _SAFETY * max(errors[k], EPSILON) ** (-1 / (k + 1))
            for k in range(max(order - 1, 1), min(order + 2, len(errors), MAX_ORDER + 1))
        }
        if order + 1 == len(errors) <= MAX_ORDER:
            # At the start there is no estimate yet for the next order.
            factors = {order + 1: factors[order]}
        best = max(factors, key=lambda k: min(factors[k], 4 * _GROWTH[k]))
        self._order, self._last_step = best, step
        self._last_error = errors[order] if best == order else 0.0
        factor = min(factors[best] * max(min(trend, 1.0), 0.5), _GROWTH[best])
        share = 2 * self._bound.turning * (self._bound.operator_norm / self._gauge.bulk) ** 2
        if share * factor**3 > _BOUND_SHARE**2:
            factor = min(
                factor, max((_BOUND_SHARE**2 / share) ** (1 / 3), factors[best] / _BOUND_CUT)
            )
        return step * factor

    def _packed(self, node: Node) -> Array:
        return np.concatenate([node.z, node.W.ravel(), node.X.ravel()])

    def _predict(self, t: float, degree: int) -> Node:
        """Return the point of the polynomial at t, with no residual or stray of its own."""
        data, last = self._data, self.node
        value, size = self._history.value(t, degree), len(last.z)
        W, X = value[size:].reshape(2, data.order, data.order)
        pair = split(W, X, last.split.rank, self._unit, data.trace)
        return Node(value[:size], W, X, last.residual, pair, 0.0, self._unit)

    def _margin(self, pair: Split, kind: End, t: float) -> float:
        """Return the least gap or the least weight, in units of what is negligible for it."""
        if kind is End.GAP:
            return float(pair.gaps[0]) / self._gauge.slack if len(pair.gaps) else math.inf
        if not pair.rank:
            return math.inf
        largest_weight = float(self.node.split.weights[0])
        return float(pair.weights[-1]) / self._gauge.weight_slack(
            largest_weight, self.piece.start + t
        )

    def _violation(self, pair: Split, t: float) -> End | None:
        if self._margin(pair, End.GAP, t) < -1:
            return End.GAP
        has_crossed = pair.rank and pair.weights[-1] < 0 and self._margin(pair, End.WEIGHT, t) < -1
        return End.WEIGHT if has_crossed else None

    def _locate(self, kind: End, t: float, node: Node, degree: int) -> tuple[End, float, Node]:
        """Return the first event on the polynomial, given a time t that is past it."""
        for _ in range(2):
            found, late = kind, t
            first = self._margin(self.node.split, kind, late)
            # A margin that starts near zero has a root there, which is not the one that is sought.
            level = 0.0 if first > 1 else (first - 1) / 2
            low, high = self.time, t
            above, below = first - level, self._margin(node.split, kind, late) - level
            goal, side = min(above, 1.0) / 100, 0
            if above <= 0:
                return kind, self.time, self._predict(self.time, degree)
            # The Illinois rule, with a bisection after the same end has moved three times.
            while True:
                t = low + (high - low) * (0.5 if abs(side) > 2 else above / (above - below))
                node = self._predict(t, degree)
                margin = self._margin(node.split, kind, late) - level
                if abs(margin) <= goal or not low < t < high:
                    break
                if margin > 0:
                    low, above, below = t, margin, below / 2 if side > 0 else below
                    side = max(side, 0) + 1
                else:
                    high, below, above = t, margin, above / 2 if side < 0 else above
                    side = min(side, 0) - 1
            kind = self._violation(node.split, late) or found
            if kind is found:
                break
        return found, t, node

    def _is_near(self, guess: Node, distance: float, step: float) -> bool:
        """Return whether a point of the polynomial, this far from a node, is as good as one."""
        guess.stray = norm(guess.X - guess.split.primal())
        if distance <= self._gauge.moment(self.node):
            return True
        return distance <= _NEAR * step and guess.unit * guess.stray <= self._gauge.slack

    def _arrive(self, t: float, guess: Node, bend: float) -> None:
        guess.z, guess.X = guess.z.copy(), guess.split.primal()
        guess.residual = self._data.b - self._data.apply(guess.X)
        self._reach(t, guess, bend)

    def _reach(self, t: float, node: Node, bend: float) -> None:
        self._bound.add(self.node, node, t - self.time, bend, self._shift)
        self._gauge.observe(node)
        self.time, self.node = t, node
