"""The steps as pieces, and the reasons to give up on them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from convexflow.accuracy import MIRROR_MAP
from convexflow.flows.error import Shortfall, rounding_of_dual
from convexflow.flows.method import Method
from convexflow.flows.methods.collocation.scheme import BUTCHER, NODES, STAGES
from convexflow.flows.methods.collocation.settings import CollocationSettings
from convexflow.flows.methods.collocation.stepper import Stepper
from convexflow.flows.piece import Change, Piece, Stalled, State, StepError
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.flows.start import mirror_start
from convexflow.flows.trajectory import Constant, Polynomial
from convexflow.inputs import EPSILON, MAX_ENTRIES, largest, norm
from convexflow.numerics.tolerances import STACKED

# The start of the unit step and its nodes, and the rows that give z there from the slopes.
_TIMES, _MOVES = np.append(0.0, NODES), np.vstack([np.zeros(STAGES), BUTCHER])


@dataclass(frozen=True)
class Collocation(Method):
    """x is read off w, so it carries μ times the rounding of w.

    With a fallback, the method fails as soon as that is too much or the steps crawl. With none it
    goes on as far as it can.
    """

    has_fallback: bool
    settings: CollocationSettings = field(default_factory=CollocationSettings)

    def pieces(self, problem: Problem) -> Iterator[Piece]:
        return _March(problem, self.has_fallback, self.settings).pieces()


class _March:
    def __init__(self, problem: Problem, has_fallback: bool, settings: CollocationSettings) -> None:
        self._problem, self._has_fallback, self._settings = problem, has_fallback, settings
        self._start = mirror_start(problem)
        first = problem.loss.residual(self._start)
        with np.errstate(all="ignore"):
            self._stepper = Stepper(problem, first, settings)
        # The size of the residual, and the largest rounding error in it so far.
        self._size, self._noise = max(largest(first), largest(problem.loss.force)) or 1.0, 0.0

    def pieces(self) -> Iterator[Piece]:
        problem, stepper, settings = self._problem, self._stepper, self._settings
        horizon = math.inf if problem.horizon is None else problem.horizon
        limit = min(settings.max_steps, MAX_ENTRIES // (4 * STAGES * len(stepper.state.r)))
        with np.errstate(over="ignore"):
            start = Change(0.0, problem.loss.value_at(self._start, stepper.state.r))
        error = StepError(rounding=rounding_of_dual(problem, 0.0), root_gap=0.0)
        yield self._piece(Piece(0.0, Constant(stepper.state.z), changes=[start], errors=[error]))
        mark, failures = 0.0, 0
        for count in range(1, limit + 1):
            if (before := stepper.state).s >= horizon:
                return
            yield self._piece(self._step(horizon))
            if self._has_fallback and count % settings.window == 0:
                is_slow = before.s - mark < settings.crawl_fraction * (problem.horizon or before.s)
                is_failing = stepper.failures - failures > settings.window / 2
                is_stalled = before.s - mark < settings.stall_fraction * before.s
                is_noisy = before.noise > settings.crawl_noise * self._size
                if is_stalled or (is_slow and is_failing and is_noisy):
                    raise self._stalled("it crawls")
                mark, failures = before.s, stepper.failures
        if stepper.state.s < horizon:
            raise self._stalled(f"it took {limit} steps")

    def _step(self, horizon: float) -> Piece:
        problem, before = self._problem, self._stepper.state
        with np.errstate(all="ignore"):
            step = self._stepper.advance(horizon)
        if step is None:
            raise self._stalled("its steps fell to the rounding of the time")
        end, tau = step.end, step.end.s - before.s
        noise_limit = MIRROR_MAP.refuse_above
        if self._has_fallback:
            noise_limit = max(problem.tol, MIRROR_MAP.warn_above)
        if end.noise > self._size * noise_limit:
            raise self._stalled("the rounding of w swamps x")
        self._noise, length = max(self._noise, end.noise), norm(end.z)
        margin = self._settings.defect_margin * math.sqrt(len(end.z))
        defect = margin * tau * (step.defect + end.noise) + EPSILON * length
        error = StepError(
            peak=step.error, rounding=rounding_of_dual(problem, length), root_gap=0.0, defect=defect
        )
        z = Polynomial(tau * _TIMES, tau * (_MOVES @ step.slopes), before.s, before.z)
        return Piece(end.s, z, errors=[error])

    def _piece(self, piece: Piece) -> Piece:
        piece.size, piece.state, piece.review = self._stepper.dual_scale, self._state, self._review
        if self._problem.horizon is not None and self._stepper.is_still(self._problem.horizon):
            piece.until = math.inf
        return piece

    def _state(self) -> State:
        with np.errstate(all="ignore"):
            return State(self._stepper.state.r, self._stepper.point, self._stepper.state.noise)

    def _stalled(self, cause: str) -> Stalled:
        problem, stepper = self._problem, self._stepper
        advice = (
            " Its mirror map jumps, or is too sharp or too noisy for tol. Add prox(self, x, step) "
            "to its class."
        ) * (not self._has_fallback)
        bad, w = stepper.fault, problem.dual(stepper.state.z)
        is_at_fault = bad is not None and largest(bad - w) <= STACKED * stepper.dual_scale
        if bad is not None and is_at_fault and not self._has_fallback:
            # The mirror map fails within rounding of the path, and its own error says more.
            with np.errstate(all="ignore"):
                problem.h.mirror_map(bad.reshape(problem.shape))
        return Stalled(f"The flow of {problem.h!r} cannot go on: {cause}.{advice}")

    def _review(self, run: Run) -> None:
        problem, stepper = self._problem, self._stepper
        terms = largest(problem.loss.A.column_norms) * largest(stepper.state.z)
        dual = EPSILON * (1 + terms / (stepper.dual_scale or math.inf))
        primal = self._noise / self._size
        run.ledger.limit = Shortfall(dual, "Rounding leaves w no more accurate than that.")
        if dual <= problem.tol and not MIRROR_MAP.accepts(primal, problem.tol):
            run.remark = (
                f"x is accurate only to about {primal:.0e}: the mirror map of {problem.h!r} "
                "amplifies the rounding of w. Add prox(self, x, step) to its class."
            )
