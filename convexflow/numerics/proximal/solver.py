"""The proximal method of multipliers, around Newton's method.

To minimise h(x) + τ·½‖Ax − b‖² − ⟨w, x⟩, each round adds ‖u − centre‖² / 2ρ, whose dual is smooth
and has only as many unknowns as there are rows. The answer of a round is exact for the tilt
w − (u − centre) / ρ. A large ρ makes that drift small, and a small ρ keeps rounding small.

QPALM (https://pypi.org/project/qpalm) is such a Newton-type proximal augmented Lagrangian method
for quadratic programmes. The form for any prox, and the control of ρ, are our own.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dnrm2

from convexflow.errors import ConvergenceError
from convexflow.inputs import EPSILON, Array, norm
from convexflow.numerics.proximal.model import Model
from convexflow.numerics.proximal.newton import Iterate, Newton, Subproblem
from convexflow.numerics.tolerances import FEASIBLE
from convexflow.operators import UNEVEN

# The step c = ρτ‖A‖² is the condition number of Newton's matrix, and a round divides the error by
# about 1 + c. With a Jacobian from finite differences, c = _USUAL_STEP is safe.
_USUAL_STEP = 1e3
# With no matrix, BFGS takes about √c iterations a round, so c = _MATRIX_FREE_STEP.
_MATRIX_FREE_STEP = 30.0
# u = prox(y) has the rounding error ε‖y‖, so a solve starts with ‖y‖ ≤ _MAX_AMPLIFICATION·‖u‖.
_MAX_AMPLIFICATION = 1e7
# That bound never shortens the usual c below _SHORTEST_STEP, which still gains a digit a round.
_SHORTEST_STEP = 10.0
# At c > _LONGEST_STEP, a round has no digit left.
_LONGEST_STEP = 1e24
# The usual penalty on ‖Eu − e‖² is _PENALTY·(the weight of the loss): three digits a round.
_PENALTY = 1000.0
# At a penalty above _MAX_PENALTY, about 1 / ε, the loss is lost in its rounding.
_MAX_PENALTY = 1e14
# A round is too weak if its drift, or its violation, is above _SLOW·(that of the last round).
_SLOW = 0.1
# A round with a shorter step than usual only prepares the next, so it ends at a gradient of
# _ROUGH_ROUND·(the error at its start).
_ROUGH_ROUND = 1e-3
# The prox of a support function multiplies the error of a projection that iterates by the step, so
# the usual c is then at most _ROUGH_STEP.
_ROUGH_STEP = 30.0
# With such a projection, c is raised further only if drift > _ROUGH_SLOW·(the last drift).
_ROUGH_SLOW = 0.6
# The next solve starts with at most _MOST_KEPT times the usual step and the usual penalty.
_MOST_KEPT = 1e3
# u has not converged while ‖Δu‖ > _MOVING·‖u‖.
_MOVING = 1e-4
# The error of the fit is then taken as ‖BΔu‖ / (1 − q), for a linear rate q of about 0.97.
_ERROR_PER_MOVE = 30.0
# Enough rounds to raise c tenfold from 1 / _LONGEST_STEP to _LONGEST_STEP, and then converge.
_ROUNDS = 80
# Each stall of Newton's method divides c by 30, so _SETBACKS stalls span nine orders of magnitude.
_SETBACKS = 6
# A u that still moves when all else has converged gets _CHECKS more rounds: a move may be its last.
_CHECKS = 2


@dataclass(frozen=True)
class Solution:
    """A point x, with `shift` ≈ τ(b − Ax), and the `state` from which to start a solve nearby.

    `error` estimates that of `shift`. `gap` estimates h(x) + h*(W) − ⟨W, x⟩ at W = w + Aᵀshift.
    `noise` is the part of `error` that is rounding. The last round moved x by `move`.
    The error of W is at most `damping`·‖A‖·`error`.
    """

    x: Array
    shift: Array
    state: Array
    error: float
    noise: float
    gap: float
    move: Array
    damping: float = 1.0


@dataclass(frozen=True)
class Round:
    """The end of one round, in the model's units: τ = ‖B‖ = 1, and d has the units of u.

    `drift` is the error from the proximal term, about ‖move‖ / c. `violation` is ‖Eu − e‖,
    `residual` the norm of the dual gradient, and `noise` the rounding error of that.
    """

    at: Iterate
    move: Array
    c: float
    drift: float
    violation: float
    residual: float
    noise: float

    @property
    def error(self) -> float:
        return max(self.drift, self.violation, self.residual, self.noise)


class ProximalSolver:
    """Minimise h(x) + τ·½‖Ax − b‖² − ⟨w, x⟩ for one w and τ after another."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._newton = Newton(model.curvature_cost)
        self._usual = _USUAL_STEP if model.curvature_cost < math.inf else _MATRIX_FREE_STEP
        # The factors by which the last solves had to raise the step and the penalty.
        self._step_factor, self._penalty_factor = 1.0, 1.0

    def solve(
        self, w: Array, tau: float, accuracy: float, guess: tuple[Array, Array] | None = None
    ) -> Solution:
        """Return a solution whose error is within `accuracy`, or the best that was found.

        `guess` is a state and a shift. With an `accuracy` of 0 it works down to rounding.
        """
        model, size = self.model, self.model.B.shape[1]
        unit = tau * model.sigma
        weight = unit * model.sigma
        slope = model.slope(w) / weight
        if guess is None:
            centre, d = model.prox(np.zeros(size), 1 / weight), np.zeros(model.B.shape[0])
        else:
            centre, d = model.unpacked(guess, unit)
        best, error = self._iterate(slope, weight, centre, d, accuracy / unit, guess is not None)
        u, d, multipliers = best.at.u, best.at.d, best.at.d[model.n :]
        tilt_error = dnrm2(best.move) / best.c + EPSILON * dnrm2(slope + model.B.adjoint(d))
        gap = 2 * (weight * tilt_error * dnrm2(u) + weight * best.violation * norm(multipliers))
        x, state = model.point(u), np.concatenate([u, multipliers * weight])
        move = x - model.point(u - best.move)
        shift, damping = d[: model.n] * unit, 1.0
        if model.lifting is None and model.column_norms.min() < UNEVEN:
            last = Subproblem(model, np.ones(len(d)), 0 * d, best.c, best.c / weight)
            damping = max(self._newton.damping(last), dnrm2(best.move) / best.c / (error or 1.0))
        return Solution(
            x, shift, state, error * unit, best.noise * unit, gap, move, min(damping, 1)
        )

    def _iterate(
        self, slope: Array, weight: float, centre: Array, d: Array, goal: float, is_warm: bool
    ) -> tuple[Round, float]:
        """Return the best round and its error. The step and the penalty rise as needed."""
        model, n = self.model, self.model.n
        best, last = None, Round(Iterate(d, d, d, d), np.full(1, np.inf), 0, *[math.inf] * 4)
        c, penalty, setbacks = math.nan, self._penalty_factor * _PENALTY if is_warm else 1.0, 0
        checks, tail = 0, 0.0
        for count in range(_ROUNDS):
            force = slope + model.B.adjoint(d)
            # Where the tilt outweighs the loss, a curved piece resists any move as much more.
            length = dnrm2(centre) or dnrm2(model.target) or math.inf
            load = max(dnrm2(force) / length, 1.0) if model.pieces else 1.0
            usual = min(max(_MAX_AMPLIFICATION / load, _SHORTEST_STEP), self._usual)
            if model.rough is not None:
                usual = min(usual, _ROUGH_STEP)
            if not count:
                # With no guess, the first round moves the point by about its own size.
                c = usual * self._step_factor if is_warm else max(1 / load, 1 / _LONGEST_STEP)
            if not 0 < c / weight < math.inf:
                raise ConvergenceError("The implicit step has left the range of floats.")
            compliance, anchor = np.ones(len(d)), np.zeros(len(d))
            compliance[n:], anchor[n:] = 1 / (penalty * load), d[n:]
            problem = Subproblem(model, compliance, anchor, c, c / weight)
            at = problem.at(d, centre + c * force)
            # The equalities hold to FEASIBLE·‖u‖, however low the accuracy asked for.
            feasible = min(goal, FEASIBLE * dnrm2(at.u)) if len(d) > n else goal
            pace = min(max(last.drift, last.violation), dnrm2(at.gradient))
            wanted = max(feasible / 2, _ROUGH_ROUND * pace if c < usual else 0.0)
            now = self._round(problem, centre, self._newton.solve(problem, at, wanted))
            best = now if best is None or now.error < best.error else best
            floor = model.margin * now.noise
            if now.residual > max(wanted, floor, _SLOW * now.drift, _SLOW * now.violation):
                # Newton's method stalled, so the round is tried again in an easier form.
                c, penalty, setbacks = c / 30, max(penalty / 30, 1.0), setbacks + 1
                if setbacks == _SETBACKS:
                    break
                continue
            drifts = now.drift > max(goal, 2 * now.noise)
            violates = now.violation > max(feasible, 4 * now.noise)
            tail = self._tail_error(now, last) if now.drift > goal else 0.0
            if not (drifts or violates or now.residual > max(goal, floor)):
                # Rounding hides the drift, but x still moves: it may just have arrived.
                if not tail or checks == _CHECKS:
                    break
                best, checks = None, checks + 1
            # A move that only mends the last round's violation says nothing about the step.
            is_slow = drifts and now.drift > max(_SLOW * last.drift, 100 * last.violation / c)
            if model.rough is not None:
                is_slow = is_slow and now.drift > max(_ROUGH_SLOW * last.drift, floor)
            if c < usual or is_slow:
                c = min(10 * c, _LONGEST_STEP)
            if penalty < _PENALTY or (violates and now.violation > _SLOW * last.violation):
                penalty = min(10 * penalty, _MAX_PENALTY)
            centre, d, last = now.at.u, now.at.d, now
        # What this solve had to add is kept for the next, and fades.
        fade = 1.0 if count > 1 else 0.5
        if model.rough is None:
            self._step_factor = min(max(fade * c / usual, 1.0), _MOST_KEPT)
        self._penalty_factor = min(max(fade * penalty / _PENALTY, 1.0), _MOST_KEPT)
        best = best or now
        return best, max(best.error, tail)

    def _tail_error(self, now: Round, last: Round) -> float:
        """Estimate ‖B(u − u*)‖ if ‖Δu‖ is above _MOVING·‖u‖ and has not halved; else return 0."""
        if dnrm2(now.move) <= max(dnrm2(last.move) / 2, _MOVING * dnrm2(now.at.u)):
            return 0.0
        moved = float(dnrm2(self.model.B.apply(now.move)[: self.model.n]))
        return _ERROR_PER_MOVE * moved if moved > self.model.margin * now.noise else 0.0

    def _round(self, problem: Subproblem, centre: Array, at: Iterate) -> Round:
        model, move = self.model, at.u - centre
        # A tilt on a short column moves the fit as much as a larger one on a long column.
        drift = 3 * dnrm2(move / model.column_norms) / problem.c
        violation = 0.0
        if len(at.d) > model.n:
            violation = dnrm2((model.B.apply(at.u) - model.target)[model.n :])
        return Round(at, move, problem.c, drift, violation, dnrm2(at.gradient), problem.noise(at))
