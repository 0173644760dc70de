"""The proximal method of multipliers, around Newton's method.

To minimise h(x) + τ·½‖Ax − b‖² − ⟨w, x⟩, each round adds ‖u − centre‖² / 2ρ, whose dual is smooth
and has only as many unknowns as there are rows. The answer of a round is exact for the tilt
w − (u − centre) / ρ. A large ρ makes that drift small, and a small ρ keeps rounding small.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dnrm2

from convexflow.inputs import EPSILON, Array
from convexflow.numerics.proximal.model import Model
from convexflow.numerics.proximal.newton import Newton, Subproblem

# c = ρτ‖A‖² is the condition number of Newton's matrix, and the gain of a round. This much is safe
# with a Jacobian from differences, and the other with no matrix at all.
_USUAL_STEP, _MATRIX_FREE_STEP = 1e3, 30.0
# Rounding grows with the ratio of the point that is projected to its projection, so a solve starts
# with a step that keeps it below the first number, but not with less than the second.
_LEVERAGE, _SHORTEST_STEP = 1e7, 10.0
# Equalities start this many times stiffer than the loss.
_STIFFNESS = 1000.0
# Past these, a round has no digit left.
_LONGEST_STEP, _MOST_STIFFNESS = 1e24, 1e14
# A round that leaves more than this of the drift, or of the infeasibility, is too weak.
_SLOW = 0.1
# Equalities hold to this, relative to the point, however low the accuracy asked for.
_FEASIBILITY = 1e-10
_ROUNDS = 80


@dataclass(frozen=True)
class Solution:
    """A point x, with `shift` ≈ τ(b − Ax), and the `state` from which to start a solve nearby.

    `error` estimates that of `shift`. `gap` estimates h(x) + h*(W) − ⟨W, x⟩ at W = w + Aᵀshift.
    `noise` is the part of `error` that is rounding. The last round moved x by `move`.
    """

    x: Array
    shift: Array
    state: Array
    error: float
    noise: float
    gap: float
    move: Array


class ProximalSolver:
    """Minimise h(x) + τ·½‖Ax − b‖² − ⟨w, x⟩ for one w and τ after another."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._newton = Newton(model)
        self._usual = _USUAL_STEP if model.curvature_cost < math.inf else _MATRIX_FREE_STEP
        self._c, self._stiffness = self._usual, _STIFFNESS

    def solve(
        self,
        w: Array,
        tau: float,
        accuracy: float,
        state: Array | None = None,
        shift: Array | None = None,
    ) -> Solution:
        """Return a solution whose error is within `accuracy`, or the best that was found.

        `state` and `shift` are guesses. With an `accuracy` of 0 it works down to rounding.
        """
        model, n, size = self.model, self.model.n, self.model.B.shape[1]
        # In the model's units τ = ‖B‖ = 1, and d and the slope have the units of u.
        unit = tau * model.sigma
        weight = unit * model.sigma
        slope, goal = model.slope(w) / weight, accuracy / unit
        d = np.zeros(model.B.shape[0])
        if state is None:
            centre, stiffness = model.prox(np.zeros(size), 1 / weight), 1.0
            # The first round moves the point by no more than its own size.
            reach = max(dnrm2(centre), dnrm2(model.target))
            c = reach / dnrm2(slope) if model.pieces and 0 < reach < dnrm2(slope) else 1.0
            c = max(c, 1 / _LONGEST_STEP)
        else:
            centre, c, stiffness = state[:size], self._c, self._stiffness
            d[n:] = state[size:] / weight
        d[:n] = model.target[:n] - model.B.apply(centre)[:n] if shift is None else shift / unit
        if state is None and shift is None:
            d[:n] = 0.0
        best: Solution | None = None
        drift = violation = pace = math.inf
        setbacks, rounds, ramp = 0, 0, self._usual
        while rounds < _ROUNDS and setbacks < 6:
            rounds += 1
            compliance, anchor = np.ones(len(d)), np.zeros(len(d))
            force = slope + model.B.adjoint(d)
            # Where the tilt outweighs the loss, a curved piece resists the equalities as much more.
            load = 1.0
            if model.pieces:
                load = max(dnrm2(force) / (dnrm2(centre) or dnrm2(model.target) or math.inf), 1.0)
            ramp = min(max(_LEVERAGE / load, _SHORTEST_STEP), self._usual)
            c *= ramp / self._usual if rounds == 1 and state is not None else 1.0
            compliance[n:], anchor[n:] = 1 / (stiffness * load), d[n:]
            problem = Subproblem(model, compliance, anchor, c, c / weight)
            at = problem.at(d, centre + c * force)
            feasible = min(goal, _FEASIBILITY * dnrm2(at.u)) if len(d) > n else goal
            rough = max(feasible / 2, 1e-3 * min(pace, dnrm2(at.gradient)) * (c < ramp))
            at = self._newton.solve(problem, at, rough)
            noise, residual = problem.noise(at), float(dnrm2(at.gradient))
            move = at.u - centre
            before = drift, violation
            # A tilt on a short column moves the fit as much as a larger one on a long column.
            drift = 3 * float(dnrm2(move / model.column_norms)) / c
            violation = float(dnrm2((model.B.apply(at.u) - model.target)[n:])) if len(d) > n else 0
            pace = max(drift, violation)
            error = max(pace, residual, noise)
            if best is None or error * unit < best.error:
                force = slope + model.B.adjoint(at.d)
                gap = 2 * (dnrm2(move) / c + EPSILON * dnrm2(force)) * weight * dnrm2(at.u)
                gap += 2 * violation * weight * dnrm2(at.d[n:]) if len(d) > n else 0.0
                best = Solution(
                    model.point(at.u),
                    at.d[:n] * unit,
                    np.concatenate([at.u, at.d[n:] * weight]),
                    error * unit,
                    noise * unit,
                    float(gap),
                    model.point(at.u) - model.point(centre),
                )
            if residual > max(rough, 30 * noise) and residual > 0.1 * pace:
                # Newton's method stalled, so the round is tried again in an easier form.
                setbacks += 1
                c, stiffness = c / 30, max(stiffness / 30, 1.0)
                drift, violation = before
                continue
            settled = drift <= max(goal, 2 * noise) and violation <= max(feasible, 4 * noise)
            if settled and residual <= max(goal, 30 * noise):
                break
            centre, d = at.u, at.d
            # A move that only mends the last round's violation says nothing about the step.
            is_slow = drift > max(_SLOW * before[0], goal, 2 * noise, 100 * before[1] / c)
            if c < ramp or is_slow:
                c = min(10 * c, _LONGEST_STEP)
            if stiffness < _STIFFNESS or violation > max(_SLOW * before[1], feasible, 4 * noise):
                stiffness = min(10 * stiffness, _MOST_STIFFNESS)
        # What this solve had to add is kept for the next, and fades.
        fade = 1.0 if rounds > 2 else 0.5
        self._c = min(max(fade * c / ramp, 1.0) * self._usual, 1e3 * self._usual)
        self._stiffness = min(max(fade * stiffness, _STIFFNESS), 1e3 * _STIFFNESS)
        assert best is not None
        return best
