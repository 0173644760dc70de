"""The limiting scheme of Berthier and Pillaud-Vivien as printed, with a fixed step η and s = kη:

    wₖ₊₁ = Π[wₖ − η∇ℓ(xₖ)], with Π the projection on dom ∂σ_C;    xₖ₊₁ minimises ℓ on ∂σ_C(wₖ₊₁).

It has no error control: no step is checked, shortened or taken again, whatever its error.

Source: "Incremental Learning in Mirror Flows", the appendix "Details on the implementation". It
tells ties on the simplex by a tolerance of which it gives no value. Here that is `tol`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from convexflow.errors import AssumptionError, ConvergenceError, InputError
from convexflow.flows.method import Method
from convexflow.flows.methods.first_order.iterates import (
    Iterates,
    first_minimiser,
    require_few_steps,
)
from convexflow.flows.methods.usage import Usage, UsageSettings
from convexflow.flows.piece import Piece, StepError
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.inputs import EPSILON, Array, largest, norm, require_size
from convexflow.numerics.newton.escape import NoMinimiser
from convexflow.numerics.tolerances import FORMULA
from convexflow.sets.base import FACE_TOL, ClosedConvexSet
from convexflow.sets.description import describe_set


@dataclass(frozen=True)
class ExplicitSettings:
    # A run of max_steps steps takes hours. One that needs more has a mistake in its step.
    max_steps: int = 10**8
    # A change of the residual r with ‖Δr‖ ≤ oracle_noise·max(‖r‖, ‖b‖) is no event.
    oracle_noise: float = 1e-9
    # A rise of the loss is reported if Δℓ > visible_rise·(max ℓ − min ℓ), as a plot would show it.
    visible_rise: float = 1e-2
    usage: UsageSettings = field(default_factory=UsageSettings)


@dataclass(frozen=True)
class Explicit(Method):
    settings: ExplicitSettings = field(default_factory=ExplicitSettings)

    def pieces(self, problem: Problem) -> Iterator[Piece]:
        """Take whole steps until they cover the horizon."""
        C, step, horizon = problem.set, problem.step, problem.horizon
        assert C is not None
        if step is None or horizon is None:
            raise InputError(
                'method="explicit" has no error control, so it can neither choose a step nor tell '
                'when the flow is at rest. Pass step= and a finite horizon=, or use method="auto".'
            )
        require_few_steps(horizon, step, self.settings.max_steps, "auto")
        steps = math.ceil(horizon / step * (1 - FORMULA))
        require_size((2 * (steps + 1), C.size), "The path", "Take fewer, longer steps.")
        return _Scheme(problem, C, step, self.settings).pieces(steps)


class _Scheme:
    def __init__(
        self, problem: Problem, C: ClosedConvexSet, step: float, settings: ExplicitSettings
    ) -> None:
        self._problem, self._set, self._step, self._settings = problem, C, step, settings
        # On a cone the projection puts w on each tie, so only rounding hides one.
        self._tie = FACE_TOL if describe_set(C).cone else problem.tol
        self._iterates, self._usage = Iterates(), Usage(problem, settings.usage)
        # ℓ less its offset at each iterate, and whether Ax has moved there.
        self._misfits: list[float] = []
        self._has_moved: list[bool] = []
        self._size = self._speed = 0.0

    def pieces(self, steps: int) -> Iterator[Piece]:
        A, w = self._problem.loss.A, self._problem.w0
        x = first_minimiser(self._problem, self._argmin)
        self._residual = self._problem.loss.residual(x)
        yield self._piece(w, x)
        for count in range(1, steps + 1):
            velocity = A.adjoint(self._residual)
            self._speed, free = max(self._speed, largest(velocity)), w + self._step * velocity
            try:
                w = self._set.project_dual(free.reshape(self._set.shape)).ravel()
                x = self._argmin(w)
            except NoMinimiser:
                raise
            except (AssumptionError, ConvergenceError) as error:
                raise ConvergenceError(
                    f"The explicit scheme found no x at s = {count * self._step:.6g}: {error} "
                    'Try a shorter step, or method="auto".'
                ) from error
            piece = self._piece(w, x)
            # A step across a jump errs by up to η·Δw', and the projection moves w too.
            local = self._step * (A.adjoint(self._residual) - velocity)
            piece.errors = [StepError(local, scatter=norm(w - free))]
            yield piece

    def _argmin(self, w: Array) -> Array:
        """Minimise on the face. Ties are relative to the largest w so far, as w may fall to 0."""
        self._size = max(self._size, largest(w))
        slack, loss, shape = self._tie * self._size, self._problem.loss.public, self._set.shape
        if largest(w) <= slack:
            return self._set.argmin_on_face(loss, np.zeros(shape)).ravel()
        return self._set.argmin_on_face(loss, w.reshape(shape), tol=slack / largest(w)).ravel()

    def _piece(self, w: Array, x: Array) -> Piece:
        """Keep an iterate. It is an event if Ax has moved, on a curved set to a new support."""
        s, loss, kept = len(self._misfits) * self._step, self._problem.loss, self._iterates
        kept.append(s, w, x)
        before, self._residual = self._residual, loss.residual(x)
        noise = self._settings.oracle_noise * max(norm(loss.force), norm(before))
        self._has_moved.append(not s or norm(self._residual - before) > noise)
        self._misfits.append(loss.misfits(loss.A.apply(x)[None]).item())
        piece = Piece(
            s, None, kept.x, kept.w, kept.nodes, until=s * (1 + FORMULA), review=self._review
        )
        if self._has_moved[-1]:
            change = self._usage.change(s, loss.value_at(x, self._residual), self._usage.in_use(x))
            change.is_jump, piece.changes = self._set.polyhedral, [change]
        return piece

    def _review(self, run: Run) -> None:
        """Count the ties that were taken early, and say if the loss rose, as no flow's does."""
        misfits = np.array(self._misfits)
        early = self._tie * math.sqrt(len(run.times) - 1) + EPSILON * len(misfits)
        run.ledger.add(StepError(peak=early * self._size))
        is_rise = np.diff(misfits) > self._settings.visible_rise * np.ptp(misfits)
        if not (rises := int((is_rise & np.array(self._has_moved[1 : len(misfits)], bool)).sum())):
            return
        # One step changes the gap between two entries of w by at most gap·‖w‖∞.
        gap = 2 * self._step * self._speed / self._size
        can_hold = not describe_set(self._set).cone and self._tie < gap < 0.5
        remedy = f"tol={gap:.1g} to hold the ties, " if can_hold else ""
        run.remark = (
            f"The loss rose at {rises} of {len(misfits) - 1} steps, so x, the loss and the events "
            'are not those of the flow: method="explicit" has no error control, and steps across '
            f'ties. Pass {remedy}a shorter step, or method="auto".'
        )
