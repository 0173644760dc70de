"""The flow at one rank, from an event to the next, by backward differentiation."""

import math
from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from convexflow.flows.methods.bdf import History
from convexflow.flows.methods.face_ode.spectral.bound import Bound
from convexflow.flows.methods.face_ode.spectral.control import Control
from convexflow.flows.methods.face_ode.spectral.embedding import Embedding
from convexflow.flows.methods.face_ode.spectral.locator import End, EventLocator
from convexflow.flows.methods.face_ode.spectral.newton import Corrector
from convexflow.flows.methods.face_ode.spectral.shortcut import Shortcut
from convexflow.flows.methods.face_ode.spectral.state import Breakdown, Node, Trial, split
from convexflow.flows.methods.face_ode.spectral.stencil import Stencil
from convexflow.flows.methods.face_ode.spectral.tolerances import Tolerances
from convexflow.inputs import Array, norm


class Phase:
    """A run at the rank of its first node. `time` counts from its start, and `node` is there."""

    def __init__(
        self, data: Embedding, tols: Tolerances, bound: Bound, start: float, node: Node
    ) -> None:
        self._data, self._tols, self._bound, self._settings = data, tols, bound, data.settings
        self.time, self.node, self.stencil = 0.0, node, Stencil(data, start, node)
        # An event puts W on its face exactly. What that takes is kept, and counts in the bound.
        origin = node.W - data.adjoint(node.z)
        self._offset = norm(origin - data.w0)
        bound.add_local(size=self._offset)
        self._corrector = Corrector(data, tols, origin, node.split.rank)
        self._shortcut = Shortcut(data, tols, origin, node.split.rank)
        self._control = Control(data.settings)

    def coast(self, length: float) -> None:
        """Move on in a straight line, for a flow whose X no longer changes."""
        data, start = self._data, self.node
        move = length * start.residual
        W, unit = start.W + data.adjoint(move), self._tols.unit(start, length)
        pair = split(W, start.X, start.split.rank, unit, data.trace)
        drift = norm(pair.primal() - start.X)
        end = Node(start.z + move, W, start.X, start.residual, pair, drift, unit)
        self.stencil.add(length, replace(end, split=start.split), 1)
        self._move_to(length, end, 0.0)

    def steps(self, length: float) -> Generator[Node, None, End]:
        """Step to the next event or to the time `length`. Yield the start of each whole step."""
        velocity = self._data.adjoint(self.node.residual)
        step = min(self._first_step(velocity), length)
        slope = _packed(replace(self.node, z=self.node.residual, W=velocity, X=0.0 * velocity))
        self._history = History(step, [0.0, 0.0], np.array([_packed(self.node), step * slope]))
        rejections = wasted = 0
        for _ in range(self._settings.max_trials):
            before, remaining = self.node, length - self.time
            t = length if remaining <= 1.05 * step else self.time + min(step, remaining / 2)
            if t == self.time or rejections > self._settings.max_rejections:
                return End.STUCK
            end, step = self._try(t)
            if end is not None:
                return end
            if self.node is before:
                rejections, wasted = rejections + 1, wasted + 1
                if wasted > self._settings.max_wasted:
                    break
                continue
            rejections = 0
            yield before
            if self.time == length:
                return End.HORIZON
        raise Breakdown("a phase took too many steps")

    def _first_step(self, velocity: Array) -> float:
        """Return a step past the event at rank 0, where W is linear, and else a cautious one."""
        tols, node, values = self._tols, self.node, np.linalg.eigvalsh(velocity)
        if not node.split.rank and values[-1] > 0:
            return 2 * tols.spread / float(values[-1])
        # W changes through its own velocity, and through that which a turn of X would give it.
        turning = float(node.split.weights.max(initial=0.0)) * self._data.typical_column**2
        span = tols.spread / (float(max(-values[0], values[-1])) + turning)
        return math.sqrt(min(tols.resolution(node), span) * span / 2)

    def _try(self, t: float) -> tuple[End | None, float]:
        """Try a step to t, or to an event before it. Return any end of the phase, and a step."""
        start, history, control = self.node, self._history, self._control
        order, step = control.order, t - self.time
        locator = EventLocator(self._tols, start, self.stencil.start + t)
        aim, trial = None, self._shortcut.solve(history, t, order, start)
        if trial is None:
            curve = self._curve(history, order, step)
            guess = curve(t)
            aim = locator.violation(guess)
            # A margin may stay at zero, and then a prediction says nothing about its sign.
            if aim is not None and locator.margin(start, aim) > 1:
                aim, t, guess = locator.locate(curve, self.time, t, guess, aim)
                step = t - self.time
                if self._is_near(guess, step, control.last_step):
                    self._arrive(t, guess, 0.0)
                    return aim, step
            trial = self._solve(guess, t, order)
        if trial is None:
            return None, step / 4
        node, table, constants = trial.node, trial.table, history.constants(t)
        if not self._tols.entry:
            self._tols.observe(node)
        errors = self._tols.error_ratios(trial, constants, step)
        # Each term of Newton's form past the chord is at most a quarter of its predictor error.
        chord_error = sum(trial.lengths[1 : order + 1]) / 4
        if not errors[order] <= 1:
            return None, control.after_rejection(step, errors)
        if len(errors) == 2:
            # The slope of X at the start was not known: take that of the first step.
            table[2, -node.X.size :] = 0.0
        self._bound.add_local(table[order + 1, len(node.z) : -node.X.size] * constants[order])
        history = history.pushed(t, table)
        passed = locator.violation(node)
        if passed is not None:
            curve = self._curve(history, order, step)
            passed, when, found = locator.locate(curve, self.time, t, node, passed)
            if not self._is_near(found, min(t - when, when - self.time), step):
                return None, when - self.time
            self.stencil.add(t, node, order)
            self._arrive(when, found, chord_error)
            return passed, step
        self._history = history
        self.stencil.add(t, node, order)
        bound_ratio = self._bound.bound_ratio(self._move_to(t, node, chord_error), self._tols.size)
        if aim is End.WEIGHT and locator.margin(node, aim) <= 1 < locator.margin(start, aim):
            return aim, step
        if self._has_closed(start, step):
            return End.GAP, step
        return None, control.after_step(step, errors, bound_ratio)

    def _solve(self, guess: Node, t: float, order: int) -> Trial | None:
        """Take the general step to t, unless the guess is too far from its end."""
        history, size = self._history, len(guess.z)
        node = self._corrector.solve(guess, self.node, *history.implicit_rule(t, order, size))
        if node is None:
            return None
        table = history.table(t, _packed(node))
        in_z, in_w = table[1:, :size], table[1:, size : -node.X.size]
        lengths, peaks = np.sqrt(np.vecdot(in_z, in_z)), np.abs(in_w).max(axis=1)
        return Trial(node, table, lengths.tolist(), peaks.tolist())

    def _curve(self, history: History, degree: int, step: float) -> Callable[[float], Node]:
        """Return the polynomial as a function of time. Its nodes have no residual or drift yet."""
        data, last = self._data, self.node
        size, rank, unit = len(last.z), last.split.rank, self._tols.unit(last, step)

        def curve(t: float) -> Node:
            value = history.value(t, degree)
            pair = value[size:].reshape(2, data.order, data.order)
            W, X = pair[0], pair[1]
            parts = split(W, X, rank, unit, data.trace)
            return Node(value[:size], W, X, last.residual, parts, math.inf, unit)

        return curve

    def _has_closed(self, start: Node, step: float) -> bool:
        """Return whether the last step left the least gap at zero, or about to reach it."""
        tols, before, gap = self._tols, start.split.least_gap, self.node.split.least_gap
        if tols.has_collapsed(self.node):
            return True
        # The steps may shrink with a gap that closes like a root, and past it the rank has no flow.
        if min(before, gap) <= tols.slack:
            return before > tols.slack
        is_closing = gap < self._settings.near_fraction * before
        return is_closing and gap <= (before - gap) / step * tols.resolution(self.node)

    def _is_near(self, guess: Node, distance: float, step: float) -> bool:
        """Return whether a point of the polynomial, this far from a node, is as good as one."""
        if distance <= self._tols.resolution(self.node):
            return True
        drift = norm(guess.X - guess.split.primal())
        is_near = distance <= self._settings.near_fraction * step
        return is_near and guess.unit * drift <= self._tols.slack

    def _arrive(self, t: float, guess: Node, chord_error: float) -> None:
        X = guess.split.primal()
        residual, drift = self._data.b - self._data.apply(X), norm(guess.X - X)
        self._move_to(
            t, replace(guess, z=guess.z.copy(), X=X, residual=residual, drift=drift), chord_error
        )

    def _move_to(self, t: float, node: Node, chord_error: float) -> float:
        """Move to a node, and return what its turning added to the square of the bound."""
        added = self._bound.add(self.node, node, t - self.time, chord_error, self._offset)
        self._tols.observe(node)
        self.time, self.node = t, node
        return added


def _packed(node: Node) -> Array:
    return np.concatenate((node.z, node.W, node.X), axis=None)
