"""One pass of the scheme from time 0, with a fixed step or with a bound on each step's error."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from convexflow.errors import AssumptionError, ConvergenceError
from convexflow.flows.methods.first_order.iterates import Iterates
from convexflow.flows.methods.first_order.projected.jumps import has_jump
from convexflow.flows.methods.first_order.projected.scheme import Node, Scheme
from convexflow.flows.methods.first_order.projected.settings import ProjectedSettings
from convexflow.flows.methods.usage import Usage
from convexflow.flows.piece import Change, Piece, State, StepError
from convexflow.flows.problem import Problem
from convexflow.inputs import EPSILON, Mask, largest
from convexflow.numerics.newton.escape import NoMinimiser
from convexflow.numerics.tolerances import FORMULA, ROUNDING


class Pass:
    """With no fixed step, each step errs by at most `local`, relative to the largest entry of w."""

    def __init__(self, problem: Problem, local: float, settings: ProjectedSettings) -> None:
        self._settings = settings
        self._problem, self._scheme, self._local = problem, Scheme(problem, settings), local
        self._iterates, self._usage = Iterates(), Usage(problem, settings.usage)
        self.scale, self.steps = largest(problem.w0), 0
        # How fast the fitted values moved in the last step, and whether that step was a jump.
        self._pace, self._jumped = 0.0, False
        # The node that is kept before the last one.
        self._anchor: Node | None = None

    def pieces(self) -> Iterator[Piece]:
        problem, node, waited = self._problem, self._scheme.start(), 0
        end = math.inf if problem.horizon is None else problem.horizon
        span = problem.horizon or (self.scale or 1.0) / (largest(node.velocity) or 1.0)
        self._step = math.sqrt(self._local) * span
        self._iterates.append(0.0, node.w, node.x)
        yield self._piece(node, [self._change(node)], StepError(), is_gliding=False)
        while node.s < end:
            after = (self._fixed_step if problem.step else self._chosen_step)(node, end)
            change, had_jumped = self._scheme.change(node, after), self._jumped
            changes = self._jumps(node, after, change)
            self._keep(node, after, had_jumped)
            self.scale, self.steps = max(self.scale, largest(after.w)), self.steps + 1
            local = (after.s - node.s) / 2 * (after.velocity - node.velocity)
            error = StepError(local, after.clipped, rounding=EPSILON * self.scale * self.steps)
            yield self._piece(after, changes, error, is_gliding=bool(change) and not self._jumped)
            node, waited = after, 0 if self._jumped else waited + 1
            if waited > self._settings.max_idle_steps and not (problem.step and problem.horizon):
                raise ConvergenceError(
                    f"The projected scheme took {waited - 1} steps with no event. Give both a step "
                    "and a horizon, or a larger tol."
                )

    def _piece(
        self, node: Node, changes: list[Change], error: StepError, is_gliding: bool
    ) -> Piece:
        # Where x is constant a jump is still to come, though it may be too small to show.
        kept, b = self._iterates, self._problem.loss.force
        noise = 0.0 if is_gliding else self._settings.oracle_noise * largest(b)
        state = partial(State, node.residual, node.x, noise, is_gliding)
        return Piece(
            node.s, None, kept.x, kept.w, kept.nodes, changes, [error], self.scale, state=state
        )

    def _change(self, node: Node, before: Mask | None = None) -> Change:
        loss = self._problem.loss.value_at(node.x, node.residual)
        return self._usage.change(node.s, loss, self._usage.in_use(node.x), before)

    def _fixed_step(self, node: Node, end: float) -> Node:
        s = (self.steps + 1) * (self._problem.step or 0.0)
        try:
            return self._scheme.step(node, end if s >= end * (1 - FORMULA) else s)
        except NoMinimiser:
            raise
        except AssumptionError as error:
            raise ConvergenceError(
                f"At s = {s:.6g} the projected w exposes no face. Try a smaller step."
            ) from error

    def _chosen_step(self, node: Node, end: float) -> Node:
        """Take a long step while x stays put, and a short one across a jump."""
        cause, growth = None, self._settings.max_growth
        while node.s < (s := min(node.s + self._step, end)) < math.inf:
            try:
                after = self._scheme.step(node, s)
            except NoMinimiser:
                # The face is located as a jump is: to the error that a step may make.
                if (s - node.s) * largest(node.velocity) <= self._local * self.scale:
                    raise
                self._step = (s - node.s) / growth
                continue
            except AssumptionError as error:  # w is on an edge that dom ∂σ does not include.
                self._step, cause = (s - node.s) / growth, error
                continue
            local = max((s - node.s) * largest(after.velocity - node.velocity), after.clipped)
            allowed = self._local * (self.scale or largest(after.w))
            factor = (
                min(self._settings.safety * math.sqrt(allowed / local), growth) if local else growth
            )
            if local <= allowed:
                self._step = (s - node.s) * factor
                return after
            self._step = (s - node.s) * min(max(factor, 1 / growth), 0.5)
        raise ConvergenceError(
            f"The projected scheme can take no step from s = {node.s:.6g}."
        ) from cause

    def _jumps(self, node: Node, after: Node, change: float) -> list[Change]:
        """Return any jump of x. Jumps in consecutive steps cannot be told apart, and are one."""
        pace, had_jumped = change / (after.s - node.s), self._jumped
        is_sudden = pace > self._settings.sudden_ratio * self._pace or (change > 0 and had_jumped)
        self._jumped = is_sudden and has_jump(self._scheme, node, after, self._pace)
        self._pace = pace
        if not self._jumped:
            return []
        if not had_jumped:
            self._before = self._usage.in_use(node.x)
        # x may have glided to another support since the last event, so the jump is taken alone.
        jump = self._change(after, self._before)
        jump.replaces = had_jumped
        return [jump]

    def _keep(self, last: Node, node: Node, had_jumped: bool) -> None:
        """Keep a node, in place of the last one if w runs straight through that."""
        anchor, rounding, is_straight = self._anchor, FORMULA * self.scale, False
        is_free = not had_jumped and max(last.clipped, node.clipped) <= rounding
        if anchor is not None and is_free and np.array_equal(anchor.x, last.x):
            line = anchor.w + (node.s - anchor.s) * last.velocity
            is_straight = largest(line - node.w) <= 4 * ROUNDING * self.scale
        self._iterates.append(node.s, node.w, node.x, replaces=is_straight)
        self._anchor = anchor if is_straight else last
