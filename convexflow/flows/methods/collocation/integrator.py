"""The steps as pieces, and the reasons to give up on them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from convexflow.accuracy import MIRROR_MAP
from convexflow.caching import cached_property
from convexflow.flows.error import Shortfall, rounding_of_dual
from convexflow.flows.method import Method
from convexflow.flows.methods.collocation.clock import OnClock
from convexflow.flows.methods.collocation.graded import GradedStepper
from convexflow.flows.methods.collocation.scheme import BUTCHER, NODES, STAGES
from convexflow.flows.methods.collocation.settings import CollocationSettings
from convexflow.flows.methods.collocation.stepper import Stepper
from convexflow.flows.piece import Change, Piece, Stalled, State, StepError
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.flows.start import mirror_start
from convexflow.flows.stopping import is_attained
from convexflow.flows.trajectory import Constant, Polynomial
from convexflow.inputs import EPSILON, MAX_ENTRIES, largest, norm
from convexflow.numerics.tolerances import DOUBTFUL, STACKED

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
        # The largest relative rounding error so far, of the residual and of w.
        self._noise = self._dual_noise = 0.0
        n, size = problem.loss.A.shape
        self._may_grade = not problem.loss.is_quadratic
        self._may_grade &= n * size * min(n, size) <= settings.max_elimination
        self._may_grade &= bool(problem.loss.A.column_norms.any())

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
            if (before := self._stepper.state).s >= horizon:
                return
            yield self._piece(self._step(horizon))
            stepper = self._stepper
            if self._has_fallback and count % settings.window == 0:
                is_slow = before.s - mark < settings.crawl_fraction * (problem.horizon or before.s)
                is_failing = stepper.failures - failures > settings.window / 2
                is_stalled = before.s - mark < settings.stall_fraction * before.s
                is_noisy = self._noise > settings.crawl_noise
                if is_stalled or (is_slow and is_failing and is_noisy):
                    raise self._stalled("it crawls")
                mark, failures = before.s, stepper.failures
        if stepper.state.s < horizon:
            raise self._stalled(f"it took {limit} steps")

    def _step(self, horizon: float) -> Piece:
        problem, before = self._stepper.problem, self._stepper.state
        with np.errstate(all="ignore"):
            step = self._stepper.advance(horizon)
        if step is None:
            raise self._stalled("its steps fell to the rounding of the time")
        end, tau = step.end, step.clock.tau
        noise_limit = MIRROR_MAP.refuse_above
        if self._has_fallback:
            noise_limit = max(problem.tol, MIRROR_MAP.warn_above)
        if end.noise > noise_limit:
            raise self._stalled("the rounding of w swamps x")
        self._noise, length = max(self._noise, end.noise), norm(end.z)
        margin = self._settings.defect_margin * math.sqrt(len(end.z))
        defect = margin * tau * (step.defect + self._stepper.noise) + EPSILON * length
        error = StepError(
            peak=step.error, rounding=rounding_of_dual(problem, length), root_gap=0.0, defect=defect
        )
        terms = largest(problem.loss.A.column_norms) * largest(end.z)
        self._dual_noise = EPSILON * terms / (self._stepper.dual_scale or math.inf)
        piece, moves = Piece(end.s, errors=[error]), tau * (_MOVES @ step.slopes)
        if not isinstance(self._stepper, GradedStepper):
            piece.z = OnClock(Polynomial(tau * _TIMES, moves, base=before.z), step.clock)
        else:
            moves, base = problem.loss.A.adjoint(moves.T).T, problem.dual(before.z)
            piece.w = OnClock(Polynomial(tau * _TIMES, moves, base=base), step.clock)
        piece.nodes = step.clock.doublings if step.clock.is_log else None
        return piece

    def _piece(self, piece: Piece) -> Piece:
        piece.size, piece.state, piece.review = self._stepper.dual_scale, self._state, self._review
        if (horizon := self._problem.horizon) is not None and piece.end >= horizon:
            return piece
        with np.errstate(all="ignore"):
            if self._may_grade and self._needs_grading(horizon):
                self._stepper = GradedStepper(self._problem, self._stepper)
            if horizon is None:
                return piece
            is_over = self._stepper.is_still(horizon) or self._is_lost()
        piece.until = math.inf if is_over else 0.0
        return piece

    def _needs_grading(self, horizon: float | None) -> bool:
        """Return whether to choose new coordinates.

        They also spare a tall A its conjugate gradients, and show a velocity that the rounding of
        heavy rows hides.
        """
        stepper = self._stepper
        if stepper.is_outgrown():
            return True
        if horizon is None:
            return False
        is_plain = not isinstance(stepper, GradedStepper)
        n, size = self._problem.loss.A.shape
        is_tall = size <= self._settings.max_dense_rows < n
        if is_plain and is_tall and (stepper.is_stiff() or stepper.is_fading()):
            return True
        return is_plain and stepper.is_still(horizon) and stepper.has_light_rows()

    def _is_lost(self) -> bool:
        """Return whether x grows for ever, and plain steps can follow it no further."""
        problem, stepper = self._problem, self._stepper
        if self._may_grade or problem.loss.is_quadratic or not stepper.is_outgrown():
            return False
        return stepper.state.noise > min(problem.tol, DOUBTFUL) and not self._has_fit

    @cached_property
    def _has_fit(self) -> bool:
        return is_attained(self._problem)

    def _state(self) -> State:
        loss, stepper = self._problem.loss, self._stepper
        if loss.is_quadratic:
            return State(stepper.state.r, None, stepper.noise)
        with np.errstate(all="ignore"):
            return State(loss.residual(x := stepper.point), x, stepper.noise)

    def _stalled(self, cause: str) -> Stalled:
        problem, stepper = self._problem, self._stepper
        advice = (
            " Its mirror map jumps, or is too sharp or too noisy for tol. Add prox(self, x, step) "
            "to its class."
        ) * (not self._has_fallback)
        bad, w = stepper.fault, stepper.problem.dual(stepper.state.z)
        is_at_fault = bad is not None and largest(bad - w) <= STACKED * stepper.dual_scale
        if bad is not None and is_at_fault and not self._has_fallback:
            # The mirror map fails within rounding of the path, and its own error says more.
            with np.errstate(all="ignore"):
                problem.h.mirror_map(bad.reshape(problem.shape))
        return Stalled(f"The flow of {problem.h!r} cannot go on: {cause}.{advice}")

    def _review(self, run: Run) -> None:
        problem, dual, primal = self._problem, EPSILON + self._dual_noise, self._noise
        run.ledger.limit = Shortfall(dual, "Rounding leaves w no more accurate than that.")
        if dual <= problem.tol and not MIRROR_MAP.accepts(primal, problem.tol):
            run.remark = (
                f"x is accurate only to about {primal:.0e}: the mirror map of {problem.h!r} "
                "amplifies the rounding of w. Add prox(self, x, step) to its class."
            )
