"""One step on a face: by Dormand and Prince's pair, or by Radau IIA collocation in four stages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.integrate import RK45
from scipy.linalg import lapack

from convexflow.flows.methods.face_ode.groups.curve import NODES, TO_CONTROLS, bernstein
from convexflow.flows.methods.face_ode.groups.face import Face
from convexflow.flows.methods.face_ode.groups.settings import GroupSettings
from convexflow.flows.methods.face_ode.groups.span import Fit
from convexflow.flows.methods.radau import radau_nodes
from convexflow.flows.trajectory import lagrange_weights
from convexflow.inputs import Array, largest, norm
from convexflow.numerics.tolerances import ROUNDING

_POWERS = np.arange(1, 5)
# From the seven slopes of the explicit pair to the control points of its polynomial.
_PAIR_CONTROLS = TO_CONTROLS @ NODES[:, None] ** _POWERS @ RK45.P.T
_PAIR = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B])

# A step is the polynomial that is 0 at 0 and has moves at the stages.
_STAGES = radau_nodes(4)
_TO_POWERS = np.linalg.inv(_STAGES[:, None] ** _POWERS)
_BUTCHER = np.linalg.inv(_POWERS * _STAGES[:, None] ** (_POWERS - 1) @ _TO_POWERS)
_STAGE_CONTROLS = TO_CONTROLS @ NODES[:, None] ** _POWERS @ _TO_POWERS
# Its matrix has two pairs of conjugate eigenvalues, of which one each is enough.
_values, _vectors = np.linalg.eig(_BUTCHER)
_SHIFTS, _FROM_MODES = _values[_values.imag > 0], 2 * _vectors[:, _values.imag > 0]
_TO_MODES = np.linalg.inv(_vectors)[_values.imag > 0]
# The defect peaks in the middle of the widest gap.
_CHECK = (_STAGES[1] + _STAGES[2]) / 2
_CHECK_MOVE, _CHECK_SLOPE = [_CHECK**_POWERS, _POWERS * _CHECK ** (_POWERS - 1)] @ _TO_POWERS


@dataclass(frozen=True)
class Step:
    """The control points of the moves of ξ and of u, and the error relative to what is allowed.

    `local` is the error in all of Bᵀξ, where a defect would overstate it. `fits` are near those at
    the nodes after the first.
    """

    xi: Array
    u: Array
    error: float
    local: Array | None = None
    fits: Sequence[Fit] = ()


class Stepper:
    """The steps from u, where the fit is `fit`."""

    def __init__(
        self, face: Face, u: Array, fit: Fit, accuracy: float, settings: GroupSettings
    ) -> None:
        self._face, self._u, self._fit, self._settings = face, u, fit, settings
        self._weights, self._allowed = face.spread(fit.weights), settings.step_fraction * accuracy
        noise = ROUNDING * (fit.terms + np.abs(fit.contributions).sum())
        # The error that the fit may have.
        self.resolution = settings.step_fraction * math.sqrt(accuracy) * norm(fit.residual) + noise
        self._respond = face.span.response(fit)
        self._jacobian: Array | None = None

    def _error(self, in_dual: float, in_u: Array) -> float:
        # λ makes up for an error in the length of u.
        in_u = in_u - self._u * self._face.spread(self._face.sums(in_u * self._u))
        in_fit = norm(np.ravel(self._respond(((self._weights * in_u) @ self._face.B).T)))
        return max(in_dual / self._allowed, in_fit / self.resolution)

    def explicit(self, h: float) -> Step:
        face, fit, fits = self._face, self._fit, []
        slopes, rates = np.empty((7, len(fit.residual))), np.empty((7, len(self._u)))
        for k, row in enumerate(_PAIR):
            fit = face.fit(self._u + h * row[:k] @ rates[:k], fit) if k else fit
            slopes[k], rates[k] = fit.residual, face.B @ fit.residual
            fits.append(fit)
        error = self._error(h * norm(RK45.E @ slopes), h * RK45.E @ rates)
        near = [fits[k] for k in (1, 2, 4, 6)]
        return Step(h * _PAIR_CONTROLS @ slopes, h * _PAIR_CONTROLS @ rates, error, None, near)

    def implicit(self, h: float, last: tuple[Step, float]) -> Step | None:
        """Return the step, from the last and its length, or None if Newton's method fails."""
        face, settings = self._face, self._settings
        if self._jacobian is None:
            self._jacobian = face.jacobian(self._fit)
        solvers = [_Shifted(face.B, self._jacobian, h * shift) for shift in _SHIFTS]
        ahead = lagrange_weights(NODES, 1 + h / last[1] * _STAGES) @ bernstein(NODES)
        # An extrapolated u would part from Bξ by more in each step.
        u = (xi := ahead @ (last[0].xi - last[0].xi[-1])) @ face.B.T
        fits, before = [self._fit] * len(u), math.inf
        for _ in range(settings.newton_steps):
            fits = [face.fit(self._u + move, fit) for move, fit in zip(u, fits, strict=True)]
            modes = _TO_MODES @ (h * _BUTCHER @ [fit.residual for fit in fits] - xi)
            solved = [solver(mode) for solver, mode in zip(solvers, modes, strict=True)]
            in_xi, in_u = ((_FROM_MODES @ part).real for part in zip(*solved, strict=True))
            xi, u, size = xi + in_xi, u + in_u, self._error(largest(in_u), in_u)
            if size <= settings.newton_fraction or before / 2 < size <= 1:
                break
            if not size < before:
                return None
            before = size
        else:
            return None
        # A defect along a stiff direction is damped, as it is in the flow.
        slope = face.fit(self._u + _CHECK_MOVE @ u, fits[1]).residual
        damped = solvers[0](_SHIFTS[0] * (h * slope - _CHECK_SLOPE @ xi))
        in_xi, in_u = (np.array([part.real, part.imag]) for part in damped)
        local = np.hypot(*face.span.image(in_xi))
        local[face.members] = np.hypot(*in_u)
        error = self._error(largest(face.span.balls.norms(local)), in_u)
        return Step(_STAGE_CONTROLS @ xi, _STAGE_CONTROLS @ u, error, local, fits)


class _Shifted:
    """Solves δξ − c·V·δu = ρ with δu = Bδξ, for the Jacobian V, in the smaller of the two spaces.

    That of u is preferred, since there the scales of the columns do not mix.
    """

    def __init__(self, B: Array, V: Array, c: complex) -> None:
        self._B, self._V, self._c, self._is_in_u = B, V, c, len(B) <= 4 * len(V)
        matrix = -c * (B @ V if self._is_in_u else V @ B)
        matrix[np.diag_indices_from(matrix)] += 1
        self._scales = np.abs(matrix).max(axis=1)
        self._factor = lapack.zgetrf(matrix / self._scales[:, None])[:2]

    def __call__(self, rho: Array) -> tuple[Array, Array]:
        right = _times(self._B, rho) if self._is_in_u else rho
        solved = lapack.zgetrs(*self._factor, right / self._scales)[0]
        if self._is_in_u:
            return rho + self._c * _times(self._V, solved), solved
        return solved, _times(self._B, solved)


def _times(matrix: Array, vector: Array) -> Array:
    """NumPy would make a complex copy of the matrix."""
    return np.asarray(matrix @ vector.real + 1j * (matrix @ vector.imag))
